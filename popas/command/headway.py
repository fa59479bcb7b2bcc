"""Whether an evaluation that spans several jobs is getting anywhere."""

import contextlib
import os
from pathlib import Path

from popas.command.bound import BoundCommand
from popas.command.restart import INDEX

# What popas writes in a folder itself, at every start.
OWN = ("stdout", "stderr", "parameters.json", ".progress.json", ".popas")


def has_advanced(command: BoundCommand, since: float) -> bool:
    """Whether the program of an unfinished evaluation has written a file of its own since this time."""
    root = command.folders.root
    with contextlib.suppress(OSError):
        for entry in (root / INDEX).iterdir():
            with contextlib.suppress(OSError):
                name = entry.read_text()
                if name and _written(root / name, since, command):
                    return True
    return False


def _written(folder: Path, since: float, command: BoundCommand) -> bool:
    for parent, _, names in os.walk(folder):
        for path in (Path(parent, name) for name in names):
            inner = path.relative_to(folder)
            if not (str(inner) in command.templates or str(inner).startswith(OWN)) and path.lstat().st_mtime > since:
                return True
    return False
