"""One job, in full, as it is asked of a scheduler."""

from dataclasses import dataclass

from popas.cluster.sites import SitePreset


@dataclass(frozen=True, kw_only=True)
class JobRequest:
    """`JobOptions` with the site's preset and the defaults filled in."""

    scheduler: str
    site: SitePreset
    name: str
    nodes: int
    tasks_per_node: int
    #: Cores for each task.
    threads: int
    gpus_per_node: int
    #: Whether the program starts on every task, rather than once.
    mpi: bool
    seconds: int
    #: Seconds of warning before the limit. None: a single job, which is neither warned nor run again.
    warn: int | None
    queue: str | None
    account: str | None
    constraint: str | None
    qos: str | None
    #: Megabytes on each node.
    memory: int | None
    directive: tuple[str, ...]
    setup: tuple[str, ...]

    @property
    def cores_per_node(self) -> int:
        return self.tasks_per_node * self.threads

    @property
    def tasks(self) -> int:
        return self.nodes * self.tasks_per_node
