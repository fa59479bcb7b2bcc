"""Draw the manual's pictures from real searches: all of them, or those named.

`report` needs ngspice and Chromium. `profiles` draws docs/pictures/profiles.json, which `make figures` writes.
"""

import argparse
import json
import math
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np

import popas
from popas.methods.trust_region.loop import TrustRegionRun
from popas.report import plot_workers
from popas.report.canvas import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY

DOCS = Path(__file__).resolve().parents[1]
FOLDER = DOCS / "pictures"
WIDTH = 8.5


def files_of(tutorial):
    """The files that a tutorial has its reader save."""
    text = (DOCS / "tutorials" / tutorial).read_text(encoding="utf-8")
    return dict(re.findall(r'(?ms)^```\w+ title="(.*?)"\n(.*?)^```', text))


def surface():
    exec(files_of("function.md")["surface.py"], names := {})
    return names["energy"], names["BOUNDS"]


def grid(limits):
    return np.meshgrid(*(np.linspace(*pair, 200) for pair in limits))


def landscape(ax, energy, limits, *, filled=True):
    x, y = grid(limits)
    levels = np.r_[-150:1:15, 30, 80, 200, 600, 3000]
    if filled:
        shades = plt.cm.Blues(np.linspace(0.6, 0, len(levels) - 1))
        ax.contourf(x, y, energy({"x": x, "y": y}), levels, colors=shades)
    else:
        ax.contour(x, y, energy({"x": x, "y": y}), levels, colors="#c5cad0", linewidths=0.8, linestyles="solid")
    ax.set(xlim=limits[0], ylim=limits[1], xticks=[], yticks=[])


def aposmm():
    energy, bounds = surface()
    figure, axes = plt.subplots(1, 3, figsize=(WIDTH, 3.3))
    history = popas.minimize(energy, bounds=bounds, max_evals=300, seed=0, progress=False).history
    for ax, count in zip(axes, (25, 70, 160), strict=True):
        landscape(ax, energy, list(bounds.values()))
        x, f, run = history.x[:count], history.f[:count], history.run[:count]
        ax.plot(*x[run < 0].T, "o", color="#444b52", markersize=2.5, label="samples")
        ax.plot(*x[run >= 0].T, "o", color=RED, markersize=2.5, label="points of local runs")
        for number in np.unique(run[run >= 0]):
            own = (run == number) & (history.origin[:count] != "ridge")
            ax.plot(*x[own][f[own] == np.minimum.accumulate(f[own])].T, color=RED, linewidth=1.2)
        reached = [row for row in history.minima if np.abs(x - history.x[row]).max(axis=1).min() < 1e-4]
        star = {"markersize": 13, "markerfacecolor": "gold", "markeredgecolor": "black", "markeredgewidth": 0.7}
        ax.plot(*history.x[reached].T, "*", label="minima reached", **star)
        ax.set_title(f"After {count} evaluations")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def trust_region_step():
    energy, _ = surface()
    fit, trials, points = TrustRegionRun._fit, [], []

    def watched(run, geometry):
        trials.append((trial := fit(run, geometry), len(points)))
        assert np.allclose(trial.region.center, points[trial.base]), "the model is not in the picture's coordinates"
        return trial

    def simulate(point):
        points.append([point["x"], point["y"]])
        return energy(point)

    bounds = dict.fromkeys("xy", popas.Real(-math.inf, math.inf, scale=1))
    with mock.patch.object(TrustRegionRun, "_fit", watched):
        popas.minimize(simulate, {"x": -0.9, "y": 0.75}, bounds=bounds, max_evals=12)
    steps = list({count: trial for trial, count in trials}.items())[2:5]
    figure, axes = plt.subplots(1, 3, figsize=(WIDTH, 3.5))
    reach = 2.4 * max(trial.radius for _, trial in steps)
    limits = [
        (middle - reach, middle + reach) for middle in np.mean([trial.region.center for _, trial in steps], axis=0)
    ]
    for ax, (count, trial) in zip(axes, steps, strict=True):
        landscape(ax, energy, limits, filled=False)
        x, y = grid(limits)
        s = trial.region.offsets(np.c_[x.ravel(), y.ravel()])
        model = np.where(np.hypot(*s.T) <= 1, trial.model.values(s)[:, 0], np.nan).reshape(x.shape)
        ax.contourf(x, y, model, 8, cmap="Blues_r", alpha=0.55)
        turn = np.linspace(0, 2 * np.pi, 200)
        edge = trial.region.center + np.c_[np.cos(turn), np.sin(turn)] @ trial.region.axes.T
        ax.plot(*edge.T, color=BLUE, label="the trust region, and the model in it")
        ax.plot(*np.transpose(points[:count]), "o", color="#22262a", markersize=4, label="evaluated so far")
        ax.annotate("", points[count], trial.region.center, arrowprops={"arrowstyle": "->", "color": RED, "lw": 1.8})
        ax.plot(*points[count], "o", color=RED, markersize=5, label="the model's lowest point")
        before, after = (energy(dict(zip("xy", point, strict=True))) for point in (trial.region.center, points[count]))
        ax.set_title(f"Evaluation {count + 1}\npredicted fall {trial.step.predicted:.0f}, actual {before - after:.0f}")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def workers():
    energy, bounds = surface()

    def simulate(point, seed):
        time.sleep(min(np.random.default_rng(seed).lognormal(-0.5, 0.5), 3))
        if point["x"] + point["y"] > 1.8:
            raise RuntimeError("the solver diverged")
        return energy(point)

    figure, ax = plt.subplots(figsize=(WIDTH, 3))
    result = popas.minimize(simulate, bounds=bounds, max_evals=160, workers=8, seed=0, progress=False)
    plot_workers(result.history, ax=ax)
    return figure


def report():
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files_of("program.md").items():
            Path(folder, name).write_text(text, encoding="utf-8")
        for command in (["run", "--workers", "4"], ["report", "--title", "Low-pass filter"]):
            subprocess.run([sys.executable, "-m", "popas", *command], cwd=folder, check=True, capture_output=True)
        page = Path(folder, "study.html")
        page.write_text(page.read_text(encoding="utf-8").replace(f"{folder}/", ""), encoding="utf-8")
        browser = ["chromium", "--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=940,1270"]
        options = [f"--user-data-dir={folder}/profile", f"--screenshot={FOLDER / 'report.png'}"]
        subprocess.run([*browser, *options, page.as_uri()], check=True, capture_output=True)


def profiles():
    suites = json.loads((FOLDER / "profiles.json").read_text(encoding="utf-8"))
    columns = min(4, len(suites))
    rows = math.ceil(len(suites) / columns)
    figure, axes = plt.subplots(rows, columns, figsize=(1.2 * WIDTH, 0.3 + 2.5 * rows), sharey=True, squeeze=False)
    for ax, suite in zip(axes.flat, suites.values(), strict=False):
        colours = iter([ORANGE, GREEN, PURPLE, SKY, GREY, RED])
        for name, shares in sorted(suite["solved"].items(), key=lambda item: not item[0].startswith("popas")):
            style = {"color": BLUE, "linewidth": 2.4} if name == "popas" else {"color": next(colours), "linewidth": 1.4}
            ax.semilogx(suite["cost"], 100 * np.array(shares), label=name, **style)
        ax.set(title=suite["title"], ylim=(0, 102), xlim=(suite["cost"][0], suite["cost"][-1]))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.grid(color="#e6e8eb")
        ax.legend(loc="best", fontsize=7.5, handlelength=1.2, frameon=True, edgecolor="none")
    for ax in axes.flat[len(suites) :]:
        ax.set_axis_off()
    figure.supxlabel(
        " or ".join(sorted({suite["unit"] for suite in suites.values()})) + ", for n variables", fontsize=10
    )
    figure.supylabel("targets met (%)", fontsize=10)
    return figure


PICTURES = {draw.__name__.replace("_", "-"): draw for draw in (aposmm, trust_region_step, workers, report, profiles)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(PICTURES))
    names = parser.parse_args().names or list(PICTURES)
    if unknown := set(names) - set(PICTURES):
        parser.error(f"no such picture: {', '.join(unknown)}")
    plt.rcParams.update({"figure.constrained_layout.use": True, "axes.titlesize": 10, "legend.frameon": False})
    for name in names:
        if figure := PICTURES[name]():
            figure.savefig(FOLDER / f"{name}.png", dpi=140)


if __name__ == "__main__":
    main()
