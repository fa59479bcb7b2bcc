"""`popas.Command`: a simulation that is an external program."""

import os
import shlex
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from popas.cluster.allocation import Allocation
from popas.cluster.resources import Resources, Shape, Slot, capacity, cut, envelope
from popas.command.bound import BoundCommand, template_names
from popas.command.folders import Folders, Inputs, read_keep
from popas.command.outputs import Reader
from popas.command.steps import Launch, Step
from popas.problem import values
from popas.problem.errors import Failure, InputError, SimulationError, check_count, check_positive
from popas.problem.variables import Variables

PathLike = str | os.PathLike[str]
Files = PathLike | Sequence[PathLike] | Mapping[str, PathLike]
Argv = PathLike | Sequence[PathLike | float]

# A dry run lists this many workers, and the last.
SHOWN = 32


class Command:
    """Runs a program for each evaluation, in a fresh folder and without a shell.

    `{{ name }}` in `argv`, `env` or one of the `templates` is that variable's value, at full precision. Files to `copy`
    or `link` are put beside the templates, and `stdin` names one to feed to the program. `resources` gives it ranks,
    threads and GPUs. `then` lists programs that follow it in the same folder. The `outputs` are the numbers on the last
    line printed, unless a file, a pattern, a function of the folder or a mapping of names to sources is given.
    The folders are made in `folder`; `keep` is "all", "failed", "best", "none" or a list of these. `name` identifies
    the simulation in the bank. Relative paths start from `base`, by default the present working directory.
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
    ) -> None:
        self._base = values.path("base", "." if base is None else base, Path.cwd())
        first = Step.of("", {"argv": argv, "env": env, "stdin": stdin, "resources": resources}, self._base, {})
        if not isinstance(then, list | tuple):
            raise InputError(f"then must be a list of programs, each an argv or a table that has one, not {then!r}")
        self._steps = [first, *(Step.of(f"then[{i}].", step, self._base, first.env) for i, step in enumerate(then))]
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
        """Evaluate one point, a sequence or a mapping, by hand. Raises SimulationError, and then keeps the folder."""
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

    def prepare(self, variables: Variables, *, workers: int, timeout: float | None = None) -> BoundCommand:
        """For `minimize`: check all that can be checked before an evaluation, and give what the workers run."""
        limits = np.array([kind.limits for kind in variables.kinds])
        return self._bind(variables.present(np.clip(1.0, limits[:, 0], limits[:, 1])), workers, timeout)

    def _bind(self, x: Any, workers: int, timeout: float | None) -> BoundCommand:
        if timeout is not None:
            check_positive("timeout", timeout)
        folders = Folders(self._root, self._keep)
        folders.check()
        templates = self._inputs.check(self._root, [source.file for source in self._reader.sources.values()])
        names = template_names(x, id=0, seed=0, folder=self._root, base=self._base)
        for template in templates.values():
            template.check(names)
        for step in self._steps:
            step.check(names, self._inputs, first=step is self._steps[0])
        return BoundCommand(*self._place(workers), self._inputs, templates, self._reader, folders, timeout)

    def _allocation(self) -> Allocation:
        return Allocation.read(gpus=any(step.resources and step.resources.gpus for step in self._steps))

    def _shape(self, allocation: Allocation) -> Shape:
        return envelope([Shape.of(step.resources, allocation) for step in self._steps if step.resources])

    def _place(self, workers: int) -> tuple[list[Launch], list[Slot]]:
        check_count("workers", workers)
        placed = any(step.resources for step in self._steps)
        allocation = self._allocation() if placed else Allocation(None, {"localhost": 1})
        slots = cut(self._shape(allocation), allocation, workers)
        launches = [Launch.of(step, allocation) for step in self._steps]
        for launch in launches:
            launch.prefix(slots[0])  # refuses a launcher that cannot be steered
        return launches, slots


def _brief(step: Step) -> str:
    """Without folders, so that a study that has moved keeps its name."""
    return " ".join(os.path.basename(t.text) if os.path.isabs(t.text) else t.text for t in step.argv)


def _line(launch: Launch, slot: Slot) -> str:
    settings = [
        f"{name}={value}" for name, value in launch.settings(slot).items() if "BLAS" not in name and "MKL" not in name
    ]
    return shlex.join([*settings, *launch.prefix(slot), *(template.text for template in launch.step.argv)])
