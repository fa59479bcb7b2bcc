"""Two claims of the papers about MLSL, on GKLS functions: `python -m benchmarks.mlsl_rules`."""

import numpy as np

import popas
from benchmarks.yardstick.suites.multistart import gkls_cases

SAMPLES_PER_VARIABLE = 100


def finish(optimizer, case, goes_on=lambda history: True):
    while goes_on(optimizer.history) and not optimizer.done:
        (trial,) = optimizer.ask(1)
        optimizer.tell(trial, case.evaluate(trial.x, None)[0])
    return optimizer.history


def multistart(case, mipe):
    """Both rules see the same samples."""
    optimizer = popas.Optimizer(bounds=case.bounds, seed=0, method=popas.MLSL(mipe=mipe, sigma=2))
    return finish(optimizer, case, lambda history: np.count_nonzero(history.run < 0) <= SAMPLES_PER_VARIABLE * case.n)


def local_costs(case, history):
    """New evaluations for a run from each of the five best samples: with an empty bank, and with all the samples."""
    samples = np.flatnonzero(history.run < 0)
    for start in samples[np.argsort(history.f[samples])[:5]]:
        costs = []
        for known in ([start], samples):
            optimizer = popas.Optimizer(
                history.x[start], bounds=case.bounds, seed=0, method=popas.TrustRegion(radius=0.1)
            )
            for row in known:
                optimizer.add(history.x[row], history.f[row])
            costs.append(len(finish(optimizer, case)) - len(known))
        yield costs


def main():
    runs, evaluations, costs = [], [], []
    for case in gkls_cases(sizes=(2, 3, 4)):
        histories = [multistart(case, mipe) for mipe in (False, True)]
        runs.append([len(set(history.run) - {-1}) for history in histories])
        evaluations.append([np.count_nonzero(history.run >= 0) for history in histories])
        costs += local_costs(case, histories[0])
    print("local runs: {} by MLSL's rule, {} by MIPE".format(*np.sum(runs, axis=0)))
    print("their evaluations: {} and {}".format(*np.sum(evaluations, axis=0)))
    print(f"MIPE started more on {sum(mipe > plain for plain, mipe in runs)} of {len(runs)} problems")
    print("evaluations a run: {:.1f} from an empty bank, {:.1f} with the samples".format(*np.mean(costs, axis=0)))


if __name__ == "__main__":
    main()
