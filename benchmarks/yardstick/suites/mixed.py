"""Integer and categorical variables: COCO's bbob-mixint at n = 5, and problems whose categories have no order."""

import contextlib
import tempfile

import numpy as np

from benchmarks.yardstick.nomad import run_nomad
from benchmarks.yardstick.referee import Case, ours
from benchmarks.yardstick.suite import Suite
from popas import Categorical, Integer, Real

BUDGET = 50
TOLERANCES = (1e-1, 1e-3, 1e-5)


def _case(name, function, bounds, x0, best):
    """`function` takes the variables' values as a list; a category's value is its choice."""

    def evaluate(x, rng):
        f = float(function([x[key] for key in bounds]))
        return f, f

    start = dict(zip(bounds, x0, strict=True))
    return Case(name, len(bounds), BUDGET * (len(bounds) + 1), evaluate, start, bounds, function(x0), best)


def mixint_cases(instance=1, n=5):
    import cocoex

    suite = cocoex.Suite("bbob-mixint", f"instances: {instance}", f"dimensions: {n}")
    cases = []
    for index in range(len(suite)):
        problem = suite.get_problem(index)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            problem._best_parameter("print")  # COCO's only way to tell the minimum is through this file
            best = float(problem(np.loadtxt("._bbob_problem_best_parameter.txt")))
        whole, sides = problem.number_of_integer_variables, zip(problem.lower_bounds, problem.upper_bounds, strict=True)
        bounds = {f"x{i}": Integer(int(a), int(b)) if i < whole else Real(a, b) for i, (a, b) in enumerate(sides)}
        x0 = [int(value) if i < whole else value for i, value in enumerate(problem.initial_solution)]
        cases.append(_case(f"mixint_f{index + 1:02}", problem, bounds, x0, best))
        cases[-1].extra["owner"] = suite  # a problem must not outlive its suite
    return cases


def _valleys(seed, counts, whole, real):
    """A skewed quartic bowl, whose floor and centre each category moves at random. The minimum is 0."""
    rng, n = np.random.default_rng(seed), whole + real
    floors = [rng.permutation(np.r_[0.0, rng.uniform(0.2, 2.0, count - 1)]) for count in counts]
    shifts = [rng.uniform(-1.2, 1.2, (count, n)) for count in counts]
    for floor, shift in zip(floors, shifts, strict=True):
        shift[floor.argmin()] = 0.0
    center = np.r_[rng.integers(-6, 7, whole) / 2, rng.uniform(-3, 3, real)]
    axes = np.linalg.qr(rng.standard_normal((n, n)))[0] * np.geomspace(0.4, 1.5, n)
    unit = np.r_[np.full(whole, 0.5), np.ones(real)]

    def function(x):
        picks = [int(choice[1:]) for choice in x[: len(counts)]]
        s = (x[len(counts) :] * unit - center - sum(shift[k] for shift, k in zip(shifts, picks, strict=True))) @ axes
        return sum(floor[k] for floor, k in zip(floors, picks, strict=True)) + np.sum(s**2 + 0.05 * s**4)

    kinds = [Categorical([f"c{k}" for k in range(count)]) for count in counts]
    kinds += [Integer(-10, 10)] * whole + [Real(-5, 5)] * real
    x0 = ["c0"] * len(counts) + [0] * n
    name = f"valleys_{'x'.join(map(str, counts))}_{whole}_{real}"
    return _case(name, function, {f"x{i}": kind for i, kind in enumerate(kinds)}, x0, 0.0)


def _decay():
    """Fit a decay curve: choose its law and its background, and three parameters."""
    t = np.linspace(0, 4, 25)
    laws = {
        "gauss": lambda u: np.exp(-(u**2)),
        "lorentz": lambda u: 1 / (1 + u**2),
        "exponential": lambda u: np.exp(-u),
        "sech": lambda u: 1 / np.cosh(u),
    }
    backgrounds = {"flat": 1.0, "ramp": t / 4, "ripple": np.sin(2 * t)}

    def curve(law, background, height, rate, level):
        return height * laws[law](rate * t) + level * backgrounds[background]

    data = curve("sech", "ramp", 2.2, 1.4, 0.6)
    bounds = {"law": Categorical(list(laws)), "background": Categorical(list(backgrounds))}
    bounds |= {"height": Real(0, 5), "rate": Real(0.1, 5), "level": Real(-2, 2)}
    return _case("decay", lambda x: np.sum((curve(*x) - data) ** 2), bounds, ["gauss", "flat", 2.5, 2.5, 0.0], 0.0)


def _coating():
    """Match the reflectance of a three-layer coating on glass: each layer's material, and two thicknesses."""
    indices = {"MgF2": 1.38, "TiO2": 2.35, "SiO2": 1.46, "Al2O3": 1.65}
    waves = np.linspace(400, 800, 15)

    def reflectance(materials, thicknesses):
        admittance = np.full(len(waves), 1.52 + 0j)
        for material, thickness in zip(materials, thicknesses, strict=True):
            index = indices[material]
            tangent = np.tan(2 * np.pi * index * thickness / waves)
            admittance = index * (admittance + 1j * index * tangent) / (index + 1j * admittance * tangent)
        return np.abs((1 - admittance) / (1 + admittance)) ** 2

    data = reflectance(["Al2O3", "TiO2", "MgF2"], [80.0, 95.0, 60.0])
    bounds = {f"material{i}": Categorical(list(indices)) for i in range(3)} | dict.fromkeys("ab", Real(20, 140))

    def function(x):
        return np.sum((reflectance(x[:3], [80.0, *x[3:]]) - data) ** 2)

    return _case("coating", function, bounds, ["TiO2", "SiO2", "TiO2", 80.0, 80.0], 0.0)


def category_cases(seed=0):
    shapes = [((4,), 0, 3), ((3, 3), 1, 2), ((6,), 2, 2), ((4, 3, 2), 2, 0)]
    return [_valleys([seed, i], *shape) for i, shape in enumerate(shapes)] + [_decay(), _coating()]


def nomad(referee):
    """NOMAD 4 has no categories, so it is given each one's index as an integer."""
    bounds = referee.case.bounds

    def function(values):
        point = dict(zip(bounds, values, strict=True))
        for key, kind in bounds.items():
            if not isinstance(kind, Real):
                point[key] = kind.choices[round(point[key])] if isinstance(kind, Categorical) else round(point[key])
        return referee(point)

    x0 = [
        kind.choices.index(referee.case.x0[key]) if isinstance(kind, Categorical) else referee.case.x0[key]
        for key, kind in bounds.items()
    ]
    lower, upper = zip(*(kind.limits for kind in bounds.values()), strict=True)
    types = " ".join("R" if isinstance(kind, Real) else "I" for kind in bounds.values())
    run_nomad(function, x0, referee, lower, upper, [f"BB_INPUT_TYPE ( {types} )"])


def tpe(referee):
    import optuna

    def suggest(trial, key, kind):
        if isinstance(kind, Categorical):
            return trial.suggest_categorical(key, kind.choices)
        return (trial.suggest_int if isinstance(kind, Integer) else trial.suggest_float)(key, kind.low, kind.high)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=referee.seed))
    study.enqueue_trial(referee.case.x0)
    while True:
        trial = study.ask()
        study.tell(trial, referee({key: suggest(trial, key, kind) for key, kind in referee.case.bounds.items()}))


OURS = {"popas, from x0": ours(), "popas, no x0": ours(x0=None), "popas pattern": ours(method="pattern")}
PEERS = {"NOMAD": nomad, "Optuna TPE": tpe}
SUITES = [
    Suite("mixint", mixint_cases, OURS, PEERS, TOLERANCES, seeds=(0, 1, 2), bar=1.0),
    Suite("categories", category_cases, OURS, PEERS, TOLERANCES, seeds=(0, 1, 2), bar=1.0),
]
