"""Asking a scheduler's or a launcher's own programs, which may be missing, fail or hang."""

import os
import subprocess
from collections.abc import Mapping, Sequence
from typing import NamedTuple

# A scheduler under load answers slowly, and one that is down not at all.
TIMEOUT = 20.0


class Reply(NamedTuple):
    #: The exit status; None if the program is missing or gave no answer in time.
    status: int | None
    out: str
    errors: str


def call(
    argv: Sequence[str],
    *,
    env: Mapping[str, str] | None = None,
    folder: str | os.PathLike[str] | None = None,
    stdin: str | os.PathLike[str] = os.devnull,
) -> Reply:
    try:
        with open(stdin, "rb") as file:
            done = subprocess.run(
                argv, env=env, cwd=folder, stdin=file, capture_output=True, errors="replace", timeout=TIMEOUT
            )
    except (OSError, subprocess.TimeoutExpired) as error:
        return Reply(None, "", str(error))
    return Reply(done.returncode, done.stdout, done.stderr)


def ask(*argv: str, **env: str) -> str:
    """What a program prints; nothing if it is missing, fails or hangs."""
    reply = call(argv, env={**os.environ, **env})
    return reply.out + reply.errors if reply.status == 0 else ""
