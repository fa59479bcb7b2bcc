"""Reading a bank, whether its job is finished, running or dead."""

import logging
import os
import struct
from pathlib import Path
from typing import NamedTuple

from popas.bank import journal, snapshot
from popas.bank.contents import Contents, beside
from popas.bank.history import History
from popas.problem.errors import BankError, InputError

log = logging.getLogger("popas")


def open_bank(path: str | os.PathLike[str]) -> History:
    """Read a bank, whether its job is finished, running or dead. It takes no lock and writes nothing.

    Args:
        path: The bank's HDF5 file.

    Returns:
        Every evaluation recorded so far.

    Example:
        >>> _ = popas.minimize(lambda x: x[0] ** 2, bounds=[(-1, 1)], method="sample", max_evals=8, bank="eight.h5")
        >>> popas.open_bank("eight.h5")
        <History of 8 evaluations of 1 variables>
    """
    contents, _, fault = load(real := resolve(path))
    if fault:
        log.warning("Rows may be missing from the journal %s: %s.", beside(real, "journal"), fault)
    return contents.history


def resolve(path: str | os.PathLike[str]) -> Path:
    """The real file, so that every name for it shares one journal and one lock."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fsdecode(path):
        raise InputError(f"bank must be a file's path, not {path!r}")
    real = Path(os.path.realpath(os.path.expanduser(os.fsdecode(path))))
    if os.path.exists(real) and not real.is_file():
        raise BankError(f"{real} is not a popas bank but a {'folder' if real.is_dir() else 'device or pipe'}")
    return real


class Loaded(NamedTuple):
    contents: Contents
    #: The bytes of the journal that were applied.
    sound: int
    #: Why the journal holds more than that, if it does. A torn end is no fault: it was never recorded.
    fault: str | None = None


def load(path: Path) -> Loaded:
    """The snapshot with its journal applied.

    The journal is read first. A writer replaces the snapshot before the journal, so the snapshot read
    here is either the one that this journal extends, or a later one that holds all of it.
    """
    journal_path = beside(path, "journal")
    try:
        data = journal_path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        data = b""
    except OSError as error:
        raise BankError(f"cannot read the journal of {path}: {error.strerror}") from error
    contents = snapshot.read(path)
    try:
        header = journal.read_header(data)
        if header is None:
            return Loaded(contents, 0, "its header is damaged, so none of it was read" if data else None)
        snapshot.check_version(header["format_version"], journal_path)
        if header["identity"] != contents.identity or header["generation"] > contents.generation:
            return Loaded(contents, 0, "it does not extend this bank, so none of it was read")
        if header["generation"] < contents.generation:
            return Loaded(contents, 0)
        sound = journal.replay(data, contents)
    except (KeyError, ValueError, TypeError, struct.error) as error:
        raise BankError(f"the journal {journal_path} cannot be read ({error}); it was left as it is") from error
    fault = "it is damaged, and only the records before the damage were read"
    return Loaded(contents, sound, fault if journal.damaged(data[sound:]) else None)
