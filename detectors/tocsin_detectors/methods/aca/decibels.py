"""Levels in decibels over the calibrated quiet level, whatever the scale of the frames."""

from typing import Any

import numpy as np

from tocsin_detectors.arrays import Arrays, Mask
from tocsin_detectors.methods.aca.compiled import NAN, ONE, singles
from tocsin_detectors.methods.aca.compiler import step
from tocsin_detectors.methods.aca.frames import DECIBELS, Frame, FrameScale
from tocsin_detectors.methods.aca.state import State

_LEAST_RATIO = np.float32(1e-6)  # an energy of zero counts as 60 dB down
_DECIBELS = np.float32(DECIBELS)


class Decibels(State):
    """Converts from and to the scanner's units, frame deviations above the calibrated level.

    Linear values that swing about zero are no energies, and have no level to be a multiple of.
    Their rise is measured from the baseline, in units of their quiet noise, and they cannot fall.
    """

    linear: bool
    energies: Mask  # [band, channel], like all the rest
    signed: Mask  # calibrated, but no energies
    origin: Frame  # the deviation that is 0 dB
    slope: Frame
    least: Frame  # the smallest ratio to the quiet level
    absolute: Frame  # the quiet level itself, by which channels can be compared with each other

    @staticmethod
    def learnt(model: Arrays, scale: FrameScale) -> "Decibels":
        level, noise = singles(model["level"]), singles(model["noise"])
        quiet, quiet_noise = singles(model["quiet"]), model["quiet_noise"]
        if scale == "linear":
            energies = quiet >= singles(quiet_noise) / 2
            reference = np.where(energies, quiet, quiet_noise)
            slope, absolute = singles(noise / reference), singles(DECIBELS * np.log(reference))
        else:
            unit = DECIBELS if scale == "log" else 1.0
            energies, slope, absolute = (
                np.isfinite(level),
                singles(noise * unit),
                singles(quiet * unit),
            )
        signed = np.isfinite(level) & ~energies
        return Decibels(
            scale == "linear",
            energies,
            signed,
            origin=singles(np.where(signed, 0, (quiet - level) / noise)),
            slope=singles(slope),
            least=np.where(signed, ONE, _LEAST_RATIO),
            absolute=singles(np.where(energies, absolute, NAN)),
        )

    def of(self, deviations: Frame) -> Frame:
        return np.asarray(to_decibels(deviations, self.origin, self.slope, self.least, self.linear))

    def deviations(self, decibels: Frame) -> Frame:
        return np.asarray(to_deviations(decibels, self.origin, self.slope, self.linear))


# These two serve NumPy with arrays, and compiled loops with single values.
@step
def to_decibels(deviations: Any, origin: Any, slope: Any, least: Any, linear: bool) -> Any:
    rise = (deviations - origin) * slope
    return _DECIBELS * np.log(np.maximum(ONE + rise, least)) if linear else rise


@step
def to_deviations(decibels: Any, origin: Any, slope: Any, linear: bool) -> Any:
    return origin + (np.expm1(decibels / _DECIBELS) if linear else decibels) / slope


@step
def convert(d: Decibels, deviations: Frame, out: Frame) -> None:
    """Set `out` to `d.of(deviations)`."""
    for b in range(len(out)):
        row, into, origin, slope, least = deviations[b], out[b], d.origin[b], d.slope[b], d.least[b]
        for c in range(len(into)):
            into[c] = to_decibels(row[c], origin[c], slope[c], least[c], d.linear)
