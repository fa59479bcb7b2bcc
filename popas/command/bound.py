"""A command that has been checked against a study, as the workers run it."""

import json
import os
import signal
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from popas.cluster.machine import inside_rank
from popas.cluster.processes import describe_exit, run_guarded
from popas.cluster.resources import Slot
from popas.command import restart
from popas.command.fingerprint import MENTIONED
from popas.command.folders import PARAMETERS, Folders, Inputs, write_deck
from popas.command.logs import Log, cause, last_words, recording
from popas.command.outputs import STDERR, STDOUT, Reader, Scan
from popas.command.restart import Checkpoint, FolderClaim
from popas.command.steps import CommandStep, PlacedStep
from popas.command.templates import Template, fitted
from popas.problem.errors import Failure
from popas.workers.base import CUT

# At a job's end the scheduler signals programs and manager alike. A program that died so is reported this much
# later, by when a manager that was signalled too has stopped, and has not recorded a good point as a failure.
LINGER = 1.5
TERMINATED = (-signal.SIGTERM, 128 + signal.SIGTERM)


def template_names(x: Any, *, id: int, seed: int, folder: Path, base: Path, restart: bool = False) -> dict[str, Any]:
    """What `{{ }}` can use. A variable hides a built-in name."""
    point = _plain(x)
    variables = point if isinstance(point, dict) else {f"x{i}": value for i, value in enumerate(point)}
    places = {"folder": str(folder), "base": str(base)}
    return {"x": point, "id": int(id), "seed": int(seed), "restart": restart} | places | variables


def _plain(x: Any) -> Any:
    if isinstance(x, Mapping):
        return fitted({name: value.item() if isinstance(value, np.generic) else value for name, value in x.items()})
    return fitted(np.asarray(x).ravel().tolist())


@dataclass(frozen=True)
class BoundCommand:
    launches: Sequence[PlacedStep]
    slots: Sequence[Slot]
    inputs: Inputs
    templates: Mapping[str, Template]
    reader: Reader
    folders: Folders
    timeout: float | None
    log_limit: float
    #: With `restart`: how each program goes on, and the fingerprint that an unfinished folder must have.
    relaunches: Sequence[PlacedStep] = ()
    fingerprint: Mapping[str, str] | None = None

    @property
    def restarts(self) -> bool:
        return self.fingerprint is not None

    def run(self, x: Any, *, id: int, launch: int, seed: int, slot: int) -> tuple[Any, str]:
        """On a worker: the outputs or a Failure, and the folder."""
        root, point = self.folders.root, _plain(x)
        with ExitStack() as stack:
            try:
                parts = sorted(item for item in (self.fingerprint or {}).items() if not item[0].startswith(MENTIONED))
                identity = [point, int(seed), parts]
                claim = stack.enter_context(closing(FolderClaim(root, identity))) if self.restarts else None
                earlier = claim.unfinished() if claim else None
                folder, progress = earlier or (
                    self.folders.fresh(launch, id),
                    Checkpoint(claim.key if claim else "", int(id)),
                )
            except OSError as error:
                return Failure(f"cannot make a folder in {root}: {error}"), ""
            try:
                base = self.launches[0].step.base
                names = partial(template_names, x, id=progress.id, seed=seed, folder=folder, base=base)
                record = {"x": point, "id": int(id), "launch": int(launch), "seed": int(seed)}
                self._fill(folder, names(restart=bool(earlier)), None if earlier else record)
                if claim:
                    claim.register(folder, progress)
                with ExitStack() as running:
                    if claim:
                        running.enter_context(restart.timed(folder, progress))
                    scans = self._run_all(names, folder, self.slots[slot], progress, going_on=bool(earlier))
                return self._read(folder, scans), str(folder)
            except (Failure, OSError) as error:
                status = error.status if isinstance(error, Failure) else "failed"
                if status != CUT:
                    restart.forget(folder)
                first, _, rest = str(error).partition("\n")
                reason = f"{first} (in {folder})\n{rest}".rstrip()
                return Failure(reason, status), str(folder)

    def tidy(self, folder: str, *, ok: bool, best: bool, sole: bool = True) -> None:
        """On the manager, once a row is recorded. Without `sole`, as on a Pareto front, earlier bests stay."""
        if folder:
            if self.restarts:
                restart.forget(Path(folder))
            self.folders.tidy(Path(folder), ok=ok, best=best, sole=sole)

    def _fill(self, folder: Path, names: Mapping[str, Any], record: dict[str, Any] | None) -> None:
        """Without a `record` the folder is an earlier attempt's, and only the templates are written again."""
        if record:
            (folder / PARAMETERS).write_text(json.dumps(record, indent=2) + "\n")
            self.inputs.fill(folder)
            for source in self.reader.sources.values():
                (folder / source.file).unlink(missing_ok=True)  # an old result that came with a copied folder
        for name, template in self.templates.items():
            write_deck(folder / name, template.render(names))

    def _run_all(
        self, names: Any, folder: Path, slot: Slot, progress: Checkpoint, *, going_on: bool
    ) -> dict[str, Scan]:
        """The programs that have not ended. Gives the readers of the logs that were too long to keep."""
        deadline = None if self.timeout is None else time.monotonic() + self.timeout - progress.used
        scans: dict[str, Scan] = {}
        for number in range(progress.ended, len(self.launches)):
            tag = "" if number + 1 == len(self.launches) else f"-{number + 1}"
            files = [name.replace(".", f"{tag}.") for name in (STDOUT, STDERR)]
            logs = {name: Log(folder / name, self.log_limit, partial(self.reader.scan, name)) for name in files}
            placed = (self.relaunches if going_on else self.launches)[number]
            self._run(placed, names(restart=going_on), folder, slot, logs, deadline)
            scans |= {name: log.scan for name, log in logs.items() if log.scan}
            progress.ended, going_on = number + 1, False
            if self.restarts:
                progress.write(folder)
        return scans

    def _run(
        self,
        launch: PlacedStep,
        names: Mapping[str, Any],
        folder: Path,
        slot: Slot,
        logs: Mapping[str, Log],
        deadline: float | None,
    ) -> None:
        step = launch.step
        with recording(list(logs.values())) as (stdout, stderr):
            argv, env = launch.start(names, folder, slot)
            with open(folder / step.stdin if step.stdin else os.devnull, "rb") as stdin:
                try:
                    status = run_guarded(
                        argv,
                        folder=str(folder),
                        env=env,
                        streams=(stdin.fileno(), stdout, stderr),
                        timeout=None if deadline is None else max(deadline - time.monotonic(), 1e-3),
                        all_cores=step.resources is not None and inside_rank(),
                    )
                except OSError as error:
                    raise Failure(f"cannot start {argv[0]}: {error.strerror}") from None
        printed = [folder / name for name in reversed(list(logs))]
        if status is None:
            raise Failure(f"{step.program} timed out after {self.timeout:g} s{last_words(printed)}", "timeout")
        if status in TERMINATED:
            time.sleep(LINGER)
            raise Failure(f"{step.program} {describe_exit(status)}{last_words(printed)}", CUT)
        if status:
            said = cause(*printed, crashed=True)
            ending = f"{step.program} {describe_exit(status)}" + f": {said}" * bool(said)
            raise Failure(f"{ending}{last_words(printed)}{_left_behind(step, folder)}")

    def _read(self, folder: Path, scans: Mapping[str, Scan]) -> Any:
        try:
            return self.reader.read(folder, scans)
        except Failure as failure:  # Fortran's STOP, for one, ends with status 0
            said = cause(folder / STDERR, folder / STDOUT, crashed=False)
            first, newline, rest = str(failure).partition("\n")
            first += f"; {self.launches[-1].step.program} said: {said}" * bool(said and not rest)
            raise Failure(f"{first}{newline}{rest}{last_words([folder / STDERR])}") from None


def _left_behind(step: CommandStep, folder: Path) -> str:
    """Advice on the commonest mistake: an argument naming a file that the evaluation's folder does not have."""
    for word in (template.text for template in step.argv[1:]):
        if os.path.isfile(step.base / word) and not os.path.exists(folder / step.locate(word, folder)):
            return f"\nThe program runs in its own folder, which has no {word}; list it under templates, copy or link."
    return ""
