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

    def push(self, values: Floats) -> tuple[Indices, Floats]:
        """The indices in `values` that end a stretch, and `[stretch, decision, ...]`."""
        held, shape = self._held, (self._length, *values.shape[1:])
        stretches, self._held = divmod(held + len(values), self._length)
        if not stretches:  # as for most pushes of a live stream, which bring one decision
            self._waiting += [values.copy()] if len(values) else []
            return np.empty(0, np.int64), np.empty((0, *shape), values.dtype)
        joined = np.concatenate([*self._waiting, values]) if self._waiting else values
        whole = stretches * self._length
        self._waiting = [joined[whole:].copy()]
        ends = np.arange(self._length - 1 - held, whole - held, self._length)
        return ends, joined[:whole].reshape(stretches, *shape)
