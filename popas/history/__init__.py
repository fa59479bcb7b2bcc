"""Evaluations in memory as the user sees them."""

from popas.history.row import STATUSES, Row
from popas.history.table import History

__all__ = ["STATUSES", "History", "Row"]
