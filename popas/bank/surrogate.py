"""Models of f or an output over the whole history, in the user's units."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from popas.bank import verdict
from popas.bank.evaluations import Evaluations
from popas.problem.arrays import Array
from popas.problem.errors import InputError, check_choice
from popas.problem.variables import Categorical, Real, Variables

KINDS = ("rbf", "quadratic")
# A kernel fit costs the cube of its centres: this many take about two seconds.
MAX_CENTERS = 1500
# Rows closer than this share of the data's range add rounding error to a kernel fit, and nothing else.
SEPARATION = 1e-4
# Ridges to try, as shares of the kernel's largest eigenvalue. The first interpolates.
RIDGES = np.logspace(-14, 0, 15)
# A fit gives up interpolating only if that cuts the cross-validated error to this share: the data are then noisy.
SMOOTHING_GAIN = 2 / 3
# The most numbers in one work array (160 MB).
MAX_NUMBERS = 20_000_000


class UnitBox:
    """Coded points in a unit box around the data: logarithms where declared, and an axis for each category."""

    def __init__(self, variables: Variables, x: Array) -> None:
        kinds = variables.kinds
        self._logged = _logged(variables)
        self._ordered = np.array([not isinstance(kind, Categorical) for kind in kinds])
        self._choices = [(i, np.unique(x[:, i])) for i in np.flatnonzero(~self._ordered)]
        raw = self._raw(x)
        self._varying = np.ptp(raw, axis=0) > 0
        self._middle, self._width = raw.mean(axis=0)[self._varying], np.ptp(raw, axis=0)[self._varying]

    def _raw(self, x: Array) -> Array:
        x = x.copy()
        x[:, self._logged] = np.log(x[:, self._logged])
        return np.hstack([x[:, self._ordered], *(x[:, [i]] == seen for i, seen in self._choices)])

    def __call__(self, x: Array) -> Array:
        return (self._raw(x)[:, self._varying] - self._middle) / self._width


@dataclass(frozen=True)
class Basis:
    """The functions that a model combines: 1, s, and either a kernel about each centre or the products of s."""

    kind: str
    centers: Array | None = None

    def __call__(self, s: Array) -> Array:
        if self.centers is None:
            i, j = np.triu_indices(s.shape[1])
            curved = s[:, i] * s[:, j]
        else:
            curved = cdist(s, self.centers) ** 3 if self.kind == "rbf" else (s @ self.centers.T) ** 2
        return np.hstack([np.ones((len(s), 1)), s, curved])


class FittedModel:
    """A fitted model. Call it with one point as the simulation takes it, or with many.

    Many points are rows like those of `History.x`, a list of dicts, or a dict of columns.
    """

    def __init__(self, kind: str, variables: Variables, x: Array, y: Array) -> None:
        self.kind = kind
        self._variables, self._shape = variables, y.shape[1:]
        x, y = _merge_replicates(x, y.reshape(len(y), -1))
        self._coordinates = UnitBox(variables, x)
        s = self._coordinates(x)
        self._offset, self._size = np.median(y, axis=0), np.where(np.ptp(y, axis=0) > 0, np.ptp(y, axis=0), 1.0)
        y = (y - self._offset) / self._size
        terms = (s.shape[1] + 1) * (s.shape[1] + 2) // 2
        regress = kind == "quadratic" and terms < min(len(s), MAX_CENTERS)
        self._basis, self._weights, misses = _regress(s, y) if regress else _interpolate(kind, s, y)
        #: The root mean square error at a row left out of the fit, in the shape and units of the modelled value.
        self.error = self._present(np.sqrt(np.mean(misses**2, axis=0)) * self._size)

    def __repr__(self) -> str:
        return f"<{self.kind} model with a cross-validated error of {np.max(self.error):.3g}>"

    def __call__(self, x: Any) -> Any:
        rows, single = self._read(x)
        if not np.isfinite(rows).all() or (rows[:, _logged(self._variables)] <= 0).any():
            raise InputError("the model takes finite values, and positive ones for a log-scaled variable")
        blocks = np.array_split(self._coordinates(rows), 1 + 10 * len(rows) * len(self._weights) // MAX_NUMBERS)
        y = np.vstack([self._basis(block) @ self._weights for block in blocks]) * self._size + self._offset
        return self._present(y[0]) if single else y.reshape(len(y), *self._shape)

    def _present(self, y: Array) -> Any:
        return y.reshape(self._shape) if self._shape else float(y[0])

    def _read(self, x: Any) -> tuple[Array, bool]:
        """Coded rows, and whether x was a single point."""
        variables, n = self._variables, len(self._variables)
        if isinstance(x, Mapping):
            if not any(np.ndim(value) for value in x.values()):
                return variables.code(x, "the point", inside=False)[None], True
            columns = np.broadcast_arrays(*(np.array(value, object) for value in x.values()))
            x = [dict(zip(x, values, strict=True)) for values in zip(*columns, strict=True)]
        if isinstance(x, list | tuple) and x and isinstance(x[0], Mapping):
            return np.array([variables.code(point, "a point", inside=False) for point in x]), False
        try:
            rows = np.array(x, float, ndmin=1)
        except (TypeError, ValueError):
            raise InputError("the model takes a dict, or numbers in which a category is its index") from None
        if rows.ndim > 2 or rows.shape[-1] != n:
            raise InputError(f"the model takes {n} values, or rows of {n}, not an array of shape {rows.shape}")
        for i, kind in enumerate(variables.kinds):
            if isinstance(kind, Categorical) and not np.isin(rows[..., i], range(len(kind.choices))).all():
                raise InputError(f"in an array, {variables.label(i)} must be an index into {list(kind.choices)}")
        return np.atleast_2d(rows), rows.ndim == 1


def fit(history: Evaluations, kind: str, *, output: str | None = None) -> FittedModel:
    """An "rbf" or "quadratic" model of f, or of the named output, from the rows that succeeded and are not excluded."""
    check_choice("the kind of model", kind, KINDS)
    x, variables = history.x, history._variables
    usable = verdict.usable(history) & (x[:, _logged(variables)] > 0).all(axis=1)
    if not usable.any():
        raise InputError("there is no successful evaluation to fit a model to")
    if output is not None:
        check_choice("output", output, history.outputs)
    y = history.f if output is None else history.outputs[output]
    x, y = x[usable], y[usable]
    if not (finite := np.isfinite(y.reshape(len(y), -1)).all(axis=1)).any():
        raise InputError(f"no evaluation has a finite {output or 'f'} to fit a model to")
    return FittedModel(kind, variables, x[finite], y[finite])


def _logged(variables: Variables) -> Array:
    return np.array([isinstance(kind, Real) and kind.log for kind in variables.kinds])


def _merge_replicates(x: Array, y: Array) -> tuple[Array, Array]:
    """Each distinct point with the mean of its values, so that no row is validated by its twin."""
    distinct, group, counts = np.unique(x, axis=0, return_inverse=True, return_counts=True)
    means = np.zeros((len(distinct), y.shape[1]))
    np.add.at(means, group.ravel(), y)
    return distinct, means / counts[:, None]


def _svd(matrix: Array, *, complete: bool = False) -> tuple[Array, Array, Array]:
    """Orthonormal columns for a matrix's range and (if `complete`) for the rest; and the map to coefficients."""
    left, singular, right = np.linalg.svd(matrix, full_matrices=complete)
    rank = int((singular > 1e-11 * singular[0]).sum())
    return left[:, :rank], left[:, rank:], right[:rank].T / singular[:rank]


def _regress(s: Array, y: Array) -> tuple[Basis, Array, Array]:
    """The least-squares quadratic, and the error at each row of the fit without it."""
    basis = Basis("quadratic")
    most = MAX_NUMBERS // basis(s[:1]).size
    if len(s) > most:
        rows = np.random.default_rng(0).choice(len(s), most, replace=False)
        s, y = s[rows], y[rows]
    span, _, inverse = _svd(basis(s))
    projected = span.T @ y
    slack = 1 - np.einsum("ij,ij->i", span, span)
    testable = slack > 1e-10  # the others alone determine a coefficient
    return basis, inverse @ projected, (y - span @ projected)[testable] / slack[testable, None]


def _interpolate(kind: str, s: Array, y: Array) -> tuple[Basis, Array, Array]:
    """A kernel fit with a linear tail, and the error at each centre of the fit without it (Rippa's formula)."""
    rows = _spread_rows(s)
    s, y, linear = s[rows], y[rows], s.shape[1] + 1
    basis = Basis(kind, s)
    tail, kernel = np.hsplit(basis(s), [linear])
    span, rest, inverse = _svd(tail, complete=True)
    if not rest.shape[1]:
        raise InputError(
            f"{len(s)} distinct successful points are too few to fit a model and check it; "
            "it takes at least two more than there are variables"
        )
    values, vectors = np.linalg.eigh(rest.T @ kernel @ rest)
    modes = rest @ vectors
    amplitudes, squares = modes.T @ y, modes**2
    testable = squares.sum(axis=1) > 1e-10

    def solve(ridge: float, amplitudes: Array) -> tuple[Array, Array]:
        gains = 1 / (np.maximum(values, 0.0) + ridge * max(values[-1], 1e-6))
        weights = modes @ (gains[:, None] * amplitudes)
        return weights, weights[testable] / (squares @ gains)[testable, None]

    some = amplitudes[:, :: 1 + y.shape[1] // 100]
    errors = np.array([np.linalg.norm(solve(ridge, some)[1]) for ridge in RIDGES])
    weights, misses = solve(RIDGES[errors.argmin() if errors.min() < SMOOTHING_GAIN * errors[0] else 0], amplitudes)
    return basis, np.vstack([inverse @ (span.T @ (y - kernel @ weights)), weights]), misses


def _spread_rows(s: Array) -> list[int]:
    """At most MAX_CENTERS rows, each the farthest from those before it."""
    norms = np.einsum("ij,ij->i", s, s)
    rows, nearest = [0], np.full(len(s), np.inf)
    while len(rows) < MAX_CENTERS:
        np.minimum(nearest, norms - s @ (2 * s[rows[-1]]) + norms[rows[-1]], out=nearest)
        if nearest[farthest := int(nearest.argmax())] < SEPARATION**2:
            break
        rows.append(farthest)
    return rows
