"""The direct searches: pattern search, Nelder-Mead and mixed-variable search, and what they share."""
