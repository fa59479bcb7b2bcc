"""The folder of an evaluation: what is put in it, and whether it is kept."""

import itertools
import logging
import os
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from popas.command.outputs import STDERR, STDOUT
from popas.command.templates import Template
from popas.problem import values
from popas.problem.errors import InputError, check_choice
from popas.problem.textfile import KEEP_BYTES, read_text

log = logging.getLogger("popas")

PARAMETERS, BEST = "parameters.json", "best"
KEEP = ("all", "failed", "best", "none")
# Dropped from a template's name: deck.in.j2 becomes deck.in.
TEMPLATE_SUFFIXES = (".j2", ".jinja", ".jinja2", ".tmpl", ".template")
# A template travels to every worker and is compiled there. Larger inputs are copied or linked.
MAX_TEMPLATE = 10**7


class Inputs:
    """The files that every evaluation starts with, each as {name in the folder: source}."""

    def __init__(self, base: Path, *, templates: object, copy: object, link: object) -> None:
        self.names: list[str] = []
        self.templates = self._read("templates", templates, base)
        self.copies = self._read("copy", copy, base)
        self.links = self._read("link", link, base)

    def _read(self, what: str, given: Any, base: Path) -> dict[str, Path]:
        if isinstance(given, Mapping):
            pairs = [(values.inner_path(what, name), values.path(what, path, base)) for name, path in given.items()]
        else:
            entries = given if isinstance(given, list | tuple) else [] if given is None else [given]
            paths = [values.path(what, entry, base) for entry in entries]
            suffixes = TEMPLATE_SUFFIXES if what == "templates" else ()
            pairs = [(path.stem if path.suffix in suffixes else path.name, path) for path in paths]
        for name, _ in pairs:
            if name in (*self.names, PARAMETERS, STDOUT, STDERR):
                raise InputError(f"{what}: the name {name!r} is taken; choose another with {{'new name': 'source'}}")
            self.names.append(name)
        return dict(pairs)

    def source(self, name: str) -> Path | None:
        """Where the folder's file of this name comes from, if it is an input or lies in one."""
        for place, source in (self.templates | self.copies | self.links).items():
            if Path(name).is_relative_to(place) and (path := source / Path(name).relative_to(place)).exists():
                return path
        return None

    def check(self, root: Path, results: Iterable[str]) -> dict[str, Template]:
        """Make sure that folders can be filled, and that no `results` can be an old one. Returns the templates."""
        for what, sources in (("copy", self.copies), ("link", self.links)):
            for source in sources.values():
                if not os.access(source, os.R_OK):
                    raise InputError(f"{what}: {source} {'cannot be read' if source.exists() else 'does not exist'}")
                if what == "copy" and root.resolve().is_relative_to(source.resolve()):
                    raise InputError(
                        f"copy: {source} holds the evaluations' folder {root}, and would be copied into itself"
                    )
        for name, link in itertools.product([*self.names, *results], self.links):
            if Path(name).is_relative_to(link) and (name != link or name in results):
                raise InputError(
                    f"{name} would be written through the link {link}, which all evaluations share; use copy"
                )
        for name in results:
            if name in self.templates or name in self.copies:
                raise InputError(
                    f"{name} is both an input and an output: a run that wrote nothing would seem to succeed"
                )
        return {
            name: Template(read_text(path, limit=MAX_TEMPLATE, errors=KEEP_BYTES), f"the template {path}")
            for name, path in self.templates.items()
        }

    def fill(self, folder: Path) -> None:
        for name in self.names:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, source in self.copies.items():
            if source.is_dir():
                shutil.copytree(source, folder / name, dirs_exist_ok=True)
            else:
                shutil.copy(source, folder / name)
        for name, source in self.links.items():
            (folder / name).symlink_to(source)


def write_deck(path: Path, text: str) -> None:
    """A filled-in template. Bytes of a legacy code page are written as they were read."""
    path.write_text(text, encoding="utf-8", errors=KEEP_BYTES)
    if text.startswith("#!"):
        path.chmod(path.stat().st_mode | 0o100)


def read_keep(keep: object) -> frozenset[str]:
    choices = list(keep) if isinstance(keep, list | tuple | set | frozenset) else [keep]
    for choice in choices:
        check_choice("keep", choice, KEEP)
    return frozenset(map(str, choices))


@dataclass
class Folders:
    root: Path
    keep: frozenset[str]
    #: This launch's best. An earlier launch's is never removed: nothing shows that it belongs to the same study.
    best: Path | None = field(default=None, init=False)

    def check(self) -> None:
        existing = next(path for path in (self.root, *self.root.parents) if os.path.lexists(path))
        if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
            raise InputError(f"folder: cannot make folders in {self.root}, since {existing} is no writable folder")

    def fresh(self, launch: int, id: int) -> Path:
        """A folder that did not exist, so that nothing in it is left from a retry, a crash or another study."""
        self.root.mkdir(parents=True, exist_ok=True)
        attempt = 1
        while True:
            folder = self.root / (f"{launch}-{id:06d}" + f".{attempt}" * (attempt > 1))
            with suppress(FileExistsError):
                folder.mkdir()
                return folder
            attempt += 1

    def tidy(self, folder: Path, *, ok: bool, best: bool, sole: bool) -> None:
        if "all" in self.keep:
            return
        if best and "best" in self.keep:
            if sole:
                self._crown(folder)
        elif ok or "failed" not in self.keep:
            self._remove(folder)

    def _crown(self, folder: Path) -> None:
        former, self.best = self.best, folder
        with suppress(OSError):  # the link is a convenience, and some file systems have none
            if (self.root / BEST).is_symlink():
                (self.root / BEST).unlink()
            (self.root / BEST).symlink_to(folder.name)
        if former and former != folder:
            self._remove(former)

    def _remove(self, folder: Path) -> None:
        if folder.parent == self.root and folder.exists():
            try:
                shutil.rmtree(folder)
            except OSError as error:
                log.warning("Could not remove %s: %s", folder, error)
