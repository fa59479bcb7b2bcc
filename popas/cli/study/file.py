"""Reading a study file."""

import inspect
import re
import tomllib
from pathlib import Path
from typing import Any

from popas.api import minimize
from popas.cli.study.values import KEYS, Builder
from popas.command import Command
from popas.problem.errors import InputError
from popas.problem.textfile import read_text
from popas.problem.variables import Variables

MAX_BYTES = 10**6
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

    @property
    def bank(self) -> Path:
        """Left out, it is named after the study: a command has nowhere else to keep its results."""
        return self._builder.path("bank", self.table.get("bank", f"{self.path.stem}.h5"))

    def argument(self, key: str) -> Any:
        default = inspect.signature(minimize).parameters[key].default
        return self._builder.argument(key, self.table[key], self.variables) if key in self.table else default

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
        given = {key: self.argument(key) for key in self.table if key not in ("simulate", "command", "bank")}
        self.variables()
        return given | {"simulate": self.simulation(aside), "bank": self.bank}


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path, limit=MAX_BYTES)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip(" \t")[:200] if place else ""
        hint = next((f"; {hint}" for pattern, hint in HINTS.items() if line and re.search(pattern, line)), "")
        raise InputError(f"{path} is not valid TOML: {error}{hint}" + f"\n    {line}" * bool(line)) from None
