import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, minimize, rosen, rosen_der

import popas
from popas.interop import scipy_method


def bowl(x, center=0.3):
    return float(np.sum((x - center) ** 2))


def test_the_answer_is_scipys_kind_of_result():
    result = minimize(rosen, [-1.2, 1], method=scipy_method)
    assert isinstance(result, OptimizeResult) and result.success
    assert result.x == pytest.approx([1, 1], abs=1e-5)
    assert result.nit == result.nfev < 300


@pytest.mark.parametrize("bounds", [[(None, 1), (0, None)], Bounds([-np.inf, 0], [1, np.inf])])
def test_args_and_bounds_are_honoured_and_a_start_outside_is_moved(bounds):
    result = minimize(bowl, [3, 3], args=(2.0,), bounds=bounds, method=scipy_method)
    assert result.x == pytest.approx([1, 2], abs=1e-6)
    assert (result.history.x[:, 0] <= 1).all()


@pytest.mark.parametrize(("fun", "jac"), [(rosen, rosen_der), (lambda x: (rosen(x), rosen_der(x)), True)])
def test_a_gradient_saves_evaluations(fun, jac):
    x0, options = [-1.2, 1, 0.5, 0.5], {"target": 1e-8}
    result = minimize(fun, x0, jac=jac, method=scipy_method, options=options)
    assert result.success and result.nfev < minimize(rosen, x0, method=scipy_method, options=options).nfev
    assert result.jac == pytest.approx(rosen_der(result.x))


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": lambda x, least: x.sum() - least, "args": (2,)},
        [{"type": "eq", "fun": lambda x: x.sum() - 2}],
        LinearConstraint([[1, 1]], 2),
    ],
)
def test_constraints_of_every_form_hold_at_every_point(constraints):
    result = minimize(bowl, [3, 0], constraints=constraints, method=scipy_method)
    assert result.x == pytest.approx([1, 1], abs=1e-5)
    assert (result.history.x.sum(axis=1) >= 2 - 1e-9).all()


def test_tol_and_options_take_effect(tmp_path):
    def run(**keywords):
        return minimize(rosen, [-1.2, 1], method=scipy_method, **keywords)

    rough, fine = (minimize(lambda x: np.sum(x**4), [-1.2, 1], method=scipy_method, tol=tol) for tol in (1e-1, 1e-9))
    assert rough.nfev < fine.nfev and fine.fun < 1e-4 * rough.fun
    assert run(options={"maxfev": 1e1, "maxiter": 20, "disp": False}).nfev == 10
    run(options={"method": "nelder-mead", "max_evals": 7, "bank": tmp_path / "run.h5"})
    launch = popas.open_bank(tmp_path / "run.h5").launches[0]
    assert (launch["method"], launch["simulation"]) == ("nelder-mead", "rosen")


def test_callbacks_of_both_forms_see_each_new_best_point():
    points = []
    result = minimize(rosen, [-1.2, 1], method=scipy_method, callback=points.append, options={"maxfev": 40})
    assert (np.diff([rosen(x) for x in points]) < 0).all() and np.array_equal(points[-1], result.x)

    def enough(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    stopped = minimize(rosen, [-1.2, 1], method=scipy_method, callback=enough)
    assert stopped.stop == "callback" and 1e-3 < stopped.fun < 1


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"hess": np.eye}, "hess"),
        ({"options": {"maxfevs": 3}}, "did you mean 'maxfev'"),
        ({"constraints": {"type": "less", "fun": sum}}, "type"),
        ({"constraints": {"type": "eq"}}, "'fun'"),
        ({"tol": 1e-3, "bounds": [(0, 2)] * 2, "options": {"method": "sample"}}, "tol"),
        ({"jac": rosen_der, "options": {"method": "nelder-mead"}}, "partials"),
        ({"bounds": [(0, 2)] * 3}, "3 bounds"),
    ],
)
def test_what_cannot_be_honoured_is_refused_before_any_evaluation(keywords, message):
    with pytest.raises(popas.InputError, match=message):
        minimize(lambda x: pytest.fail("evaluated"), [1, 1], method=scipy_method, **keywords)
