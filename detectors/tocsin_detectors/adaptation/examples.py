"""What the latest alarms looked like, so that a scorer can learn the shape of a marked nuisance."""

from typing import Protocol, runtime_checkable

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats

# The recent and the marked examples each hold at most this many values, for a small checkpoint.
_MOST_VALUES = 2**16
_FEWEST = 64  # examples that are kept however long they are


@runtime_checkable
class LearnsShapes(Protocol):
    """A scorer that gives `Scored.examples` while it alarms."""

    def ignore(self, examples: Floats) -> None:
        """Stop alarming at the like of these examples, which are all that are now marked.

        Whatever reaches `must_catch` must still alarm.
        """


class Examples:
    """Keeps the examples of recent alarms, and those of alarms that are marked as nuisances.

    Each row is a time, and then a vector whose meaning only the scorer knows.
    """

    def __init__(self) -> None:
        self._recent: Floats = np.zeros((0, 1))
        self._marked: Floats = np.zeros((0, 1))
        self._changed = False

    def add(self, times_s: Floats, vectors: Floats) -> None:
        # Single precision is plenty, and halves what they take in a compressed checkpoint.
        rows = np.column_stack([times_s, vectors.clip(-1e30, 1e30).astype(np.float32)])
        self._recent = _joined(self._recent, rows)[-_room(rows) :]

    def mark(self, first_s: float, last_s: float, *, nuisance: bool) -> None:
        def within(rows: Floats) -> np.ndarray:
            # The margin is for rounding, since these times and an alarm's are computed apart.
            return (first_s - 1e-4 <= rows[:, 0]) & (rows[:, 0] <= last_s + 1e-4)

        marked = self._marked[~within(self._marked)]
        if nuisance:
            marked = _joined(marked, self._recent[within(self._recent)])
        if (extra := len(marked) - _room(marked)) > 0:  # old nuisances are thinned, and not lost
            marked = np.delete(marked, np.linspace(0, len(marked) - 1, extra).astype(int), axis=0)
        self._marked, self._changed = marked, True

    def take_change(self) -> Floats | None:
        """The marked vectors, if they have changed since the last call."""
        changed, self._changed = self._changed, False
        return self._marked[:, 1:] if changed else None

    def checkpoint(self) -> Arrays:
        return {"recent": self._recent, "marked": self._marked} if len(self._recent) else {}

    def resume(self, checkpoint: Arrays) -> None:
        self._recent, self._marked, self._changed = checkpoint["recent"], checkpoint["marked"], True


def _room(rows: Floats) -> int:
    """How many examples as long as these may be kept."""
    return max(_FEWEST, _MOST_VALUES // int(rows.shape[1]))


def _joined(first: Floats, second: Floats) -> Floats:
    """Concatenate, allowing for an empty `first` that does not have the examples' width yet."""
    return np.concatenate([first, second]) if len(first) else second
