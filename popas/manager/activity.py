"""What the workers are doing, in a small file beside the bank for `popas status` to read."""

import contextlib
import json
import os
import time
from pathlib import Path
from typing import Any

from popas.bank.contents import beside

# A write waits this many times as long as the last one took, and at least this many seconds.
PATIENCE, INTERVAL = 200.0, 0.25


class ActivityFile:
    """It is a convenience, so a failure to write it stops nothing."""

    def __init__(self, bank: Path, launch: int) -> None:
        self._path, self._temporary = beside(bank, "activity"), beside(bank, "activity.tmp")
        self._launch, self._due = launch, 0.0
        self._written: dict[str, Any] | None = None

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._due

    def write(self, fields: dict[str, Any]) -> None:
        began = time.monotonic()
        if fields != self._written:
            with contextlib.suppress(OSError):
                self._temporary.write_text(json.dumps({"launch": self._launch, **fields}))
                os.replace(self._temporary, self._path)
                self._written = fields
        self._due = time.monotonic() + max(INTERVAL, PATIENCE * (time.monotonic() - began))

    def remove(self) -> None:
        for path in (self._path, self._temporary):
            with contextlib.suppress(OSError):
                path.unlink()


def read(bank: Path, launch: int) -> dict[str, Any]:
    """The fields that this launch wrote last; none if the file is missing, damaged or another launch's."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        fields: dict[str, Any] = json.loads(beside(bank, "activity").read_bytes())
        if fields["launch"] == launch:
            return fields
    return {}
