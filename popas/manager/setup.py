"""From the user's arguments to a search's context."""

import json
import secrets
from typing import Any

import numpy as np

from popas.methods.points import Points
from popas.methods.protocol import Context, Noise
from popas.problem.constraints import OutputConstraint
from popas.problem.errors import InputError, check_choice, check_count, check_positive
from popas.problem.problem import Problem

# A launch's record leaves out limits and matrices of more numbers than this.
LISTED_LIMITS = 1000


def read_noise(noise: Any) -> Noise:
    if isinstance(noise, str):
        check_choice("noise", noise, ["auto"])
        return Noise(auto=True)
    if noise is not None:
        check_positive("noise", noise, or_zero=True)
    return Noise(stated=float(noise or 0.0))


def read_seed(seed: Any) -> int | None:
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    if seed is not None:
        check_count("seed", seed, 0)
    return None if seed is None else int(seed)


def choose_seed(given: int | None, launches: list[dict[str, Any]], method: str) -> int:
    """The user's, else that of the method's last launch or of the last search, so that its sample goes on."""
    if given is not None:
        return given
    seeded = [launch for launch in launches[::-1] if launch.get("seed") is not None]
    seeded.sort(key=lambda launch: (launch["method"] != method, bool(launch.get("aside"))))
    return int(seeded[0]["seed"]) if seeded else secrets.randbits(53)


def declarations(problem: Problem) -> dict[str, Any]:
    """What a launch records of the formulas and output constraints, so that a bank can be shown by itself."""
    constraints = [
        {"name": each.name, "lower": _limit(each.lower), "upper": _limit(each.upper), "tolerance": each.tolerance}
        for each in problem.constraints
    ]
    fields: dict[str, Any] = {
        "formulas": problem.formulas.texts if problem.formulas else {},
        "constraints": constraints,
    }
    listed = enumerate(problem.listed_constraints)
    fields["known"] = [_known(number, each) for number, each in listed if not isinstance(each, OutputConstraint)]
    return json.loads(json.dumps(fields | {"cheap": problem.cheap_limits}, default=float))


def _known(number: int, constraint: Any) -> dict[str, Any]:
    lower, upper = map(_limit, getattr(constraint, "limits", (constraint.lb, constraint.ub)))
    matrix = getattr(constraint, "A", None)
    listed = np.atleast_2d(matrix).tolist() if isinstance(matrix, np.ndarray) and matrix.size <= LISTED_LIMITS else None
    name = getattr(constraint, "name", f"{type(constraint).__name__} {number}")
    return {"name": name, "lower": lower, "upper": upper, "matrix": listed}


def _limit(limit: Any) -> Any:
    values = np.array(limit, float)
    return np.where(np.isfinite(values), values, None).tolist() if values.size <= LISTED_LIMITS else None  # type: ignore[call-overload]


def make_context(problem: Problem, noise: Noise, max_evals: int | None) -> Context:
    """A context with no rows yet, enough for a method to say whether it can honour the problem."""
    domain, rng = problem.domain, np.random.default_rng(0)
    if not domain.n:
        raise InputError("every variable that the simulation reads is fixed, so there is nothing to optimize")
    scaling = problem.scaling
    given = problem.x0 is not None
    near = (domain.lower + domain.upper) / 2 if domain.bounded and not given else scaling.encode(scaling.template)
    start = domain.find_inside(near, rng)
    if start is None:
        raise InputError(
            "found no point that meets the bounds and the known constraints: the feasible region seems to be empty. "
            "If it is not, give a feasible x0"
        )
    return Context(domain, problem.form, Points(domain.n), 0, rng, start, given, noise, max_evals, problem)
