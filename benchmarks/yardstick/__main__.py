"""Run suites and print their tables. Runs are saved in the folder $POPAS_BENCH_RESULTS, or benchmarks/results."""

import argparse
import collections
import dataclasses
import math

import numpy as np

from benchmarks.yardstick.saved import PEERS, PROJECT
from benchmarks.yardstick.suite import Unavailable, recall, rivals, run
from benchmarks.yardstick.suites import all_suites

#: A problem is listed in a comparison if its cost has changed by this factor.
CHANGED = 1.1


def print_table(suite, scores, whole):
    others = rivals(suite, scores, quotes=whole)
    least = others[0][1] if others else math.nan
    print(f"{'solver':38}{'cost':>8}{'solved':>8}{'ratio':>7}{'CPU s':>8}{'ms each':>9}{'raised':>8}")
    for name, score in scores.items():
        effort = f"{score.seconds:8.1f}{score.milliseconds:9.2f}{len(score.noted('error')):8}"
        ratio = f"{score.cost / least:.2f}" if others else "-"
        print(f"{name:38}{score.cost:8.2f}{score.solved:8.1%}{ratio:>7}{effort}")
    for name, cost, solved in others:
        if name not in scores:
            print(f"{name:38}{cost:8.2f}{'' if solved is None else f'{solved:.0%}':>8}{cost / least:7.2f}")
    for name, score in scores.items():
        for error, count in collections.Counter(score.noted("error").values()).items():
            print(f"{name} raised in {count} run(s): {error}")
        for note in ("cut", "false claim"):
            if keys := score.noted(note):
                print(f"{name}, {note}: {' '.join(keys)}")
        if suite.table:
            print(f"\n{name}", *("".join(f"{cell:>19}" for cell in row) for row in suite.table(score)), sep="\n")


def _cell(times):
    return " ".join(f"{t:6.1f}" for t in times)


def print_cases(scores):
    print(
        f"{'':44}" + "".join(f"{name[:20]:>{7 * len(next(iter(s.times.values()))) + 2}}" for name, s in scores.items())
    )
    for key in next(iter(scores.values())).times:
        print(f"{key:44}" + "".join(f"   {_cell(score.times[key])}" for score in scores.values()))


def print_changes(name, before, after):
    ratios = {key: np.exp(np.log(np.divide(after.charged[key], old)).mean()) for key, old in before.charged.items()}
    better, worse = sum(r < 1 / CHANGED for r in ratios.values()), sum(r > CHANGED for r in ratios.values())
    print(f"\n{name}: {after.cost / before.cost:.3f} of the cost before; {better} problems better, {worse} worse")
    for key in sorted(ratios, key=ratios.get):
        if not 1 / CHANGED <= ratios[key] <= CHANGED:
            print(f"{key:44}{ratios[key]:7.2f}   {_cell(before.times[key])}  -> {_cell(after.times[key])}")


def parse(known):
    tuning = [name for name, suite in known.items() if not suite.held_out]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.yardstick", description=__doc__)
    add = parser.add_argument
    add("suites", nargs="*", metavar="suite", help=f"default: all of {', '.join(tuning)}")
    add("--held-out", action="store_true", help="the held-out suites: for publishing figures, never for tuning")
    add("--no-peers", action="store_true", help="use the peers' saved runs or quoted figures; run them only for f_best")
    add("--peer", action="append", help="run only this peer")
    add("--reuse-peers", action=argparse.BooleanOptionalAction, default=True, help="use the peers' saved runs")
    add("--only", action="append", help="run only this popas entry; 'none' for the peers alone")
    add("--match", default="", metavar="REGEX", help="only the problems with this in their name")
    add("--seeds", type=int, nargs="+", help="in place of the suite's")
    add("--cpu-limit", type=float, default=math.inf, metavar="SECONDS", help="cut each of popas's runs after this")
    add("--save", default=PROJECT.name, metavar="LABEL", help="for popas's runs (default: %(default)s)")
    add("--against", metavar="LABEL", help="compare, problem by problem, with the runs saved under this")
    add("--no-run", action="store_true", help="run nothing; show what is saved under --save")
    add("--cases", action="store_true", help="print every problem's costs too")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(known):
        parser.error(f"no such suite: {', '.join(unknown)}")
    if not options.held_out and set(options.suites) - set(tuning):
        parser.error("a held-out suite needs --held-out. Whoever tunes a method must not see its results")
    if options.save == PEERS:
        parser.error(f"the label {PEERS!r} is taken")
    options.suites = options.suites or [name for name, suite in known.items() if suite.held_out == options.held_out]
    return options


def show(suite, options):
    match, whole = options.match, not options.match
    before = recall(suite, options.against, match) if options.against else {}
    if options.no_run:
        scores = recall(suite, PEERS, match) | recall(suite, options.save, match)
    else:
        chosen = {"peers": () if options.no_peers else options.peer, "only": options.only, "match": match}
        scores = run(suite, **chosen, label=options.save, fresh=not options.reuse_peers, cpu_limit=options.cpu_limit)
    if options.cases and scores:
        print_cases(scores)
    print_table(suite, scores, whole)
    for name in suite.ours if options.against else ():
        if name in before and name in scores:
            print_changes(name, before[name], scores[name])
        elif name in scores:
            print(f"{name}: not all of these runs are saved under {options.against!r}")


def main():
    known = all_suites()
    options = parse(known)
    for name in options.suites:
        suite = dataclasses.replace(known[name], seeds=options.seeds or known[name].seeds)
        print(f"\n{name}: {suite.workers} worker(s), {len(suite.seeds)} seed(s), bar {suite.bar or '-'}", flush=True)
        try:
            show(suite, options)
        except Unavailable as reason:
            print(f"skipped: {reason}")


if __name__ == "__main__":
    main()
