"""The radius update. Lengths are in radii, and each rule gives a factor."""

import numpy as np

from popas.methods.trust_region import constants as tuned
from popas.methods.trust_region.trial import TrialStep


def after_success(ratio: float, length: float) -> float:
    return max(min(tuned.KEEP, tuned.SHORT * length), tuned.GROW * length if ratio > tuned.ETA_GOOD else length)


def after_poor_step(length: float, error: float, level: float) -> float:
    if error < tuned.NOISE_ERROR_LIMIT * level:
        return tuned.SHRINK_UNDER_NOISE
    return min(max(length, tuned.SHRINK_LOW), tuned.SHRINK_HIGH)


def after_failure(length: float) -> float:
    return tuned.SHRINK_AFTER_FAILURE * min(max(length, tuned.SHRINK_LOW), 1.0)


def under_noise(trial: TrialStep) -> float:
    if trial.below_noise:
        return tuned.STEER_HIGH
    rise = 0.5 * np.abs(np.linalg.eigvalsh(trial.step.hessian)).mean() + trial.step.predicted
    return float(
        np.clip((tuned.TARGET_SIGNAL * trial.level / max(rise, 1e-300)) ** 0.25, tuned.STEER_LOW, tuned.STEER_HIGH)
    )
