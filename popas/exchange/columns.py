"""Which columns of a sheet are the variables, the outputs and the records."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from popas.bank.tables import BARE, INDEXED, OUTPUT, RECORDS, VARIABLE, element, stem
from popas.exchange.sheet import Sheet, folded, looks_numeric, loosely, without_unit
from popas.problem.errors import InputError, suggest
from popas.problem.outputs import MAX_OUTPUTS, Layout
from popas.problem.variables import Categorical, Real, Variable, Variables

# Titles that only number the rows.
COUNTERS = frozenset({"", "#", "row", "id", "index", "no", "no.", "sim_id", "eval_id", "%eval_id", "unnamed:_0"})
# Records whose names also suit a variable, which is what they are taken for if they stand among the variables.
TIMES = ("start", "end")
# A table with these was written by popas. Its `f` is the objective, and an output only if there is no other.
EXPORT_MARKS = frozenset({"status", "origin", "launch"})


class Columns:
    """Hands out each column once: variables first, then outputs, then records."""

    def __init__(self, sheet: Sheet, rename: Mapping[str, str]) -> None:
        self.sheet, self.titles = sheet, list(sheet.titles)
        self._index()
        renamed = {self.need([old], "renaming", old): new for old, new in rename.items()}
        self.titles = [renamed.get(column, title) for column, title in enumerate(self.titles)]
        self._index()
        self.exported = self._folded.keys() >= EXPORT_MARKS
        self.objective = [column for column, title in enumerate(self.titles) if stem(folded(title)) == "f"]

    def _index(self) -> None:
        self.free = set(range(len(self.titles)))
        self._exact: dict[str, list[int]] = defaultdict(list)
        self._folded: dict[str, list[int]] = defaultdict(list)
        for column, title in enumerate(self.titles):
            self._exact[title].append(column)
            self._folded[folded(title)].append(column)

    def take(self, spellings: Sequence[str]) -> int | None:
        """The column with one of these titles; letter case counts only to tell two apart."""
        exact, loose = (self._exact.get(s, ()) for s in spellings), (self._folded.get(folded(s), ()) for s in spellings)
        for columns in (*exact, *loose):
            found = [column for column in columns if column in self.free]
            if len(found) > 1:
                raise InputError(f"{self.sheet.name} has {len(found)} columns called {self.titles[found[0]]!r}")
            if found:
                self.free.remove(found[0])
                return found[0]
        return None

    def need(self, spellings: Sequence[str], what: str, name: str) -> int:
        column = self.take(spellings)
        if column is None:
            with_unit = [self.titles[i] for i in self.free if folded(without_unit(self.titles[i])) == folded(name)]
            column = self.take(with_unit) if len(set(with_unit)) == 1 else None
        if column is None:
            hint = suggest(name, [self.titles[i] for i in sorted(self.free)] or self.titles)
            raise InputError(
                f"{self.sheet.name} has no column for {what} {name!r}; {hint} (to rename one: --rename COLUMN=NAME)"
            )
        return column

    def of_variables(self, variables: Variables) -> list[int]:
        alone = ["x"] * (len(variables) == 1)
        found = [
            self.need([VARIABLE + name, name, f"x[{index}]", f"params_{name}", *alone], "the variable", name)
            for index, name in enumerate(variables.names)
        ]
        beyond = f"x[{len(variables)}]"
        if self.titles[found[-1]] == f"x[{len(variables) - 1}]" and self.take([beyond]) is not None:
            raise InputError(
                f"{self.sheet.name} has a column {beyond}, but the variables are {list(variables.names[:12])}"
            )
        return found

    def infer_variables(self, outputs: Collection[str]) -> Variables:
        """The array `x`; else the columns before `f`, or before the first of the outputs."""
        titles = self.titles
        if "x[0]" in self._folded and not self.exported:
            return Variables.read([Real()] * sum(stem(folded(title)) == "x" for title in titles))
        last = {"f"} if self.exported or not outputs else {folded(name) for name in outputs}
        end = next((column for column, title in enumerate(titles) if stem(folded(title)) in last), 0)
        found = [column for column in range(end) if folded(titles[column]) in TIMES or not self._is_bookkeeping(column)]
        shuffled = self.exported and any(folded(title) in RECORDS for title in titles[:end])
        if not found or shuffled:
            raise InputError(
                f"cannot tell which columns of {self.sheet.name} are variables: they must come before a column f. "
                f"Name the outputs, or give the study (bounds= in Python). Its columns are {titles[:30]}"
            )
        kinds = {self.sheet.certain(titles[i].strip().removeprefix(VARIABLE)): self._kind(i) for i in found}
        plain = list(map(folded, kinds)) == [f"x{i}" for i in range(len(kinds))]
        return Variables.read(list(kinds.values()) if plain and set(kinds.values()) == {Real()} else kinds)

    def _kind(self, column: int) -> Variable:
        cells = self.sheet.columns[column]
        if isinstance(cells, np.ndarray):
            return Real()
        if self.exported:  # choices may mix words and numbers, but a lone word among numbers is damage
            words = sum(cell in ("True", "False") or not looks_numeric(cell) for cell in cells if cell)
            return (
                Categorical(list(map(self.sheet.certain, dict.fromkeys(cells))))
                if words >= min(2, len(cells))
                else Real()
            )
        choices: dict[str, str] = {}
        for cell in cells if self.sheet.is_text(column) else ():
            choices.setdefault(loosely(cell), self.sheet.certain(cell.strip()))
        return Categorical(list(choices.values())) if choices else Real()

    def _is_bookkeeping(self, column: int) -> bool:
        title = folded(self.titles[column])
        return title in COUNTERS or title in RECORDS

    def of_outputs(self, layout: Layout) -> list[int]:
        """The columns of the output vector's elements."""
        found = []
        for name, shape in layout.shapes:
            for index in np.ndindex(shape):
                title = element(name, index)
                spellings = [OUTPUT + title, OUTPUT + title + "[]", title + "[]"]
                spellings += [BARE] * (layout.size == 1 and name == "f")
                if not (self.exported and name == "f" and layout.size > 1):
                    spellings.append(title)
                found.append(self.need(spellings, "the output", title))
        return found

    def infer_outputs(self, chosen: Collection[str] | None, hints: Collection[str]) -> Layout:
        """The `chosen` outputs, else every column of numbers that is left. `hints` give the spelling of names."""
        named = chosen is not None and not self.exported
        left = [column for column in sorted(self.free) if named or not self._is_bookkeeping(column)]
        if self.exported:
            left = [column for column in left if column not in self.objective] or left
        spelling = {folded(name): name for name in ("f", BARE, *hints, *(chosen or ()))}
        indices: dict[str, list[tuple[int, ...]]] = defaultdict(list)
        prefixed = False
        for column in left:
            title = self.titles[column].strip()
            prefixed |= title.startswith(OUTPUT)
            name, index = _split("f" if folded(title) == BARE else title.removeprefix(OUTPUT))
            if name not in spelling.values() and not title.startswith(OUTPUT):
                name = spelling.get(folded(name), name)
            if (folded(name) in spelling or not self.sheet.is_text(column)) if chosen is None else name in chosen:
                indices[name if name in spelling.values() else self.sheet.certain(name)].append(index)
        for name in chosen or ():
            if name not in indices:
                self.need([], "the output", name)
        if not indices:
            raise InputError(f"{self.sheet.name} has no column of numbers for an output, such as f")
        shapes = dict(shape for name, group in indices.items() for shape in _shapes(name, group))
        bare = not prefixed and (shapes == {"f": ()} or (list(shapes) == ["y"] and shapes["y"] not in ((), (1,))))
        layout = Layout(tuple(sorted(shapes.items())), not bare)
        if layout.size > MAX_OUTPUTS:
            raise InputError(f"{self.sheet.name} has {layout.size:,} outputs a row; the limit is {MAX_OUTPUTS:,}")
        return layout

    def ignored(self) -> list[str]:
        left = sorted(self.free - set(self.objective if self.exported else ()))
        return list(dict.fromkeys(stem(self.titles[i]) for i in left if folded(self.titles[i]) not in COUNTERS))


def _split(title: str) -> tuple[str, tuple[int, ...]]:
    match = INDEXED.fullmatch(title)
    return (match[1], tuple(int(part) for part in match[2].split(",") if part)) if match else (title, ())


def _shapes(name: str, indices: list[tuple[int, ...]]) -> list[tuple[str, tuple[int, ...]]]:
    """One array if the indices fill one from 0; else a number for each."""
    shape = tuple(last + 1 for last in max(indices))
    if math.prod(shape) == len(indices) and sorted(indices) == list(np.ndindex(shape)):
        return [(name, shape)]
    return [(element(name, index), ()) for index in indices]
