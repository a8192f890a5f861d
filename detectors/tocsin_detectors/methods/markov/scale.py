"""Every test's evidence on one scale: minus twice the log of its chance in the calibration.

The paper compares raw statistics, but their bias and spread differ with each zone's traffic.
"""

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats
from tocsin_detectors.constants import GOLDEN

# Minus the log of the share of the evidence that lies above each knot. The last knot leaves 5%
# above it, and from there the tail is taken to be exponential.
_SURPRISES = np.linspace(0, 3, 13)
_LEAST_WIDTH = 1e-100  # between two knots, so that equal ones divide by no zero
_DITHER = 1e-3  # enough to part ties, and far too little to raise an alarm
_SILVER = 2**0.5 - 1  # like `GOLDEN`; with it, this gives a dither that needs no generator
# In the tail, minus the log chance may exceed the log-likelihood ratio by at most this, so that a
# very calm calibration cannot make weak evidence look strong.
_MOST_CREDIT = 1.5
_OUTLYING = 6.0  # times the median excess; more is clipped, so one event cannot stretch the tail


def dithered(evidence: Floats, first_step: int) -> Floats:
    """The evidence with a tiny dither, which depends only on the step and the test.

    Whole counts give many ties, above all at no evidence, and ties would give equal quantiles.
    """
    steps = np.arange(first_step, first_step + len(evidence))[:, None]
    spread = steps * GOLDEN + np.arange(evidence.shape[1]) * _SILVER
    return np.asarray(np.maximum(evidence, 0) + _DITHER * (spread - np.floor(spread)))


def fit(evidence: Floats, window: int) -> Arrays:
    """Learn each test's quantiles (`knots`), and the scale of the exponential tail above them."""
    knots = np.full((evidence.shape[1], len(_SURPRISES)), np.nan)
    decays = np.ones(evidence.shape[1])
    for test, column in enumerate(evidence.T):
        if len(values := column[~np.isnan(column)]) < 2:
            continue
        knots[test] = np.quantile(values, -np.expm1(-_SURPRISES))
        excess = values[values >= knots[test, -1]] - knots[test, -1]
        mean = np.minimum(excess, _OUTLYING * np.median(excess)).mean()
        # A true model's log-likelihood ratio has a tail that decays by e in each unit. A slower
        # decay is believed as far as it exceeds its own standard error.
        decays[test] = max(1.0, mean / (1 + np.sqrt(window / max(len(excess), window))))
    return {"knots": knots, "decays": decays}


def scores(evidence: Floats, model: Arrays) -> Floats:
    """Turn evidence into scores that are about chi-squared with two degrees of freedom."""
    knots, top, stride = model["knots"], _SURPRISES[-1], _SURPRISES[1]
    # A straight line leads on from each knot, and the last is the tail. This is `np.interp`
    # between each test's own knots, for all the tests at once.
    slopes = np.c_[stride / np.maximum(np.diff(knots), _LEAST_WIDTH), 1 / model["decays"]]
    passed = np.zeros(evidence.shape, np.uint8)
    for knot in np.ascontiguousarray(knots[:, 1:].T):
        passed += (evidence >= knot).view(np.uint8)
    place = passed + len(_SURPRISES) * np.arange(len(knots))
    surprises: Floats = evidence - knots.take(place)
    surprises *= slopes.take(place)
    surprises += stride * passed
    return 2 * np.clip(surprises, 0, np.maximum(evidence + _MOST_CREDIT, top), out=surprises)
