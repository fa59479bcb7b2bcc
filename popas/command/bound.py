"""A command that has been checked against a study, as the workers run it."""

import json
import os
import signal
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from popas.cluster.allocation import inside_rank
from popas.cluster.processes import describe_exit, run_guarded
from popas.cluster.resources import Slot
from popas.command.folders import PARAMETERS, Folders, Inputs
from popas.command.outputs import STDERR, STDOUT, Reader, tail
from popas.command.steps import Launch, Step
from popas.command.templates import Template
from popas.problem.errors import Failure

# How much of a failed program's last words goes into the bank.
LAST_WORDS = 1500
# At a job's end the scheduler signals programs and manager alike. A program that died so is reported this much
# later, by when a manager that was signalled too has stopped, and has not recorded a good point as a failure.
LINGER = 1.5
TERMINATED = (-signal.SIGTERM, 128 + signal.SIGTERM)


def template_names(x: Any, *, id: int, seed: int, folder: Path, base: Path) -> dict[str, Any]:
    """What `{{ }}` can use. Python's own numbers print at full precision. A variable hides a built-in name."""
    point = _plain(x)
    variables = point if isinstance(point, dict) else {f"x{i}": value for i, value in enumerate(point)}
    return {"x": point, "id": int(id), "seed": int(seed), "folder": str(folder), "base": str(base)} | variables


def _plain(x: Any) -> dict[str, Any] | list[Any]:
    if isinstance(x, Mapping):
        return {name: value.item() if isinstance(value, np.generic) else value for name, value in x.items()}
    return np.asarray(x).ravel().tolist()


@dataclass(frozen=True)
class BoundCommand:
    launches: Sequence[Launch]
    slots: Sequence[Slot]
    inputs: Inputs
    templates: Mapping[str, Template]
    reader: Reader
    folders: Folders
    timeout: float | None

    def run(self, x: Any, *, id: int, launch: int, seed: int, slot: int) -> tuple[Any, str]:
        """On a worker: the outputs or a Failure, and the folder."""
        deadline = None if self.timeout is None else time.monotonic() + self.timeout
        try:
            folder = self.folders.fresh(launch, id)
        except OSError as error:
            return Failure(f"cannot make a folder in {self.folders.root}: {error}"), ""
        try:
            names = template_names(x, id=id, seed=seed, folder=folder, base=self.launches[0].step.base)
            record = {"x": _plain(x), "id": int(id), "launch": int(launch), "seed": int(seed)}
            (folder / PARAMETERS).write_text(json.dumps(record, indent=2) + "\n")
            self.inputs.fill(folder, {name: template.render(names) for name, template in self.templates.items()})
            for source in self.reader.sources.values():
                (folder / source.file).unlink(missing_ok=True)  # an old result that came with a copied folder
            for number, step in enumerate(self.launches, 1):
                tag = "" if number == len(self.launches) else f"-{number}"
                self._run(step, names, folder, self.slots[slot], tag, deadline)
            return self._read(folder), str(folder)
        except (Failure, OSError) as error:
            first, _, rest = str(error).partition("\n")
            reason = f"{first} (in {folder})\n{rest}".rstrip()
            return Failure(reason, error.status if isinstance(error, Failure) else "failed"), str(folder)

    def tidy(self, folder: str, *, ok: bool, best: bool, sole: bool = True) -> None:
        """On the manager, once a row is recorded. Without `sole`, as on a Pareto front, earlier bests stay."""
        if folder:
            self.folders.tidy(Path(folder), ok=ok, best=best, sole=sole)

    def _run(
        self, launch: Launch, names: Mapping[str, Any], folder: Path, slot: Slot, tag: str, deadline: float | None
    ) -> None:
        argv, env = launch.start(names, folder, slot)
        step = launch.step
        logs = [folder / name.replace(".", f"{tag}.") for name in (STDOUT, STDERR)]
        with (
            open(folder / step.stdin if step.stdin else os.devnull, "rb") as stdin,
            open(logs[0], "wb") as stdout,
            open(logs[1], "wb") as stderr,
        ):
            try:
                status = run_guarded(
                    argv,
                    folder=str(folder),
                    env=env,
                    streams=(stdin.fileno(), stdout.fileno(), stderr.fileno()),
                    timeout=None if deadline is None else max(deadline - time.monotonic(), 1e-3),
                    all_cores=step.resources is not None and inside_rank(),
                )
            except OSError as error:
                raise Failure(f"cannot start {argv[0]}: {error.strerror}") from None
        if status is None:
            raise Failure(f"{step.program} timed out after {self.timeout:g} s{_last_words(logs)}", "timeout")
        if status in TERMINATED:
            time.sleep(LINGER)
        if status:
            raise Failure(f"{step.program} {describe_exit(status)}{_last_words(logs)}{_left_behind(step, folder)}")

    def _read(self, folder: Path) -> Any:
        try:
            return self.reader.read(folder)
        except Failure as failure:  # Fortran's STOP, for one, ends with status 0
            raise Failure(f"{failure}{_last_words([folder / STDERR])}") from None


def _last_words(logs: Sequence[Path]) -> str:
    """The end of standard error, or else of standard output."""
    texts = (tail(log, LAST_WORDS).strip() for log in reversed(logs) if log.is_file())
    return next((f"\n{text}" for text in texts if text), "")


def _left_behind(step: Step, folder: Path) -> str:
    """Advice on the commonest mistake: an argument naming a file that the evaluation's folder does not have."""
    for word in (template.text for template in step.argv[1:]):
        if os.path.isfile(step.base / word) and not os.path.exists(folder / step.locate(word, folder)):
            return f"\nThe program runs in its own folder, which has no {word}; list it under templates, copy or link."
    return ""
