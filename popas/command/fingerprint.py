"""What identifies a command's results: a hash of each thing that goes into them, and no path."""

import hashlib
import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from popas.cluster.launchers import find_program
from popas.command.folders import MAX_TEMPLATE, Inputs
from popas.command.outputs import Source
from popas.command.steps import INTERPRETER, SCRIPTS, CommandStep
from popas.command.templates import Template
from popas.problem.errors import InputError
from popas.problem.fingerprint import of_source
from popas.problem.textfile import KEEP_BYTES, read_text

# An input is read whole up to this many bytes, and beyond them at evenly spaced places. Of a folder, so many files count.
WHOLE, SAMPLES, SAMPLE, MAX_FILES = 256 * 10**6, 64, 2**14, 10_000
# A file that is read where it lies. One that follows a redirection is written.
IN_BASE = re.compile(r"""(>\s*["']?)?\{\{\s*base\s*\}\}/([^\s"'{};,]+)""")
# The label of such a file begins so. The program may be writing it all the same, as it would a log.
MENTIONED = "the file "
IMPORT = re.compile(r"^\s*(?:from\s+([\w.]+)\s+import|import\s+([\w., ]+))", re.MULTILINE)
DEFAULTS = Source()


def of_command(
    steps: Sequence[CommandStep], inputs: Inputs, sources: Mapping[str | None, Source], root: Path
) -> dict[str, str]:
    """By the words for each part. `root` is the evaluations' folder."""
    base, parts = steps[0].base, {}
    templates = [template for step in steps for template in (*step.argv, *step.env.values())]
    for name, path in inputs.templates.items():
        templates.append(template := Template(read_text(path, limit=MAX_TEMPLATE, errors=KEEP_BYTES), name))
        parts[f"the template {name}"] = _hash(template.without_comments)
    files = {f"the input {name}": path for name, path in (inputs.copies | inputs.links).items()}
    for written, name in (found for template in templates for found in IN_BASE.findall(template.text)):
        if not written and os.path.isfile(base / name):
            files[MENTIONED + name] = base / name
    lines = []
    for step in steps:
        words = [template.text for template in step.argv]
        for place, kind, path in _code(step, inputs):
            words[place] = re.sub(r"(?<=^python)[\d.]+$", "", path.name)
            if not INTERPRETER.fullmatch(path.name):
                files |= {f"the {kind} {each.name}": each for each in _with_neighbours(path)}
        settings = sorted((name, template.text) for name, template in step.env.items())
        lines.append(repr((words, settings, step.stdin)).replace(f"{base}/", "{{ base }}/"))
    parts["the command line"] = _hash("\n".join(lines))
    for output, source in sources.items():
        given = {
            key: getattr(value, "pattern", value) for key, value in vars(source).items() if value != vars(DEFAULTS)[key]
        }
        parts[f"the reading of {output or 'the outputs'}"] = _hash(repr(sorted(given.items())))
    # A folder that holds the evaluations also holds the bank and the job's logs, which change all the time.
    return parts | {label: _of_path(path) for label, path in files.items() if not root.is_relative_to(path)}


def _code(step: CommandStep, inputs: Inputs) -> Iterator[tuple[int, str, Path]]:
    """The program and the scripts that a step names, with their places in its argv."""
    for place, template in enumerate(step.argv):
        word = os.path.expanduser(template.text)
        if not template.plain or "\n" in word or len(word) > 255 or inputs.source(word):
            continue
        search = step.env["PATH"].text if "PATH" in step.env else None
        found = find_program(word, search) if not place and "/" not in word else step.base / word
        runs = (
            not place
            or word.lower().endswith(SCRIPTS)
            or (word.startswith("./") and os.access(step.base / word, os.X_OK))
        )
        if found and runs and os.path.isfile(found):
            yield place, "script" if place else "program", Path(found)


def _with_neighbours(script: Path) -> list[Path]:
    """A file; and for a Python script, the modules beside it that it imports."""
    found = [script]
    for path in found:
        with suppress(InputError):
            text = read_text(path, limit=MAX_TEMPLATE, errors=KEEP_BYTES) if path.suffix == ".py" else ""
            for module in (name for match in IMPORT.findall(text) for name in re.findall(r"[\w.]+", " ".join(match))):
                file = script.parent / f"{module.strip('.').replace('.', '/')}.py"
                found += [file] * (file not in found and os.path.isfile(file))
    return found


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


def _of_path(path: Path) -> str:
    digest, allowance = hashlib.sha256(), WHOLE
    for file in itertools.islice(_walk(path), MAX_FILES):
        digest.update(os.fsencode(file.relative_to(path)))
        with suppress(OSError, InputError), open(file, "rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            if file.suffix == ".py":
                digest.update(of_source(read_text(file, limit=MAX_TEMPLATE, errors=KEEP_BYTES)).encode())
            elif size <= allowance:
                digest.update(hashlib.file_digest(stream, "sha256").digest())
            else:
                count = SAMPLES if file == path else 2
                places = (max(size - SAMPLE, 0) * i // (count - 1) for i in range(count))
                digest.update(b"%d" % size + b"".join(os.pread(stream.fileno(), SAMPLE, place) for place in places))
            allowance -= size if size <= allowance else 0
    return digest.hexdigest()


def _walk(path: Path) -> Iterator[Path]:
    if path.is_file():
        yield path
    for folder, below, names in os.walk(path):
        below[:] = sorted(name for name in below if name not in ("__pycache__", ".git"))
        yield from (file for name in sorted(names) if (file := Path(folder, name)).is_file())
