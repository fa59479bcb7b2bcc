import errno
import os
import runpy
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from jobs import SAMPLE, forked, status, until
from problems import sphere

import popas
from popas.bank import snapshot, writer

FAULTS = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "faults.py"))


def search(bank, max_evals, **options):
    return popas.minimize(sphere, **SAMPLE, bank=bank, max_evals=max_evals, **options)


@pytest.fixture
def bank(tmp_path):
    search(tmp_path / "run.h5", 10)
    return tmp_path / "run.h5"


@pytest.fixture
def journal(bank):
    """That of a launch which died after five more rows."""
    with forked(lambda: search(bank, 99, callback=lambda so_far: so_far.nfev == 15 and os._exit(0))) as job:
        status(job)
    return Path(f"{bank}.journal")


def harm(counts):
    return {name: counts[name] for name in ("lost", "hangs", "orphans", "bad resumes") if counts[name]}


@pytest.mark.parametrize(("method", "kills"), [("sample", 6), ("aposmm", 3)])
def test_killing_every_process_again_and_again_loses_no_row(tmp_path, method, kills):
    counts = FAULTS["kills"](tmp_path, "every process", kills, method)
    assert not harm(counts) and counts["rows"] > 200 and counts["unrecorded calls"] <= kills * FAULTS["WORKERS"]


def test_a_kill_before_any_write_of_a_snapshot_loses_no_row(tmp_path):
    counts = FAULTS["snapshot_kills"](tmp_path, earlier=20)
    assert not harm(counts) and counts["faults"] > 10 and counts["unrecorded calls"] <= counts["faults"]


@pytest.mark.parametrize("in_memory", [0, snapshot.IN_MEMORY])
def test_a_full_disk_is_reported_and_loses_no_row(tmp_path, monkeypatch, in_memory):
    monkeypatch.setattr(snapshot, "IN_MEMORY", in_memory)
    assert not harm(FAULTS["full_disks"](tmp_path, 2))


def test_a_torn_journal_is_cut_and_carried_on(tmp_path):
    assert not harm(FAULTS["torn_journals"](tmp_path, 4))


def test_a_journal_cut_anywhere_gives_its_whole_rows(bank, journal, caplog):
    data, x, counts = journal.read_bytes(), popas.open_bank(bank).x, []
    for length in range(len(data), 200, -37):
        journal.write_bytes(data[:length])
        counts.append(len(history := popas.open_bank(bank)))
        assert np.array_equal(history.x, x[: len(history)])
    assert list(dict.fromkeys(counts)) == [15, 14, 13, 12, 11, 10] and not caplog.text


@pytest.mark.parametrize("place", [-7, -4, 20], ids=["length", "checksum", "payload"])
def test_damage_inside_a_journal_is_reported_and_the_journal_kept(bank, journal, caplog, place):
    data = bytearray(journal.read_bytes())
    data[data.index(b"S" + popas.open_bank(bank).x[12].tobytes()) + place] ^= 0xFF
    journal.write_bytes(data)
    assert len(popas.open_bank(bank)) == 12 and "damaged" in caplog.text
    assert search(bank, 20).nfev == 20 and Path(f"{journal}.1").read_bytes() == data


def test_another_banks_journal_is_not_applied(bank, journal, tmp_path):
    search(tmp_path / "other.h5", 3)
    shutil.copy(tmp_path / "other.h5", bank)
    assert len(popas.open_bank(bank)) == 3 and search(bank, 4).nfev == 4 and Path(f"{journal}.1").exists()


def truncate(bank):
    os.truncate(bank, bank.stat().st_size // 2)


def flip_a_value(bank):
    data = bytearray(bank.read_bytes())
    data[data.index(popas.open_bank(bank).x[3].tobytes())] ^= 1
    bank.write_bytes(data)


def upgrade(bank):
    with h5py.File(bank, "r+") as file:
        file.attrs["format_version"] = 3


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (truncate, "truncated or damaged"),
        (flip_a_value, "truncated or damaged"),
        (upgrade, "upgrade popas"),
        (lambda bank: bank.write_text("a thesis"), "not a popas bank"),
        (lambda bank: h5py.File(bank, "w").close(), "HDF5 file but not a popas bank"),
    ],
)
def test_a_file_that_cannot_be_resumed_is_explained_and_left_alone(bank, spoil, words):
    spoil(bank)
    before = bank.read_bytes()
    for attempt in (popas.open_bank, lambda bank: search(bank, 20)):
        with pytest.raises(popas.BankError, match=words):
            attempt(bank)
    assert bank.read_bytes() == before and os.listdir(bank.parent) == [bank.name]


def test_a_folder_or_a_missing_file_is_no_bank(tmp_path):
    with pytest.raises(popas.BankError, match="folder"):
        search(tmp_path, 1)
    with pytest.raises(popas.BankError, match="No such file"):
        popas.open_bank(tmp_path / "run.h5")


def test_after_a_failed_sync_the_rows_are_written_afresh(bank, monkeypatch):
    failed, sync = [], os.fsync

    def fail_once(descriptor):
        monkeypatch.setattr(os, "fsync", sync)
        failed.append(descriptor)
        raise OSError(errno.EIO, "lost")

    with popas.Optimizer(**SAMPLE, bank=bank) as optimizer:
        monkeypatch.setattr(os, "fsync", fail_once)
        first, second = optimizer.ask(2)
        optimizer.tell(first, 1.0)
        until(lambda: optimizer._engine.recorder.bank._rewrite)
        optimizer.tell(second, 2.0)
        with h5py.File(bank) as file:
            assert failed and len(file["x"]) >= 11


def test_a_reader_sees_every_row_so_far_while_snapshots_come_and_go(bank, monkeypatch):
    monkeypatch.setattr(writer, "SNAPSHOT_INTERVAL", 0.0)
    monkeypatch.setattr(writer, "SNAPSHOT_PATIENCE", 1.0)
    x = popas.open_bank(bank).x
    with forked(lambda: search(bank, 3000, progress=False).exit_code) as job:
        while job.exitcode is None:
            earlier, x = x, popas.open_bank(bank).x
            assert np.array_equal(x[: len(earlier)], earlier)
        assert job.exitcode == 0


def test_the_snapshot_is_refreshed_while_workers_are_busy(bank, monkeypatch):
    monkeypatch.setattr(writer, "SNAPSHOT_INTERVAL", 0.2)
    monkeypatch.setattr(writer, "SNAPSHOT_PATIENCE", 1.0)

    def rows_in_snapshot():
        with h5py.File(bank) as file:
            return len(file["x"])

    def sphere(x):
        until(lambda: x[0] == 0 or rows_in_snapshot() == 11)
        return 0.0

    options = {**SAMPLE, "method": popas.Sample(points=[[0, 0], [1, 1]])}
    assert set(popas.minimize(sphere, **options, bank=bank, workers=2).history.status) == {"ok"}
