"""Generalized pattern search (Torczon, 1997; Audet and Dennis, 2003): a search step that may try anything, and a poll.

Polls conform to nearby constraints as in Lewis and Torczon (2000), and output constraints go through the filter of
Audet and Dennis (2004). The departures: the default poll is turned at random as in MADS but is not rounded to a mesh,
poll points are projected into curved known constraints, and the search step uses the trust region's models.
"""

from popas.methods.direct.pattern.settings import PatternSearch

__all__ = ["PatternSearch"]
