"""The first stage of ACA: samples to frames, with the faults that only the samples show."""

from collections.abc import Iterator

import numpy as np

from tocsin_detectors.arrays import Samples
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.health.flags import Flag, Masks, raised
from tocsin_detectors.health.screen import FaultChange, Screened
from tocsin_detectors.health.wide import FrozenSender
from tocsin_detectors.methods.aca.clipping import Clipping
from tocsin_detectors.methods.aca.energies import BandEnergies, ReadyEnergies
from tocsin_detectors.methods.aca.frames import FrameFormat


class FrameScreen:
    """ACA's first stage. Faults of single channels show in their frames, and are judged later."""

    def __init__(self, frames: FrameFormat) -> None:
        raw = not isinstance(frames.bands, int)
        self._energies = BandEnergies(frames) if raw else ReadyEnergies(frames)
        self.works_ahead, self.foresee = self._energies.works_ahead, self._energies.foresee
        self._watched = frames.watched()
        self._ignored = np.flatnonzero(~self._watched)
        self._sender = FrozenSender(frames.columns, frames.rate_hz)
        self._clipping = Clipping(frames.columns, frames.rate_hz) if raw else None
        self._faults: Masks = {}

    def push(self, samples: Samples) -> Iterator[Screened | FaultChange]:
        changes = [
            (row, Flag.REPEATING, self._watched & frozen)
            for row, frozen in self._sender.push(samples)
        ]
        if self._clipping:
            changes += [
                (row, Flag.DEAF, self._watched & each) for row, each in self._clipping.push(samples)
            ]
        start = 0
        for row, flag, channels in sorted(changes, key=lambda change: change[0]):
            yield from self._frames(samples[start:row], start)
            self._faults, start = raised({**self._faults, flag: channels}), row
            yield FaultChange(row, self._faults)
        yield from self._frames(samples[start:], start)

    def gap(self) -> None:
        self._energies.gap()
        self._sender.gap()

    def expect(self, calibration: Calibration) -> None:
        """A frozen sender looks the same on any fibre, so the calibration adds nothing."""

    def _frames(self, samples: Samples, first_row: int) -> Iterator[Screened]:
        for rows, frames in self._energies.push(samples):
            frames[..., self._ignored] = np.nan
            yield Screened(frames, first_row + rows, self._faults)
