"""Whether more workers ever make a local run slower."""

import dataclasses

import numpy as np

import popas
from benchmarks.yardstick.referee import ours
from benchmarks.yardstick.suite import Suite
from benchmarks.yardstick.suites import more_wild

COUNTS = (1, 2, 4, 8, 32)
#: Each kind's view of the problems, and its objective.
KINDS = {"smooth": ("smooth", None), "fits": ("squares", popas.SumOfSquares())}
#: Durations are random, so a problem counts as slower only past this factor.
SLOWER = 1.25


def cases():
    """Every second problem with n <= 6. The budget grows with the workers, so all have the same time, and a miss one price."""
    return [
        dataclasses.replace(
            case,
            name=f"{kind}/w{count}/{case.name}",
            workers=count,
            budget=count * case.budget,
            extra={"popas": {"objective": objective}},
        )
        for kind, (view, objective) in KINDS.items()
        for count in COUNTS
        for case in more_wild.cases(view, most_variables=6)[::2]
    ]


def table(score):
    rows = [["Problems", "Workers", "Time / (n + 1)", "Solved", "Speed-up", "Slower than before"]]
    for kind in KINDS:
        parts = {count: part for count in COUNTS if (part := score.part(f"{kind}/w{count}/")).runs}
        first = before = next(iter(parts.values()), None)
        for count, part in parts.items():
            ratios = [np.divide(part.charged[key], old) for key, old in before.charged.items() if key in part.charged]
            slower = f"{sum(np.log(ratio).mean() > np.log(SLOWER) for ratio in ratios)} of {len(ratios)}"
            rows.append(
                [kind, str(count), f"{part.cost:.2f}", f"{part.solved:.0%}", f"{first.cost / part.cost:.2f}", slower]
            )
            before = part
    return rows


SUITES = [Suite("workers", cases, {"popas": ours()}, {}, more_wild.TOLERANCES, table=table)]
