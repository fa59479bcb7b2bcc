"""The manual's code runs, its links lead somewhere, and it names everything that is public."""

import re
from pathlib import Path

import pytest
from jobs import forked, status

import popas

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title).lower().replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\(([^)\s]+)\)", page.read_text())):
        if "://" not in target:
            path = page.parent / target if target else page
            assert path.exists(), target
            assert not anchor or anchor in anchors(path), f"{target}#{anchor}"
    for path in re.findall(r"`((?:examples|jobscripts|benchmarks)/[\w./-]+)`", page.read_text()):
        assert (ROOT / path).exists() or path.startswith("benchmarks/results"), path


def test_every_public_name_is_in_the_manual_and_every_page_in_the_readme():
    manual = "".join(page.read_text() for page in PAGES)
    assert [name for name in popas.__all__ if name not in manual] == []
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text()] == []


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run():
        exec("\n".join(blocks(page)), {"__name__": "__main__"})

    with forked(run) as job:  # so that a page's logging and signal settings go with it
        assert status(job) == 0
