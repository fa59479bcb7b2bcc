"""The Optimizer (ask and tell), the one loop that feeds the workers from it, and the result."""
