"""Slurm and PBS job scripts that run a search, and put it back in the queue until it has finished."""

import os
import re
import shlex
from collections.abc import Sequence
from importlib import resources

from popas.problem import values
from popas.problem.errors import InputError, check_choice, check_count

SCHEDULERS = ("slurm", "pbs")
# By default the warning comes a tenth of the time limit before it, but no more than this many seconds.
WARNING = 300
# sbatch refuses a longer one.
MAX_WARNING = 65535
# The two schedulers quote directives in different ways, so a directive holds only what needs no quotes.
BARE = r"A-Za-z0-9_.,:@/+-"


def render(
    scheduler: str,
    argv: Sequence[str | os.PathLike[str]],
    *,
    mpi: bool = True,
    name: str = "popas",
    nodes: int = 1,
    tasks_per_node: int = 4,
    threads: int = 1,
    gpus_per_node: int = 0,
    time: str = "01:00:00",
    queue: str | None = None,
    account: str | None = None,
    setup: Sequence[str] = (),
    directory: str | os.PathLike[str] | None = None,
    warning: int | None = None,
    max_requeues: int = 20,
) -> str:
    """The text of a job script for `argv`, which is run again in a new job whenever it exits with status 75.

    With `mpi`, the launcher starts it on every task. Without, it starts once, and launches its own programs.
    It runs in `directory` (left out: where the job is submitted) after the shell lines of `setup`, and gets SIGUSR1
    `warning` seconds before the limit `time`, which is like "1-12:00:00", "90m" or "2h".
    """
    import jinja2

    check_choice("scheduler", scheduler, SCHEDULERS)
    for what, number in (("nodes", nodes), ("tasks_per_node", tasks_per_node), ("threads", threads)):
        check_count(what, number)
    check_count("gpus_per_node", gpus_per_node, 0)
    check_count("max_requeues", max_requeues, 0)
    if not (words := values.words("argv", argv)):
        raise InputError("argv must begin with a program")
    for what, text in (("queue", queue), ("account", account)):
        if text is not None and not re.fullmatch(f"[{BARE}]+", str(text)):
            raise InputError(f"{what} may hold only letters, digits and _.,:@/+-, not {text!r}")
    limit = _seconds(time)
    warning = max(1, min(WARNING, limit // 10)) if warning is None else warning
    check_count("warning", warning)
    if warning >= limit or warning > MAX_WARNING:
        raise InputError(
            f"warning must be less than the time limit, {limit} s, and at most {MAX_WARNING}, not {warning}"
        )
    environment = jinja2.Environment(
        undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True, keep_trailing_newline=True
    )
    return environment.from_string((resources.files(__package__) / "jobscript.sh.j2").read_text("utf-8")).render(
        slurm=scheduler == "slurm",
        argv=" ".join(map(_quote, words)),
        mpi=mpi,
        name=re.sub(r"[^A-Za-z0-9_.-]+", "_", name).strip("_.-")[:64] or "popas",
        nodes=nodes,
        tasks=tasks_per_node,
        threads=threads,
        gpus=gpus_per_node,
        time=f"{limit // 3600:02d}:{limit // 60 % 60:02d}:{limit % 60:02d}",
        limit=limit,
        warning=warning,
        queue=queue,
        account=account,
        setup=[setup] if isinstance(setup, str) else list(setup),
        directory=None if directory is None else _quote(values.word("directory", directory)),
        max_requeues=max_requeues,
    )


def _seconds(time: object) -> int:
    """A bare number or MM:SS is refused: Slurm and PBS read them differently."""
    seconds = 0
    if match := re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,5}):([0-5]\d):([0-5]\d)", str(time)):
        seconds = sum(int(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True))
    elif match := re.fullmatch(r"(\d{1,7}(?:\.\d+)?) ?([dhms])", str(time)):
        seconds = round(float(match[1]) * {"d": 86400, "h": 3600, "m": 60, "s": 1}[match[2]])
    if seconds < 2:
        raise InputError(f"time must be a duration such as 01:30:00, 2-00:00:00, 90m or 2h, not {time!r}")
    return seconds


def _quote(word: str) -> str:
    """One word for bash, on one line."""
    if word.isprintable():
        return shlex.quote(word)
    return "$'" + "".join(chr(b) if chr(b).isalnum() and b < 128 else f"\\x{b:02x}" for b in os.fsencode(word)) + "'"
