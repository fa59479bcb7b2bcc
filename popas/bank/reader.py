"""Reading a bank, whether its job is finished, running or dead."""

import os
from pathlib import Path

from popas.bank import journal, snapshot
from popas.bank.contents import Contents, beside
from popas.history import History
from popas.problem.errors import BankError, InputError


def open_bank(path: str | os.PathLike[str]) -> History:
    """Every evaluation recorded so far. Takes no lock and writes nothing."""
    return load(resolve(path))[0].history


def resolve(path: str | os.PathLike[str]) -> Path:
    """The real file, so that every name for it shares one journal and one lock."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"bank must be a file's path, not {path!r}")
    return Path(os.path.realpath(os.path.expanduser(path)))


def load(path: Path) -> tuple[Contents, int | None]:
    """The contents, and the sound length of the journal: 0 if it adds nothing, None if it is another bank's.

    The journal is read first. A writer replaces the snapshot before the journal, so the snapshot read
    here is either the one that this journal extends, or a later one that holds all of it.
    """
    try:
        data = beside(path, "journal").read_bytes()
    except FileNotFoundError:
        data = b""
    except OSError as error:
        raise BankError(f"cannot read the journal of {path}: {error.strerror}") from error
    contents = snapshot.read(path)
    header = journal.read_header(data)
    if header is None:
        return contents, None if data else 0
    snapshot.check_version(header["format_version"], beside(path, "journal"))
    if header["identity"] != contents.identity or header["generation"] > contents.generation:
        return contents, None
    return contents, journal.replay(data, contents) if header["generation"] == contents.generation else 0
