"""`popas report`, `export`, `import` and `exclude`."""

import codecs
import itertools
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from popas import exchange
from popas.bank import open_bank, tables
from popas.bank.snapshot import SIGNATURE
from popas.cli.common import (
    DEFAULT_STUDY,
    BankPath,
    brief,
    check_suffix,
    existing_bank,
    note,
    pairs,
    plural,
    say,
    study_at,
)
from popas.cli.study import Study
from popas.exchange.transfer import as_bounds, first_bytes
from popas.problem.errors import InputError
from popas.report import write_html


def report(
    path: BankPath = DEFAULT_STUDY,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The HTML file. Left out: the bank's name, with .html.")
    ] = None,
    title: Annotated[str | None, typer.Option(help="The page's heading. Left out: the study's name.")] = None,
) -> None:
    """Write one HTML page with the results and plots, to open or send."""
    bank, study = existing_bank(path), study_at(path)
    output = output or bank.with_suffix(".html")
    check_suffix(output, ".html", ".htm")
    objective = study.fit() if study else None
    write_html(
        open_bank(bank),
        output,
        title=title or (bank.absolute().parent.name if bank.stem == DEFAULT_STUDY.stem else bank.stem),
        objective=objective,
    )
    say(f"Wrote {brief(output)}.")


def export(
    path: BankPath = DEFAULT_STUDY,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A .csv or .npy file. Left out: CSV on stdout.")
    ] = None,
) -> None:
    """Write every evaluation as a table."""
    history = open_bank(existing_bank(path))
    if output is None:
        tables.write_csv(history, codecs.getwriter("utf-8")(sys.stdout.buffer))  # whatever the locale
        sys.stdout.flush()
        return
    check_suffix(output, ".csv", ".npy")
    if output.suffix.lower() == ".csv":
        tables.to_csv(history, output)
    else:
        with open(output, "wb") as file:
            np.save(file, tables.to_numpy(history), allow_pickle=False)
    say(f"Wrote {plural(len(history), 'row')} to {output}.")


def import_(
    sources: Annotated[
        list[Path], typer.Argument(metavar="SOURCE", help="CSV files, workbooks, libEnsemble .npy files or banks.")
    ],
    into: Annotated[
        Path, typer.Option(metavar="STUDY_OR_BANK", help="A study (.toml), or a bank, which may be new.")
    ] = DEFAULT_STUDY,
    outputs: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="The columns that the simulation returns. Left out: all other numbers."),
    ] = None,
    rename: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN=NAME", help="Read a column under another name.")
    ] = None,
    decimal: Annotated[
        str | None, typer.Option(metavar="MARK", help="The decimal mark, . or , if the file is ambiguous.")
    ] = None,
    sheet: Annotated[
        str | None, typer.Option(metavar="NAME", help="The workbook's sheet, if several could be meant.")
    ] = None,
) -> None:
    """Add earlier evaluations, or merge other banks. Rows that the bank has already are left out."""
    study = study_at(into)
    bank, declared = (study.bank, _declarations(study)) if study else (into, {})
    named = [name.strip() for name in outputs.split(",")] if outputs else None
    reading: dict[str, Any] = {
        "outputs": named,
        "rename": pairs("--rename", rename, "COLUMN=NAME"),
        "decimal": decimal,
        "sheet": sheet,
    }
    are_banks = [first_bytes(source) == SIGNATURE for source in sources]
    if all(are_banks) and not study and not any(reading.values()):
        _tell(", ".join(map(str, sources)), exchange.merge_banks(bank, *sources))
    else:
        for source, is_bank in zip(sources, are_banks, strict=True):
            reading["outputs"] = named or (_named_outputs(study) if study and not is_bank else None)
            _tell(str(source), exchange.import_evaluations(bank, source, **declared, **reading))
    history = open_bank(bank)
    outputs = ", ".join(list(history.outputs)[:20]) or "none yet"
    say(
        f"{brief(bank)} has {plural(len(history), 'row')}. Variables: {', '.join(history.names[:20])}. Outputs: {outputs}."
    )


def _declarations(study: Study) -> dict[str, Any]:
    return {"bounds": as_bounds(study.variables()), **study.declarations}


def _named_outputs(study: Study) -> list[str] | None:
    """The outputs that a study's program is read for, if it names them."""
    sources = study.simulation()._reader.sources if "command" in study.table else {}
    return [name for name in sources if name] or None


def _tell(source: str, imported: exchange.Imported) -> None:
    left_out = {"in the bank already": imported.duplicates, "not finished": imported.unfinished}
    say(
        f"{source}: added {plural(imported.added, 'row')}"
        + "".join(f"; {n:,} {why}" for why, n in left_out.items() if n)
        + "."
    )
    if imported.ignored:
        note(f"these columns were not used: {', '.join(imported.ignored[:20])}")


def exclude(
    path: BankPath = DEFAULT_STUDY,
    rows: Annotated[
        str | None, typer.Option(metavar="3,10-19", help="Rows, counted from 0; a range includes both ends.")
    ] = None,
    launch: Annotated[int | None, typer.Option(help="All rows of this launch, as `popas status` numbers them.")] = None,
    undo: Annotated[
        bool, typer.Option("--undo", help="Take them back; with neither --rows nor --launch, all.")
    ] = False,
) -> None:
    """Set rows aside, reversibly. They stay in the bank, but no search uses them and they cost no budget."""
    bank = existing_bank(path)
    chosen = () if rows is None else _row_numbers(rows)
    if rows is None and launch is None:
        if not undo:
            raise InputError("say what to exclude, with --rows or --launch")
        chosen = range(len(open_bank(bank)))
    changed = exchange.exclude(bank, chosen, launch=launch, undo=undo)
    say(
        f"Took back {plural(changed, 'row')}."
        if undo
        else f"Excluded {plural(changed, 'row')}; --undo takes them back."
    )


def _row_numbers(text: str) -> Iterable[int]:
    ranges = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,18})\s*(?:-\s*(\d{1,18})\s*)?", part)
        if not match or int(match[2] or match[1]) < int(match[1]):
            raise InputError(f"--rows takes numbers and rising ranges, such as 3,10-19, not {part!r}")
        ranges.append(range(int(match[1]), int(match[2] or match[1]) + 1))
    return itertools.chain(*ranges)
