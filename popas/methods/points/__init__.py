"""Evaluations in memory as methods see them, with neighbour queries."""

from popas.methods.points.store import Points

__all__ = ["Points"]
