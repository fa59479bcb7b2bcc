"""The trust-region subproblem: a quadratic over the unit ball, with linear constraints."""

import math
from dataclasses import dataclass

import numpy as np

from popas.problem.arrays import Array
from popas.problem.qp import solve_qp

ACTIVE = 1e-10
FACES = 40


@dataclass(frozen=True)
class Halfspaces:
    """rows @ s <= limits, with unit rows and limits >= 0, so that s = 0 is feasible."""

    rows: Array
    limits: Array

    @classmethod
    def within_reach(cls, rows: Array, limits: Array) -> "Halfspaces":
        """Those of any constraints that cut the unit ball."""
        norms = np.sqrt((rows * rows).sum(axis=1))
        near = (limits < norms) & (norms > 0)
        return cls(rows[near] / norms[near, None], np.maximum(limits[near], 0.0) / norms[near])

    def joined(self, other: "Halfspaces") -> "Halfspaces":
        return Halfspaces(np.vstack([self.rows, other.rows]), np.r_[self.limits, other.limits])

    def allow(self, s: Array) -> bool:
        return bool((self.rows @ s <= self.limits + ACTIVE * 1e-2).all())


def solve_ball(g: Array, h: Array, radius: float = 1.0) -> tuple[Array, float]:
    """The global minimiser of g·s + ½ s·Hs over |s| <= radius, and the ball's multiplier (Moré and Sorensen)."""
    if not np.isfinite(h).all():
        return np.zeros(len(g)), 0.0
    values, vectors = np.linalg.eigh(h)
    b = vectors.T @ g
    size = max(np.abs(b).max() / radius, -values[0], values[-1])
    if not 0 < size < math.inf:
        return np.zeros(len(g)), 0.0
    values, b = values / size, b / (size * radius)
    floor = max(0.0, -values[0])
    gaps = values + floor
    shift = max(1e-18, float((np.abs(b) - gaps).max()))
    for _ in range(60):  # Newton on 1/|s|, which rises to the root from the left
        s = b / (gaps + shift)
        length = math.sqrt(s @ s)
        if length <= 1 + 1e-8:
            break
        shift += (length - 1) * length**2 / (s @ (s / (gaps + shift)))
    if floor > 1e-14 and length < 1:  # the hard case: fill up along the most negative curvature
        s[0] = math.copysign(math.sqrt(1 - length**2 + s[0] ** 2), s[0])
    return vectors @ s * (-radius / max(1.0, length)), (floor + shift) * size


def solve_constrained(g: Array, h: Array, halfspaces: Halfspaces) -> Array:
    """A minimiser of g·s + ½ s·Hs over the unit ball within the half-spaces; the global one if H is convex.

    An active-set method, started from a convex program, which guesses many active constraints at once.
    """
    s, multiplier = solve_ball(g, h)
    if halfspaces.allow(s):
        return s
    rows, limits, n = halfspaces.rows, halfspaces.limits, len(g)
    size = max(np.abs(g).max(), np.abs(h).max())
    g, h, one = g / size, h / size, np.ones(n)
    guess = solve_qp(h + (1.01 * multiplier / size + 1e-9) * np.eye(n), g, -one, one, rows, limits)
    s = np.zeros(n) if guess is None else guess[0] / max(1.0, math.sqrt(guess[0] @ guess[0]))
    working = limits - rows @ s <= ACTIVE
    best, lowest = np.zeros(n), 0.0
    for _ in range(FACES):
        target, multiplier = _on_face(g, h, rows[working], limits[working])
        rates = rows @ (target - s)
        blocking = np.flatnonzero(~working & (rows @ target > limits + ACTIVE * 1e-2) & (rates > 0))
        shares = np.maximum(limits - rows @ s, 0.0)[blocking] / rates[blocking]
        for point in (s, s + shares.min() * (target - s) if len(blocking) else target):
            s, value = point, point @ (g + 0.5 * h @ point)
            if value <= lowest:
                best, lowest = s, value
        if len(blocking):
            working[blocking[shares.argmin()]] = True
            continue
        if not working.any():
            break
        duals = np.linalg.lstsq(rows[working].T, -(g + h @ s + multiplier * s), rcond=None)[0]
        if duals.min() >= -1e-12:
            break
        working[np.flatnonzero(working)[duals.argmin()]] = False
    return best


def _on_face(g: Array, h: Array, rows: Array, limits: Array) -> tuple[Array, float]:
    if not len(rows):
        return solve_ball(g, h)
    left, singular, right = np.linalg.svd(rows)
    rank = int((singular > 1e-9).sum())
    foot = right[:rank].T @ (left[:, :rank].T @ limits / singular[:rank])
    free, room = right[rank:], 1 - foot @ foot
    if not len(free) or room <= 1e-16:
        return foot, 0.0
    along, multiplier = solve_ball(free @ (g + h @ foot), free @ h @ free.T, math.sqrt(room))
    return foot + along @ free, multiplier
