"""Print each suite's table and draw its data profile."""

import argparse
import importlib
import pkgutil

import numpy as np
from matplotlib.figure import Figure

from benchmarks.yardstick import suites
from benchmarks.yardstick.suite import RESULTS, run


def all_suites():
    modules = (importlib.import_module(f"{suites.__name__}.{m.name}") for m in pkgutil.iter_modules(suites.__path__))
    return {suite.name: suite for module in modules for suite in getattr(module, "SUITES", ())}


def print_table(suite, scores):
    rivals = {name: (scores[name].cost, scores[name].solved) for name in suite.peers if name in scores} | suite.quoted
    least = min((cost for cost, _ in rivals.values()), default=np.nan)
    print(f"\n{suite.name}: {suite.workers} worker(s), {len(suite.seeds)} seed(s), bar {suite.bar or '-'}")
    print(f"{'solver':34}{'cost':>8}{'solved':>8}{'ratio':>7}{'CPU s':>8}")
    for name, score in scores.items():
        print(f"{name:34}{score.cost:8.2f}{score.solved:8.1%}{score.cost / least:7.2f}{score.seconds:8.1f}")
    for name, (cost, solved) in suite.quoted.items():
        print(f"{name + ' (quoted)':34}{cost:8.2f}{solved:8.1%}{cost / least:7.2f}")


def print_cases(scores):
    print(f"{'':30}" + "".join(f"{name[:20]:>22}" for name in scores))
    for key in next(iter(scores.values())).times:
        cells = (" ".join(f"{t:6.1f}" for t in score.times[key]) for score in scores.values())
        print(f"{key[:29]:30}" + "".join(f"{cell:>22}" for cell in cells))


def draw_profile(suite, scores):
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    every = {name: np.sort(np.concatenate(list(score.times.values()))) for name, score in scores.items()}
    end = 1.2 * max((times[np.isfinite(times)].max(initial=1) for times in every.values()), default=1)
    for name, times in every.items():
        met = times[np.isfinite(times)]
        shares = np.r_[1 : len(met) + 1, len(met)] / len(times)
        axes.step(np.r_[met, end], shares, where="post", label=name, linewidth=2.5 if name in suite.ours else 1.2)
    unit = "evaluations" if suite.workers == 1 else "time"
    axes.set(xscale="log", ylim=(0, 1), xlabel=f"{unit} / (n + 1)", ylabel="share of targets met", title=suite.name)
    axes.legend()
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / f"{suite.name}.png", dpi=110)


def main():
    known = all_suites()
    parser = argparse.ArgumentParser(prog="python -m benchmarks.yardstick", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="suite", help=f"default: all of {', '.join(known)}")
    parser.add_argument("--reuse-peers", action="store_true", help="take the peers' runs from benchmarks/results/")
    parser.add_argument("--no-peers", action="store_true", help="popas alone; needs suites whose minima are known")
    parser.add_argument("--only", action="append", help="run only this popas entry")
    parser.add_argument("--match", default="", help="only the problems with this in their name")
    parser.add_argument("--cases", action="store_true", help="print every problem's costs too")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(known):
        parser.error(f"no such suite: {', '.join(unknown)}")
    for suite in (known[name] for name in options.suites or known):
        scores = run(
            suite, reuse_peers=options.reuse_peers, peers=not options.no_peers, only=options.only, match=options.match
        )
        if options.cases:
            print_cases(scores)
        print_table(suite, scores)
        draw_profile(suite, scores)


if __name__ == "__main__":
    main()
