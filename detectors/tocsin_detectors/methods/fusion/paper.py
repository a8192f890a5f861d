"""The paper's Algorithm 2, for comparison."""

import numpy as np

from tocsin_detectors.arrays import Floats, Indices
from tocsin_detectors.calibration.result import Calibration, CalibrationError
from tocsin_detectors.methods.fusion.background import modelled_background
from tocsin_detectors.methods.fusion.model import VARIANCE_KEPT, Model, fourier_matrix, padded_basis
from tocsin_detectors.methods.fusion.sensors import calm_variances
from tocsin_detectors.methods.fusion.windows import WindowStream

_MOST_VARIANCES = 1024  # windows that show how calm each sensor gets; later ones add little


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
        arrays = model.arrays() | modelled_background(model)
        arrays["calm"] = calm_variances(np.array(self._variances))
        return Calibration(
            arrays, {"rows": int(self._count.max()) * means.shape[1], "measured": False}
        )
