"""Cuts a stream of decisions into equal stretches, each of which becomes one entry of the audit."""

import numpy as np

from tocsin_detectors.arrays import Floats, Indices


class Stretches:
    """Holds back the decisions that do not yet fill a stretch of `length`."""

    def __init__(self, length: int) -> None:
        self._length = length
        self._waiting: Floats | None = None

    def push(self, values: Floats) -> tuple[Indices, Floats]:
        """The indices in `values` that end a stretch, and `[stretch, decision, ...]`."""
        joined = values if self._waiting is None else np.concatenate([self._waiting, values])
        whole = len(joined) // self._length * self._length
        self._waiting = joined[whole:].copy()
        ends = np.arange(self._length - 1, whole, self._length) - (len(joined) - len(values))
        return ends, joined[:whole].reshape(-1, self._length, *values.shape[1:])
