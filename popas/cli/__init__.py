"""The `popas` command."""

import io
import sys
from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated

import typer

from popas.cli import data, doctor, jobscript, noise, run, starter, status
from popas.cli.common import explained

COMMANDS: dict[str, dict[str, Callable[..., None]]] = {
    "Run a study": {
        "init": starter.init,
        "run": run.run,
        "jobscript": jobscript.jobscript,
        "noise": noise.noise,
        "doctor": doctor.doctor,
    },
    "Follow it": {"status": status.status, "stop": status.stop, "report": data.report},
    "Work with its evaluations": {"export": data.export, "import": data.import_, "exclude": data.exclude},
}

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit status: 0 done; 1 the simulation or the workers failed; 2 a mistake in the input; 75 run me again.",
)
for panel, commands in COMMANDS.items():
    for name, command in commands.items():
        app.command(name, rich_help_panel=panel)(explained(command))


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"popas {version('popas')}")
        raise typer.Exit


@app.callback()
def _popas(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Optimize an expensive simulation. Begin with `popas init`."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a batch job's locale may lack a name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    app(prog_name="popas")
