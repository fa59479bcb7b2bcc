"""The one trust-region loop, and the methods that are choices of model and merit for it."""

from popas.methods.trust_region.settings import AugmentedLagrangian, Orbit, Pounders, TrustRegion

__all__ = ["AugmentedLagrangian", "Orbit", "Pounders", "TrustRegion"]
