"""NOMAD as a peer. It runs in a child process, since its callback cannot end a run."""

import multiprocessing

import numpy as np


def _serve(pipe, x0, lower, upper, parameters):
    import PyNomad

    def blackbox(point):
        pipe.send([point.get_coord(i) for i in range(point.size())])
        f = pipe.recv()
        point.setBBO(repr(f).encode())
        return int(np.isfinite(f))

    PyNomad.optimize(blackbox, x0, lower, upper, parameters)
    pipe.send(None)


def run_nomad(function, x0, referee, lower=(), upper=(), parameters=()):
    """Minimise `function` of a list of floats, on NOMAD's defaults."""
    import PyNomad  # noqa: F401  (loaded once, before the fork)

    settings = ["BB_OUTPUT_TYPE OBJ", "DISPLAY_DEGREE 0", f"MAX_BB_EVAL {referee.case.budget}", f"SEED {referee.seed}"]
    arguments = [[float(value) for value in vector] for vector in (x0, lower, upper)]
    context = multiprocessing.get_context("fork")
    here, there = context.Pipe()
    child = context.Process(target=_serve, args=(there, *arguments, [*settings, *parameters]), daemon=True)
    child.start()
    there.close()
    try:
        while (x := here.recv()) is not None:
            here.send(float(function(x)))
    except EOFError:
        raise RuntimeError("NOMAD crashed") from None
    finally:
        child.kill()
        child.join()
