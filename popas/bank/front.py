"""The hypervolume of a history's Pareto front."""

from typing import Any

import numpy as np

from popas.bank import verdict
from popas.bank.evaluations import Evaluations
from popas.problem import dominance
from popas.problem.errors import InputError, check_count


def hypervolume(history: Evaluations, reference: Any = None, *, after: int | None = None) -> float:
    """The volume between the feasible rows' objectives and `reference`, the worst values still of interest.

    Left out, the reference lies a tenth of the front's extent behind the whole history's front.
    `after` counts only that many first rows, against the same reference, which shows the progress.
    """
    if after is not None:
        check_count("after", after, 0)
    signs = np.where(history.maximize, -1.0, 1.0)
    f, feasible = history._f.values * signs, verdict.feasible(history)
    if reference is not None:
        try:
            corner = np.array(reference, float).reshape(len(signs)) * signs
        except (TypeError, ValueError):
            corner = np.array(np.nan)
        if not np.isfinite(corner).all():
            raise InputError(f"reference must be {len(signs)} finite numbers, one an objective, not {reference!r}")
    elif feasible.any():
        corner = dominance.default_reference(f[verdict.pareto(history)])
    else:
        return 0.0
    return dominance.hypervolume(f[:after][feasible[:after]], corner)
