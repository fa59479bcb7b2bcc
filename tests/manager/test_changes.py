"""Resuming after something has changed."""

import dataclasses
import warnings

import numpy as np
import pytest
from problems import drive, sphere
from scipy.optimize import LinearConstraint, NonlinearConstraint

import popas
from popas.bank import verdict
from popas.exchange import import_evaluations
from popas.manager import saved
from popas.manager.engine import Engine
from popas.problem.errors import Failure


@pytest.fixture
def bank(tmp_path):
    return tmp_path / "run.h5"


def bowl(centre):
    return lambda x: (x[0] - centre) ** 2 + centre


def run(simulate, bank, **options):
    return popas.minimize(simulate, **{"x0": [0.0], "max_evals": 100, "seed": 0, "bank": bank, **options})


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="error"):
        return run(*arguments, **options)


def test_an_edited_simulation_gets_its_own_answer_within_the_budget_and_says_so(bank):
    first = run(bowl(1), bank)
    for _ in range(2):
        with pytest.warns(UserWarning, match="the value of centre"):
            result = run(bowl(2), bank)
        history = popas.open_bank(bank)
        assert result.success and result.x == pytest.approx([2]) and history.best == result.row
        assert result.nfev == len(history) and verdict.stale(history).sum() == first.nfev
        assert verdict.change(history) in result.message and "centre" in result.message
    with pytest.warns(UserWarning):
        assert run(bowl(1), bank).x == pytest.approx([1])


def test_stale_rows_alone_are_no_success(bank):
    first = run(bowl(1), bank)
    with pytest.warns(UserWarning):
        result = run(bowl(2), bank, max_evals=first.nfev, target=5)
    answer = verdict.answer(popas.open_bank(bank))
    assert not result.success and not answer.success and not result.minima
    assert result.nfev == first.nfev and result.row == answer.row and "earlier simulation" in result.message


@pytest.mark.parametrize(("on_change", "x"), [("keep", 1), ("exclude", 2)])
def test_on_change_settles_it_for_good(bank, on_change, x):
    first = run(bowl(1), bank)
    for options in ({"on_change": on_change}, {}):
        result = quietly(bowl(2), bank, **options)
        assert result.success and result.x == pytest.approx([x]) and "changed" not in result.message
    history = popas.open_bank(bank)
    assert np.array_equal(history.x[: first.nfev], first.history.x)
    assert history.excluded.sum() == len(history) - result.nfev == first.nfev * (on_change == "exclude")


def test_on_change_takes_only_its_two_words(bank):
    with pytest.raises(popas.InputError, match="did you mean 'exclude'"):
        run(sphere, bank, on_change="excluded")


def test_a_simulation_that_counts_its_calls_has_not_changed(bank):
    calls, tally = [], {"n": 0}

    def simulate(x):
        calls.append(x)
        tally["n"] += 1
        return sphere(x)

    for budget in (2, 4, 4, 6):
        assert quietly(simulate, bank, max_evals=budget).nfev == len(calls) == budget


def test_rows_of_unknown_making_belong_to_the_next_simulation(bank):
    drive(popas.Optimizer([0.0], bank=bank, seed=0), bowl(1))
    assert quietly(bowl(1), bank).success
    with pytest.warns(UserWarning):
        assert run(bowl(2), bank).x == pytest.approx([2])


def test_with_the_old_rows_excluded_a_simulation_may_have_a_new_output(bank):
    run(lambda x: {"f": sphere(x), "old": 1.0}, bank, max_evals=5)
    limit = popas.OutputConstraint("g", upper=0.1)
    result = run(lambda x: {"f": sphere(x), "g": x[0]}, bank, constraints=limit, on_change="exclude")
    assert result.success and result.x == pytest.approx([0.1], abs=1e-5)
    assert popas.open_bank(bank).outputs["old"][:5].tolist() == [1] * 5


def test_a_needed_output_of_another_shape_is_refused_whatever_on_change_says(bank):
    run(lambda x: np.r_[x - 1, x], bank, objective=popas.SumOfSquares(), max_evals=5)
    before = bank.read_bytes()
    with pytest.raises(popas.BankError, match="returned 2 values.*3 values"):
        run(lambda x: np.r_[x - 1, x, x], bank, objective=popas.SumOfSquares(), on_change="exclude")
    assert bank.read_bytes() == before


def test_a_known_constraint_that_moves_far_from_the_start_begins_a_new_search(bank):
    for wall, x in ((6, 6), (9, 8), (4, 4)):
        between = NonlinearConstraint(lambda x, wall=wall: min(x[0] + 1, wall - x[0]), 0, np.inf)
        result = run(bowl(8), bank, constraints=between, max_evals=300)
        assert result.success and result.x == pytest.approx([x], abs=1e-5)
        assert popas.open_bank(bank).best == result.row


def test_the_bank_names_the_results_point_also_after_a_launch_with_no_evaluation(bank):
    options = {"bounds": [(-1, 1)], "method": "sample", "max_evals": 16}
    run(bowl(0.5), bank, **options)
    result = run(bowl(0.5), bank, constraints=LinearConstraint([1], ub=0), **options)
    assert result.x <= 0 and popas.open_bank(bank).best == result.row


def test_under_noise_the_bank_names_the_estimate_and_not_the_luckiest_draw(bank):
    result = run(lambda x, seed: sphere(x) + 0.1 * np.random.default_rng(seed).normal(), bank, noise=0.1)
    history = popas.open_bank(bank)
    answer = verdict.answer(history)
    assert (answer.row, answer.fun, answer.uncertainty) == (result.row, result.fun, result.uncertainty)
    assert history.best == result.row and history.pareto.tolist() == [result.row] and result.fun > history.f.min()


def test_a_better_point_that_has_not_converged_is_no_success():
    optimizer = popas.Optimizer(bounds=[(-1, 1)], method=popas.APOSMM(max_minima=1), seed=0)
    drive(optimizer, sphere)
    assert optimizer.result().success
    optimizer.add([-0.9], -1.0)
    result = optimizer.result()
    assert result.fun == -1 and not result.success and "not a verified minimum" in result.message


def test_a_finished_search_goes_on_from_a_better_row_that_was_imported(bank):
    def wells(x):
        return (x[0] ** 2 - 1) ** 2 + 0.5 * x[0]

    assert run(wells, bank, x0=[1.1]).x == pytest.approx([0.9304], abs=1e-4)
    bank.with_name("old.csv").write_text(f"x0,f\n-1.2,{wells([-1.2])}\n")
    import_evaluations(bank, bank.with_name("old.csv"))
    assert not verdict.answer(popas.open_bank(bank)).success
    result = run(wells, bank, x0=[1.1])
    assert result.success and result.x == pytest.approx([-1.0575], abs=1e-4)


def test_cheap_variables_are_fitted_anew_to_other_data(bank):
    t = np.linspace(0, 4, 9)
    for size in (2.0, 5.0):
        fit = popas.Composite(lambda p, y, size=size: np.sum((p[1] * y - size * np.exp(-1.3 * t)) ** 2), cheap=[1])
        result = run(lambda p: np.exp(-p[0] * t), bank, x0=[1.0, 1.0], objective=fit)
        assert result.x == pytest.approx([1.3, size], abs=1e-4)


def test_only_a_longer_timeout_tries_the_timed_out_points_again(bank):
    def launch(timeout):
        engine = Engine(bounds=[(0, 1)], method=popas.Sample(points=[[0.1], [0.8]]), bank=bank, timeout=timeout)
        drive(engine, lambda x: Failure("too slow", "timeout") if x[0] > 0.5 and (timeout or 99) < 50 else x[0])
        return engine.history.status.tolist()

    assert launch(10) == launch(10) == launch(5) == ["ok", "timeout"]
    assert launch(20) == launch(20) == ["ok", "timeout", "timeout"]
    assert launch(None) == launch(None) == ["ok", "timeout", "timeout", "ok"]


@pytest.mark.parametrize("method", ["sample", popas.SampleAverage(samples=4)], ids=["sample", "average"])
def test_unfinished_trials_come_first_with_their_ids_and_seeds_and_only_once(bank, method):
    study = {"bounds": [(0, 1)], "method": method, "bank": bank, "seed": 0, "max_evals": 12}
    with Engine(**study) as engine:
        left = [(trial.id, trial.x.tolist(), trial.seed) for trial in engine.ask(3)]
    with Engine(**study) as engine:
        engine.take_up()
        trials = engine.ask(4)
        assert [(trial.id, trial.x.tolist(), trial.seed) for trial in trials[:3]] == left
        assert len({trial.seed for trial in trials}) == len({trial.id for trial in trials}) == 4


def test_measuring_the_noise_leaves_a_study_as_it_was(bank):
    def simulate(x):
        return {"gain": 3 - sphere(x), "g": x[0]}

    study = {"objective": popas.Maximize("gain"), "constraints": popas.OutputConstraint("g", upper=0.2), "seed": None}
    first = run(simulate, bank, bounds=[(-1, 1)], **study)
    popas.estimate_noise(simulate, [5.0], bank=bank, seed=7)
    history = popas.open_bank(bank)
    assert (history.best, history.minima, history.maximize) == (first.row, [first.row], [True])
    assert np.array_equal(history.f[: first.nfev], first.history.f)
    again = run(simulate, bank, bounds=[(-1, 1)], **study)
    assert again.success and again.row == first.row and again.nfev == len(history)


def test_an_option_that_a_later_release_adds_leaves_the_saved_state_valid():
    before = dataclasses.make_dataclass("Method", [("radius", float, 0.1)])
    after = dataclasses.make_dataclass("Method", [("new", tuple, (1, 2)), ("radius", float, 0.1)])
    assert saved._plain(before(radius=0.3)) == saved._plain(after(radius=0.3)) != saved._plain(after(radius=0.2))
