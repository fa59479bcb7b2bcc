"""The one loop: ask, dispatch, collect, tell, stop."""

from popas.optimizer import Optimizer
from popas.result import Result, Stop
from popas.workers.base import Task, Workers


def manage(optimizer: Optimizer, workers: Workers) -> Result:
    busy = 0
    with optimizer:
        while busy or not optimizer.done:
            for trial in optimizer.ask(workers.size - busy):
                workers.submit(Task(trial.id, trial.x, trial.seed, optimizer._ledger.launch, optimizer._strikes(trial)))
                busy += 1
            for done in workers.collect(1.0) if busy else ():
                busy -= 1
                optimizer.tell(
                    done.id,
                    done.outputs,
                    worker=done.worker,
                    start=done.start,
                    end=done.end,
                    folder=done.folder,
                )
        result = optimizer.result()
    if result.status == Stop.FAILURES:
        optimizer._raise_failures()
    return result
