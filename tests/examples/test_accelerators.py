import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_laser_plasma_channel_is_shaped_within_its_constraints():
    example = runpy.run_path(str(EXAMPLES / "laser_plasma.py"), run_name="__main__")
    result, constraints = example["result"], example["shape_constraints"]
    assert result.fun < 0.04 and example["simulate"](example["plain"])["swing"].max() > 0.6
    assert all(max(constraints(result.history.point(row))) <= 0 for row in range(result.nfev))
    rng = np.random.default_rng(0)
    c1, c2 = constraints({name: rng.uniform(*limits, 10_000) for name, limits in example["BOUNDS"].items()})
    assert (c1 <= 0).all() and np.mean(c2 <= 0) == pytest.approx(0.8, abs=0.02)


def test_the_plasma_lenses_match_the_beam():
    pytest.importorskip("wake_t")
    result = runpy.run_path(str(EXAMPLES / "plasma_lenses.py"), run_name="__main__")["result"]
    assert result.success and result.nfev <= 25
    assert (result.outputs["beta"], result.outputs["alpha"]) == pytest.approx((0.02, 0), abs=2e-4)
