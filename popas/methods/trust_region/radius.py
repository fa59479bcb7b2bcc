"""How the radius answers to results. Lengths are in radii, and each rule gives a factor."""

import numpy as np

from popas.methods.trust_region.plan import Plan

# Actual over predicted decrease: above GOOD the radius may grow, below POOR it shrinks.
GOOD, POOR = 0.7, 0.1
GROW = 2.0
# A success keeps at least KEEP of the radius, unless that is more than SHORT times its length.
KEEP, SHORT = 0.5, 10.0
# After a poor step on a sound model, the radius shrinks to the step's length, within these shares.
SHRINK_LO, SHRINK_HI = 0.25, 0.6
# After PATIENT such steps in a row, each shrinks it by HASTE more than the last, down to FASTEST.
PATIENT, HASTE, FASTEST = 2, 0.6, 0.05
# It shrinks by less after a failed evaluation, since the next step will steer round it.
AVOID = 0.8
# A miss within EXCUSED noise levels is not the model's fault, and one within DOUBTFUL may not be.
EXCUSED, DOUBTFUL, GENTLE = 2.5, 10.0, 0.8
# When noise limits the steps, the region is steered to where the model rises by this many noise levels.
SIGNAL = 20.0
STEER_LO, STEER_HI = 0.9, 1.3


def after_success(ratio: float, length: float) -> float:
    return max(min(KEEP, SHORT * length), GROW * length if ratio > GOOD else length)


def after_poor_step(length: float, error: float, level: float, streak: int) -> float:
    """`streak` counts the times it has shrunk since the last good step."""
    if error < DOUBTFUL * level:
        return GENTLE
    return max(min(max(length, SHRINK_LO), SHRINK_HI) * HASTE ** max(0, streak - PATIENT), FASTEST)


def after_failure(length: float) -> float:
    return AVOID * min(max(length, SHRINK_LO), 1.0)


def under_noise(plan: Plan) -> float:
    if plan.drowned:
        return STEER_HI
    rise = 0.5 * np.abs(np.linalg.eigvalsh(plan.step.hessian)).mean() + plan.step.predicted
    return float(np.clip((SIGNAL * plan.level / max(rise, 1e-300)) ** 0.25, STEER_LO, STEER_HI))
