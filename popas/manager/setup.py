"""From the user's arguments to a search's context."""

import dataclasses
import hashlib
import json
import secrets
from typing import Any

import numpy as np

from popas.command import Command
from popas.methods.points import Points
from popas.methods.protocol import Context, Method, Noise
from popas.problem.errors import InputError, check_choice, check_count, check_positive
from popas.problem.problem import Problem
from popas.workers.simulation import stable_name

# Raise this when any method's `state()` changes its shape. Older banks then go on from their rows.
STATE_VERSION = 1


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


def name_of(simulation: Any) -> str | None:
    """The same in every launch, however a function was imported."""
    if isinstance(simulation, str | None):
        return simulation
    return simulation.name if isinstance(simulation, Command) else stable_name(simulation)


def choose_seed(given: int | None, launches: list[dict[str, Any]]) -> int:
    """The user's, else that of the last launch, so that a resumed sample goes on where it was."""
    if given is not None:
        return given
    return next((launch["seed"] for launch in launches[::-1] if launch.get("seed") is not None), secrets.randbits(53))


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


def digest(method: Method, context: Context, hidden: Any) -> str:
    """Changes when a search's saved state would no longer hold, objective aside."""
    assert context.problem is not None
    problem = context.problem
    known = None
    if problem.known is not None:
        probes = context.start + np.random.default_rng(0).normal(0, 0.1, (3, context.domain.n))
        known = [[f"{value:.6g}" for value in problem.known(z)] for z in probes]
    noise = context.noise.stated, context.noise.auto
    limits = [(each.name, each.lower, each.upper, each.tolerance) for each in problem.constraints]
    parts = [
        STATE_VERSION,
        method,
        problem.variables.to_json(),
        problem.x0,
        problem.form.kind,
        known,
        limits,
        noise,
        context.seed,
        hidden,
    ]
    return hashlib.sha256(json.dumps(parts, default=_plain).encode()).hexdigest()[:16]


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        options = [field for field in dataclasses.fields(value) if not field.metadata.get("stop")]  # those only end it
        return [type(value).__name__, *(getattr(value, field.name) for field in options)]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return getattr(value, "__qualname__", type(value).__qualname__)
