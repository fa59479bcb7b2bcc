"""The columns that methods read."""

import numpy as np

from popas.methods.points.neighbours import Neighbours
from popas.problem.arrays import Array, Column
from popas.problem.form import Values

COMPONENTS = ("y", "c", "dy", "w")


class Points:
    """Every evaluation in the methods' coordinates. Rows never move, and match those of the History.

    See `Values` for f, violation, y, c, dy and w. A row that is not `visible` (excluded, or from a
    problem with other fixed values) counts as failed, and no query returns it.
    """

    def __init__(self, n: int) -> None:
        self._z, self._f, self._violation = Column((n,)), Column(), Column()
        self._run, self._visible = Column((), int), Column((), bool)
        self._seed = Column((), int)
        self._components: dict[str, Column] = {}
        self.neighbours = Neighbours()
        #: The best row inside the domain that did not fail: feasible first, then by f.
        self.best: int | None = None
        self._best_rank = (np.inf, np.inf)
        #: The number of visible rows, which is what counts against `max_evals`.
        self.spent = 0

    def __len__(self) -> int:
        return len(self._f)

    def extend(
        self, z: Array, values: Values, run: Array | int = -1, visible: Array | bool = True, seed: Array | int = -1
    ) -> None:
        first, count = len(self), len(z)
        for name in COMPONENTS:
            block = getattr(values, name)
            if block is not None and name not in self._components:
                self._components[name] = Column.of(np.full((first, *block.shape[1:]), np.nan))
            if name in self._components:
                self._components[name].extend(np.nan if block is None else block, count)
        f, violation = values.f, values.violation
        if visible is not True:
            f, violation = np.where(visible, f, np.inf), np.where(visible, violation, np.inf)
        self._z.extend(z, count)
        self._f.extend(f, count)
        self._violation.extend(violation, count)
        self._run.extend(run, count)
        self._visible.extend(visible, count)
        self._seed.extend(seed, count)
        self.spent += count if visible is True else int(np.count_nonzero(self.visible[first:]))
        if count:
            top = 0 if count == 1 else int(np.lexsort((f, violation))[0])
            rank = float(violation[top]), float(f[top])
            if rank[0] < np.inf and rank < self._best_rank:
                self.best, self._best_rank = first + top, rank

    def hide(self, rows: Array | list[int]) -> None:
        """Withdraw failed rows, which then cost no budget and mark no region as failing."""
        self.visible[rows] = False
        self.spent = int(np.count_nonzero(self.visible))
        self.neighbours.clear()

    def revise(self, violation: Array) -> None:
        """Replace every row's violation, since the tolerances have changed."""
        self.violation[:] = violation
        top = int(np.lexsort((self.f, violation))[0])
        self.best, self._best_rank = top if violation[top] < np.inf else None, self.rank(top)

    def rank(self, row: int) -> tuple[float, float]:
        """Lower is better: feasible points by f, then infeasible ones by violation, then the rest."""
        return float(self.violation[row]), float(self.f[row])

    def nearest(self, center: Array, count: int) -> Array:
        """The `count` nearest visible rows, failed ones included, in no particular order.

        Of over 100 rows in over 5 dimensions, some outer ones may give way to others a little farther off.
        """
        return self.neighbours.nearest(self.z, self.visible, center, count)

    def within(self, center: Array, radius: float) -> Array:
        """The visible rows within `radius`, failed ones included, in no particular order."""
        return self.neighbours.within(self.z, self.visible, center, radius)

    @property
    def z(self) -> Array:
        return self._z.values

    @property
    def f(self) -> Array:
        return self._f.values

    @property
    def violation(self) -> Array:
        return self._violation.values

    @property
    def run(self) -> Array:
        """The number of the local run that asked for each row, or -1."""
        return self._run.values

    @property
    def seed(self) -> Array:
        """The seed that each row's simulation was offered."""
        return self._seed.values

    @property
    def visible(self) -> Array:
        return self._visible.values

    @property
    def y(self) -> Array:
        return self._components["y"].values

    @property
    def c(self) -> Array:
        return self._components["c"].values if "c" in self._components else np.empty((len(self), 0))

    @property
    def dy(self) -> Array:
        return self._components["dy"].values

    @property
    def w(self) -> Array:
        return self._components["w"].values
