"""Finite differences of noisy values: the ECnoise table, the lines it is taken along, and the best steps."""
