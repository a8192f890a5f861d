"""A scorer's output at the rows where decisions fall."""

from collections.abc import Iterator
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.base import Arrays, Floats
from tocsin_detectors.series.method import Absorber, Adaptive, Doubter, Method

_PIECE_VALUES = 2**17


def family_columns(method: Method) -> list[slice]:
    edges = accumulate((len(family.covers) for family in method.families), initial=0)
    return [slice(first, stop) for first, stop in pairwise(edges)]


class Stream:
    def __init__(self, method: Method, model: Arrays) -> None:
        self.scorer, self._step = method.scorer(model), method.step
        self.doubter = self.scorer if isinstance(self.scorer, Doubter) else None
        self.absorber = self.scorer if isinstance(self.scorer, Absorber) else None
        self._piece = max(1, _PIECE_VALUES // max(method.channels, family_columns(method)[-1].stop))
        self._rows = 0

    def push(self, rows: Floats) -> Iterator[tuple[int, NDArray[np.intp], Floats]]:
        """For each piece: its first row, its deciding rows, and their scores."""
        for first in range(0, len(rows), self._piece):
            piece = rows[first : first + self._piece]
            due = np.arange((-1 - self._rows) % self._step, len(piece), self._step)
            self._rows += len(piece)
            yield first, due, np.clip(self.scorer.push(piece)[due], 0, 1e200)

    def adapted(self) -> Arrays:
        return self.scorer.adapted() if isinstance(self.scorer, Adaptive) else {}

    def scores(self, rows: Floats) -> tuple[NDArray[np.intp], Floats]:
        """All at once. There must be a row."""
        pieces = [(first + due, scores) for first, due, scores in self.push(rows)]
        return np.concatenate([p[0] for p in pieces]), np.concatenate([p[1] for p in pieces])
