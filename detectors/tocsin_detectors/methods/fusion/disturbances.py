"""Finding the windows of a calibration that were not quiet."""

import math

import numpy as np
from scipy import special

from tocsin_detectors.arrays import Floats, Mask
from tocsin_detectors.calibration.disturbances import find_disturbances
from tocsin_detectors.constants import MAD_TO_DEVIATION
from tocsin_detectors.guarantee.quiet import Disturbance
from tocsin_detectors.guarantee.tail import Tail

_FAR_LOUDER = 100  # times the power of the calmest windows: ten times their amplitude


def loud_windows(energy: Floats) -> Mask:
    """Which windows have an outlying variance on some sensor.

    The centre and spread come from low quantiles, which hold even if a visit fills half the data.
    """
    with np.errstate(divide="ignore", invalid="ignore"):  # a coarse sensor has flat windows
        logs = np.log(energy)
        low, middle = np.quantile(logs, [0.1, 0.4], axis=0, method="lower")
        return np.asarray((logs > middle + 6 * (middle - low)).any(axis=1))


def far_louder_windows(energy: Floats) -> Mask:
    """Which windows are far louder than the calmest tenth, on some sensor.

    This shows a calibration that is mostly disturbed, in which no window is an outlier.
    """
    calmest = [np.quantile(sensor[sensor > 0], 0.1) if sensor.any() else 0 for sensor in energy.T]
    return np.asarray((energy > _FAR_LOUDER * np.array(calmest)).any(axis=1))


def disturbed_stretches(scores: Floats, dofs: tuple[int, int], span: int) -> list[Disturbance]:
    """Find the disturbances, by the indices of their first and last windows.

    The scores are judged against a tail fitted robustly to their own bulk. A disturbance must go
    well past what noise reaches once in 10¹² windows, so that true noise is not trimmed from the
    calibration. It then extends over the neighbouring scores in noise's top 0.1%.
    """
    raised, alarming, beyond_doubt = np.zeros((3, len(scores)), bool)
    for series, dof in zip(scores.T, dofs, strict=True):
        logs = np.log(series[series > 0])
        if len(logs) < 8 * span:  # too few independent windows to say what the bulk is
            return []
        middle = float(np.median(logs))
        deviation = MAD_TO_DEVIATION * np.median(np.abs(logs - middle))
        # The trigamma term is the variance that the log of a chi-squared score has by itself.
        variance = deviation**2 - special.polygamma(1, dof / 2)
        bulk = Tail(dof, math.exp(middle) / special.chdtri(dof, 0.5), math.sqrt(max(variance, 0)))
        limit = bulk.threshold(1e-12)
        raised |= series > bulk.threshold(1e-3)
        alarming |= series > limit
        beyond_doubt |= series > 1.5 * limit
    # An impulse stays in the window for `span` decisions, and a person for longer.
    return find_disturbances(alarming, span, 1.25 * span + 1, raised=raised, certain=beyond_doubt)
