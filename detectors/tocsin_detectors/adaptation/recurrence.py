"""Sizes that have become normal, by recurring on separate occasions or by lasting."""

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats

OCCASIONS = 3  # on which a size must have come
_KEPT = 8  # peaks, so that others take the place of those that are forgotten
_LASTING = 3  # blocks, after which what has simply gone on counts as another occasion
_MEMORY = 320  # blocks, which is five weeks if they are made of five-minute slots


class Recurrence:
    """Keeps the highest peaks of some statistics, in blocks of time.

    A block is an occasion if its peak is higher than those of the blocks on either side.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._peaks = np.full((_KEPT, *shape), -np.inf)  # the highest first
        self._ages = np.zeros((_KEPT, *shape))
        self._blocks = np.full((3, *shape), -np.inf)  # the peaks of the last two, and of this one
        self._since = np.zeros(shape)  # blocks since the last occasion

    @property
    def normal(self) -> Floats:
        """The largest size that has come often enough, or minus infinity."""
        return np.asarray(self._peaks[OCCASIONS - 1])

    def add(self, values: Floats) -> None:
        """Take more of this block's values, along the first axis."""
        self._blocks[-1] = np.fmax(self._blocks[-1], np.fmax.reduce(values, initial=-np.inf))

    def end_block(self) -> None:
        before, peak, after = self._blocks
        self._since += 1
        occasion = ((peak > before) & (peak >= after)) | (self._since >= _LASTING)
        self._since[occasion] = 0
        self._ages += 1
        self._peaks[self._ages > _MEMORY] = -np.inf
        peaks = np.concatenate([np.where(occasion, peak, -np.inf)[None], self._peaks])
        ages = np.concatenate([np.zeros_like(peak)[None], self._ages])
        order = np.argsort(-peaks, axis=0, kind="stable")[:_KEPT]
        self._peaks, self._ages = (np.take_along_axis(a, order, axis=0) for a in (peaks, ages))
        self._blocks = np.array([peak, after, np.full_like(peak, -np.inf)])

    def arrays(self, prefix: str) -> Arrays:
        """Its state itself, and not a copy, so that a checkpoint can be written back into it."""
        own = {"peaks": self._peaks, "ages": self._ages, "blocks": self._blocks}
        return {f"{prefix}_{name}": each for name, each in (own | {"since": self._since}).items()}
