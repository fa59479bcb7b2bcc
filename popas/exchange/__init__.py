"""Evaluations into, between and out of banks."""

from popas.bank.edit import exclude
from popas.exchange.transfer import Imported, import_evaluations, merge_banks

__all__ = ["Imported", "exclude", "import_evaluations", "merge_banks"]
