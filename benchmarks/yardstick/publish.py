"""Write the result tables of the README and docs/benchmarks.md, or the data profiles as JSON, from saved runs. Nothing is run."""

import argparse
import json
import re
import sys
from pathlib import Path

import numpy as np

from benchmarks.yardstick.saved import PEERS, PROJECT, code_version
from benchmarks.yardstick.suite import Unavailable, recall, rivals
from benchmarks.yardstick.suites import all_suites

#: A table stands between these two lines. The first names its kind and its suites.
TABLE = re.compile(r"^(<!-- (results|headline): (.*) -->\n)(?s:.*?)^(<!-- end -->)$", re.MULTILINE)
PAGES = [PROJECT / "README.md", PROJECT / "docs" / "benchmarks.md"]
HEADINGS = ["Suite", "popas: cost (solved)", "Best peer", "Ratio", "Bar", "ms", "Other peers"]
HEADLINE = ["Problems", "Best peer", "popas's cost ÷ the peer's", "Targets met: popas, peer", "The peer was cheaper on"]
TITLES = {
    "held-out-smooth": "Smooth",
    "held-out-squares": "Least squares",
    "held-out-constrained": "Constrained",
    "held-out-noisy": "Noisy",
    "held-out-large": "20 to 40 variables",
    "held-out-rugged": "Many minima",
    "held-out-scarce": "Global, tiny budget",
}
PROFILE_POINTS = 40


def scores_of(suite, label):
    """The peers' and popas's whole, uncut results."""
    try:
        scores = recall(suite, PEERS) | recall(suite, label)
    except Unavailable as reason:
        print(f"{suite.name}: {reason}", file=sys.stderr)
        return {}
    for name in scores.keys() & suite.ours.keys():
        if stale := sum(run.notes.get("code") != code_version() for run in scores[name].runs.values()):
            print(f"{suite.name}: popas has changed since {stale} of the runs of {name!r}", file=sys.stderr)
        if scores[name].noted("cut"):
            print(f"{suite.name}: {name!r} is left out, since --cpu-limit cut some of its runs", file=sys.stderr)
    return {name: score for name, score in scores.items() if not score.noted("cut")}


def _figures(cost, solved):
    return f"{cost:#.3g}".rstrip(".") + ("" if solved is None else f" ({solved:.0%})")


def row(suite, scores):
    others, cells = rivals(suite, scores), []
    for name, cost, solved in others:
        errors = len(scores[name].noted("error")) if name in scores else 0
        raised = f", raised in {errors} of {len(scores[name].runs)} runs" if errors else ""
        cells.append(f"{name} {_figures(cost, solved)}{raised}")
    cells += [f"{name} not run" for name in suite.peers if name not in scores and name not in suite.quoted]
    best, rest = (cells[0], cells[1:]) if others else ("", cells)
    bar = f"{suite.bar:.2f}" if suite.bar else ""
    if (score := scores.get(next(iter(suite.ours)))) is None:
        return [suite.name, "not run", best, "", bar, "", "; ".join(rest)]
    ratio = f"**{score.cost / others[0][1]:.2f}**" if others else ""
    return [
        suite.name,
        _figures(score.cost, score.solved),
        best,
        ratio,
        bar,
        f"{score.milliseconds:.1f}",
        "; ".join(rest),
    ]


def title(suite):
    return TITLES.get(suite.name, suite.name)


def headline_row(suite, scores):
    """popas beside the cheapest peer that was run."""
    ours, others = scores.get(next(iter(suite.ours))), rivals(suite, scores, quotes=False)
    if ours is None or not others:
        return [title(suite), others[0][0] if others else "", "not run", "", ""]
    name, cost, solved = others[0]
    lost = sum(np.log(scores[name].charged[key]).sum() < np.log(own).sum() for key, own in ours.charged.items())
    ratio = f"**{ours.cost / cost:.2f}**" + " (popas loses)" * (ours.cost > cost)
    return [title(suite), name, ratio, f"{ours.solved:.0%}, {solved:.0%}", f"{lost} of {len(ours.charged)} runs"]


def headline(suites, label):
    return _markdown(HEADLINE, [headline_row(suite, scores_of(suite, label)) for suite in suites])


def table(suites, label):
    if suites[0].table:
        score = scores_of(suites[0], label).get(next(iter(suites[0].ours)))
        if score is None:
            return "Not run.\n"
        headings, *rows = suites[0].table(score)
    else:
        headings, rows = HEADINGS, [row(suite, scores_of(suite, label)) for suite in suites]
    return _markdown(headings, rows)


def _markdown(headings, rows):
    filled = [i for i in range(len(headings)) if any(cells[i] for cells in rows)]
    lines = [headings, ["---"] * len(headings), *rows]
    return "".join(f"| {' | '.join(cells[i] for i in filled)} |\n" for cells in lines)


def with_tables(page, suites, label):
    def written(match):
        text = (headline if match[2] == "headline" else table)([suites[name] for name in match[3].split()], label)
        return f"{match[1]}\n{text}\n{match[4]}"  # without the blank lines, the site takes the markers for rows

    return TABLE.sub(written, page)


def profile(suite, scores):
    """For each solver, the share of targets met within each cost."""
    times = {name: np.concatenate(list(score.times.values())) for name, score in scores.items()}
    end = max(each[np.isfinite(each)].max(initial=1) for each in times.values())
    costs = [float(f"{cost:.3g}") for cost in np.geomspace(1 / suite.workers, 1.01 * end, PROFILE_POINTS)]
    return {
        "title": title(suite),
        "unit": f"{'evaluations' if suite.workers == 1 else 'time'} / (n + 1)",
        "cost": costs,
        "solved": {name: [round(float(np.mean(each <= cost)), 3) for cost in costs] for name, each in times.items()},
    }


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.yardstick.publish", description=__doc__)
    parser.add_argument(
        "--label", default=PROJECT.name, help="under which popas's runs were saved (default: %(default)s)"
    )
    commands = parser.add_subparsers(dest="command", required=True)
    tables = commands.add_parser("tables", help="rewrite the marked tables")
    tables.add_argument("pages", type=Path, nargs="*", default=PAGES, metavar="page")
    profiles = commands.add_parser("profiles", help="save data profiles")
    profiles.add_argument("file", type=Path)
    profiles.add_argument("suites", nargs="*", metavar="suite", help="default: the held-out ones")
    options, known = parser.parse_args(), all_suites()
    if options.command == "tables":
        for path in options.pages:
            page = with_tables(path.read_text(encoding="utf-8"), known, options.label)
            path.write_text(page, encoding="utf-8")
            print(*(line for line in page.splitlines() if "| not run |" in line or line == "Not run."), sep="\n")
        return
    if unknown := set(options.suites) - set(known):
        parser.error(f"no such suite: {', '.join(unknown)}")
    chosen = [known[name] for name in options.suites] or [suite for suite in known.values() if suite.held_out]
    every = {suite.name: scores_of(suite, options.label) for suite in chosen}
    if missing := [suite.name for suite in chosen if not every[suite.name].keys() & suite.ours.keys()]:
        parser.error(f"no whole run of popas is saved under {options.label!r} for {', '.join(missing)}")
    options.file.write_text(json.dumps({name: profile(known[name], scores) for name, scores in every.items()}) + "\n")


if __name__ == "__main__":
    main()
