"""Local search over continuous, integer and categorical variables together."""

from popas.methods.direct.mixed.settings import MixedSearch

__all__ = ["MixedSearch"]
