"""`minimize`: an Optimizer and a pool of workers, wired together."""

from collections.abc import Callable
from typing import Any

from popas.manager import manage
from popas.optimizer import Optimizer
from popas.result import Result
from popas.workers.serial import SerialWorker


def minimize(simulate: Callable[[Any], Any], x0: Any = None, **search: Any) -> Result:
    """Minimize a simulation."""
    return manage(Optimizer(x0, **search), SerialWorker(simulate))
