"""Mixed-variable pattern search with an extended poll (Audet and Dennis, 2001).

The departures: the continuous variables are left to the trust region, models propose integers, neighbours are fixed
rather than the user's, and an extended poll goes on while it might win rather than while it is within a set margin.
"""

from popas.methods.direct.mixed.settings import MixedSearch

__all__ = ["MixedSearch"]
