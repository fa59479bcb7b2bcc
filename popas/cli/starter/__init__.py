"""`popas init`, and the files that it writes."""

import shlex
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from popas.cli.common import DEFAULT_STUDY, say
from popas.problem.errors import InputError

NEXT = {
    "run --dry-run": "check it, and evaluate one point",
    "run": "run it here",
    "report": "write a page with the results",
    "jobscript -o job.sh": "write a script for sbatch",
}


def init(
    folder: Annotated[
        Path, typer.Argument(help="Where to write it; or a name for the study, ending in .toml.")
    ] = Path(),
    python: Annotated[bool, typer.Option("--python", help="For a Python function instead of a program.")] = False,
) -> None:
    """Write a commented study that runs, to edit into your own."""
    import jinja2

    study = folder if folder.suffix.lower() == ".toml" else folder / DEFAULT_STUDY
    sources = {study: "study.toml"} | {
        study.parent / name: name for name in (["model.py"] if python else ["simulate.sh", "input.txt"])
    }
    if taken := [str(path) for path in sources if path.exists()]:
        raise InputError(f"{', '.join(taken)} would be overwritten, so nothing was written; name another folder")
    study.parent.mkdir(parents=True, exist_ok=True)
    # The files hold {{ }} of their own.
    environment = jinja2.Environment(variable_start_string="<<<", trim_blocks=True, keep_trailing_newline=True)
    for path, name in sources.items():
        template = environment.from_string((resources.files(__package__) / f"{name}.j2").read_text("utf-8"))
        path.write_text(template.render(python=python), encoding="utf-8")
        if path.suffix == ".sh":
            path.chmod(path.stat().st_mode | 0o111)
    say(f"Wrote {', '.join(map(str, sources))}. Next:")
    if study.parent != Path():
        say(f"  cd {shlex.quote(str(study.parent))}")
    for words, purpose in NEXT.items():
        say(f"  {f'popas {words} ' + shlex.quote(study.name) * (study.name != DEFAULT_STUDY.name):28} # {purpose}")
