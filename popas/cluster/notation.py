"""How schedulers write lists of hosts and cores, durations and amounts of memory."""

import itertools
import math
import re
from collections.abc import Iterable

from popas.problem.errors import InputError

# Far beyond any machine; keeps a mistyped range from filling the memory.
MAX_ITEMS = 10**6
RANGES = r"\d{1,9}(?:-\d{1,9})?(?:,\d{1,9}(?:-\d{1,9})?)*"


def count(number: int, noun: str) -> str:
    return f"{number} {noun}" + "s" * (number != 1)


def expand_hosts(text: str) -> list[str]:
    """The hosts of a Slurm or Flux node list, such as `a[01-03,7],rack[1-2]n[1-4]`."""
    word = rf"(?:[^\[\],\s]|\[{RANGES}\])+"
    if not re.fullmatch(rf"{word}(?:,{word})*", text):
        raise InputError(f"cannot read the node list {text[:200]!r}")
    hosts: list[str] = []
    for entry in re.findall(word, text):
        parts = [_numerals(part) if i % 2 else [part] for i, part in enumerate(re.split(r"[\[\]]", entry))]
        hosts += map("".join, itertools.islice(itertools.product(*parts), MAX_ITEMS + 1))
        if len(hosts) > MAX_ITEMS:
            raise InputError(f"the node list {text[:200]!r} has more than {MAX_ITEMS:,} nodes")
    return hosts


def _numerals(ranges: str) -> list[str]:
    ends = [(part.split("-")[0], part.split("-")[-1]) for part in ranges.split(",")]
    numbers = (str(i).zfill(len(low)) for low, high in ends for i in range(int(low), int(high) + 1))
    return list(itertools.islice(numbers, MAX_ITEMS + 1))


def read_ranges(what: str, text: object) -> tuple[int, ...]:
    """The numbers of `1-3,8`, in the order given."""
    numbers = tuple(map(int, _numerals(text))) if isinstance(text, str) and re.fullmatch(RANGES, text) else ()
    if not 0 < len(set(numbers)) == len(numbers) <= MAX_ITEMS:
        raise InputError(f'{what} must list different numbers, such as "1-51,53-103", not {text!r}')
    return numbers


def write_ranges(numbers: Iterable[int]) -> str:
    runs = [[n for _, n in run] for _, run in itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def read_duration(what: str, text: object) -> int:
    """In seconds. A bare number or MM:SS is refused: the schedulers read them differently."""
    seconds = 0
    if match := re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,5}):([0-5]\d):([0-5]\d)", str(text)):
        seconds = sum(int(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True))
    elif match := re.fullmatch(r"(\d{1,7}(?:\.\d+)?) ?([dhms])", str(text)):
        seconds = round(float(match[1]) * {"d": 86400, "h": 3600, "m": 60, "s": 1}[match[2]])
    if seconds < 2:
        raise InputError(f"{what} must be a duration such as 01:30:00, 2-00:00:00, 90m or 2h, not {text!r}")
    return seconds


def write_duration(seconds: int) -> str:
    return f"{seconds // 3600:02d}:{seconds // 60 % 60:02d}:{seconds % 60:02d}"


def read_memory(text: object) -> int:
    """In megabytes, which is also the unit of a bare number."""
    if not (match := re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?(?:([MGT])I?B?)?", str(text).upper())):
        raise InputError(f"memory must be an amount such as 500M, 64G or 1.5T, not {text!r}")
    return math.ceil(float(match[1]) * 1024 ** "MGT".index(match[2] or "M"))


def write_memory(megabytes: int) -> str:
    return f"{megabytes}M" if megabytes % 1024 else f"{megabytes // 1024}G"
