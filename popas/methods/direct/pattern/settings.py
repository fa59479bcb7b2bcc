"""The options of pattern search."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import nnls

from popas.methods.direct.directions import KINDS
from popas.methods.direct.pattern.run import PatternOptions, PatternRun
from popas.methods.protocol import FEATURES, Context
from popas.methods.run import LocalMethod, Run
from popas.problem.arrays import Array
from popas.problem.errors import InputError, check_choice

POLLS = ("dynamic", "opportunistic", "complete")


@dataclass(frozen=True, kw_only=True)
class PatternSearch(LocalMethod):
    """Pattern search, for an f that may jump or have kinks. It takes every kind of variable and constraint.

    It tries what a model suggests, then polls a pattern of points around the best one, and shrinks the pattern when
    none is better.

    Args:
        radius: The first step, as a share of each variable's scale; 0.2 if left out.
        tolerance: The last step, in the same measure.
        poll: "dynamic" tries the likeliest point first and stops at a better one. "opportunistic" does so in a fixed
            order. "complete" waits for every point.
        directions: "dense" is 2n orthogonal directions, turned at random for each poll. "2n" is the axes both ways,
            and "n+1" the axes and minus their sum. Or rows in the variables' units, which must span them positively.
        search: "model" for quadratic models of the evaluations, None for polls alone, or a cheap function of x that
            resembles the objective.

    Example:
        >>> import popas
        >>> compass = popas.PatternSearch(directions="2n", search=None)
        >>> popas.minimize(lambda x: abs(x[0] - 1) + abs(x[1] - 2), [0, 0], method=compass).x.round(4).tolist()
        [1.0, 2.0]
    """

    name: ClassVar[str] = "pattern"
    supports: ClassVar[frozenset[str]] = FEATURES - {"several objectives"}

    poll: str = "dynamic"
    directions: Any = "dense"
    search: Any = "model"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("poll", self.poll, POLLS)
        if isinstance(self.directions, str):
            check_choice("directions", self.directions, KINDS)
        else:
            object.__setattr__(self, "directions", _read_rows(self.directions))
        if not (
            self.search is None or callable(self.search) or (isinstance(self.search, str) and self.search == "model")
        ):
            raise InputError(f"search must be 'model', None or a function of x, not {self.search!r}")

    @property
    def rescalable(self) -> bool:
        """Directions and a surrogate of the user's own are tied to the user's variables."""
        return isinstance(self.directions, str) and not callable(self.search)

    def check(self, context: Context) -> None:
        super().check(context)
        if len(context.form.partials) and not isinstance(self.search, str):
            raise InputError("a pattern search can use partials only with search='model'")
        if context.problem is None:
            if callable(self.search) or not isinstance(self.directions, str):
                raise InputError("a pattern search inside this method cannot take your own directions or surrogate")
            return
        if not isinstance(self.directions, str):
            _check_spanning(self._scaled(context)[:, ~context.domain.discrete])
        if callable(self.search):
            x = context.problem.variables.present(context.problem.scaling.decode(context.start))
            try:
                float(self.search(x))
            except Exception as error:
                raise InputError(
                    f"the surrogate given as search must return a number; at {x} it gave {error!r}"
                ) from error

    def begin(self, context: Context, center: int, radius: float, number: int) -> Run:
        directions = self.directions if isinstance(self.directions, str) else self._scaled(context)
        return PatternRun(
            context, center, radius, number, self.tolerance, PatternOptions(self.poll, directions, self.search)
        )

    def _scaled(self, context: Context) -> Array:
        """The user's directions in z, the longest with length 1."""
        assert context.problem is not None
        variables, scaling, rows = context.problem.variables, context.problem.scaling, np.array(self.directions)
        if rows.shape[1] != len(variables):
            raise InputError(f"each of directions needs {len(variables)} numbers, one a variable, not {rows.shape[1]}")
        for index in np.setdiff1d(np.flatnonzero(rows.any(axis=0)), scaling.free[~scaling.discrete]):
            raise InputError(f"directions must be 0 for {variables.label(index)}, which is fixed, discrete or cheap")
        rows = rows[:, scaling.free] / scaling.slope(scaling.decode(context.start))
        return rows / np.linalg.norm(rows, axis=1).max()


def _read_rows(directions: Any) -> tuple[tuple[float, ...], ...]:
    try:
        rows = np.array(directions, float)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim != 2 or not rows.size or not np.isfinite(rows).all() or not rows.any(axis=1).all():
        raise InputError(f"directions must be one of {KINDS} or rows of finite numbers, none all 0, not {directions!r}")
    return tuple(map(tuple, rows.tolist()))


def _check_spanning(rows: Array) -> None:
    """Rows span positively if they span, and minus their sum is a non-negative combination of them."""
    units = rows / np.linalg.norm(rows, axis=1)[:, None]
    if np.linalg.matrix_rank(units) < rows.shape[1] or nnls(units.T, -units.sum(axis=0))[1] > 1e-9:
        raise InputError(
            "directions must span the space positively, or the search can stop where f still falls; "
            "to a basis, add its negatives or minus its sum"
        )
