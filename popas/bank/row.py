"""One evaluation."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from popas.problem.arrays import Array

STATUSES = ("ok", "failed", "timeout")
# The columns that hold one number a row. `status` is an index into STATUSES.
NUMBERS = np.dtype(
    [
        ("status", "<i1"),
        ("violation", "<f8"),
        ("run", "<i8"),
        ("worker", "<i4"),
        ("start", "<f8"),
        ("end", "<f8"),
        ("launch", "<i4"),
        ("seed", "<i8"),
    ]
)
TEXTS = ("origin", "reason", "folder")
MAX_REASON = 4000


@dataclass(slots=True)
class Row:
    x: Array
    f: Array
    #: None if the simulation gave none that fit the layout.
    outputs: Array | None
    #: In the order of NUMBERS.
    numbers: tuple[int, float, int, int, float, float, int, int]
    #: In the order of TEXTS.
    texts: tuple[str, str, str]


class Attempt(NamedTuple):
    """A trial that has been issued and has no row yet."""

    id: int
    seed: int
    run: int
    x: list[float]
    origin: str


def storable(text: str) -> str:
    """Text that HDF5 can hold, with the middle of a very long one cut out."""
    if not text:
        return text
    if len(text) > MAX_REASON:
        text = f"{text[: MAX_REASON // 4]}\n[...]\n{text[-MAX_REASON * 3 // 4 :]}"
    return text.replace("\0", "\\0").encode(errors="backslashreplace").decode()
