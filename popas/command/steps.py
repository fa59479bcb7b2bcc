"""One program of an evaluation: its arguments, where it is found, and how it is started on a slot."""

import os
import re
import shlex
import shutil
import socket
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from popas.cluster.allocation import GPU_VARIABLES, Allocation
from popas.cluster.launchers import JOB_LAYOUT, Launcher, LaunchLine, find_launcher, find_program
from popas.cluster.processes import CPUS, child_environment
from popas.cluster.resources import Footprint, Resources, Slot, read_resources
from popas.command.folders import PARAMETERS, Inputs
from popas.command.templates import Template
from popas.problem import values
from popas.problem.errors import Failure, InputError

# An argument like these is code to run, as in "python model.py", and is looked for in `base`. Any other file there
# may be an old result, which the program must neither overwrite nor read.
SCRIPTS = (".py", ".sh", ".bash", ".jl", ".r", ".m", ".pl", ".rb", ".js", ".lua", ".tcl", ".jar")
INTERPRETER = re.compile(r"python[\d.]*|(ba|z)?sh|julia|Rscript|octave|perl|ruby|node|lua|tclsh")
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# Open MPI passes only its own variables to other nodes.
SEARCH_PATHS = ("PATH", "LD_LIBRARY_PATH", "PYTHONPATH")
# In a driver script's folder: where its launcher stands as one word, if it has words that a shell would split.
LAUNCHER_SCRIPT = Path(".popas", "popas-launcher")


@dataclass(frozen=True)
class CommandStep:
    argv: tuple[Template, ...]
    env: dict[str, Template]
    stdin: str | None
    resources: Resources | None
    base: Path

    @classmethod
    def of(cls, where: str, given: Any, base: Path, shared: Mapping[str, Template]) -> "CommandStep":
        """From an argv, or a table that has one. `where` prefixes the keys in messages."""
        table = given if isinstance(given, Mapping) else {"argv": given}
        values.check_keys(where.rstrip("."), table, ("argv", "resources", "env", "stdin"))
        argv = values.words(f"{where}argv", table.get("argv"))
        if not argv or not argv[0]:
            raise InputError(f"{where}argv must begin with a program")
        env, stdin = {} if table.get("env") is None else table["env"], table.get("stdin")
        if not isinstance(env, Mapping) or not all(isinstance(k, str) and k and not {"=", "\0"} & set(k) for k in env):
            raise InputError(f"{where}env must map names to values, not {env!r}")
        return cls(
            tuple(Template(word, f"the argument {word!r}") for word in argv),
            {**shared} | {k: Template(values.word(f"env.{k}", v), f"env.{k}") for k, v in env.items()},
            None if stdin is None else values.inner_path(f"{where}stdin", stdin),
            read_resources(table.get("resources")),
            base,
        )

    @property
    def program(self) -> str:
        return os.path.basename(self.argv[0].text)

    def check(self, names: Mapping[str, Any], inputs: Inputs, *, first: bool) -> None:
        """What can be known before the run. A later step may use files that an earlier one makes."""
        for template in (*self.argv, *self.env.values()):
            template.check(names)
        if first and self.stdin and self.stdin != PARAMETERS and not inputs.source(self.stdin):
            raise InputError(f"stdin: {self.stdin} is not among the templates, copied or linked files")
        script = self.argv[1].text if first and len(self.argv) > 1 and INTERPRETER.fullmatch(self.program) else ""
        named = script.lower().endswith(SCRIPTS) and self.argv[1].plain and not script.startswith("-")
        if named and not inputs.source(script) and not os.path.exists(self.base / script):
            raise InputError(f"the script {os.path.abspath(self.base / script)} does not exist")
        search = self.env.get("PATH")
        if not self.argv[0].plain or (search and not search.plain):
            return
        program = os.path.expanduser(self.argv[0].text)
        if source := inputs.source(program):
            if source not in inputs.templates.values():
                _check_executable(source)
        elif "/" not in program:
            if not find_program(program, search.text if search else None):
                hint = f"; write ./{program} for the one in {self.base}" if (self.base / program).is_file() else ""
                hint += "; give each argument as its own item of argv" if " " in program else ""
                raise InputError(f"the program {program!r} was not found on PATH{hint}")
        elif first or os.path.isabs(program):
            _check_executable(Path(os.path.abspath(self.base / program)))

    def arguments(self, names: Mapping[str, Any], folder: Path, search: str | None) -> list[str]:
        """The filled-in argv. It runs in `folder`, so programs and scripts that lie in `base` get their full paths."""
        program, *rest = (template.render(names) for template in self.argv)
        program = os.path.expanduser(program)
        if "/" not in program and not (folder / program).is_file():
            program = find_program(program, search) or program
        else:
            program = os.path.abspath((folder if os.path.lexists(folder / program) else self.base) / program)
        located = (self.locate(word, folder) if t.plain else word for t, word in zip(self.argv[1:], rest, strict=True))
        return [program, *located]

    def locate(self, word: str, folder: Path) -> str:
        path = os.path.join(self.base, word)
        code = word.lower().endswith(SCRIPTS) or (word.startswith("./") and os.access(path, os.X_OK))
        return os.path.abspath(path) if code and os.path.isfile(path) and not os.path.lexists(folder / word) else word


def _check_executable(path: Path) -> None:
    if not path.exists():
        raise InputError(f"the program {path} does not exist")
    if not path.is_file() or not os.access(path, os.X_OK):
        raise InputError(f"the program {path} is not executable" + "; try chmod +x" * path.is_file())
    if os.access(path, os.R_OK):
        with open(path, "rb") as file:
            line = file.readline(256)
        if line.startswith(b"#!") and line.endswith(b"\r\n"):
            raise InputError(f"the script {path} has Windows line ends; convert it, or list it under templates")
        if line.startswith(b"#!") and not shutil.which(interpreter := os.fsdecode((line[2:].split() or [b""])[0])):
            raise InputError(f"the script {path} asks for the interpreter {interpreter!r}, which does not exist")


@dataclass(frozen=True)
class PlacedStep:
    """A step fitted to an allocation."""

    step: CommandStep
    allocation: Allocation
    resources: Resources
    footprint: Footprint
    #: None: the worker starts the program itself, on its own node.
    launcher: Launcher | None

    @classmethod
    def of(cls, step: CommandStep, allocation: Allocation) -> "PlacedStep":
        resources, launcher = step.resources or Resources(), None
        footprint = Footprint.of(resources, allocation)
        # In salloc's shell the worker is on a login node.
        away = len(allocation.cores) > 1 or (allocation.scheduler == "Slurm" and "SLURMD_NODENAME" not in os.environ)
        if step.resources and (resources.ranks or resources.launcher or away):
            name = resources.launcher and os.fspath(resources.launcher)
            name = str(values.path("launcher", name, step.base)) if name and "/" in name else name
            launcher = find_launcher(name or None, allocation.scheduler)
            if launcher.kind == "flux" and (launcher.nested or resources.oversubscribe):
                raise InputError(
                    "Flux gives no core out twice, so programs that it launches cannot share cores with MPI workers "
                    "or each other; start the search once, and leave oversubscribe out"
                )
        return cls(step, allocation, resources, footprint, launcher)

    def settings(self, slot: Slot) -> dict[str, str]:
        """The variables that hold the program to its share, and tell a driver script of it."""
        settings = self._limits(slot)
        if not self.resources.launch:
            settings["POPAS_HOSTS"] = ",".join(slot.hosts[: self.footprint.nodes])
            settings["POPAS_RANKS"] = str(self.footprint.ranks * self.footprint.nodes)
            settings["POPAS_LAUNCHER"] = shlex.join(self._launch_words(slot) or ["env"])
        return settings

    def prefix(self, slot: Slot) -> list[str]:
        """What stands before the program's own argv."""
        if self.resources.launch:
            return self._launch_words(slot)
        return line.driver_words() if (line := self._line(slot)) else []

    def start(self, names: Mapping[str, Any], folder: Path, slot: Slot) -> tuple[list[str], dict[str, str]]:
        """The argv and environment of one run."""
        settings, prefix = self.settings(slot), self.prefix(slot)
        dropped = JOB_LAYOUT if self.launcher and self.launcher.kind == "srun" else ()
        gpus = (*GPU_VARIABLES, "GPU_DEVICE_ORDINAL") if self.allocation.gpu_variable in settings else ()
        env = {name: value for name, value in child_environment().items() if not name.startswith((*dropped, *gpus))}
        if self.launcher and self.launcher.kind != "srun" and self.allocation.scheduler == "Slurm":
            env["SLURM_OVERLAP"] = "1"  # mpiexec reaches other nodes by a step that takes all their CPUs
        if dropped and not self.resources.launch:
            env["SLURM_NTASKS"] = settings["POPAS_RANKS"]
        if not prefix and self._pinned_here(slot):
            env[CPUS] = ",".join(str(cpu) for core in slot.cores for cpu in core)
        env |= {"PWD": str(folder)} | settings | {name: text.render(names) for name, text in self.step.env.items()}
        argv = self.step.arguments(names, folder, env.get("PATH"))
        if any("\0" in word for word in (*argv, *env.values())):
            raise Failure("an argument or variable holds a zero byte")
        if self.launcher and prefix and ":" in argv:
            raise Failure(f"{self.launcher.path} would take the argument ':' as the start of another program")
        if "'" in settings.get("POPAS_LAUNCHER", ""):
            env |= _as_one_word(settings["POPAS_LAUNCHER"], folder, env.get("PATH", os.defpath))
        return [*prefix, *argv], env

    def _line(self, slot: Slot) -> LaunchLine | None:
        if not self.launcher:
            return None
        return LaunchLine(self.launcher, self.resources, self.footprint, slot, self.allocation)

    def _limits(self, slot: Slot) -> dict[str, str]:
        threads = self.resources.threads or (1 if self.resources.ranks else None)
        limits = dict.fromkeys(THREAD_VARIABLES, str(threads)) if threads else {}
        if slot.gpus and not ((line := self._line(slot)) and line.scheduler_divides):
            limits[self.allocation.gpu_variable] = ",".join(slot.gpus[: self.footprint.gpus])
        return limits

    def _launch_words(self, slot: Slot) -> list[str]:
        if not (line := self._line(slot)):
            return []
        paths = [name for name in SEARCH_PATHS if name in os.environ and len(self.allocation.cores) > 1]
        exported = dict.fromkeys([*paths, *self._limits(slot), *self.step.env])
        return line.words(exported, gpus=self.allocation.gpu_variable not in self.step.env)

    def _pinned_here(self, slot: Slot) -> bool:
        """Whether a program that the worker starts itself is on its slot's node, and has cores of its own there."""
        here = os.environ.get("SLURMD_NODENAME") or socket.gethostname()
        on_slot = len(self.allocation.cores) == 1 or slot.hosts[0].partition(".")[0] == here.partition(".")[0]
        return bool(slot.cores and on_slot and self.step.resources and not self.resources.oversubscribe)


def _as_one_word(launcher: str, folder: Path, search: str) -> dict[str, str]:
    """`$POPAS_LAUNCHER program` splits the variable at spaces, and heeds no quotes in it."""
    script = folder / LAUNCHER_SCRIPT
    script.parent.mkdir(exist_ok=True)
    script.write_bytes(os.fsencode(f'#!/bin/bash -p\nexec {launcher} "$@"\n'))
    script.chmod(0o755)
    return {"POPAS_LAUNCHER": script.name, "PATH": f"{search}{os.pathsep}{script.parent}"}
