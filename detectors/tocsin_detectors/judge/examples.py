"""What the latest alarms looked like, so that a method can learn the shape of a marked one."""

from collections.abc import Sequence

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats
from tocsin_detectors.judge.marks import Mark

# The recent and the marked examples each hold at most this many values, for a small checkpoint.
_MOST_VALUES = 2**16
_FEWEST = 64  # examples that are kept however long they are
_ROUNDING_S = 1e-4  # these times and an alarm's are computed apart


class Examples:
    """Each row is a time, and then a vector whose meaning only the method knows."""

    def __init__(self) -> None:
        self._recent: Floats = np.zeros((0, 1))
        self._marked: Floats = np.zeros((0, 1))
        self._run, self._top = 0, 0.0  # of the decisions in a row that have had a finding

    def offer(self, time_s: float, ratio: float, vector: Floats, span: int) -> None:
        """Take a decision with a finding. Those that are `span` apart share no samples.

        A spike passes through in two spans, so those give many examples. After them come only each
        new height, and one now and then.
        """
        every = max(1, span // 8) if self._run < 2 * span else 32 * span
        if self._run % every == 0 or ratio > 1.25 * self._top:
            # Single precision is plenty, and halves what they take in a compressed checkpoint.
            row = np.append(time_s, vector.clip(-1e30, 1e30).astype(np.float32))[None]
            self._recent, self._top = (
                _joined(self._recent, row)[-_room(row) :],
                max(self._top, ratio),
            )
        self._run += 1

    def pause(self) -> None:
        """A decision has had no finding."""
        self._run, self._top = 0, 0.0

    def keep(self, marks: Sequence[Mark]) -> None:
        """Hold on to the examples of these marks, and to no others, however old they get."""
        rows = self._all()
        marked = rows[np.any([np.zeros(len(rows), bool), *(_within(rows, m) for m in marks)], 0)]
        if (extra := len(marked) - _room(marked)) > 0:  # old nuisances are thinned, and not lost
            marked = np.delete(marked, np.linspace(0, len(marked) - 1, extra).astype(int), axis=0)
        self._marked = marked

    def of(self, mark: Mark) -> Floats:
        rows = self._all()
        return np.asarray(rows[_within(rows, mark), 1:])

    def _all(self) -> Floats:
        rows = _joined(self._marked, self._recent)
        return np.asarray(rows[np.unique(rows[:, 0], return_index=True)[1]])

    def checkpoint(self) -> Arrays:
        return {"recent": self._recent, "marked": self._marked}

    def resume(self, checkpoint: Arrays) -> None:
        self._recent, self._marked = checkpoint["recent"], checkpoint["marked"]


def _within(rows: Floats, mark: Mark) -> np.ndarray:
    return (mark.first_s - _ROUNDING_S <= rows[:, 0]) & (rows[:, 0] <= mark.last_s + _ROUNDING_S)


def _room(rows: Floats) -> int:
    """How many examples as long as these may be kept."""
    return max(_FEWEST, _MOST_VALUES // int(rows.shape[1]))


def _joined(first: Floats, second: Floats) -> Floats:
    """Concatenate, allowing for an empty array that does not have the examples' width yet."""
    return (
        np.concatenate([first, second])
        if len(first) and len(second)
        else max(first, second, key=len)
    )
