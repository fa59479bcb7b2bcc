"""Find the six local minima of the six-hump camel function.

    python camel.py                 # in this process
    mpiexec -n 4 python camel.py    # a manager and three workers

Every evaluation goes to camel.h5. Kill the job and run it again: it carries on. Delete the file to start afresh.
"""

import sys
import time

import popas


def camel(x):
    time.sleep(0.005)  # stands for the real work
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


result = popas.minimize(camel, bounds=[(-3, 3), (-2, 2)], max_evals=1500, bank="camel.h5", seed=0, progress=True)

if popas.is_manager():
    print(f"{len(result.minima)} minima in {result.nfev} evaluations:")
    for minimum in result.minima:
        print(f"  f = {minimum.fun:9.6f} at ({minimum.x[0]:9.6f}, {minimum.x[1]:9.6f})")

if not result.finished:
    sys.exit(result.exit_code)
