"""Measuring what each sensor hears, by planting swings in the calibration's own background.

Every test is linear up to its last step. So the calibration need keep only what the tests saw at
some quiet moments, and the size at which a planted swing would have alarmed has a closed form.
Each test is given one look, at its best moment, which errs a little on the deaf side.
"""

import functools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tocsin_detectors.arrays import Arrays, Floats
from tocsin_detectors.guarantee.sensitivity import FOUND
from tocsin_detectors.methods.fusion.background import BandNoise
from tocsin_detectors.methods.fusion.bands import BANDS, LENGTHS, PERIODS, BandBank, block_rows
from tocsin_detectors.methods.fusion.model import Model, squared_lengths

CYCLES = 3  # in a test swing, which rises and falls under a Hann window
# The periods of the test swings in blocks: each band's centre, and half way to the next.
TEST_PERIODS = PERIODS[0] * 2 ** (np.arange(2 * BANDS - 1) / 2)
_POSITIONS = 24  # of the window along a test swing, among which the best is taken


def swing_shape(period: float) -> Floats:
    """A test swing with a peak of 1, whose period is so many samples."""
    half = round(CYCLES * period / 2)
    times = np.arange(-half, half + 1)
    return np.asarray(np.hanning(len(times)) * np.cos(2 * np.pi * times / period))


@functools.cache
def _band_gains(window: int) -> Floats:
    """`[swing, band]`: each band's largest answer to each test swing."""
    block = block_rows(window)
    shapes = [np.pad(swing_shape(block * period), block * LENGTHS[-1]) for period in TEST_PERIODS]
    bands = (BandBank(1, window).push(shape[:, None])[0] for shape in shapes)
    return np.array([np.abs(each).max(axis=0)[:, 0] for each in bands])


class Planting:
    """The test swings and the background, as the window test and the bands see them."""

    def __init__(self, arrays: Arrays, model: Model, noise: BandNoise, levels: Floats) -> None:
        """`model` is the one in force, and `levels` are the sensors' powers over the calibrated."""
        window, used = model.basis.shape[1], model.counts > 0
        metric, calibrated = model.metric(used), Model.from_arrays(arrays).metric(used)
        trials = arrays["trial_components"]
        white = trials * np.sqrt(levels)[model.owners] @ metric.matrix
        now = np.array([squared_lengths(white[:, :dof]) for dof in metric.dofs])
        # The held-out scores keep their proportion to those of the fitted model.
        self._scores = arrays["trial_scores"] * now / calibrated.distances(trials).T.clip(1e-300)
        self._bands, self._band_gains = noise.trials, _band_gains(window)
        shape = (2, len(TEST_PERIODS), len(model.counts))
        # A swing of size A adds 2 A cross + A² gain to a distance.
        self._gains, self._cross = np.zeros(shape), np.zeros((len(white), *shape))
        views = np.array([_views(block_rows(window) * period, window) for period in TEST_PERIODS])
        for sensor in np.flatnonzero(model.counts):
            components = views @ model.basis[sensor, :, : model.counts[sensor]]
            for test, dof in enumerate(metric.dofs):
                matrix = metric.matrix[model.owners == sensor, :dof]
                gains = (components @ (matrix @ matrix.T) * components).sum(axis=2)
                best = components[np.arange(len(gains)), gains.argmax(axis=1)]
                self._gains[test, :, sensor] = gains.max(axis=1)
                self._cross[:, test, :, sensor] = white[:, :dof] @ matrix.T @ best.T

    def sizes(self, window_limits: Floats, band_limits: Floats, band_levels: Floats) -> Floats:
        """`[swing, sensor]`: the smallest swing that these limits find often enough.

        The bands' limits are swings, and their levels are powers over those of the calibration.
        """
        room = np.maximum(window_limits - self._scores.T, 0)[..., None, None]
        gains = np.maximum(self._gains, 1e-100)
        needed = ((np.sqrt(self._cross**2 + gains * room) - self._cross) / gains).min(axis=1)
        for band, gain in enumerate(self._band_gains.T):
            noise = np.sqrt(band_levels[band]) * self._bands[:, band]
            by_band = np.maximum(band_limits[band] - noise, 0)[:, None] / gain[:, None]
            needed = np.minimum(needed, by_band)
        return np.asarray(np.quantile(needed, FOUND, axis=0, method="higher"))


def _views(period: float, window: int) -> Floats:
    """`[position, time]`: what a window holds of a test swing, at positions along it."""
    views = sliding_window_view(np.pad(swing_shape(period), window // 2), window)
    return np.asarray(views[np.linspace(0, len(views) // 2, _POSITIONS).astype(int)])
