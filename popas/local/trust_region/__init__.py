"""The one trust-region loop, and the methods that are choices of model for it."""

from popas.local.trust_region.settings import Pounders, TrustRegion

__all__ = ["Pounders", "TrustRegion"]
