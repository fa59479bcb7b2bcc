"""How f and the fitted parameters vary around the answer."""

from typing import Any

import numpy as np

from popas.methods.protocol import Context, Found, Search
from popas.problem.arrays import Array
from popas.problem.problem import Problem


def describe(problem: Problem, context: Context, search: Search, answer: Found, x: Array) -> dict[str, Any]:
    """The result's further fields, at the answer, whose coded point is x."""
    report = dict(search.report())
    jacobian = report.pop("jacobian", None)
    if problem.form.kind == "squares" and jacobian is not None:
        f = context.points.f[answer.row] if answer.f is None else answer.f
        report.update(_errors(problem, x, jacobian, float(f), len(jacobian)))
    return report


def _errors(problem: Problem, x: Array, jacobian: Array, f: float, count: int) -> dict[str, Any]:
    """The parameters' covariance (JᵀJ)⁻¹, times f / (m - n) unless the user gave the data's sigma."""
    n = jacobian.shape[1]
    tangent = problem.domain.tangent(problem.scaling.encode(x))
    _, singular, axes = np.linalg.svd(jacobian @ tangent, full_matrices=False)
    freedom = count - tangent.shape[1]
    variance = 1.0 if problem.objectives[0].weighted else f / freedom if freedom > 0 else np.inf
    if (
        freedom < 0
        or len(singular) < max(1, tangent.shape[1])
        or singular[-1] <= 1e-12 * singular[0]
        or variance == np.inf
    ):
        inner = np.full((n, n), np.inf)  # the data do not determine every parameter
    else:
        root = tangent @ axes.T / singular
        inner = variance * root @ root.T
    slope, free = problem.scaling.slope(x), problem.scaling.free
    covariance = np.zeros((len(x), len(x)))
    covariance[np.ix_(free, free)] = inner * np.outer(slope, slope)
    errors = np.sqrt(np.diag(covariance))
    named = dict(zip(problem.variables.names, errors.tolist(), strict=True))
    return {"covariance": covariance, "stderr": named if problem.variables.named else errors}
