"""Small banks with known rows, and a way to compare two histories."""

import numpy as np

import popas

BOUNDS = {"length": (1, 5), "turns": popas.Integer(1, 9), "metal": popas.Categorical(["Cu", "-Al", 3, None])}


def coil(x):
    if x["turns"] == 4:
        raise RuntimeError('=HYPERLINK("x") <script>alert(1)</script>\n  second line; =1+1')
    return {"loss": (x["length"] - 2) ** 2 + x["turns"] / 3, "field": np.arange(4).reshape(2, 2) / x["length"]}


def fill(path, simulate=coil, count=24, *, bounds=BOUNDS, objective="loss", seed=1, **more):
    """A bank of `count` sampled rows."""
    options = {"bounds": bounds, "objective": objective, "method": "sample", "seed": seed, "max_evals": count}
    with popas.Optimizer(bank=path, **options, **more) as optimizer:
        while not optimizer.done:
            (trial,) = optimizer.ask(1)
            try:
                outputs = simulate(trial.x)
            except Exception as error:
                outputs = error
            optimizer.tell(trial, outputs)
    return popas.open_bank(path)


def assert_same_rows(one, other):
    assert one.names == other.names
    assert one._layout == other._layout
    for name in (
        "x",
        "f",
        "status",
        "violation",
        "excluded",
        "origin",
        "run",
        "launch",
        "worker",
        "start",
        "end",
        "seed",
    ):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name), err_msg=name)
    assert (one.reason, one.folder) == (other.reason, other.folder)
    for name, values in one.outputs.items():
        np.testing.assert_array_equal(values, other.outputs[name], err_msg=name)
