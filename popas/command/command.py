"""`popas.Command`: a simulation that is an external program."""

import dataclasses
import os
import shlex
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from popas.cluster.allocation import Allocation
from popas.cluster.resources import Footprint, Resources, Slot, capacity, cut, envelope
from popas.command.bound import BoundCommand, template_names
from popas.command.fingerprint import of_command
from popas.command.folders import Folders, Inputs, read_keep
from popas.command.logs import LEAST_LIMIT, LOG_LIMIT
from popas.command.outputs import Reader
from popas.command.steps import CommandStep, PlacedStep
from popas.problem import values
from popas.problem.errors import Failure, InputError, SimulationError, check_count, check_positive
from popas.problem.fingerprint import of_function
from popas.problem.variables import Variables

PathLike = str | os.PathLike[str]
Files = PathLike | Sequence[PathLike] | Mapping[str, PathLike]
Argv = PathLike | Sequence[PathLike | float]

# A dry run lists this many workers, and the last.
SHOWN = 32


class Command:
    r"""A simulation that is an external program. Each evaluation runs it in a fresh folder, without a shell.

    Args:
        argv: The program and its arguments: a list, or one string that is split at spaces outside quotes.
            `{{ name }}` becomes that variable's value.
        templates: Input files in which `{{ name }}` is filled in. A final `.j2`, `.jinja`, `.jinja2`, `.tmpl` or
            `.template` is dropped from the name. This, `copy` and `link` take a path, a list of paths, or a mapping
            from the name in the folder to the source.
        copy: Files or folders of which each evaluation gets its own copy.
        link: Files or folders that all evaluations share through a symbolic link. For large, read-only inputs.
        env: Variables added to the environment of every program. Their values are templates.
        stdin: A file in the folder to feed to the program, as `solver < deck.in` would.
        resources: The ranks, threads and GPUs of one evaluation: a `Resources`, or a mapping of its options.
        then: Programs that follow in the same folder: each an argv, or a mapping with `argv` and its own
            `resources`, `env`, `stdin` and `restart`.
        outputs: Where the results are: a file's name, a compiled pattern, a source (a mapping with `file`,
            `pattern`, `all`, `key`, `after`, `column`, `row` or `reduce`), a mapping from names to these, or a
            function of the folder. Left out: the numbers on the last line printed.
        folder: Where the evaluations' folders are made. Every node must see it.
        keep: Which folders stay: "all", "failed", "best", "none", or a list of these.
        name: The simulation's name in the bank. Left out: the command line.
        base: What relative paths start from. Left out: the working directory, or a study file's folder.
        restart: True, or another argv: an evaluation that was cut short goes on in its own folder, from the
            program's checkpoint. Templates can ask for `restart`.
        log_limit: The bytes kept of each program's stdout and of its stderr, at least 1,000. Beyond them the middle is
            left out, and the outputs are still read from all of it.

    Example:
        >>> import popas, tempfile
        >>> solver = popas.Command(
        ...     ["echo", "area = {{ width * height }} mm2"],
        ...     outputs={"area": {"pattern": r"area = (\S+)"}},
        ...     folder=tempfile.mkdtemp(),
        ... )
        >>> solver({"width": 2.0, "height": 1.5})
        {'area': 3.0}
    """

    def __init__(
        self,
        argv: Argv,
        *,
        templates: Files = (),
        copy: Files = (),
        link: Files = (),
        env: Mapping[str, PathLike | float] | None = None,
        stdin: PathLike | None = None,
        resources: Resources | Mapping[str, Any] | None = None,
        then: Sequence[Argv | Mapping[str, Any]] = (),
        outputs: Callable[[Path], Any] | Any = None,
        folder: PathLike = "evaluations",
        keep: str | Sequence[str] = "all",
        name: str | None = None,
        base: PathLike | None = None,
        restart: bool | Argv | None = None,
        log_limit: float = LOG_LIMIT,
    ) -> None:
        self._base = values.path("base", "." if base is None else base, Path.cwd())
        first = CommandStep.of("", {"argv": argv, "env": env, "stdin": stdin, "resources": resources}, self._base, {})
        if not isinstance(then, list | tuple):
            raise InputError(f"then must be a list of programs, each an argv or a table that has one, not {then!r}")
        later = [dict(step) if isinstance(step, Mapping) else {"argv": step} for step in then]
        again = [restart, *(step.pop("restart", None) for step in later)]
        self._steps = [
            first,
            *(CommandStep.of(f"then[{i}].", step, self._base, first.env) for i, step in enumerate(later)),
        ]
        restarted = [_restarted(step, argv) for step, argv in zip(self._steps, again, strict=True)]
        self._restarted = restarted if any(again) else []
        if not isinstance(log_limit, int | float) or not log_limit >= LEAST_LIMIT:
            raise InputError(f"log_limit is a number of bytes, at least {LEAST_LIMIT:,}, not {log_limit!r}")
        self._log_limit = float(log_limit)
        self._inputs = Inputs(self._base, templates=templates, copy=copy, link=link)
        self._reader = Reader(outputs)
        self._root = values.path("folder", folder, self._base)
        self._keep = read_keep(keep)
        if name is not None and not (isinstance(name, str) and name):
            raise InputError(f"name must be text, not {name!r}")
        self.name = name or "; ".join(map(_brief, self._steps))[:200]

    def __repr__(self) -> str:
        return f"<popas.Command {self.name}>"

    def __call__(self, x: Any, *, seed: int = 0, timeout: float | None = None) -> Any:
        """Evaluate one point by hand.

        Args:
            x: A sequence of numbers, or a mapping from names to values.
            seed: The templates' `seed`.
            timeout: Seconds after which the program is ended.

        Returns:
            The outputs: a number, an array, or a dict of them.

        Raises:
            SimulationError: The evaluation failed. Its folder is kept.
        """
        bound = self._bind(x, 1, timeout)
        outputs, folder = bound.run(x, id=0, launch=0, seed=seed, slot=0)
        if isinstance(outputs, Failure):
            raise SimulationError(outputs.reason)
        bound.tidy(folder, ok=True, best=False)
        return outputs

    def capacity(self) -> int:
        """How many evaluations fit at once in this job, or on this machine: a value for `workers`."""
        allocation = self._allocation()
        return capacity(self._shape(allocation), allocation)

    def placement(self, workers: int | None = None) -> str:
        """A dry run: where each worker's programs would run, and by which command line. Left out: as many as fit."""
        workers = self.capacity() if workers is None else workers
        launches, slots = self._place(workers)
        allocation = launches[0].allocation
        if not any(step.resources for step in self._steps):
            lines = ["No resources are declared, so each worker runs on its own node:"]
            return "\n".join(lines + ["  " + shlex.join(t.text for t in step.argv) for step in self._steps])
        lines = [f"An evaluation takes {self._shape(allocation)}; {allocation}."]
        for worker, slot in enumerate(slots):
            if worker < SHOWN or worker == workers - 1:
                lines.append(f"worker {worker}: {','.join(slot.hosts)}")
                lines += [f"  {_line(launch, slot)}" for launch in launches]
            elif worker == SHOWN:
                lines.append("...")
        return "\n".join(lines)

    def prepare(
        self, variables: Variables, *, workers: int, timeout: float | None = None, place: bool = True
    ) -> BoundCommand:
        """For `minimize`: check all that can be checked before an evaluation, and give what the workers run.

        Without `place` it will run on another machine, so programs and resources are not looked for on this one.
        """
        typical = variables.present(np.array([kind.nearest(1.0) for kind in variables.kinds]))
        return self._bind(typical, workers, timeout, place)

    def fingerprint(self) -> dict[str, str]:
        """For `minimize`: a hash of each thing that the results depend on, under the words for it."""
        parts = of_command(self._steps, self._inputs, self._reader.sources, self._root)
        return parts | (of_function(self._reader.function) if self._reader.function else {})

    @property
    def output_names(self) -> list[str] | None:
        """For a study: the names of the outputs, if they are known before a run."""
        return self._reader.names

    def origins(self, folder: PathLike) -> dict[str | None, str]:
        """For a dry run: where in an evaluation's folder each output is found."""
        return {name: reading.place for name, reading in self._reader.readings(Path(folder)).items()}

    def _bind(self, x: Any, workers: int, timeout: float | None, place: bool = True) -> BoundCommand:
        if timeout is not None:
            check_positive("timeout", timeout)
        folders = Folders(self._root, self._keep)
        folders.check()
        templates = self._inputs.check(self._root, [source.file for source in self._reader.sources.values()])
        names = template_names(x, id=0, seed=0, folder=self._root, base=self._base)
        for template in templates.values():
            template.check(names)
            if self._restarted:
                template.check({**names, "restart": True})
        for step in (*self._steps, *self._restarted):
            for template in (*step.argv, *step.env.values()):
                template.check(names)
            if place or "/" in step.argv[0].text:
                step.check(names, self._inputs, first=step is self._steps[0])
        launches, slots = self._place(workers) if place else ([], [])
        again = [
            dataclasses.replace(placed, step=step) for placed, step in zip(launches, self._restarted, strict=False)
        ]
        parts = self._inputs, templates, self._reader, folders, timeout, self._log_limit
        return BoundCommand(launches, slots, *parts, again, self.fingerprint() if self._restarted else None)

    def _allocation(self) -> Allocation:
        return Allocation.read(gpus=any(step.resources and step.resources.gpus for step in self._steps))

    def _shape(self, allocation: Allocation) -> Footprint:
        return envelope([Footprint.of(step.resources, allocation) for step in self._steps if step.resources])

    def _place(self, workers: int) -> tuple[list[PlacedStep], list[Slot]]:
        check_count("workers", workers)
        placed = any(step.resources for step in self._steps)
        allocation = self._allocation() if placed else Allocation(None, {"localhost": 1})
        slots = cut(self._shape(allocation), allocation, workers)
        launches = [PlacedStep.of(step, allocation) for step in self._steps]
        for launch in launches:
            launch.prefix(slots[0])  # refuses a launcher that cannot be steered
        return launches, slots


def _restarted(step: CommandStep, restart: Any) -> CommandStep:
    """The step as it goes on from a checkpoint."""
    if isinstance(restart, bool | None):
        return step
    if not isinstance(restart, str | os.PathLike | list | tuple):
        raise InputError(
            f"restart must be true, or the program and arguments that go on from a checkpoint, not {restart!r}"
        )
    return dataclasses.replace(step, argv=CommandStep.of("restart: ", restart, step.base, {}).argv)


def _brief(step: CommandStep) -> str:
    """Without folders, so that a study that has moved keeps its name."""
    return " ".join(os.path.basename(t.text) if os.path.isabs(t.text) else t.text for t in step.argv)


def _line(launch: PlacedStep, slot: Slot) -> str:
    settings = [
        f"{name}={value}" for name, value in launch.settings(slot).items() if "BLAS" not in name and "MKL" not in name
    ]
    return shlex.join([*settings, *launch.prefix(slot), *(template.text for template in launch.step.argv)])
