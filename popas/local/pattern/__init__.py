"""Generalized pattern search: a search step that may try anything, and a poll that guarantees convergence."""

from popas.local.pattern.settings import PatternSearch

__all__ = ["PatternSearch"]
