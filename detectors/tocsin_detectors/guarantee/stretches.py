"""Cuts a stream of decisions into equal stretches, each of which becomes one entry of the audit."""

import numpy as np

from tocsin_detectors.arrays import Floats, Indices


class Stretches:
    """Holds back the decisions that do not yet fill a stretch of `length`."""

    def __init__(self, length: int) -> None:
        self._length = length
        self._waiting: list[Floats] = []
        self._held = 0  # decisions in `_waiting`

    @property
    def lacking(self) -> int:
        """How many more decisions end the next stretch."""
        return self._length - self._held

    def push(self, *parts: Floats) -> tuple[Indices, Floats]:
        """The indices in the joined parts that end a stretch, and `[stretch, decision, ...]`."""
        held, joined = self._held, np.concatenate([*self._waiting, *parts])
        stretches, self._held = divmod(len(joined), self._length)
        whole = stretches * self._length
        self._waiting = [joined[whole:].copy()]
        ends = np.arange(self._length - 1 - held, whole - held, self._length)
        return ends, joined[:whole].reshape(stretches, self._length, *joined.shape[1:])
