"""Channels whose raw samples keep hitting the ends of their range, and so cannot get louder."""

import numpy as np

from tocsin_detectors.arrays import Mask, Samples

_LOOKS = 100  # sampled rows in each judgement
_EVERY_S = 0.05
_CLIPPED = 0.1  # the share of them that lie exactly at the highest or the lowest value
_LEAST_VALUES = 16  # a faint signal in few steps of a converter often meets its extremes too


class Clipping:
    """Needs no stated range: unclipped noise reaches its own extreme value only once."""

    def __init__(self, columns: int, rate_hz: float) -> None:
        # The step is odd, so that the looks do not keep meeting one phase of mains hum.
        self._step = max(1, round(_EVERY_S * rate_hz)) | 1
        self._looks = np.empty((_LOOKS, columns), np.float32)
        self._count = self._next = 0
        self._clipped = np.zeros(columns, bool)

    def push(self, samples: Samples) -> list[tuple[int, Mask]]:
        """The rows at which the clipped channels change, each with those clipped from then on."""
        changes = []
        while self._next < len(samples):
            rows = samples[self._next :: self._step][: _LOOKS - self._count]
            self._looks[self._count : self._count + len(rows)] = rows
            self._count = (self._count + len(rows)) % _LOOKS
            self._next += len(rows) * self._step
            if not self._count and ((clipped := self._judge()) != self._clipped).any():
                self._clipped = clipped
                changes.append((self._next - self._step, clipped))
        self._next -= len(samples)
        return changes

    def _judge(self) -> Mask:
        looks = self._looks
        at_ends = ((looks == looks.max(axis=0)) | (looks == looks.min(axis=0))).mean(axis=0)
        clipped: Mask = at_ends >= _CLIPPED * np.where(self._clipped, 0.6, 1)
        if clipped.any():
            steps = np.diff(np.sort(looks[:, clipped], axis=0), axis=0)
            span = steps.sum(axis=0)
            finest = np.where(steps > 0, steps, np.inf).min(axis=0)
            # A signal that is clipped flat jumps between the ends, with hardly a value between.
            square = (at_ends[clipped] > 0.9) & (span >= _LEAST_VALUES)
            clipped[clipped] = (span >= _LEAST_VALUES * finest) | square
        return clipped
