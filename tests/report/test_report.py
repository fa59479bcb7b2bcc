import os
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from banks import fill
from matplotlib.figure import Figure
from problems import CAMEL_BOUNDS, CAMEL_MINIMA, camel, drive

import popas
from popas import report
from popas.exchange import exclude, import_evaluations
from popas.report import facts

PLOTS = [getattr(report, name) for name in report.__all__ if name.startswith("plot_")]
SQUARE = {"bounds": [(-1, 1), (-1, 1)], "objective": None}


def axes():
    return Figure().add_subplot()


def line(ax, name):
    return next(each for each in ax.lines if each.get_label().startswith(name))


@pytest.fixture(scope="module")
def searched():
    optimizer = popas.Optimizer(bounds=CAMEL_BOUNDS, max_evals=250, seed=1)
    drive(optimizer, camel, workers=2)
    return optimizer.result().history


def test_progress_follows_the_best_feasible_row_that_is_not_excluded(tmp_path):
    simulate, limit = lambda x: {"gain": x[0], "heat": x[1]}, popas.OutputConstraint("heat", upper=0.5)
    first = fill(
        tmp_path / "a.h5", simulate, 32, bounds=SQUARE["bounds"], objective=popas.Maximize("gain"), constraints=limit
    )
    exclude(tmp_path / "a.h5", first.best)
    history = popas.open_bank(tmp_path / "a.h5")
    ax = report.plot_progress(history, ax=axes())
    x, y = line(ax, "best").get_data()
    assert (np.diff(y) >= 0).all() and y[-1] == history.f[history.best] < first.f[first.best] and x[-1] == 31
    assert ax.get_ylabel() == "gain (maximized)" and len(line(ax, "infeasible").get_xdata()) == 8


def test_a_huge_value_flattens_neither_the_progress_nor_the_slices(tmp_path):
    history = fill(tmp_path / "a.h5", lambda x: 1e30 if x[0] > 0.9 else x[0] ** 2 + 3 * x[1] ** 2 - 1, 100, **SQUARE)
    assert history.f.max() == 1e30 and report.plot_progress(history, ax=axes()).get_ylim()[1] < 10
    x, f = line(report.plot_slices(history, variables=[1], figure=Figure()).axes[0], "model").get_data()
    np.testing.assert_allclose(f, history.x[history.best, 0] ** 2 + 3 * x**2 - 1, atol=0.05)


def test_slices_shade_what_an_output_constraint_forbids(tmp_path):
    simulate, limit = lambda x: {"f": x[1] ** 2 - x[0], "heat": [x[0], -9]}, popas.OutputConstraint("heat", upper=0.5)
    history = fill(tmp_path / "a.h5", simulate, 32, constraints=limit, **SQUARE)
    first, second = report.plot_slices(history, figure=Figure()).axes
    (shade,) = first.patches
    edges = shade.get_patch_transform().transform(shade.get_path().vertices)[:, 0]
    assert (edges.min(), edges.max()) == pytest.approx((0.5, history.x[:, 0].max()), abs=0.02) and not second.patches


def test_minima_are_marked_and_runs_end_at_them(searched):
    marked = np.transpose(line(report.plot_minima(searched, ax=axes()), "minimum").get_data())
    assert len(marked) >= 2 and all(np.linalg.norm(np.subtract(CAMEL_MINIMA, x), axis=1).min() < 1e-3 for x in marked)
    assert report.plot_runs(searched, ax=axes()).lines[0].get_ydata()[-1] == pytest.approx(-1.0316285)


def test_the_plane_is_that_in_which_the_minima_differ(tmp_path):
    (tmp_path / "t.csv").write_text("a,b,c,f\n0,0,0,1\n0,1,1,2\n1,0,0,3\n")
    import_evaluations(tmp_path / "a.h5", tmp_path / "t.csv")
    history = popas.open_bank(tmp_path / "a.h5")
    history.minima = [0, 1]
    ax = report.plot_minima(history, ax=axes())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "c")


def timed(tmp_path, rows):
    text = "".join(f"{i},1,{worker},{start},{end}\n" for i, (worker, start, end) in enumerate(rows))
    (tmp_path / "t.csv").write_text("a,f,worker,start,end\n" + text)
    import_evaluations(tmp_path / "a.h5", tmp_path / "t.csv")
    return popas.open_bank(tmp_path / "a.h5")


def test_the_clock_leaves_out_the_time_between_launches(tmp_path):
    timed(tmp_path, [(0, 100, 103)])
    history = timed(tmp_path, [(0, 100, 103), (0, 900, 904), (1, 901, 902)])
    assert np.transpose(facts.clock(history)).tolist() == [[0, 3], [3, 7], [4, 5]]
    assert len(report.plot_workers(history, ax=axes()).collections[0].get_paths()) == 3


def test_a_long_timeline_shows_each_workers_share_of_time(tmp_path):
    history = timed(tmp_path, [(worker, t, t + worker / 4) for t in range(1200) for worker in (1, 4)])
    np.testing.assert_allclose(report.plot_workers(history, ax=axes()).images[0].get_array(), [[25] * 300, [100] * 300])


def test_failures_that_differ_only_in_numbers_and_paths_are_one_kind():
    optimizer = popas.Optimizer(bounds=[(0, 1)], method="sample")
    errors = [ValueError(f"step {i} of /scratch/{i}/in diverged") for i in range(3)]
    errors += [OSError("sim exited with status 1"), OSError("sim exited with status 2")]
    for trial, error in zip(optimizer.ask(5), errors, strict=True):
        try:
            raise error from KeyError("first")
        except Exception as caught:
            optimizer.tell(trial, caught)
    kinds = facts.failure_kinds(optimizer.history)
    assert [(kind.title, kind.rows) for kind in kinds[:2]] == [
        ("ValueError: step … of … diverged", [0, 1, 2]),
        ("OSError: sim exited with status 1", [3]),
    ]
    assert [bar.get_width() for bar in report.plot_failures(optimizer.history, ax=axes()).patches] == [3, 1, 1]


def test_residuals_come_from_the_objective_or_from_the_output_that_f_reduces(tmp_path):
    for name, objective, given in [
        ("a", popas.SumOfAbs(), False),
        ("b", popas.SumOfSquares(data=[1, 2], sigma=2), True),
    ]:
        history = fill(tmp_path / name, lambda x: x, 8, bounds=SQUARE["bounds"], objective=objective)
        ax = report.plot_residuals(history, objective=objective if given else None, ax=axes())
        np.testing.assert_allclose(
            ax.lines[0].get_ydata(), (history.x[history.best] - objective.data) / objective.sigma
        )
    assert not report.plot_residuals(history, ax=axes()).lines


@pytest.mark.parametrize("objective", [["a", popas.Maximize("b")], ["a", "b", "c"]])
def test_the_front_is_drawn(tmp_path, objective):
    history = fill(
        tmp_path / "a.h5", lambda x: {"a": x[0], "b": x[1], "c": -x.sum()}, bounds=SQUARE["bounds"], objective=objective
    )
    ax = report.plot_pareto(history, ax=axes())
    assert (len(ax.lines) if len(objective) == 3 else len(line(ax, "front").get_xdata())) == len(history.pareto)
    assert np.diff(report.plot_progress(history, ax=axes()).lines[0].get_ydata()).min() >= -1e-12


@pytest.mark.parametrize(
    "study",
    [
        {"count": 0},
        {"count": 1},
        {"simulate": lambda x: None, "count": 3},
        {"simulate": lambda x: 0.0, "bounds": [(0, 1)], "objective": None},
        {"simulate": lambda x: {"f": x[0], "c": 1}, "constraints": popas.OutputConstraint("c", upper=0), **SQUARE},
    ],
    ids=["empty", "one row", "all failed", "constant", "infeasible"],
)
@pytest.mark.filterwarnings("error")
def test_every_plot_copes_with_a_poor_history(tmp_path, study):
    history = fill(tmp_path / "a.h5", **study)
    for plot in PLOTS:
        figure = Figure()
        plot(history, **{"figure": figure} if plot is report.plot_slices else {"ax": figure.add_subplot()})
        assert any(ax.has_data() or ax.texts for ax in figure.axes)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


NAME = r'<script>document.title="x"</script> $\oops{$ 長'


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    def simulate(x):
        if x["n"] == 2:
            raise ValueError(NAME)
        return {NAME: x["n"] + np.log(x["s"]) ** 2}

    folder = tmp_path_factory.mktemp("page")
    bounds = {NAME: popas.Categorical([NAME, "b"]), "n": popas.Integer(1, 6), "s": popas.Real(1e-3, 1e3, log=True)}
    history = fill(folder / "a.h5", simulate, 50, bounds=bounds, objective=NAME, simulation=NAME)
    report.write_html(history, folder / "a.html", title=NAME)
    return folder / "a.html"


def test_the_page_is_one_file_and_users_text_stays_text(page):
    parsed = Page(page.read_text("utf-8"))
    assert "script" not in parsed.tags and f"ValueError: {NAME}" in parsed.text
    assert len(parsed.sources) == 6 and all(source.startswith("data:image/png") for source in parsed.sources)


@pytest.mark.skipif(not shutil.which("chromium"), reason="no chromium")
def test_a_browser_shows_the_page(page, tmp_path):
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom" + " --no-sandbox" * (os.geteuid() == 0)
    argv = ["chromium", *flags.split(), f"--user-data-dir={tmp_path}", page.as_uri()]
    shown = Page(subprocess.run(argv, capture_output=True, encoding="utf-8", timeout=150).stdout)
    assert "script" not in shown.tags and len(shown.sources) == 6 and NAME in shown.text
