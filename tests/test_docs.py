"""The manual's code runs and prints what it shows, its links lead somewhere, and it covers everything that is public."""

import contextlib
import doctest
import importlib
import inspect
import io
import math
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from clusters import Slurm
from jobs import forked, launcher, status

import popas
from popas.interop.gest import Generator

pytestmark = pytest.mark.usefixtures("outside_any_job")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIALS = ROOT / "docs" / "tutorials"
MODULES = [importlib.import_module(f"popas{name}") for name in ("", ".noise", ".report", ".exchange", ".interop")]
PUBLIC = {
    thing: f"{module.__name__}.{name}"
    for module in reversed(MODULES)
    for name in module.__all__
    if not inspect.ismodule(thing := getattr(module, name))
} | {Generator: "popas.interop.gest.Generator"}


def named(page):
    return str(page.relative_to(ROOT))


def blocks(page):
    """The language, file name and text of each block."""
    return re.findall(r'^```(\w*)(?: title="(.*?)")?\n(.*?)^```', page.read_text(), re.MULTILINE | re.DOTALL)


def anchors(page):
    prose = re.sub(r"(?ms)^```.*?^```", "", page.read_text())
    titles = {re.sub(r"[^\w\- ]", "", title).lower().replace(" ", "-") for title in re.findall(r"(?m)^#+ (.*)", prose)}
    return titles | set(re.findall(r"(?m)^::: (\S+)", prose))


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_links_lead_somewhere_in_the_repository(page):
    for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\(([^)\s]+)\)", page.read_text())):
        if "://" not in target:
            path = page.parent / target if target else page
            assert path.exists(), target
            assert not anchor or anchor in anchors(path), f"{target}#{anchor}"
    for path in re.findall(r"`((?:examples|jobscripts|benchmarks|tests|docs)/[\w./-]+)`", page.read_text()):
        assert (ROOT / path).exists() or path.startswith("benchmarks/results"), path


def test_the_reference_has_every_public_name():
    assert set(re.findall(r"(?m)^::: (\S+)", (ROOT / "docs" / "api.md").read_text())) == set(PUBLIC.values())


def test_the_citation_has_this_version():
    assert f"\nversion: {popas.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.parametrize("thing", PUBLIC, ids=PUBLIC.get)
def test_help_gives_the_parameters_the_result_and_an_example_that_works(thing):
    text = inspect.getdoc(thing)
    if not (thing is popas.History or inspect.isclass(thing) and issubclass(thing, Exception | dict)):
        assert [name for name in inspect.signature(thing).parameters if not re.search(rf"\n +\**{name}:", text)] == []
    if inspect.isfunction(thing) and inspect.signature(thing).return_annotation not in (None, bool):
        assert "Returns:" in text
    examples = [each for each in doctest.DocTestFinder().find(thing, globs={"popas": popas, "np": np}) if each.examples]
    assert examples
    failures = []
    for example in examples:
        doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(example, out=failures.append)
    assert not failures, "".join(failures)


def reads_as(shown, line):
    """Whether the line begins as shown. Counts, times and "..." stand for any; other numbers may differ by 2%."""
    pattern, numbers = "", []
    for i, part in enumerate(re.split(r"(\.\.\.|\d+\.\d+ m?s\b|\d+ m?s\b|\d+\.\d+|\d+|\s+)", shown.strip())):
        if i % 2 == 0:
            pattern += re.escape(part)
        elif re.fullmatch(r"\d+\.\d+", part):
            pattern += r"(\d+\.?\d*)"
            numbers.append(float(part))
        else:
            pattern += r"\d+" if part.isdigit() else r"\s+" if part.isspace() else ".*"
    match = re.match(pattern, line.strip())
    return match and all(math.isclose(float(a), b, rel_tol=0.02) for a, b in zip(match.groups(), numbers, strict=True))


def follow(page, env=None):
    """Do as a reader does: save the blocks that have a file name, run the Python, and compare what follows with its output.

    Shell commands are run if there is an `env` for them.
    """
    names, printed = {"__name__": "__main__"}, None
    sys.path.insert(0, os.getcwd())
    for language, title, text in blocks(page):
        if title:
            Path(title).write_text(text)
        elif language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as out:
                exec(compile(text, named(page), "exec"), names)
            printed = out.getvalue()
        elif language == "sh" and env:
            done = subprocess.run(["bash", "-ec", text], env=env, capture_output=True, text=True, timeout=150)
            assert done.returncode == 0, done.stdout + done.stderr
            printed = done.stdout
        elif language == "text" and env:
            lines = iter(printed.splitlines())
            for shown in text.splitlines():
                assert shown in ("", "...") or any(reads_as(shown, line) for line in lines), f"{shown}\nin\n{printed}"


def runs(page, env=None):
    with forked(lambda: follow(page, env)) as job:  # so that a page's logging and signal settings go with it
        job.join(170)
        return status(job) == 0


def shell(env):
    return {**env, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{env['PATH']}", "COLUMNS": "200"}


def test_shown_output_is_compared_by_its_measured_values():
    assert reads_as("f = -1.50 after 20 runs in 3.1 s...", "f = -1.51 after 300 runs in 12 ms, or so")
    assert not reads_as("f = -1.50", "f = -1.6") and not reads_as("f = -1.50", "f = 1.50")
    assert not reads_as("True Converged", "False Converged")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page.parent != TUTORIALS and "```python" in page.read_text()], ids=named
)
def test_the_code_runs(page):
    assert runs(page)


@pytest.mark.mpiexec
def test_the_tutorial_on_a_function():
    launcher()  # skips without one
    assert runs(TUTORIALS / "function.md", shell(os.environ))
    history = popas.open_bank("surface.h5")
    assert len(history) == 400 and history.f[history.minima] == pytest.approx([-146.700, -108.167, -80.768], abs=1e-3)
    assert history.launches[-1]["workers"] == 3 and Path("surface.html").exists()


def test_the_tutorial_on_a_program():
    if obstacle := (slurm := Slurm(nodes=1)).obstacle() or (not shutil.which("ngspice") and "ngspice is missing"):
        pytest.skip(obstacle)
    with slurm:
        assert runs(TUTORIALS / "program.md", shell(slurm.env))
    history = popas.open_bank("study.h5")
    assert history.launches[0]["workers"] == 4 and Path(history.folder[history.best], "filter.cir").exists()
    assert list(Path().glob("slurm-*.out")) and "Low-pass filter" in Path("study.html").read_text()


def test_the_tutorial_on_a_fit():
    assert runs(TUTORIALS / "fit.md", shell(os.environ))
    assert np.nanmin(popas.open_bank("pinene.h5").f) == pytest.approx(19.87217, abs=1e-5)  # the published minimum
    assert "α-pinene" in Path("pinene.html").read_text()
