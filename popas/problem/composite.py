"""A composite objective h(x, outputs) as a function of the methods' coordinates."""

import math

import numpy as np
from scipy.optimize import minimize

from popas.problem.arrays import Array
from popas.problem.objectives import Composite
from popas.problem.outputs import Layout
from popas.problem.scaling import Scaling
from popas.problem.variables import Variables


class Outer:
    """sign · h at z, the cheap variables w (scaled like z) and an output vector y."""

    def __init__(
        self, composite: Composite, sign: float, variables: Variables, scaling: Scaling, cheap: Scaling
    ) -> None:
        self._h, self._sign, self._variables, self._scaling = composite.h, sign, variables, scaling
        self.cheap = cheap
        #: The outputs that y holds.
        self.layout: Layout | None = None
        self._best = math.inf, cheap.encode(cheap.template)

    def __call__(self, z: Array, w: Array, y: Array) -> float:
        """Infinite where h cannot be computed: modelled outputs may lie outside its domain."""
        return self._value(self._scaling.decode(z), w, y)

    def _with(self, x: Array, w: Array) -> Array:
        if len(w):
            x = x.copy()
            x[self.cheap.free] = self.cheap.decode(w)[self.cheap.free]
        return x

    def _value(self, x: Array, w: Array, y: Array) -> float:
        assert self.layout is not None
        try:
            with np.errstate(all="ignore"):
                value = self._sign * float(self._h(self._variables.present(self._with(x, w)), self.layout.present(y)))
        except Exception:
            return math.inf
        return value if math.isfinite(value) else math.inf

    def settle(self, x: Array, y: Array) -> Array:
        """The coded point x with the cheap variables that are best for its outputs y."""
        own = np.clip(self.cheap.encode(x), self.cheap.lower, self.cheap.upper)
        value, w = min(((self._value(x, w, y), w) for w in (self._best[1], own)), key=lambda pair: pair[0])
        if not len(w) or value == math.inf:
            return x
        bounds = list(zip(self.cheap.lower, self.cheap.upper, strict=True))
        for _ in range(3):  # again, with f rescaled, while it keeps falling by orders of magnitude
            size = abs(value) or 1.0
            with np.errstate(all="ignore"):
                found = minimize(
                    lambda v, size=size: self._value(x, v, y) / size,
                    w,
                    jac="3-point",
                    method="L-BFGS-B",
                    bounds=bounds,
                    options={"ftol": 1e-15, "gtol": 1e-10, "maxiter": 200},
                )
            if not found.fun * size < value:
                break
            w, value = found.x, found.fun * size
            if abs(value) > 1e-3 * size:
                break
        if value < self._best[0]:
            self._best = value, w
        return self._with(x, w)
