"""Estimates the rate at which readings were taken from their times."""

import math

import numpy as np

from tocsin_drivers.block import NS
from tocsin_drivers.tables.grid import Times


def usual_rate_hz(times: Times) -> float | None:
    """Estimate the rate from the usual step between times, or return None if there is no step.

    The result is the roundest rate or period that fits, since people set those to round numbers.
    """
    steps = np.diff(np.unique(times)).astype(float) / NS
    if not len(steps):
        return None
    middle = float(np.quantile(steps, 0.5, method="lower"))
    # Steps far from the median are gaps or bursts. One lost reading already doubles a step.
    steps = steps[(steps > middle / 2) & (steps < 1.6 * middle)]
    period = float(steps.mean())
    # The relative tolerance is three standard errors of the mean step. Its floor of 20 ppm allows
    # for a clock that is steady but slightly off.
    slack = max(2e-5, 3 * float(steps.std()) / period / math.sqrt(len(steps)))
    candidates = (
        rate
        for digits in range(10)
        for rate in (1 / float(f"{period:.{digits}e}"), float(f"{1 / period:.{digits}e}"))
    )
    return next(rate for rate in candidates if abs(rate * period - 1) <= slack)
