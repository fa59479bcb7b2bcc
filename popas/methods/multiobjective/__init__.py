"""Several objectives: short local runs, each aimed at a gap in the Pareto front."""

from popas.methods.multiobjective.search import Pareto

__all__ = ["Pareto"]
