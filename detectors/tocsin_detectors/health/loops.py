"""A recording that is played into the bus in place of a sensor, which would pass for quiet."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from tocsin_detectors.arrays import Floats, Mask, Samples, any_of, readable
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.health.anchors import WORD, Anchors, AnchorTable
from tocsin_detectors.health.flags import FAULT_S, Flag, Masks, raised
from tocsin_detectors.health.screen import Layered, Screen

PERIODIC = "periodic"  # the calibration's fact that lists the channels which repeat by nature
_LONGEST_S = 7200.0  # a slower repeat is more likely a schedule than an attack
_LEAST_LAG = 8  # rows, for one column; a coarse sensor at rest may flicker between two values
# A loop is named after this many hits at one lag, which hold this many turns between them. Each
# turn is worth a bit or more, so even the coarsest sensor does not repeat that much by chance.
_LEAST_HITS, _LEAST_TURNS = 6, 48
# A loop has ended after this many misses in a row. In a long one, such as an hour's, a third of the
# anchors have been overwritten, so it is allowed twice as many.
_MOST_MISSES, _LONG_S = 8, 300.0
_SLIP = 3  # rows by which a lag may change, since a module's clock slips against the grid
_MOST_COLUMNS, _FEWEST_COLUMNS = 64, 8  # that are remembered, at 128 kB each
_BATCH_VALUES = 2**15  # small enough to stay in the processor's cache


@dataclass(slots=True)
class _Repeat:
    """The evidence that one column is replaying itself."""

    lag: int
    first_row: int
    last_row: int
    hits: int = 1
    turns: float = 0.0
    misses: int = 0  # since the last hit
    certain: bool = False


class Loops:
    """Finds the channels that repeat their own past, sample for sample.

    Of a wide source it remembers some columns, each of which answers for the stretch around it.
    Slow sensors `may_repeat` in good health, so those that do so while it learns are left out.
    """

    def __init__(
        self,
        columns: int,
        channels: int,
        rate_hz: float,
        *,
        in_a_line: bool = False,
        may_repeat: bool = False,
    ) -> None:
        most = max(_FEWEST_COLUMNS, columns // 64) if in_a_line else columns
        count = min(channels, most, _MOST_COLUMNS)
        self._stretches = np.arange(channels) * count // channels  # each channel's column
        self._channels = ((np.arange(count) + 0.5) * channels / count).astype(np.intp)
        self._columns, self._may_repeat = self._channels * (columns // channels), may_repeat
        spacing = 1 << max(2, math.ceil(math.log2(rate_hz / 2)))
        self._table = AnchorTable(count, spacing)
        self._interval = 4 * spacing  # rows that are examined together
        self._batch = self._interval * max(1, _BATCH_VALUES // (self._interval * count))
        self._least_rows = max(2 * WORD, FAULT_S * rate_hz)
        self._long, self._longest = _LONG_S * rate_hz, _LONGEST_S * rate_hz
        self._waiting: list[Samples] = []
        self._waiting_rows = 0
        self._repeats: dict[int, _Repeat] = {}
        self._exempt, self._repeated = np.zeros((2, count), bool)
        self._looped = np.zeros(channels, bool)

    def push(self, samples: Samples) -> list[tuple[int, Mask]]:
        """The rows at which the looped channels change, each with those channels."""
        first_row = self._table.rows + self._waiting_rows
        self._waiting.append(samples.take(self._columns, axis=1))  # row by row, for the cache
        self._waiting_rows += len(samples)
        if self._waiting_rows < self._interval:
            return []
        joined, self._waiting_rows = (
            np.concatenate(self._waiting),
            self._waiting_rows % self._interval,
        )
        whole = len(joined) - self._waiting_rows
        self._waiting = [joined[whole:].copy()]
        return [
            (row - first_row, looped)
            for first in range(0, whole, self._batch)
            for row, looped in self._examine(
                readable(joined[first : min(whole, first + self._batch)])
            )
        ]

    def periodic(self) -> list[int]:
        """The channels that have repeated themselves so far, and may do so by nature."""
        found: list[int] = self._channels[self._repeated & self._may_repeat].tolist()
        return found

    def exempt(self, channels: list[int]) -> None:
        self._exempt = np.isin(self._channels, channels)
        if channels:
            self._repeats.clear()

    def _examine(self, values: Floats) -> Iterator[tuple[int, Mask]]:
        values[:, self._exempt] = 0
        start, anchors = self._table.rows, self._table.push(values)
        single = (anchors.columns < len(self._columns)) | (len(self._columns) == 1)
        anchors.lags[(anchors.lags > self._longest) | (single & (anchors.lags < _LEAST_LAG))] = 0
        if not (self._repeats or any_of(anchors.lags > 0) or any_of(self._looped)):  # nearly always
            return
        suspects = [*self._repeats, *np.unique(anchors.columns[anchors.lags > 0]).tolist()]
        order = np.flatnonzero(np.isin(anchors.columns, suspects))
        order = order[np.argsort(anchors.rows[order], kind="stable")]
        ends = np.arange(start + self._interval, self._table.rows + 1, self._interval)
        parts = np.split(order, anchors.rows[order].searchsorted(ends[:-1]))
        for end, part in zip(ends.tolist(), parts, strict=True):
            self._weigh(Anchors(*(each[part] for each in anchors)))
            if ((looped := self._judge()) != self._looped).any():
                self._looped = looped
                yield end - 1, looped

    def _weigh(self, anchors: Anchors) -> None:
        for column, row, lag, turns in zip(*(each.tolist() for each in anchors), strict=True):
            repeat = self._repeats.get(column)
            if repeat and lag and (repeat.certain or abs(lag - repeat.lag) <= _SLIP):
                # Runs that overlap hold the same turns, which count only once.
                repeat.turns += turns * min(1, (row - repeat.last_row) / WORD)
                repeat.lag, repeat.last_row, repeat.misses = lag, row, 0
                repeat.hits += 1
                repeat.certain |= (
                    repeat.hits >= _LEAST_HITS
                    and repeat.turns >= _LEAST_TURNS
                    and row - repeat.first_row + WORD >= self._least_rows
                )
            elif lag and (repeat is None or repeat.misses >= repeat.hits):
                self._repeats[column] = _Repeat(lag, row, row)
            elif repeat:
                repeat.misses += 1
                if repeat.misses >= _MOST_MISSES * (1 + (repeat.lag > self._long)):
                    del self._repeats[column]

    def _judge(self) -> Mask:
        certain = np.zeros(len(self._columns) + 1, bool)
        certain[[column for column, repeat in self._repeats.items() if repeat.certain]] = True
        self._repeated |= certain[:-1]
        return np.asarray(((certain[:-1] | certain[-1]) & ~self._exempt)[self._stretches])


class LoopScreen(Layered):
    """Adds looped channels to the faults of a detector's own screen.

    Their past is kept over a gap, since a cable must be unplugged before a replay can be fed in.
    """

    def __init__(self, screen: Screen, loops: Loops) -> None:
        super().__init__(screen)
        self._loops = loops

    def expect(self, calibration: Calibration) -> None:
        super().expect(calibration)
        self._loops.exempt(calibration.facts.get(PERIODIC, []))

    def _changes(self, samples: Samples) -> Iterable[tuple[int, Masks]]:
        return (
            (row, raised({Flag.REPEATING: looped})) for row, looped in self._loops.push(samples)
        )
