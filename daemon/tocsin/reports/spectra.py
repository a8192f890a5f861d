"""A source's mean spectra, gathered in constant memory."""

import numpy as np

from tocsin.engine.pipeline import Pipeline
from tocsin_detectors.arrays import Floats
from tocsin_drivers.block import Block

_MOST_CHANNELS = 32  # more lines could not be told apart, and would slow the calibration


class Spectra:
    """Listens to a pipeline and averages its spectra, by Welch's method without overlap.

    Of a source with many channels, it takes a few that are evenly spread.
    """

    def __init__(self, pipeline: Pipeline) -> None:
        layout = pipeline.layout
        self._rate_hz = layout.rate_hz
        # A slow source gets short segments, so that a calibration still holds several of them.
        self._length = 1024 if layout.rate_hz > 200 else 256 if layout.rate_hz > 5 else 64
        self.channels = np.unique(
            np.linspace(0, layout.channels - 1, _MOST_CHANNELS).round().astype(int)
        )
        self._rest = np.zeros((0, len(self.channels)))
        self._next: tuple[int, int] | None = None
        self._power = np.zeros((self._length // 2 + 1, len(self.channels)))
        self._segments = np.zeros(len(self.channels))
        pipeline.listeners.append(self._add)

    def densities(self) -> tuple[Floats, Floats]:
        """The frequencies, and `[frequency, channel]` in squared units a hertz."""
        hertz = np.asarray(np.fft.rfftfreq(self._length, 1 / self._rate_hz), float)
        return hertz[1:-1], (self._power / np.where(self._segments, self._segments, np.nan))[1:-1]

    def _add(self, block: Block) -> None:
        """Add each whole segment that lacks no sample. No segment spans a break in the stream."""
        follows = self._next == (block.origin_ns, block.first_row)
        rows = np.vstack([self._rest[: None if follows else 0], block.samples[:, self.channels]])
        whole = len(rows) // self._length * self._length
        self._rest, self._next = rows[whole:], (block.origin_ns, block.end_row)
        segments = rows[:whole].reshape(-1, self._length, len(self.channels))
        usable = (np.abs(segments) < 1e100).all(axis=1, keepdims=True)
        segments = np.where(usable, segments, 0)
        taper = np.hanning(self._length)[:, None]
        power = (
            np.abs(np.fft.rfft((segments - segments.mean(axis=1, keepdims=True)) * taper, axis=1))
            ** 2
        )
        self._power += 2 * power.sum(axis=0) / (self._rate_hz * (taper**2).sum())
        self._segments += usable.sum(axis=(0, 1))
