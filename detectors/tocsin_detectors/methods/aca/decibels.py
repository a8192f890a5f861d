"""Levels in decibels over the calibrated quiet level, whatever the scale of the frames."""

import numpy as np

from tocsin_detectors.arrays import Arrays, Mask
from tocsin_detectors.methods.aca.frames import DECIBELS, Frame, FrameScale

_LEAST_RATIO = np.float32(1e-6)  # an energy of zero counts as 60 dB down


class Decibels:
    """Converts from and to the scanner's units, frame deviations above the calibrated level.

    Linear values that swing about zero are no energies, and have no level to be a multiple of.
    Their rise is measured from the baseline, in units of their quiet noise, and they cannot fall.
    """

    def __init__(self, model: Arrays, scale: FrameScale) -> None:
        level, noise = model["level"], model["noise"]
        # A calibration of format 1 has no quiet level, so its mean level stands in.
        quiet, quiet_noise = model.get("quiet", level), model.get("quiet_noise", noise)
        self._linear = scale == "linear"
        self._quiet = (quiet - level) / noise
        if self._linear:
            self.energies: Mask = quiet >= quiet_noise / 2
            reference = np.where(self.energies, quiet, quiet_noise)
            self._slope = noise / reference
            absolute = DECIBELS * np.log(reference)
        else:
            unit = DECIBELS if scale == "log" else 1.0
            self.energies = np.isfinite(level)
            self._slope, absolute = noise * unit, quiet * unit
        # The quiet level itself, by which channels can be compared with each other.
        self.absolute: Frame = np.where(self.energies, absolute, np.float32("nan"))
        self.any_energies = bool(self.energies.any())
        self._signed = np.isfinite(level) & ~self.energies
        self._origin = np.where(self._signed, 0, self._quiet)

    def follow(self, baseline: Frame) -> None:
        np.copyto(self._origin, baseline, where=self._signed)

    def of(self, deviations: Frame) -> Frame:
        rise = (deviations - self._origin) * self._slope
        if not self._linear:
            return np.asarray(rise)
        least = np.where(self._signed, np.float32(1), _LEAST_RATIO)
        return np.asarray(DECIBELS * np.log(np.maximum(1 + rise, least)))

    def deviations(self, decibels: Frame) -> Frame:
        rise = np.expm1(decibels / DECIBELS) if self._linear else decibels
        return np.asarray(self._origin + rise / self._slope)
