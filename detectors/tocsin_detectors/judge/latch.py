"""On, off and hold, for each test and place."""

import numpy as np

from tocsin_detectors.arrays import Floats, Indices, Mask, any_of
from tocsin_detectors.evidence import Columns

_ON = 1 + 1e-9  # the least ratio of a column that is on
_STRONGER = 4.0  # twice the amplitude: an answer that is this much stronger is no echo


class Latch:
    """A column goes on at its limit. Its place stays on until every column there has stayed under
    its release for its hold.

    The releases are fixed as the place goes on. So a limit that rises meanwhile ends nothing.

    A test with a long memory answers late, and would report a disturbance again after the quicker
    tests at that place have. For the length of its memory it must therefore outdo them.
    """

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self._release, self._hold, self._memory = map(columns.each, ("release", "hold", "memory"))
        self._echoes = bool(self._memory.any())
        self.reset()

    def reset(self) -> None:
        self.on, self._there = np.zeros((2, self._columns.count), bool)  # it is on; its place is
        self.standing = False  # all that is on would be off by now, under the present limits
        self._at_onset = np.full(self._columns.count, np.inf)  # the limits when the place went on
        self._left, self._fresh, self._bars, self._ringing = np.zeros((4, self._columns.count))
        self.idle = True  # nothing is on or ringing, so values under their limits need no step

    def step(self, values: Floats, limits: Floats, held: Mask | None) -> Floats:
        """Take one decision. Returns each column's ratio to its limit, over 1 just if it is on."""
        ratios, before = np.fmax(values / limits, 0), self.on
        if self._echoes:
            ratios = self._without_echoes(ratios)
            values = np.where(ratios, values, 0)
        self._at_onset = np.where(self._there, np.minimum(self._at_onset, limits), limits)
        unmoved = self._there & (limits <= self._at_onset) & (not self.standing)
        fresh = ratios >= np.where(unmoved, self._release, 1)
        lasting = fresh | (self._there & (values >= self._release * self._at_onset))
        if held is not None:
            fresh, lasting = fresh | (before & held), lasting | (before & held)
        self._left = np.where(lasting, self._hold, self._left - 1)
        self._fresh = np.where(fresh, self._hold, self._fresh - 1)
        self.on = lasting | (before & (self._left >= 0))
        self.standing = any_of(self.on) and not any_of(self.on & (self._fresh >= 0))
        if any_of(self.on != before):
            self._find_places()
        self.idle = not (any_of(self.on) or any_of(self._ringing > 0))
        return np.where(self.on, np.maximum(ratios, _ON), ratios)

    def _find_places(self) -> None:
        """A column that covers several channels is a place of its own."""
        columns = self._columns
        self._there = self.on | (
            columns.alone & columns.at(columns.by_channel(self.on & columns.alone))
        )

    def release(self, columns: Indices) -> None:
        """Switch these off at once, since what they hear has been accepted."""
        self.on[columns] = False
        self._at_onset[:] = np.inf
        self._find_places()

    def _without_echoes(self, ratios: Floats) -> Floats:
        """Every test here has one column for each channel, and the quickest comes first."""
        self._ringing -= 1
        self._bars *= self._ringing > 0
        table = (-1, self._columns.channels)
        factors = np.where(self.on.reshape(table).any(axis=0), 1, _STRONGER)
        ratios = ratios * (ratios > (self._bars.reshape(table) * factors).ravel())
        earlier = np.maximum.accumulate((ratios * (ratios >= 1)).reshape(table))[:-1].ravel()
        later = slice(self._columns.channels, None)
        self._bars[later] = np.maximum(self._bars[later], earlier)
        self._ringing[later] = np.where(earlier, self._memory[later], self._ringing[later])
        return ratios
