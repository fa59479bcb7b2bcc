"""The noise level, and how it is measured: the ECnoise table, the lines it is taken along, and the best steps."""
