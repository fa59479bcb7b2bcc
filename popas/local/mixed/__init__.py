"""Local search over continuous, integer and categorical variables together."""

from popas.local.mixed.settings import MixedSearch

__all__ = ["MixedSearch"]
