"""The journal's records: length, CRC-32, payload. The payload's first byte gives its kind."""

import json
import re
import struct
import sys
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from popas.bank.contents import PLAIN_VERSION, Contents
from popas.bank.row import Attempt, Row

FRAME = struct.Struct("<II")
# The numbers of a row; then how many values x, f and the outputs have; then the bytes of its three texts.
ROW = struct.Struct("<bdqiddiqIIIIII")
# An attempt's id, seed and run, and how many values its x has.
ATTEMPT = struct.Struct("<qqqI")
ID = struct.Struct("<q")
HEADER, ABOUT, RESULT, STARTED, TRIAL, ENDED = b"H", b"A", b"R", b"S", b"T", b"E"


def frame(payload: bytes) -> bytes:
    return FRAME.pack(len(payload), zlib.crc32(payload)) + payload


def header(contents: Contents) -> bytes:
    fields = {
        "format_version": PLAIN_VERSION,
        "identity": contents.identity,
        "generation": contents.generation,
    }
    return frame(HEADER + json.dumps(fields).encode())


def about(fields: dict[str, Any]) -> bytes:
    return frame(ABOUT + json.dumps(fields).encode())


def result(row: Row) -> bytes:
    texts = [text.encode() for text in row.texts]
    outputs = b"" if row.outputs is None else row.outputs.tobytes()
    fixed = ROW.pack(*row.numbers, len(row.x), len(row.f), len(outputs) // 8, *map(len, texts))
    return frame(b"".join([RESULT, fixed, row.x.tobytes(), row.f.tobytes(), outputs, *texts]))


def trial(attempt: Attempt) -> bytes:
    number, seed, run, x, origin = attempt
    return frame(TRIAL + ATTEMPT.pack(number, seed, run, len(x)) + struct.pack(f"<{len(x)}d", *x) + origin.encode())


def ended(number: int) -> bytes:
    return frame(ENDED + ID.pack(number))


def records(data: bytes, offset: int = 0) -> Iterator[tuple[bytes, int]]:
    """Each whole payload and the offset after it, up to the first that is torn or damaged."""
    while offset + FRAME.size < len(data):
        length, checksum = FRAME.unpack_from(data, offset)
        start, offset = offset + FRAME.size, offset + FRAME.size + length
        if not length or offset > len(data) or zlib.crc32(payload := data[start:offset]) != checksum:
            return
        yield payload, offset


def damaged(tail: bytes) -> bool:
    """Whether what follows the sound part is more than the torn end of one write: a whole record lies in it."""
    if len(tail) > FRAME.size and 0 < FRAME.unpack_from(tail)[0] <= len(tail) - FRAME.size:
        return True
    kinds = re.compile(b"[" + ABOUT + RESULT + STARTED + b"]")
    return any(next(records(tail, kind.start() - FRAME.size), None) for kind in kinds.finditer(tail, FRAME.size))


def read_header(data: bytes) -> dict[str, Any] | None:
    payload, _ = next(records(data), (b"", 0))
    return json.loads(payload[1:]) if payload[:1] == HEADER else None


def replay(data: bytes, contents: Contents) -> int:
    """Apply a journal to its snapshot's contents. Gives the length of the sound part."""
    end, strikes = 0, contents.strikes
    for payload, offset in records(data):
        kind, end = payload[:1], offset
        if kind == RESULT:
            row = _row(payload)
            contents.history._append(row)
            strikes.pop(row.x.tobytes(), None)
        elif kind == STARTED:
            strikes[payload[1:]] = strikes.get(payload[1:], 0) + 1
        elif kind == TRIAL:
            contents.attempt(_attempt(payload))
        elif kind == ENDED and (attempt := contents.unfinished.pop(ID.unpack(payload[1:])[0], None)):
            strikes.pop(np.array(attempt.x).tobytes(), None)
        elif kind == ABOUT:
            contents.update(json.loads(payload[1:]))
    return end


def _attempt(payload: bytes) -> Attempt:
    number, seed, run, n = ATTEMPT.unpack_from(payload, 1)
    x, origin = struct.unpack_from(f"<{n}d", payload, 1 + ATTEMPT.size), payload[1 + ATTEMPT.size + 8 * n :]
    return Attempt(number, seed, run, list(x), origin.decode())


def _row(payload: bytes) -> Row:
    fields = ROW.unpack_from(payload, 1)
    n, objectives, outputs = fields[8:11]
    values = np.frombuffer(payload, "<f8", n + objectives + outputs, 1 + ROW.size)
    offset, texts = 1 + ROW.size + values.nbytes, []
    for length in fields[11:]:
        texts.append(sys.intern(payload[offset : offset + length].decode()))
        offset += length
    rest = values[n + objectives :] if outputs else None
    return Row(values[:n], values[n : n + objectives], rest, fields[:8], (texts[0], texts[1], texts[2]))
