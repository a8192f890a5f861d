"""A method's scorer, read at the rows where decisions fall."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.arrays import Arrays, Floats, Indices, Mask
from tocsin_detectors.series.method import (
    Adaptive,
    Doubter,
    Excuser,
    Method,
    family_columns,
)

_PIECE_VALUES = 2**17  # about so many are scored at once, which bounds a scorer's memory
_LARGEST_SCORE = 1e200  # so that sums of scores stay finite


class Stream:
    """Scores one unbroken stretch of rows, with defaults for the methods that a scorer may lack."""

    def __init__(self, method: Method, model: Arrays) -> None:
        self.scorer, self._step = method.scorer(model), method.step
        # Looked up once, since checking an object against a protocol is slow.
        self._doubter = self.scorer if isinstance(self.scorer, Doubter) else None
        self._excuser = self.scorer if isinstance(self.scorer, Excuser) else None
        self._piece = max(1, _PIECE_VALUES // max(method.channels, family_columns(method)[-1].stop))
        self._rows = 0

    def push(self, rows: Floats) -> Iterator[tuple[slice, Indices, Floats]]:
        """For each piece of the rows: where it lies, its deciding rows, and their scores."""
        # The pieces are equal, since a short last one would cost nearly as much as the others.
        size = math.ceil(len(rows) / max(1, round(len(rows) / self._piece))) or 1
        for first in range(0, len(rows), size):
            piece = rows[place := slice(first, first + size)]
            deciding = slice((-1 - self._rows) % self._step, None, self._step)
            due = np.arange(len(piece))[deciding]
            self._rows += len(piece)
            yield place, due, self.scorer.push(piece)[deciding].clip(0, _LARGEST_SCORE)

    def scores(self, rows: Floats) -> tuple[Indices, Floats]:
        """The deciding rows and their scores, all at once. There must be a row."""
        pieces = [(place.start + due, scores) for place, due, scores in self.push(rows)]
        return np.concatenate([p[0] for p in pieces]), np.concatenate([p[1] for p in pieces])

    def statistics(self, rows: Floats, lead: int) -> Floats:
        """What a new scorer returns, unclipped, for the decisions after the first `lead` rows."""
        firsts = range(0, len(rows), self._piece)
        values = np.concatenate([self.scorer.push(rows[i : i + self._piece]) for i in firsts])
        return values[lead + (-1 - lead) % self._step :: self._step]

    def doubts(self, due: Indices) -> NDArray[np.str_]:
        return self._doubter.doubts(due) if self._doubter else np.full(len(due), "")

    def excused(self) -> Mask | None:
        return self._excuser.excused() if self._excuser else None

    def adapted(self) -> Arrays:
        return self.scorer.adapted() if isinstance(self.scorer, Adaptive) else {}
