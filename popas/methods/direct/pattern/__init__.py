"""Generalized pattern search: a search step that may try anything, and a poll that guarantees convergence."""

from popas.methods.direct.pattern.settings import PatternSearch

__all__ = ["PatternSearch"]
