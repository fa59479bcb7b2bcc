"""How f and the fitted parameters vary around the answer, in the user's units."""

from typing import Any

import numpy as np
from scipy.linalg import orth

from popas.methods.protocol import Context, Found, Search
from popas.methods.run.model import ActiveSet, AnswerModel, component_level
from popas.problem.arrays import Array
from popas.problem.constraints import OutputConstraint
from popas.problem.problem import Problem

# With its diagonal scaled to 1, a curvature under this is none. So is a singular value of the Jacobian under the other.
NO_CURVATURE, NO_SLOPE = 1e-7, 1e-6
# A change under this many noise levels over all the points of the model is none either, unless they are over WEAK.
NOISE_LEVELS, WEAK = 2.0, 0.3
# A variable takes part in a direction if it has this share of it.
SHARE = 1e-3
# The ranges are those of this share of |f|.
RANGE = 0.01


def describe(problem: Problem, context: Context, search: Search, answer: Found, x: Array) -> dict[str, Any]:
    """The result's further fields, at the answer, whose coded point is x."""
    report = dict(search.report())
    model: AnswerModel | None = report.pop("model", None)
    z = context.points.z
    if model is None:
        return report
    f = float(context.points.f[answer.row] if answer.f is None else answer.f)
    level = (
        abs(context.points.f[model.row] - f) <= 1e-6 * abs(f) + 10 * model.level
    )  # as along an undetermined variable
    if not level and (np.abs(model.inverse @ (z[answer.row] - z[model.row])) > 3).any():
        return report
    known = problem.known
    active = ActiveSet.of(context, model, known, None if known is None else known.jacobian(z[model.row]))
    gradient, hessian = _derivatives(problem, model, x)
    if model.squares:
        free, errors = _fit_errors(problem, model, x, f)
        report.update(errors)
    else:
        free = _flat_variables(model, active, f)
    names = [_name(problem, index) for index in range(len(x))]
    report.update(jac=problem.signs[0] * gradient, hess=problem.signs[0] * hessian)
    report.update(
        multipliers=_multipliers(problem, active), undetermined=[names[i] for i in problem.scaling.free[free]]
    )
    bounds = active.bounds / problem.scaling.slope(x)
    report["sensitivity"] = {
        "binding": _binding(problem, report["multipliers"]),
        "bounds": [
            {"variable": names[index], "side": "upper" if gain > 0 else "lower", "multiplier": abs(gain)}
            for index, gain in zip(problem.scaling.free.tolist(), bounds.tolist(), strict=True)
            if gain
        ],
        "undetermined": report["undetermined"],
        "ranges": {names[i]: _range(problem, i, x[i], gradient[i], hessian[i, i], f) for i in _continuous(problem)},
    }
    return report


def _name(problem: Problem, index: int) -> str:
    return str(problem.variables.names[index])


def _continuous(problem: Problem) -> list[int]:
    return list(problem.scaling.free[~problem.scaling.discrete].tolist())


def _derivatives(problem: Problem, model: AnswerModel, x: Array) -> tuple[Array, Array]:
    """NaN for a variable that the search did not vary smoothly. Under known equalities, only along their surface."""
    scaling, moved = problem.scaling, _continuous(problem)
    slope, smooth = scaling.slope(x), ~scaling.discrete
    inverse = (model.inverse / slope)[:, smooth]
    if len(inverse) < len(moved):
        inverse = np.linalg.pinv((slope[:, None] * model.axes)[smooth], 1e-300)
    gradient, hessian = np.full(len(x), np.nan), np.full((len(x), len(x)), np.nan)
    gradient[moved], hessian[np.ix_(moved, moved)] = model.gradient @ inverse, inverse.T @ model.hessian() @ inverse
    logged = np.intersect1d(scaling.free[scaling.logged], moved)
    hessian[logged, logged] -= gradient[logged] / x[logged]
    return gradient, hessian


def _involved(model: AnswerModel, directions: Array) -> Array:
    """Which variables move along these columns, which are in u."""
    if not directions.size:
        return np.zeros(len(model.axes), bool)
    sizes = np.linalg.norm(model.axes, axis=1)
    moves = orth(model.axes @ directions / np.where(sizes > 0, sizes, 1.0)[:, None])
    noisy = 100.0 if model.level else 1.0
    return np.asarray(np.linalg.norm(moves, axis=1) > SHARE * noisy)


def _flat_variables(model: AnswerModel, active: ActiveSet, f: float) -> Array:
    error = NOISE_LEVELS * model.level * model.probed + 100 * np.finfo(float).eps * abs(f)
    values, directions = active.curvatures(error)
    rises = (
        0.5
        * ((directions @ active.hessian) * directions).sum(axis=1)
        * np.abs(model.offsets @ directions.T).max(axis=0) ** 2
    )
    return _involved(
        model, directions[(np.abs(values) < NO_CURVATURE) | ((np.abs(rises) <= error) & (values < WEAK))].T
    )


def _fit_errors(problem: Problem, model: AnswerModel, x: Array, f: float) -> tuple[Array, dict[str, Any]]:
    """The parameters' covariance (JᵀJ)⁻¹, times f / (m - rank) unless the user gave the data's sigma.

    Parameters that can move without changing the residuals are marked, and have infinite variance.
    """
    jacobian, (count, k) = model.jacobian, model.jacobian.shape
    error = NOISE_LEVELS * np.sqrt(count) * component_level(model.level, f, count) * model.probed + 1e-15 * np.sqrt(f)
    sizes = np.linalg.norm(jacobian, axis=0)
    seen = sizes * np.abs(model.offsets).max(axis=0) > max(error / 3, 1e-9 * sizes.max())
    jacobian, sizes = jacobian * seen, np.where(seen, sizes, sizes.max() or 1.0)
    _, singular, right = np.linalg.svd(np.vstack([jacobian / sizes, np.zeros((k, k))]), full_matrices=False)
    directions, fixed = right.T / sizes[:, None], singular > np.clip(error / sizes.min(), NO_SLOPE, WEAK / 10)
    free, freedom = _involved(model, directions[:, ~fixed]), count - fixed.sum()
    variance = 1.0 if problem.objectives[0].weighted else f / freedom if freedom > 0 else np.inf
    root = problem.scaling.slope(x)[:, None] * model.axes @ (directions[:, fixed] / singular[fixed])
    inner = variance * root @ root.T if variance < np.inf else np.full((len(root), len(root)), np.inf)
    inner[free, :] = inner[:, free] = np.inf
    covariance = np.zeros((len(x), len(x)))
    covariance[np.ix_(problem.scaling.free, problem.scaling.free)] = inner
    errors = np.sqrt(np.diag(covariance))
    named = dict(zip(problem.variables.names, errors.tolist(), strict=True))
    return free, {"covariance": covariance, "stderr": named if problem.variables.named else errors}


def _multipliers(problem: Problem, active: ActiveSet) -> list[Array]:
    """NaN for a known equality: no point off its surface is evaluated, so nothing shows what leaving it would gain."""
    known, listed, first, number = problem.known, [], 0, 0
    for constraint in problem.listed_constraints:
        if isinstance(constraint, OutputConstraint):
            assert problem.derived_layout is not None
            place = problem.derived_layout.find(constraint.name, "a constraint")
            gains = np.zeros(place.stop - place.start)
            rows = problem.constraint_rows - first
            own = (rows >= 0) & (rows < len(gains))
            np.add.at(gains, rows[own], np.abs(active.outputs[own]))
            first += len(gains)
        else:
            assert known is not None
            own, number = known.constraint == number, number + 1
            gains = np.zeros(known.row[own].max(initial=-1) + 1)
            np.add.at(gains, known.row[own], np.where(known.equality, np.nan, active.known / known.unit)[own])
        listed.append(gains)
    return listed


def _binding(problem: Problem, multipliers: list[Array]) -> list[dict[str, Any]]:
    return [
        {
            "constraint": number,
            "name": getattr(constraint, "name", f"{type(constraint).__name__} {number}"),
            "row": row if len(gains) > 1 else None,
            "multiplier": None if np.isnan(gain) else gain,
        }
        for number, (constraint, gains) in enumerate(zip(problem.listed_constraints, multipliers, strict=True))
        for row, gain in enumerate(gains.tolist())
        if gain
    ]


def _range(problem: Problem, index: int, x: float, slope: float, curvature: float, f: float) -> list[float | None]:
    """The least and greatest value of one variable, moved alone, for which the model's f stays within RANGE of its own."""
    ends: list[float | None] = []
    for sign, bound in ((-1.0, problem.scaling.low[index]), (1.0, problem.scaling.high[index])):
        rise, along = RANGE * abs(f), sign * slope
        root = along + np.sqrt(max(along**2 + 2 * curvature * rise, 0.0))
        end = x + sign * min(2 * rise / root if root > 0 else np.inf if rise else 0.0, abs(bound - x))
        ends.append(float(end) if np.isfinite(end) else None)
    return ends
