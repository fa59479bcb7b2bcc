"""Whatever is done to a study, in any order, it keeps its books and ends as well as a fresh one."""

import itertools
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from problems import drive
from scipy.optimize import LinearConstraint

import popas
from popas.bank import verdict
from popas.exchange import exclude, import_evaluations
from popas.methods import choice

NEEDS = {
    "pounders": {"objective": popas.SumOfSquares("r")},
    "augmented-lagrangian": {"constraints": [popas.OutputConstraint("other", upper=5)]},
    "pareto": {"objective": ["f", "other"]},
    "stochastic-gradient": {"partials": "slope"},
}
CHANGES = [
    {},
    {"seed": 5},
    {"x0": [-0.2, -0.7]},
    {"bounds": [(-1, 0.95), (-0.9, 0.1)]},
    {"objective": "other"},
    {"constraints": [LinearConstraint([1, 1], ub=0.2)]},
    {"simulation": "v2"},
    {"simulation": "v2", "on_change": "exclude"},
    {"simulation": "v1"},
]
CENTRES = {"v1": 0.3, "v2": -0.4}
LAST_BUDGET = 120
# These converge within that budget. The others end wherever their random steps have led.
CONVERGE = {"trust-region", "pounders", "orbit", "augmented-lagrangian", "aposmm", "mlsl", "mixed", "pattern"}


def simulate(x, version):
    r = np.asarray(x) - CENTRES[version]
    return {"f": r @ r, "r": r, "slope": 2 * r, "other": np.sum((r - 0.1) ** 2)}


class Study(RuleBasedStateMachine):
    method = None

    def __init__(self):
        super().__init__()
        self.root, self.names = Path(tempfile.mkdtemp()), itertools.count()
        self.bank, self.optimizer = self.root / "run.h5", None
        self.arguments = {"x0": [0.9, -0.8], "bounds": [(-1, 1)] * 2, "method": self.method, "simulation": "v1"}
        self.arguments |= NEEDS.get(self.method, {})
        #: For each row, its point and the simulation that made it. The trials that are out, and the ids ever given.
        self.rows, self.out, self.ids = [], [], set()

    @initialize(seed=st.integers(0, 99), first=st.integers(0, 40))
    def begin(self, seed, first):
        self.arguments["seed"] = seed
        self.resume(40)
        self.work(first)

    def resume(self, more):
        counted = int((~popas.open_bank(self.bank).excluded).sum()) if self.bank.exists() else 0
        self.budget, late, self.out = counted + more, self.out, []
        with warnings.catch_warnings(action="ignore"):
            self.optimizer = popas.Optimizer(**self.arguments, bank=self.bank, max_evals=self.budget)
        self.ask(min(2, more))
        for trial in late:
            with pytest.raises(popas.InputError, match="not pending"):
                self.optimizer.tell(trial.id, 0.0)

    @rule(count=st.integers(1, 5))
    def ask(self, count):
        trials = self.optimizer.ask(count)
        assert trials or self.out or self.optimizer.done or not count, "stranded"
        assert self.ids.isdisjoint(trial.id for trial in trials)
        self.ids |= {trial.id for trial in trials}
        self.out += trials

    @precondition(lambda self: self.out)
    @rule(index=st.integers(0, 20))
    def tell(self, index):
        trial = self.out.pop(index % len(self.out))
        self.optimizer.tell(trial, simulate(trial.x, self.arguments["simulation"]))
        self.rows.append((trial.x, self.arguments["simulation"]))

    @rule(count=st.integers(5, 40))
    def work(self, count):
        for index in range(count):
            self.ask(1)
            if self.out:
                self.tell(index)

    def leave(self, killed):
        if killed:  # what the files hold at this moment is all that a kill leaves
            (folder := self.root / str(next(self.names))).mkdir()
            for file in filter(Path.exists, (self.bank, self.bank.with_suffix(".h5.journal"))):
                shutil.copy(file, folder)
            self.bank = folder / "run.h5"
        self.optimizer.close()

    @rule(killed=st.booleans(), change=st.sampled_from(CHANGES), more=st.integers(10, 40))
    def change(self, killed, change, more):
        self.leave(killed)
        if not change.keys() & NEEDS.get(self.method, {}).keys() and not (
            "objective" in change and "partials" in self.arguments
        ):
            supported = "constraints" not in change or "known constraints" in choice.NAMED[self.method].supports
            self.arguments |= change if supported else {}
        self.resume(more)

    @precondition(lambda self: self.rows)
    @rule(killed=st.booleans(), stride=st.integers(1, 4), undo=st.booleans())
    def exclude(self, killed, stride, undo):
        self.leave(killed)
        exclude(self.bank, range(len(self.rows) - 1, -1, -stride), undo=undo)
        self.resume(20)

    @rule(killed=st.booleans(), count=st.integers(1, 9))
    def import_rows(self, killed, count):
        self.leave(killed)
        other, version = self.root / f"{next(self.names)}.h5", self.arguments["simulation"]
        points = np.random.default_rng(len(self.ids) + 1000 * next(self.names)).uniform(-1, 1, (count, 2))
        with popas.Optimizer(bounds=[(-1, 1)] * 2, bank=other, simulation=version) as source:
            for x in points:
                source.add(x, simulate(x, version))
                self.rows.append((x, version))
        assert import_evaluations(self.bank, other).added == count
        self.resume(20)

    @invariant()
    def keeps_its_books(self):
        history = self.optimizer.history
        assert (~history.excluded).sum() + len(self.out) <= self.budget
        assert history.x.tolist() == [x.tolist() for x, _ in self.rows]
        assert list(history.outputs.get("f", [])) == [simulate(*row)["f"] for row in self.rows]
        current = np.array([version == self.arguments["simulation"] for _, version in self.rows], bool)
        assert np.array_equal(verdict.stale(history), ~current & ~history.excluded)

    def teardown(self):
        try:
            if self.optimizer is not None:
                self.finish()
        finally:
            shutil.rmtree(self.root)

    def finish(self):
        self.leave(killed=False)
        self.resume(LAST_BUDGET)
        while self.out or not self.optimizer.done:
            self.work(1)
        self.keeps_its_books()
        result, history = self.optimizer.result(), popas.open_bank(self.bank)
        assert result.nfev == (~history.excluded).sum()
        assert result.stop == "completed" if result.nfev < self.budget else result.finished
        assert (
            result.row == history.best == result.history.best
            and self.rows[result.row][1] == self.arguments["simulation"]
        )
        fresh = popas.Optimizer(**self.arguments, max_evals=LAST_BUDGET)
        drive(fresh, lambda x: simulate(x, self.arguments["simulation"]))
        ours, theirs = (np.ravel(each.fun)[0] for each in (result, fresh.result()))
        assert ours <= theirs + (1e-4 if self.method in CONVERGE else 0.2)


@pytest.mark.parametrize("method", choice.NAMED)
def test_any_history_ends_as_well_as_a_fresh_study(method):
    machine = type("Study", (Study,), {"method": method})
    run_state_machine_as_test(machine, settings=settings(max_examples=2, stateful_step_count=10))
