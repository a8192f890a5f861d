"""Channels whose raw samples keep hitting the ends of their range, and so cannot get louder."""

import numpy as np

from tocsin_detectors.arrays import Floats, Mask, Samples

_LOOKS = 100  # sampled rows in each judgement
_EVERY_S = 0.05
_CLIPPED = 0.1  # the share of them that lie exactly at the highest or the lowest value
_AT_ONCE = 16  # judgements that are tried together, since nearly all of them find nothing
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
            fresh = not (self._count or self._clipped.any())
            if fresh and (passed := _unclipped_looks(samples[self._next :: self._step])):
                self._next += passed * self._step
                continue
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
        at_ends = _share_at_ends(looks.T)
        clipped: Mask = at_ends >= _CLIPPED * np.where(self._clipped, 0.6, 1)
        if clipped.any():
            steps = np.diff(np.sort(looks[:, clipped], axis=0), axis=0)
            span = steps.sum(axis=0)
            finest = np.where(steps > 0, steps, np.inf).min(axis=0)
            # A signal that is clipped flat jumps between the ends, with hardly a value between.
            square = (at_ends[clipped] > 0.9) & (span >= _LEAST_VALUES)
            clipped[clipped] = (span >= _LEAST_VALUES * finest) | square
        return clipped


def _share_at_ends(looks: Samples) -> Floats:
    """Along the last axis."""
    ends = (looks == looks.max(axis=-1, keepdims=True)) | (
        looks == looks.min(axis=-1, keepdims=True)
    )
    return np.asarray(ends.mean(axis=-1))


def _unclipped_looks(looks: Samples) -> int:
    """How many of the first looks make up whole judgements that could find nothing."""
    if not (count := min(len(looks) // _LOOKS, _AT_ONCE)):
        return 0
    by_channel = np.ascontiguousarray(looks[: count * _LOOKS].T, np.float32)
    suspect = (_share_at_ends(by_channel.reshape(-1, count, _LOOKS)) >= _CLIPPED).any(axis=0)
    return _LOOKS * (int(suspect.argmax()) if suspect.any() else count)
