"""Match an electron beam from one plasma stage into the next through two active plasma lenses, with Wake-T.

Needs `pip install 'popas[wake-t]'`. The first track compiles Wake-T's kernels, which takes a while.
"""

import numpy as np

import popas

try:
    from wake_t import ActivePlasmaLens, Beamline, Drift
    from wake_t.utilities.bunch_generation import get_gaussian_bunch_from_twiss
except ImportError:
    raise SystemExit("This example needs Wake-T: pip install 'popas[wake-t]'") from None

MATCHED_BETA = 0.02  # m, at a waist

np.random.seed(0)  # Wake-T draws from NumPy's global stream; every evaluation and rank must track the same bunch
BUNCH = get_gaussian_bunch_from_twiss(
    en_x=1e-6, en_y=1e-6, a_x=0, a_y=0, b_x=0.01, b_y=0.01, ene=1000, ene_sp=0.5, s_t=3, xi_c=0, q_tot=30, n_part=2000
)


def simulate(x):
    """x holds the lenses' gradients in T/m."""
    line = Beamline(
        [
            Drift(0.05),
            ActivePlasmaLens(0.02, x["first"]),
            Drift(0.15),
            ActivePlasmaLens(0.02, x["second"]),
            Drift(0.08),
        ]
    )
    bunch = BUNCH.copy()
    line.track(bunch, show_progress_bar=False)
    moments = np.cov(bunch.x, bunch.px / bunch.pz)
    emittance = np.sqrt(np.linalg.det(moments))
    beta, alpha = moments[0, 0] / emittance, -moments[0, 1] / emittance
    # The squares of these two sum to 2 (B - 1), where B is the mismatch factor.
    ratio = np.sqrt(beta / MATCHED_BETA)
    return {"mismatch": [ratio - 1 / ratio, alpha / ratio], "beta": beta, "alpha": alpha, "emittance": emittance}


if __name__ == "__main__":
    result = popas.minimize(
        simulate,
        {"first": 1000, "second": 1000},
        bounds={"first": (100, 3000), "second": (100, 3000)},
        objective=popas.SumOfSquares("mismatch"),
        target=1e-8,
        max_evals=60,
    )
    if popas.is_manager():
        beam = result.outputs
        print(f"gradients {result.x['first']:.1f} and {result.x['second']:.1f} T/m, after {result.nfev} tracks")
        print(
            f"beta {beam['beta'] * 1e3:.2f} mm, alpha {beam['alpha']:.3f}, emittance {beam['emittance'] * 1e9:.3f} nm"
        )
