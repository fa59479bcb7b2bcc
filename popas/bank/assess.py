"""Stored rows under a problem's objective and constraints, which need not be those that they were made for."""

import numpy as np

from popas.bank.evaluations import Evaluations
from popas.bank.row import storable
from popas.problem.arrays import Array, Column
from popas.problem.form import Values
from popas.problem.problem import OBJECTIVE_FAILED, Assessment, Problem

# Another processor gives other last bits, and cancellation magnifies them. So stored values of f stand if each moves
# by less than this share of both itself and the range of f, or by a few units in its last place.
ROUNDING, LAST_PLACES = 1e-9, 4


def assess(rows: Evaluations, problem: Problem, telling: Array) -> Assessment:
    """Every row's values. The tolerances are learnt from the rows marked `telling`."""
    if problem.layout is None:
        return problem.assess(rows.x, rows.x[:, :0], np.zeros(len(rows), bool))
    problem.bind(problem.layout)
    outer, reads, good = problem.form.outer, problem.reads, _with_outputs(rows)
    modelled, parts = outer and outer.layout, []
    for block in rows._outputs.blocks():
        outputs = rows._outputs.vectors(block, reads)
        with np.errstate(invalid="ignore"):
            parts.append((block, problem.assess(rows.x[block], outputs, good[block])))
        if outer and outer.layout != modelled:
            return assess(rows, problem, telling)
    judged = _joined(parts, len(rows), len(problem.signs))
    if (c := judged.values.c) is not None:
        worked = np.isfinite(judged.values.f)
        for row in np.flatnonzero(worked & telling):
            if problem.tolerances.settled:
                break
            problem.tolerances.observe(problem.scaling.encode(rows.x[row]), c[row])
        judged.values.violation[worked] = problem.violation(c[worked])
    return judged


def _with_outputs(rows: Evaluations) -> Array:
    """The rows whose simulation gave outputs. To release 0.1.0, a NaN in any of them meant that it had failed."""
    good, reasons, launch = rows._number("status") == 0, rows._texts["reason"], rows.launch
    some = np.asarray(np.isfinite(rows._outputs.table.values).any(axis=1))
    for row in np.flatnonzero(~good).tolist():
        partly = some[row] or reasons[row].startswith("output ")
        good[row] = reasons[row].startswith(OBJECTIVE_FAILED) or (partly and "versions" in rows.launches[launch[row]])
    return good


def _joined(parts: list[tuple[Array, Assessment]], count: int, objectives: int) -> Assessment:
    values = Values(np.full(count, np.inf), np.full(count, np.inf))
    whole = Assessment(values, np.full((count, objectives), np.nan), {}, {})
    while parts:
        block, part = parts.pop()
        whole.f[block] = part.f
        whole.errors |= {int(block[row]): reason for row, reason in part.errors.items()}
        whole.lacking |= {int(block[row]): names for row, names in part.lacking.items()}
        for name in ("f", "violation", "y", "c", "dy", "w"):
            if (piece := getattr(part.values, name)) is not None:
                if getattr(values, name) is None:
                    setattr(values, name, np.full((count, *piece.shape[1:]), np.nan))
                getattr(values, name)[block] = piece
    return whole


def _differ_by_rounding(new: Array, old: Array) -> bool:
    finite = np.isfinite(new)
    with np.errstate(invalid="ignore", over="ignore"):
        span = new.max(axis=0, where=finite, initial=-np.inf) - new.min(axis=0, where=finite, initial=np.inf)
        allowed = ROUNDING * np.minimum(np.abs(new), span) + LAST_PLACES * np.spacing(np.abs(new))
        return bool(np.all((np.abs(new - old) <= allowed) | (new == old) | (np.isnan(new) & np.isnan(old))))


def adopt(rows: Evaluations, problem: Problem, judged: Assessment) -> int:
    """Store the rows' new f, violation and status. Gives how many of the first rows are as they were."""
    numbers, reasons, maximize = rows._numbers.values, rows._texts["reason"], (problem.signs < 0).tolist()
    worked = np.isfinite(judged.values.f)
    violation = np.where(worked, judged.values.violation, np.nan)
    same, f = np.zeros(len(rows), bool), judged.f
    if rows.maximize == maximize:
        if _differ_by_rounding(f, rows._f.values):
            f = rows._f.values
        new, old = np.c_[f, violation], np.c_[rows._f.values, numbers["violation"]]
        same = ((new == old) | (np.isnan(new) & np.isnan(old))).all(axis=1)
    rows.maximize, rows._f, numbers["violation"] = maximize, Column.of(f), violation
    for row in np.flatnonzero(worked & (numbers["status"] != 0)).tolist():
        numbers["status"][row], reasons[row] = 0, ""
    for row, reason in judged.errors.items():
        if not numbers["status"][row]:  # under another objective it may serve again
            prefix = "" if reason.startswith(OBJECTIVE_FAILED) else f"{OBJECTIVE_FAILED}or a constraint has no value: "
            numbers["status"][row], reasons[row] = 1, storable(prefix + reason)
    return int(np.argmin(np.r_[same, False]))
