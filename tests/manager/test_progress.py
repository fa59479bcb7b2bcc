import io
import logging
import os
import pty
import re
import sys
import time

import pytest
from jobs import SAMPLE, forked, status
from problems import sphere

import popas
from popas.manager import progress


def flaky(x):
    return sphere(x) if x[0] < 0.5 else {}["[bold]flux"]


def test_a_batch_log_gets_plain_lines_on_stderr(capsys):
    result = popas.minimize(flaky, **SAMPLE, max_evals=8, progress=True)
    out, err = capsys.readouterr()
    assert not out and "\x1b" not in err and "\r" not in err
    assert f"8/8 done, best {result.fun:.8g}, minima 0, busy 0/1, failed 2" in err
    assert err.count("KeyError: '[bold]flux'") == 1 and result.message in err


def test_a_short_search_is_silent_and_a_long_one_reports_ever_less_often(capsys, monkeypatch):
    monkeypatch.setattr(progress, "QUIET", 1e3)
    popas.minimize(flaky, **SAMPLE, max_evals=8)
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "QUIET", 0.1)
    monkeypatch.setattr(progress, "FIRST_GAP", 0.1)
    popas.minimize(lambda x: time.sleep(0.02) or 0.0, **SAMPLE, max_evals=50)
    assert 3 <= capsys.readouterr().err.count("/50 done") <= 10


def test_without_progress_the_logger_still_hears(capsys, caplog):
    with caplog.at_level(logging.INFO, "popas"):
        popas.minimize(flaky, **SAMPLE, max_evals=8, progress=False)
    assert not capsys.readouterr().err and "8/8 done" in caplog.text and "Traceback" in caplog.text


def test_a_console_log_is_not_doubled(capsys, caplog, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [logging.StreamHandler(sys.stderr)])
    with caplog.at_level(logging.INFO, "popas"):
        popas.minimize(sphere, **SAMPLE, max_evals=8, progress=True)
    assert capsys.readouterr().err.count("8/8 done") == 1


def test_a_closed_stderr_does_not_stop_the_search(monkeypatch):
    closed = io.StringIO()
    closed.close()
    monkeypatch.setattr(sys, "stderr", closed)
    assert popas.minimize(sphere, **SAMPLE, max_evals=3, progress=True).nfev == 3


@pytest.mark.parametrize("workers", [None, 2])
def test_a_terminal_gets_a_bar_and_the_simulations_own_output(workers):
    screen, terminal = pty.openpty()

    def job():
        os.environ.update(TERM="xterm", COLUMNS="100")
        sys.stdout = sys.stderr = open(terminal, "w")  # noqa: SIM115
        popas.minimize(lambda x: print("<hello>") or flaky(x), **SAMPLE, max_evals=4, workers=workers, progress=True)

    with forked(job) as process:
        assert status(process) == 0
    os.set_blocking(screen, False)
    shown = b"".join(iter(lambda: os.fdopen(screen, "rb", 0, closefd=False).read(4096), None)).decode()
    os.close(screen)
    os.close(terminal)
    assert "━" in shown and re.search(r"4/4 done, best \S+, minima 0, busy 0/\d, failed 1", shown)
    assert shown.count("<hello>") == 4 and "[bold]flux" in shown
