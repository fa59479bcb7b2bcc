"""What a bank holds, and the part of it that is stored as JSON."""

import uuid
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from popas.bank.bulk import BulkFile
from popas.bank.history import History
from popas.bank.row import Attempt
from popas.problem.outputs import Layout
from popas.problem.variables import Variables

# Version 2 adds the file of large outputs. A bank that has none is still written as version 1, and so are journals.
FORMAT_VERSION, PLAIN_VERSION = 2, 1


@dataclass
class Contents:
    history: History
    identity: str = field(default_factory=lambda: uuid.uuid4().hex)
    #: Counts snapshots. A journal extends the one snapshot whose generation it names.
    generation: int = 0
    #: The search's plain data, with a digest of the settings it holds for.
    search: dict[str, Any] = field(default_factory=dict)
    #: For each coded point (as bytes) that has no row: how many launches died while it was running.
    strikes: dict[bytes, int] = field(default_factory=dict)
    #: By id: the trials that are out, and those that earlier launches left.
    unfinished: dict[int, Attempt] = field(default_factory=dict)
    #: No id below this may be given again.
    next_id: int = 0
    bulk: BulkFile | None = None

    def attempt(self, attempt: Attempt) -> None:
        self.unfinished[attempt.id] = attempt
        self.next_id = max(self.next_id, attempt.id + 1)

    def about(self) -> dict[str, Any]:
        history = self.history
        return {
            "variables": history._variables.to_json(),
            "outputs": history._layout.to_json() if history._layout else None,
            "maximize": history.maximize,
            "launches": history.launches,
            "minima": history.minima,
            "answer": history._answer,
            "outside": history._outside,
            "search": self.search,
            "unfinished": list(self.unfinished.values()),
            "next_id": self.next_id,
        }

    def update(self, about: dict[str, Any]) -> None:
        """Take in some or all of the keys of `about`."""
        history = self.history
        if "variables" in about:
            history._variables = Variables.from_json(about["variables"])
        if about.get("outputs") and history._layout is None:
            history._set_layout(Layout.from_json(about["outputs"]))
        history.launches = about.get("launches", history.launches)
        history.minima = about.get("minima", history.minima)
        history._answer = about.get("answer", history._answer)
        history._outside = about.get("outside", history._outside)
        self.search = about.get("search", self.search)
        if "unfinished" in about:
            self.unfinished = {each[0]: Attempt(*each) for each in about["unfinished"]}
        history._excluded += about.get("exclude", [])
        self.next_id = about.get("next_id", self.next_id)


def beside(path: Path, suffix: str) -> Path:
    return path.with_name(f"{path.name}.{suffix}")
