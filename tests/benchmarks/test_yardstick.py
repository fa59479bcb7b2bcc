"""The benchmark harness scores known traces correctly."""

import dataclasses
import math

import numpy as np
import pytest

from benchmarks.yardstick import publish
from benchmarks.yardstick.__main__ import main
from benchmarks.yardstick.referee import Case
from benchmarks.yardstick.suite import Suite, recall, run

# f(x) = x from 100 down to 0, so the targets are 10 and 1. With n = 1, costs are halves of evaluations.
LINE = Case("line", 1, 20, lambda x, rng: (x[0], x[0]), first=100.0, best=0.0)


@pytest.fixture(autouse=True)
def results_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("POPAS_BENCH_RESULTS", str(tmp_path))


def visits(*points, error=None, answer=None):
    def solve(referee):
        for point in points:
            referee(np.array([point], float))
        if error:
            raise error
        return answer

    return solve


def suite(ours, peers=None, case=LINE, **settings):
    return Suite("known", lambda: [case], {"popas": ours}, peers or {}, (0.1, 0.01), **settings)


def test_cost_is_the_geometric_mean_of_first_hits_and_a_miss_costs_two_budgets():
    scores = run(suite(visits(100, 10, 50, 20, 30, 5, 2, 1), {"peer": visits(100, 50, 20, 9, *[5] * 16, 0)}))
    assert scores["popas"].times == {"line/0": [1, 4]}
    assert (scores["popas"].cost, scores["popas"].solved) == (pytest.approx(2), 1)
    assert scores["peer"].times == {"line/0": [2, math.inf]}  # its 21st point is past the budget
    assert (scores["peer"].cost, scores["peer"].solved) == (pytest.approx(math.sqrt(2 * 20)), 0.5)


def test_a_run_may_go_on_past_the_budget_that_it_is_judged_on():
    score = run(suite(visits(100, 10, 5, 5, 1), case=dataclasses.replace(LINE, scored_budget=4)))["popas"]
    assert (score.charged, score.solved, score.runs["line/0"].evaluations) == ({"line/0": [1, 4]}, 0.5, 5)


def test_an_unknown_minimum_is_the_best_of_the_peers_even_if_none_is_asked_for():
    peers = {"good": visits(100, 50), "poor": visits(100, 90)}
    scores = run(suite(visits(100, 55, 51, 50.5), peers, dataclasses.replace(LINE, best=None)), peers=())
    assert scores["popas"].times == {"line/0": [1, 2]}
    assert scores["poor"].solved == 0


def test_a_peers_exception_is_counted_and_one_in_popas_is_raised():
    broken = visits(100, 10, error=KeyError("lost"))
    score = run(suite(visits(0), {"peer": broken}))["peer"]
    assert (score.solved, score.noted("error")) == (0.5, {"line/0": "KeyError: 'lost'"})
    with pytest.raises(KeyError):
        run(suite(broken))


def test_under_noise_the_answer_is_scored_and_not_the_best_point_visited():
    misleading = dataclasses.replace(LINE, evaluate=lambda x, rng: (-1.0 if x[0] == 8 else x[0], x[0]))
    path = 100, 0.5, 30, 8, 40, 40  # 0.5 is the answer until 8, by luck, looks better

    def times(solver, answers):
        return run(suite(solver, case=misleading, answers=answers))["popas"].times["line/0"]

    assert times(visits(*path), False) == [1, 1]
    assert times(visits(*path), True) == [1, math.inf]
    assert times(visits(*path, answer=np.array([0.5])), True) == [1, 3]


def test_saved_runs_serve_only_for_the_problem_and_targets_they_were_made_for():
    run(suite(visits(100, 1), {"peer": visits(100, 10)}), label="a")
    again = suite(visits(0), {"peer": visits(error=ImportError("must not run"))})
    assert run(again)["peer"].times == {"line/0": [1, math.inf]}
    assert recall(again, "a")["popas"].cost == pytest.approx(1)
    assert not recall(dataclasses.replace(again, tolerances=(1e-6,)), "a")
    assert not recall(suite(visits(0), case=dataclasses.replace(LINE, budget=40)), "a")


def test_tables_and_profiles_show_what_was_run_quoted_and_left_out():
    peers = {"near": visits(*[50] * 7, 0.5), "slow": visits(), "far": visits()}
    known = suite(visits(100, 10, 50, 20, 30, 5, 2, 1), peers, quoted={"far": (8.0, 0.5)})
    scores = run(known, peers=["near"], label="a")
    page = publish.with_tables("Before\n<!-- results: known -->\nold\n<!-- end -->\nAfter\n", {"known": known}, "a")
    assert "| known | 2.00 (100%) | near 4.00 (100%) | **0.50** |" in page
    assert page.endswith("| far (quoted) 8.00 (50%); slow not run |\n\n<!-- end -->\nAfter\n")
    assert "old" not in page
    front = "<!-- headline: known -->\n<!-- end -->"
    assert "| known | near | **0.50** | 100%, 100% | 0 of 1 runs |" in publish.with_tables(front, {"known": known}, "a")
    swapped = publish.headline_row(known, {"popas": scores["near"], "near": scores["popas"]})
    assert swapped[2:] == ["**2.00** (popas loses)", "100%, 100%", "1 of 1 runs"]
    own = dataclasses.replace(known, table=lambda score: [["Cost"], [f"{score.cost:.1f}"]])
    assert publish.table([own], "a") == "| Cost |\n| --- |\n| 2.0 |\n"
    profile = publish.profile(known, scores)
    assert profile["solved"]["popas"] == [0.5 if cost < 4 else 1 for cost in profile["cost"]]
    assert profile["solved"]["popas"][-1] == 1


def test_a_held_out_suite_is_not_run_by_accident(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["yardstick", "held-out-smooth"])
    with pytest.raises(SystemExit):
        main()
    assert "needs --held-out" in capsys.readouterr().err
