"""Durable file operations."""

import contextlib
import os
from pathlib import Path


def replace(temporary: Path, path: Path, *, like: Path) -> None:
    """Put a finished file in place with the permissions of `like`. A crash leaves the old file or the new."""
    with open(temporary, "rb+") as file:
        os.fsync(file.fileno())
    with contextlib.suppress(OSError):
        os.chmod(temporary, like.stat().st_mode)
    os.replace(temporary, path)
    with contextlib.suppress(OSError):  # some file systems cannot sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
