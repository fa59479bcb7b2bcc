"""Changes to a bank between launches: setting rows aside, and adding rows from elsewhere."""

import contextlib
import hashlib
import numbers
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from popas.bank.history import History
from popas.bank.reader import resolve
from popas.bank.writer import Bank
from popas.problem.arrays import Array
from popas.problem.errors import BankError, InputError
from popas.problem.variables import Categorical, Variables


@contextlib.contextmanager
def _editing(path: str | os.PathLike[str], new: History | None = None) -> Iterator[Bank]:
    """The locked bank. An edit that fails leaves it as it was."""
    bank = Bank(path, new)
    try:
        yield bank
    except BaseException:
        bank.close(save=False)
        raise
    bank.close()


def exists(path: Path) -> bool:
    """Whether there is something to open. An empty file is a place for a new bank."""
    return path.exists() and (not path.is_file() or path.stat().st_size > 0)


def exclude(
    bank: str | os.PathLike[str], rows: Iterable[int] | int = (), *, launch: int | None = None, undo: bool = False
) -> int:
    """Set these rows, and those of `launch`, aside; with `undo`, take them back.

    Excluded rows stay in the bank, but no search uses them and they cost no budget.

    Args:
        bank: The bank's path. No job may be running on it.
        rows: A row's number, or several.
        launch: The number of a launch, all of whose rows are meant.
        undo: Take the rows back instead.

    Returns:
        How many rows changed.

    Example:
        >>> _ = popas.minimize(lambda x: x[0], bounds=[(0, 1)], method="sample", max_evals=5, bank="some.h5")
        >>> popas.exchange.exclude("some.h5", [0, 3])
        2
    """
    if not exists(resolve(bank)):
        raise BankError(f"there is no bank {os.fspath(bank)}")
    with _editing(bank) as opened:
        history = opened.contents.history
        chosen = np.zeros(len(history), bool)
        for row in rows if isinstance(rows, Iterable) else [rows]:
            chosen[_checked("row", row, len(history))] = True
        if launch is not None:
            chosen |= history.launch == _checked("launch", launch, len(history.launches))
        before = history.excluded
        after = before & ~chosen if undo else before | chosen
        changed = int((before != after).sum())
        if changed:
            history._excluded = np.flatnonzero(after).tolist()
            # Kept with the search's data, which the next launch replaces along with the minima.
            minima = opened.contents.search.setdefault("minima", history.minima)
            history.minima = [row for row in minima if not after[row]]
            opened.touch()
    return changed


def _checked(what: str, number: object, count: int) -> int:
    if isinstance(number, bool) or not isinstance(number, numbers.Integral) or not 0 <= int(number) < count:
        extent = f"they go from 0 to {count - 1}" if count else "it has none"
        raise InputError(f"the bank has no {what} {number}; {extent}. Nothing was changed")
    return int(number)


def append(path: str | os.PathLike[str], sources: list[tuple[str, History]], variables: Variables) -> int:
    """Add the named histories' rows that the bank lacks: all of them, or none. Gives how many.

    A new bank gets these `variables`.
    """
    new, added = None, 0
    if not exists(resolve(path)):
        new = History(variables, sources[0][1].maximize)
        added = sum(_extend(new, *source) for source in sources)
    with _editing(path, new) as bank:
        if bank.contents.history is not new:
            added = sum(_extend(bank.contents.history, *source) for source in sources)
            if added:
                bank.touch()
    return added


def _extend(history: History, name: str, source: History) -> int:
    x = _recoded(source, history._variables, name)
    if history._layout is None and source._layout is not None:
        history._set_layout(source._layout)
    if history._layout and source._layout and history._layout.shapes != source._layout.shapes:
        raise InputError(f"{name} has the outputs {source._layout}, but the bank has {history._layout}")
    rows = _new_rows(history, source, x)
    if not len(rows):
        return 0
    if history._answer and history._answer["uncertainty"] is None:
        history._answer["chosen"] = False  # without noise, a better row takes its place
    first, records, f = len(history), source._numbers.values[rows], source._f.values[rows]
    if source.maximize != history.maximize:  # another objective: these rows get their f at the next launch
        f, records["violation"] = np.full((len(rows), len(history.maximize)), np.nan), np.nan
    elif not first and len(rows) == len(source):
        history.minima, history._answer = list(source.minima), source._answer
    records["run"][records["run"] >= 0] += history.run.max(initial=-1) + 1
    launches = np.unique(records["launch"]) if history.launches else np.arange(len(source.launches))
    records["launch"] = len(history.launches) + np.searchsorted(launches, records["launch"])
    # Without their seeds, so that the study goes on with its own sample.
    history.launches += [{**source.launches[number], "seed": None, "source": name} for number in launches]
    history._x.extend(x[rows], len(rows))
    history._f.extend(f, len(rows))
    history._outputs.extend(source._outputs, rows)
    history._numbers.extend(records, len(rows))
    for column, texts in source._texts.items():
        history._texts[column] += [texts[row] for row in rows.tolist()]
    history._excluded += (first + np.flatnonzero(source.excluded[rows])).tolist()
    history._outside += (first + np.flatnonzero(np.isin(rows, source._outside))).tolist()
    return len(rows)


def _recoded(source: History, variables: Variables, name: str) -> Array:
    """The source's points with the variables and choices in the bank's order."""
    if set(source.names) != set(variables.names):
        raise InputError(
            f"{name} has the variables {list(source.names[:12])}, but the bank has {list(variables.names[:12])}"
        )
    order = [source.names.index(each) for each in variables.names]
    x = source.x[:, order]
    for column, (title, ours) in enumerate(zip(variables.names, variables.kinds, strict=True)):
        theirs = source._variables.kinds[order[column]]
        if isinstance(ours, Categorical) and isinstance(theirs, Categorical):
            used, where = np.unique(x[:, column].astype(int), return_inverse=True)
            choices = [theirs.choices[code] for code in used]
            if unknown := [choice for choice in choices if choice not in ours.choices]:
                raise InputError(f"in {name}, {title!r} is {unknown[0]!r}; the bank's choices are {list(ours.choices)}")
            x[:, column] = np.array([ours.choices.index(choice) for choice in choices])[where]
        elif isinstance(ours, Categorical) or isinstance(theirs, Categorical):
            raise InputError(f"in {name}, {title!r} is {theirs}, but in the bank it is {ours}")
    return x


def _new_rows(history: History, source: History, x: Array) -> Array:
    """The source's rows that the history lacks. One that the history has set aside counts as lacking."""
    points, others = _keys(history.x), _keys(x)
    shared = set(points) & set(others)
    ours, theirs = _identities(history, points, shared), _identities(source, others, shared)
    found = []
    for old, new in ((~history.excluded, ~source.excluded), (np.ones(len(history), bool), source.excluded)):
        rows = np.flatnonzero(new)
        found.append(rows[_unmatched([ours[row] for row in np.flatnonzero(old)], [theirs[row] for row in rows])])
    return np.sort(np.concatenate(found))


def _identities(history: History, points: list[bytes], shared: set[bytes]) -> list[tuple[bytes, bytes, int]]:
    """Each row's point, a digest of its outputs if the point is shared, and its seed."""
    digests, store = [b""] * len(history), history._outputs
    for block in store.blocks(np.flatnonzero([point in shared for point in points])):
        vectors = store.vectors(block)
        for row, key, empty in zip(
            block.tolist(), _keys(vectors), np.asarray(np.isnan(vectors).all(axis=1)), strict=True
        ):
            digests[row] = b"" if empty else hashlib.blake2b(key, digest_size=16).digest()
    return list(zip(points, digests, history.seed.tolist(), strict=True))


def _unmatched(ours: list[tuple[bytes, bytes, int]], theirs: list[tuple[bytes, bytes, int]]) -> Array:
    """Those of theirs that are left when each of ours has cancelled one with the same x and outputs.

    At a point whose outputs vary, equal outputs can be chance, so two known seeds must agree too.
    """
    seen: dict[bytes, bytes] = {}
    varying = {point for point, values, _ in ours + theirs if seen.setdefault(point, values) != values}
    left: dict[tuple[bytes, bytes], Counter[int]] = defaultdict(Counter)
    for point, values, seed in ours:
        left[point, values][seed] += 1

    def cancel(row: int, exactly: bool) -> bool:
        point, values, seed = theirs[row]
        counts = left.get((point, values))
        if not counts:
            return False
        match = seed if exactly else -1 if seed >= 0 and point in varying else next(iter(counts))
        if match not in counts:
            return False
        counts[match] -= 1
        if not counts[match]:
            del counts[match]
        return True

    unmatched = [row for row in range(len(theirs)) if not cancel(row, True)]
    return np.array([row for row in unmatched if not cancel(row, False)], int)


def _keys(values: Array) -> list[bytes]:
    """Each row as bytes, with one spelling for zero and one for NaN."""
    return [row.tobytes() for row in np.where(np.isnan(values), np.nan, values + 0.0)]
