"""popas inside other frameworks: SciPy's `minimize` here, and gest-api in `popas.interop.gest`."""

from popas.interop.scipy_adapter import scipy_method

__all__ = ["scipy_method"]
