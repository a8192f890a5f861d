"""The paper's tests of goodness of fit. They are shown to the user, but set no grade."""

import math
from typing import Any

import numpy as np
from scipy import special

from tocsin_detectors.arrays import Floats, Mask
from tocsin_detectors.methods.fusion.fit import Fit

TEST_LEVEL = 0.001  # the significance level of the paper's tests of fit


def _distance(cdf: Floats) -> float:
    """Kolmogorov's distance between a sample and a distribution, from the CDF at each value."""
    steps = np.arange(len(cdf) + 1) / len(cdf)
    ordered = np.sort(cdf)
    return float(max((steps[1:] - ordered).max(), (ordered - steps[:-1]).max()))


def looks_normal(values: Floats) -> bool:
    """Whether the values pass Lilliefors' test of normality, at `TEST_LEVEL`.

    The p-value and all its coefficients are Dallal and Wilkinson's approximation. That covers
    samples of 5 to 100, and the distance of a larger sample is rescaled to one of 100.
    """
    count = len(values)
    if count < 5 or not values.std():
        return False
    distance = _distance(special.ndtr((values - values.mean()) / values.std(ddof=1)))
    if count > 100:
        distance, count = distance * (count / 100) ** 0.49, 100
    scaled = distance * math.sqrt(count + 2.78019)
    exponent = -7.01256 * scaled**2 + 2.99587 * scaled - 0.122119
    return exponent + 0.974598 / math.sqrt(count) + 1.67997 / count > math.log(TEST_LEVEL)


def chi_squared_p(scores: Floats, dof: int) -> float:
    """The Kolmogorov-Smirnov test's p-value, for scores of windows that do not overlap."""
    root = math.sqrt(len(scores))
    distance = _distance(special.chdtr(dof, scores))
    # The terms 0.12 and 0.11 are Stephens' correction of the limiting distribution for small
    # samples.
    return float(special.kolmogorov((root + 0.12 + 0.11 / root) * distance))


def paper_tests(fit: Fit, quiet: Mask, span: int) -> dict[str, Any]:
    """Run both tests on quiet windows that do not overlap, and return the calibration's facts."""
    apart = np.flatnonzero(quiet & np.isfinite(fit.scores[:, 0]))[::span]
    if len(apart) < 5:
        return {}
    # The paper scores the data that it fitted, whose mean score is exactly the dimension.
    dof, scores = len(fit.model.centre), fit.scores[apart, 0]
    return {
        "normal_components": sum(map(looks_normal, fit.components[apart].T)),
        "chi_squared_p": chi_squared_p(dof * scores / scores.mean(), dof),
    }
