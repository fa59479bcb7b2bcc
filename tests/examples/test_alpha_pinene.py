import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import least_squares

EXAMPLE = Path(__file__).parents[2] / "examples" / "alpha_pinene" / "run.py"


def test_reaches_the_published_fit_with_standard_errors(capsys):
    example = runpy.run_path(str(EXAMPLE), run_name="__main__")
    result = example["result"]
    assert result.fun == pytest.approx(19.87217, abs=1e-5)
    assert result.x * 1e5 == pytest.approx([5.9258, 2.9634, 2.0473, 27.447, 3.9980], rel=1e-4)
    assert result.success
    assert result.nfev <= 60
    fit = least_squares(lambda x: (example["simulate"](x * 1e-5) - example["MEASURED"]).ravel(), result.x * 1e5)
    errors = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)) * 2 * fit.cost / 35) * 1e-5
    assert result.stderr == pytest.approx(errors, rel=0.01)
    assert len(re.findall("±", capsys.readouterr().out)) == 5
