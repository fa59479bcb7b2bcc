"""Shape the entrance of a plasma channel so that a laser's intensity swings as little as possible.

The five variables, their ranges and the two constraints are those of Wild and Larson, "Optimization in
ComPASS-4" (2018). One sign is changed: with the first term of c2 as we found it, no point is feasible.

The simulation is NOT theirs. It is a reduced model written for this example: the paraxial equation for the
spot size of a Gaussian beam in a parabolic channel, with relativistic self-focusing. Lengths along the channel
are in Rayleigh lengths, and radii in focal spot sizes. Its numbers say nothing about a real accelerator.
"""

import math

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import NonlinearConstraint

import popas

BOUNDS = {
    "length": (2, 6),  # of the shaped section
    "x_max": (1, 1.5),  # the channel's radius at the entrance
    "x_min": (0.7, 1),  # and at its narrowest
    "z_min": (0, 1),  # where that is, as a share of the length
    "z_focus": (-1.2, 0),  # where the laser would focus in vacuum
}
POWER = 0.6  # as a share of the critical power for self-focusing
STATIONS = np.linspace(0, 10, 61)


def shape_constraints(x):
    wide, depth, z = x["x_max"], x["x_max"] - x["x_min"], x["z_min"]
    c1 = -wide * z**4 - depth * (2 * z - 3 * z**2)
    c2 = -wide * (z**4 - 4 * z**3 + 3 * z**2) + depth * (3 * z**2 - 4 * z + 1)
    return [c1, c2]


def channel_radius(z, x):
    """From x_max down to x_min, then up to 1, in two half cosines."""
    narrowest = x["z_min"] * x["length"]
    if z >= x["length"]:
        return 1.0
    end, radius = (0.0, x["x_max"]) if z < narrowest else (x["length"], 1.0)
    return x["x_min"] + (radius - x["x_min"]) * math.sin(math.pi / 2 * (z - narrowest) / (end - narrowest)) ** 2


def simulate(x):
    if max(shape_constraints(x)) > 0:
        raise ValueError("no such channel can be made")  # the constraints are unrelaxable

    def envelope(state, z):
        spot, slope = state
        return slope, (1 - POWER) / spot**3 - spot / channel_radius(z, x) ** 4

    spot = math.hypot(1, x["z_focus"])
    intensity = odeint(envelope, [spot, -x["z_focus"] / spot], STATIONS, rtol=1e-9, atol=1e-9)[:, 0] ** -2
    # The largest swing has kinks, but each station's is smooth: return them all, and declare the maximum.
    inside = intensity[STATIONS >= 2]
    swing = inside / inside.mean() - 1
    return {"intensity": intensity, "swing": np.r_[swing, -swing]}


if __name__ == "__main__":
    plain = {"length": 4, "x_max": 1, "x_min": 1, "z_min": 0.5, "z_focus": 0}
    result = popas.minimize(
        simulate,
        bounds=BOUNDS,
        objective=popas.MaxOf("swing"),
        constraints=NonlinearConstraint(shape_constraints, -np.inf, 0),
        max_evals=300,
        seed=1,
    )
    if popas.is_manager():
        print(f"swing in a plain channel: {simulate(plain)['swing'].max():.4f}")
        print(f"swing in the best channel: {result.fun:.4f}")
        print("at", ", ".join(f"{name} = {value:.3f}" for name, value in result.x.items()))
        print(f"failed evaluations: {(result.history.status != 'ok').sum()} of {result.nfev}")
