"""The plain peer on a fibre: a limit on each band's energy in each channel.

The limit is 6 dB over the most that the channel had in 0.2 s while it learnt.
"""

from collections.abc import Sequence

import numpy as np
from scipy import signal

from benchmarks.common import HOLD_S
from benchmarks.score.outcome import Outcome, Span, Truth, of_crossings
from tocsin_drivers.block import Layout

_FRAME_S, _MARGIN = 0.2, 4.0


class EnergyLimit:
    """Takes a stream in pieces of whole frames. A lost sample repeats the one before it.

    Without bands the samples are taken for energies.
    """

    NAME = "energy, 6 dB over its most"

    def __init__(self, layout: Layout, bands_hz: Sequence[Sequence[float]]) -> None:
        self._layout, self._rows = layout, round(_FRAME_S * layout.rate_hz)
        self._filters = [
            signal.butter(2, band, "band", fs=layout.rate_hz, output="sos").astype(np.float32)
            for band in bands_hz
        ]
        self._states = np.zeros((len(bands_hz), 2, 2, layout.channels), np.float32)
        self._last = self._offset = self._limits = np.zeros(0)
        self._ratios: list[np.ndarray] = []

    def push(self, samples: np.ndarray, *, learn: bool) -> None:
        if learn:
            self._last = self._offset = samples[~np.isnan(samples[:, 0])][0]
        known = np.maximum.accumulate(np.arange(1, len(samples) + 1) * ~np.isnan(samples[:, 0]))
        filled = np.vstack([self._last, samples])[known]
        self._last, powers = filled[-1], [] if self._filters else [filled]
        for band, state in zip(self._filters, self._states, strict=True):
            passed, state[:] = signal.sosfilt(band, filled - self._offset, axis=0, zi=state)
            powers.append(passed**2)
        whole = (each[: len(each) // self._rows * self._rows] for each in powers)
        energies = [each.reshape(-1, self._rows, each.shape[1]).mean(axis=1) for each in whole]
        if learn:
            self._limits = _MARGIN * np.max(energies, axis=1, keepdims=True)
        self._ratios.append((np.array(energies) / self._limits).max(axis=0))

    def outcome(self, truths: Sequence[Truth], watched: Span) -> Outcome:
        """The last frame ends as the `watched` time does."""
        ratios = np.concatenate(self._ratios)
        over = np.flatnonzero(ratios.max(axis=1) >= 1)
        seconds = watched[1] - (len(ratios) - 1 - over) * self._rows / self._layout.rate_hz
        metres = ratios[over].argmax(axis=1) * self._layout.spacing_m
        return of_crossings(seconds, truths, watched, HOLD_S, metres)
