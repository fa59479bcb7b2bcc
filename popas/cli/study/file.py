"""Reading a study file."""

import functools
import inspect
import json
import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from popas import Jobs
from popas.api import minimize
from popas.cli.study.formulas import StudyFormulas
from popas.cli.study.keys import KEYS
from popas.cli.study.values import Builder
from popas.cluster import sites
from popas.command import Command
from popas.problem.errors import InputError
from popas.problem.formulas import WithFormulas
from popas.problem.textfile import KEEP_BYTES, read_text
from popas.problem.variables import Variables

MAX_BYTES = 10**6
# The keys that do not become an argument of their own name, as they stand.
NO_ARGUMENTS = ("simulate", "command", "bank", "formulas", "jobs", "jobscript")
# What the line that TOML refuses may hold, and what to do about it.
HINTS = {
    r"[\xa0\u2000-\u200b\u3000]": "the line holds an unusual space, as text pasted from a page may; type it again",
    r"[“”‘’„]": "use straight quotes",
    r"=\s*[-+]?\d+,\d": "write numbers with a decimal point",
    r'"[^"]*\\': "put text with a backslash in 'single quotes'",
    r"=\s*(True|False|None)\b": "write true or false in lower case, and leave a key out for None",
    r"[=\[,]\s*[-+]?(\.\d|\d+\.(?!\d))": "a decimal point needs a digit on each side",
    r"=\s*\(": "write a pair in [square brackets]",
    r"=\s*(?!true|false|inf|nan)[A-Za-z./]": "put text in quotes",
    r"^[^=\[#]*$": "a line of prose must begin with #",
}


class Study:
    """The keys are checked at once. A value is built when it is asked for, since that may run the user's code."""

    def __init__(self, path: Path) -> None:
        path = path.expanduser()
        self.path = path / "study.toml" if path.is_dir() else path
        if not self.path.exists():
            raise InputError(f"there is no study file {self.path}; name one, or write one with `popas init`")
        self.table = _parse(self.path)
        self._builder = Builder(self.path)
        self._builder.check_keys("", self.table, KEYS)
        for key in ("bounds", "command", "objective"):
            self._builder.check_strays(key, self.table.get(key))
        self.base = self._builder.base

    @property
    def bank(self) -> Path:
        """Left out, it is named after the study: a command has nowhere else to keep its results."""
        return self._builder.path("bank", self.table.get("bank", f"{self.path.stem}.h5"))

    def argument(self, key: str) -> Any:
        if key in ("objective", "constraints"):
            return self.declarations[key]
        default = inspect.signature(minimize).parameters[key].default
        return self._builder.argument(key, self.table[key]) if key in self.table else default

    @functools.cached_property
    def declarations(self) -> dict[str, Any]:
        """The objective and the constraints. The objective carries the formulas that they use."""
        builder, table = self._builder, self.table.get("formulas", {})
        formulas = StudyFormulas(self.variables(), self.output_names())
        if not isinstance(table, dict):
            raise builder.error("formulas", 'must be a table of lines like ratio = "CL / CD"')
        for name, text in table.items():
            builder.check_strays("formulas", {} if isinstance(text, str) and name != "objective" else {name: text})
            with builder.at(f"formulas.{name}"):
                formulas.define(name, text)
        objective = builder.objective(self.table.get("objective"), formulas, by_element="partials" not in self.table)
        constraints = builder.constraints(self.table.get("constraints", []), formulas)
        with builder.at(""):
            formulas.check()
        return {
            "objective": WithFormulas(objective, formulas.table) if formulas.table.texts else objective,
            "constraints": constraints,
        }

    def fit(self) -> Any:
        """The objective if a table declares it, as residuals must be. Anything else may need the user's code."""
        table = self.table.get("objective")
        if not isinstance(table, dict) or "type" not in table:
            return None
        return self._builder.objective(table, StudyFormulas(self.variables(), None), by_element=False)

    def output_names(self) -> list[str] | None:
        """Those of a program's outputs, if they are known before it runs."""
        return self.simulation().output_names if "command" in self.table else None

    def options(self, key: str, known: Collection[str]) -> dict[str, Any]:
        """A table of plain options, such as [jobscript]."""
        if not isinstance(table := self.table.get(key, {}), dict):
            raise self._builder.error(key, f"must be a table, not {table!r}")
        table = {name.replace("-", "_"): value for name, value in table.items()}
        self._builder.check_strays(key, {name: value for name, value in table.items() if name not in known})
        self._builder.check_keys(key, table, known)
        return table

    def variables(self) -> Variables:
        bounds, x0 = self.argument("bounds"), self.argument("x0")
        with self._builder.at(""):
            return Variables.read(bounds, x0)

    def simulation(self, aside: str | None = None) -> Any:
        """With `aside`, a program runs in a subfolder of that name, apart from the study's own evaluations."""
        if ("simulate" in self.table) == ("command" in self.table):
            raise self._builder.error("", 'give either simulate = "file.py:function" or a [command] table')
        if "simulate" in self.table:
            return self.argument("simulate")
        table = self.table["command"]
        table = table if isinstance(table, dict) else {"argv": table}
        folder = table.get("folder", inspect.signature(Command).parameters["folder"].default)
        if aside and isinstance(folder, str):
            table = table | {"folder": f"{folder}/{aside}", "keep": "all"}
        return self._builder.command(table)

    def arguments(self, aside: str | None = None) -> dict[str, Any]:
        """For `minimize`."""
        given = {key: self.argument(key) for key in self.table if key not in NO_ARGUMENTS}
        if "jobs" in self.table:
            if "workers" in self.table:
                raise self._builder.error("jobs", "give either workers or a [jobs] table")
            options = self.options("jobs", inspect.signature(Jobs).parameters)
            if isinstance(options.get("site"), str):
                options["site"] = sites.locate(options["site"], self.base)
            given["workers"] = self._builder.build("jobs", Jobs, options)
        return given | self.declarations | {"simulate": self.simulation(aside), "bank": self.bank}


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path, limit=MAX_BYTES, errors=KEEP_BYTES)
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip(" \t")[:200] if place else ""
        hint = next((f"; {hint}" for pattern, hint in HINTS.items() if line and re.search(pattern, line)), "")
        raise InputError(f"{path} is not valid TOML: {error}{hint}" + f"\n    {line}" * bool(line)) from None
    if re.search("[\udc80-\udcff]", json.dumps(table, ensure_ascii=False, default=str)):
        read_text(path, limit=MAX_BYTES)  # refuses the file: a code page's letters do no harm only in comments
    return table
