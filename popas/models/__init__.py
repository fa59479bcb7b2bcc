"""Models fitted to evaluations, and the subproblems solved on them."""
