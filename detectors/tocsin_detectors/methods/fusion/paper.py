"""The paper's Algorithm 2 and its tests of fit, for comparison."""

import math

import numpy as np
from scipy import special

from tocsin_detectors.arrays import Floats, Indices
from tocsin_detectors.calibration.result import Calibration, CalibrationError
from tocsin_detectors.guarantee.verdict import Verdict
from tocsin_detectors.methods.fusion.covering import calm_variances
from tocsin_detectors.methods.fusion.model import VARIANCE_KEPT, Model, fourier_matrix, padded_basis
from tocsin_detectors.methods.fusion.windows import WindowStream

TEST_LEVEL = 0.001  # the significance level of the paper's tests of fit
_MOST_VARIANCES = 1024  # windows that show how calm each sensor gets; later ones add little
UNCHECKED = Verdict("unsupported", "the paper's threshold is not checked on held-out data")


class PaperLearner:
    """Learns the background as the paper does.

    Its windows do not overlap, it takes the sensors to be independent, and it treats its estimates
    as exact, so nothing is held out.
    """

    def __init__(self, sensors: int, length: int) -> None:
        self._windows = WindowStream(sensors, length, length)
        self._count = np.zeros(sensors)
        self._first = np.zeros(sensors)  # subtracted, so that a large offset costs no precision
        self._sum = np.zeros((sensors, length))
        self._products = np.zeros((sensors, length, length))
        self._variances: list[Floats] = []

    def push(self, values: Floats, rows: Indices) -> None:
        for _, windows, usable, _ in self._windows.push(values):
            for window, sensors in zip(windows, usable, strict=True):
                self._first = np.where(self._count > 0, self._first, window[:, 0])
                centred = (window - self._first[:, None]) * sensors[:, None]
                self._count += sensors
                self._sum += centred
                self._products += centred[:, :, None] * centred[:, None, :]
                if len(self._variances) < _MOST_VARIANCES:
                    self._variances.append(np.where(sensors, centred.var(axis=1), np.nan))

    def gap(self) -> None:
        self._windows.gap()

    def fit(self) -> Calibration:
        count = np.maximum(self._count, 2)[:, None]
        means = self._sum / count
        scatter = self._products - count[..., None] * means[:, :, None] * means[:, None, :]
        covariances = scatter / (count[..., None] - 1) * (self._count > 1)[:, None, None]
        fourier = fourier_matrix(means.shape[1])
        bases, variances, centres = [], [], []
        for covariance, mean in zip(covariances, means + self._first[:, None], strict=True):
            values, vectors = np.linalg.eigh(fourier.T @ covariance @ fourier)
            values, vectors = values[::-1], vectors[:, ::-1]
            kept = int((values.cumsum() - values < VARIANCE_KEPT * values.sum()).sum())
            kept = kept if values[0] > 0 else 0
            bases.append(fourier @ vectors[:, :kept])
            variances.append(values[:kept])
            centres.append(mean @ bases[-1])
        basis, counts = padded_basis(bases)
        if not counts.any():
            raise CalibrationError("no sensor gave two whole windows of varying samples")
        model = Model(
            basis,
            counts,
            slow=np.zeros(counts.sum(), bool),
            centre=np.concatenate(centres),
            covariance=np.diag(np.concatenate(variances)),
            level=means.mean(axis=1) + self._first,
            noise=np.sqrt(np.abs(np.einsum("sii->s", covariances)) / means.shape[1]),
        )
        arrays = model.arrays() | {"calm": calm_variances(np.array(self._variances))}
        return Calibration(arrays, {"rows": int(self._count.max()) * means.shape[1]})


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
