"""From nearby rows to a model of the components: those of the objective, then the constraints."""

from typing import Protocol

import numpy as np

from popas.methods.noise.resolution import common_step
from popas.methods.protocol import Context
from popas.methods.run.model import component_level
from popas.methods.trust_region import constants as tuned
from popas.methods.trust_region.interpolation import InterpolationSet
from popas.methods.trust_region.region import Region
from popas.models.model import Model, Stack
from popas.models.quadratic import Slopes, Terms, curvature, fit_quadratic
from popas.models.radial import fit_radial, rounding_metric
from popas.problem.arrays import Array


class Fitter(Protocol):
    def fit(self, context: Context, sample: InterpolationSet, region: Region, noise: Array | None) -> Model:
        """`noise` is the standard deviation of f at each nearby row."""

    def forget(self) -> None:
        """Drop what earlier fits have left."""


def components(context: Context, sample: InterpolationSet) -> tuple[Array, Array | None]:
    """The objective's components y at the nearby rows, and their known derivatives at the nearest of them."""
    points, known = context.points, len(context.form.partials)
    y = points.y[sample.rows]
    slopes = min(2 * len(y), max(tuned.SET_LIMIT, 2 * known)) if context.noise.declared else 2 * len(y)
    dy = points.dy[sample.rows[: max(2, slopes // known)]].transpose(0, 2, 1) if known else None
    if context.form.kind != "squares" or y.shape[1] <= max(tuned.MANY_RESIDUALS, len(y) * (1 + known)):
        return y, dy
    # Every model is a combination of these vectors, so a sum of squares needs only their inner products.
    vectors = np.vstack([y[:1], y[1:] - y[0], *([] if dy is None else dy)])
    rotated = np.transpose(np.linalg.qr(vectors.T, mode="r"))
    rotated[1 : len(y)] += rotated[0]
    return rotated[: len(y)], None if dy is None else rotated[len(y) :].reshape(len(dy), known, -1)


class QuadraticFitter:
    """Remembers the Hessians, in z, as the prior of the next fit."""

    def __init__(self) -> None:
        self._priors: dict[str, Array] = {}
        self._structured = False

    def fit(self, context: Context, sample: InterpolationSet, region: Region, noise: Array | None) -> Model:
        points, form, n = context.points, context.form, len(region.center)
        # Residuals and constraints tend to read few variables each, and fare worse with the likely terms.
        self._structured = form.kind == "scalar" and (not form.constrained or n * n > 2 * tuned.SET_LIMIT)
        (y, dy), c = components(context, sample), points.c[sample.rows]
        if y.shape[1] != points.y.shape[1]:
            self._priors.clear()  # the residuals were rotated, and differently each time
        if dy is None and noise is None:
            return self._fit("all", sample.s, np.hstack([y, c]) if c.size else y, region)
        slopes = None
        if dy is not None:
            directions = region.inverse[:, context.form.partials].T
            lengths = np.linalg.norm(directions, axis=1)[:, None]
            slopes = Slopes(sample.s[: len(dy)], directions / lengths, dy / lengths)
        y_noise, c_noise = (None, None) if noise is None else _component_noise(context, sample, noise)
        parts = [self._fit("y", sample.s, y, region, y_noise, slopes)]
        if c.size:
            parts.append(self._fit("c", sample.s, c, region, c_noise))
        return parts[0] if len(parts) == 1 else Stack(parts, sample.s.shape[1])

    def forget(self) -> None:
        self._priors.clear()

    def _fit(
        self, key: str, s: Array, y: Array, region: Region, noise: Array | None = None, slopes: Slopes | None = None
    ) -> Model:
        prior = self._priors.get(key)
        if prior is not None and len(prior) == y.shape[1]:
            prior = region.axes.T @ prior @ region.axes
            prior[np.abs(curvature(s[-3:], prior)).max(axis=0) > tuned.STALE_PRIOR * np.abs(y - y[0]).max(axis=0)] = 0.0
        else:
            prior = None
        terms = likely_terms(region, None if prior is None else prior[0]) if self._structured else None
        model = fit_quadratic(
            s, y, prior, noise=noise, slopes=slopes, terms=terms, transform=self._structured and key == "all"
        )
        if model.h is not None and np.isfinite(model.h).all():
            self._priors[key] = region.inverse.T @ model.h @ region.inverse
        return model


def likely_terms(region: Region, prior: Array | None) -> Terms:
    """A Hessian's change is likely to lie in a multiple of the identity, and on the diagonal, in the variables' own axes.

    So a sphere is learnt from one point, and a separable function from n, where a full Hessian takes n (n + 1) / 2.
    Third derivatives are likely to be large along the directions in which the `prior` curves most.
    """
    lengths = np.linalg.norm(region.axes, axis=1)
    rows, lengths = region.axes[lengths > 0] / lengths[lengths > 0, None], lengths[lengths > 0] / lengths.max()
    identity = lengths**2 * np.sqrt((tuned.IDENTITY_FIRST if prior is None else tuned.IDENTITY) / np.mean(lengths**4))
    ridges = rows[:0]
    if prior is not None and 0 < (size := np.abs(prior).max()) < np.inf:
        curvatures, vectors = np.linalg.eigh(prior / size)
        ridges = (vectors * (tuned.RIDGE_CUBES * curvatures**2 / np.mean(curvatures**2)) ** (1 / 6)).T
    return Terms(rows, np.column_stack([np.sqrt(tuned.DIAGONAL * len(rows)) * np.eye(len(rows)), identity]), ridges)


def _component_noise(context: Context, sample: InterpolationSet, noise: Array) -> tuple[Array | None, Array | None]:
    """The noise of y and of c at each row: as measured, else what would explain the noise of f."""
    form, count = context.form, context.points.y.shape[1]
    f = float(context.points.f[sample.rows[0]])
    levels = context.noise.components(f)
    if form.kind == "scalar":
        own: Array | None = noise
    elif levels is not None and len(levels) >= count:
        own = np.full(len(noise), np.sqrt(levels[:count] @ levels[:count]))
    elif form.kind == "squares":
        own = np.full(len(noise), component_level(noise[0], f, count))
    else:
        own = np.full(len(noise), noise[0])
    printed = np.array([common_step(column) for column in context.points.c[sample.rows].T]) / np.sqrt(12)
    rest = float(np.linalg.norm(printed if levels is None else levels[count:]))
    return own if own is not None and own[0] > 1e-100 else None, np.full(len(noise), rest) if rest > 1e-100 else None


class RadialFitter:
    def __init__(self, kernel: str) -> None:
        self.kernel = kernel

    def fit(self, context: Context, sample: InterpolationSet, region: Region, noise: Array | None) -> Model:
        y, c = components(context, sample)[0], context.points.c[sample.rows]
        metric = rounding_metric(sample.s, context.points.f[sample.rows]) if context.form.kind == "scalar" else None
        if noise is None:
            return fit_radial(sample.s, np.hstack([y, c]), self.kernel, metric=metric)
        blocks = zip((y, c), _component_noise(context, sample, noise), strict=True)
        parts: list[Model] = [
            fit_radial(sample.s, each, self.kernel, metric=metric, noise=level) for each, level in blocks if each.size
        ]
        return Stack(parts, sample.s.shape[1])

    def forget(self) -> None:
        """It remembers nothing."""
