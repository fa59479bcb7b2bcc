"""The files as docs/bank-format.md describes them."""

import json
import os
import shutil
import struct
import tempfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jobs import SAMPLE

import popas
from popas.bank import snapshot

FIXTURES = Path(__file__).parents[1] / "fixtures"
BOUNDS = {
    "length": (2, 6),
    "density": popas.Real(1e17, 1e19, log=True),
    "cells": popas.Integer(1, 4),
    "gas": popas.Categorical(["H", "He"]),
}


@pytest.fixture
def old(tmp_path):
    """A bank of format 1: four rows in the snapshot, two in the journal, and a launch that died on the seventh point."""
    for path in FIXTURES.glob("bank-v1.h5*"):
        shutil.copy(path, tmp_path)
    return tmp_path / "bank-v1.h5"


def test_a_bank_of_the_first_format_is_read_and_resumed(old):
    history = popas.open_bank(old)
    assert np.array_equal(history.f, [2, np.nan, 9, 14, 4, 9], equal_nan=True) and len(history.launches) == 2
    assert history.point(3) == {"length": 3.5, "density": 4e17, "cells": 4, "gas": "He"}
    assert history.outputs["spot/size"][5].tolist() == [4.5, 2] and history.reason[1] == "the simulation returned None"

    def channel(x):
        return {"f": 0.0, "spot/size": [0, 0]}

    resumed = popas.minimize(channel, bounds=BOUNDS, method="sample", bank=old, max_evals=8).history
    assert len(resumed) == 8 and np.array_equal(resumed.x[:6], history.x) and os.listdir(old.parent) == [old.name]


def test_the_journal_can_be_read_from_its_description(old):
    data, kinds, values = Path(f"{old}.journal").read_bytes(), b"", []
    while data:
        length, checksum = struct.unpack_from("<II", data)
        payload, data = data[8 : 8 + length], data[8 + length :]
        assert zlib.crc32(payload) == checksum
        kinds += payload[:1]
        if payload[:1] == b"R":
            n, objectives, outputs = struct.unpack_from("<bdqiddiq6I", payload, 1)[8:11]
            values.append(struct.unpack_from(f"<{n + objectives + outputs}d", payload, 74))
    assert kinds.replace(b"A", b"") == b"HSRSRS" and values[0] == (4, 5e17, 1, 0, 4, 4, 4, 1)


def test_plain_h5py_reads_a_finished_bank_whose_layout_is_the_fixtures(old, tmp_path):
    def layout(path):
        with h5py.File(path) as file:
            names = {name: getattr(item, "dtype", None) for name, item in file.items()}
            return (
                names,
                set(file.attrs),
                set(json.loads(file["about"][()])) - {"unfinished", "next_id", "answer", "outside"},
            )

    result = popas.minimize(lambda x: {"f": x[0], "y": x}, **SAMPLE, bank=tmp_path / "run.h5", max_evals=5)
    assert layout(tmp_path / "run.h5") == layout(old)
    with h5py.File(tmp_path / "run.h5") as file:
        assert np.array_equal(file["x"], result.history.x) and np.array_equal(file["outputs/y"], file["x"])
        assert file["status"][0] == b"ok" and file.attrs["format_version"] == 1


@given(
    name=st.text(st.characters(), min_size=1, max_size=5) | st.sampled_from([".", "..", "a/b", "%2E", "\0", "\ud800"]),
    values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=4),
    reason=st.text(st.characters(), max_size=20),
)
def test_journal_and_snapshot_both_give_back_what_was_told(name, values, reason):
    with tempfile.TemporaryDirectory() as folder:
        bank = Path(folder, "run.h5")
        with popas.Optimizer(**SAMPLE, objective=lambda x, outputs: 1.0, bank=bank) as optimizer:
            for trial, outputs in zip(optimizer.ask(2), [ValueError(reason), {name: values}], strict=True):
                optimizer.tell(trial, outputs)
            running = popas.open_bank(bank)
        for history in (running, popas.open_bank(bank)):
            assert history.outputs[name][1].tolist() == values and np.isnan(history.outputs[name][0]).all()
            for column in ("x", "status", "reason", "origin", "run", "worker", "start", "end", "launch", "seed"):
                assert np.array_equal(getattr(history, column), getattr(optimizer.history, column))


@pytest.mark.parametrize(
    ("rows", "outputs"),
    [(0, None), (3000, 0.0), (40, ValueError("ß" * 3000)), (7, np.ones(50_000)), (3, {str(i): i for i in range(200)})],
    ids=["empty", "many rows", "long reasons", "wide", "many names"],
)
def test_a_snapshot_written_straight_to_disk_fits_the_room_checked_for_it(tmp_path, monkeypatch, rows, outputs):
    optimizer = popas.Optimizer(**SAMPLE, objective=lambda x, outputs: 1.0)
    for trial in optimizer.ask(rows):
        optimizer.tell(trial, outputs)
    contents, small, large = optimizer._engine.recorder.contents, tmp_path / "small.h5", tmp_path / "large.h5"
    snapshot.write(small, contents)
    monkeypatch.setattr(snapshot, "IN_MEMORY", 0)
    snapshot.write(large, contents)
    assert small.stat().st_size == large.stat().st_size <= snapshot._size_at_most(contents, "")
    assert np.array_equal(popas.open_bank(large).x, optimizer.history.x)
