"""A module's other signals, its tilt and its light, which travel beside its rows as `Extras`.

They are read from the frames alone, so a capture needs to hold nothing more. They change slowly,
so only about twenty frames a second are decoded, and only four blocks a second carry any.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from tocsin_drivers.block import NS, Block, Extras
from tocsin_drivers.canbus.channel import Channel
from tocsin_drivers.canbus.decode import READING, Decoder
from tocsin_drivers.canbus.frames import Frames
from tocsin_drivers.receiver import Link, Received
from tocsin_drivers.rejects import complaint_of
from tocsin_drivers.tables.options import TableOptions

T = TypeVar("T")

_REPORT_S, _LOOKS = 0.25, 5  # so often, a row carries so many evenly spaced readings of each signal
_LAG_ROWS = 2  # when a row leaves, the frames that are this much older have come
_MOST_BATCHES, _MOST_READINGS = 16, 2**16  # that wait, if frames come and give no rows


@dataclass(frozen=True, slots=True)
class ExtraSignals:
    """Which signals go with a source's channels, and how they are scaled."""

    signals: Sequence[Channel]  # every channel's x, then y and z, and then every channel's light
    tilt: bool  # whether the first three are there
    dark: float | None  # the unit of light, if that is there

    @property
    def index(self) -> NDArray[np.intp]:
        """`[channel, x y z light]` into `signals`, or -1 for none."""
        there = [self.tilt] * 3 + [bool(self.dark)]
        index = np.full((4, len(self.signals) // sum(there)), -1)
        index[there] = np.arange(len(self.signals)).reshape(sum(there), -1)
        return index.T

    @property
    def zeros(self) -> NDArray[np.float64]:
        """An axis that cannot be negative is a converter's count, with 0 g in the middle."""
        middles = [sum(each.rails) / 2 if each.rails[0] >= 0 else 0 for each in self.signals]
        return np.asarray(np.array([*middles, 0.0])[self.index] * [1, 1, 1, 0])


class ExtrasReader:
    """Sees one source's frames and blocks in their order, and gives each block its `Extras`.

    A signal keeps its last reading. The result is the same however either is batched.
    """

    def __init__(self, wanted: ExtraSignals, rate_hz: float, options: TableOptions) -> None:
        self._decoder = Decoder(wanted.signals, Counter(), options)
        self._index, self._zeros = wanted.index, wanted.zeros
        self._units = np.array([1, 1, 1, wanted.dark or 1])
        self._multiplexed = any(each.signal.multiplexer_signal for each in wanted.signals)
        self._every = max(1, round(_REPORT_S * rate_hz))
        self._look_ns = int(self._every * NS / rate_hz / _LOOKS)
        self._lag_ns = round(_LAG_ROWS * NS / rate_hz)
        self._frames: list[Frames] = []
        self._readings = np.empty(0, READING)  # in order of time
        self._held = np.full(len(wanted.signals) + 1, np.nan)  # the last stands for no signal
        self._origin_ns, self._until_ns = -1, 0  # earlier readings are in `_held`
        self._nothing = Extras(np.zeros(0, np.int64), np.zeros((0, _LOOKS, *self._index.shape)))

    def through(self, items: Iterable[T]) -> Iterator[T]:
        """Pass the items on. Frames that are not among them must be given to `take`."""
        for item in items:
            if isinstance(item, Frames):
                self.take(item)
            elif isinstance(item, Block):
                extras = self._extras_of(item)
                item = cast(
                    T, Block(item.origin_ns, item.first_row, item.rate_hz, item.samples, extras)
                )
            yield item

    def take(self, frames: Frames) -> None:
        self._frames.append(frames)
        if len(self._frames) > _MOST_BATCHES:
            self._decode()

    def _extras_of(self, block: Block) -> Extras:
        first = (-1 - block.first_row) % self._every
        if first >= len(block.samples):
            return self._nothing
        self._decode()
        if block.origin_ns != self._origin_ns:
            self._origin_ns, self._until_ns = block.origin_ns, block.origin_ns
        rows = np.arange(first, len(block.samples), self._every)
        last = (block.times_ns(rows) - self._lag_ns) // self._look_ns
        ends_ns = (last[:, None] + np.arange(1 - _LOOKS, 1)).ravel() * self._look_ns
        looks = self._latest(ends_ns)[:, self._index]
        values = ((looks - self._zeros) / self._units).reshape(len(rows), _LOOKS, -1, 4)
        return Extras(block.first_row + rows, values)

    def _latest(self, ends_ns: NDArray[np.int64]) -> NDArray[np.float64]:
        """Each signal's last reading before each of these times."""
        start, stop = self._readings["stamp_ns"].searchsorted([self._until_ns, ends_ns[-1]])
        used, width = self._readings[start:stop], len(self._held)
        # Each cell is an index into the held values and then the readings, so the greatest is last.
        cells = np.arange(width)[None].repeat(len(ends_ns), 0)
        places = ends_ns.searchsorted(used["stamp_ns"], "right"), used["channel"]
        np.maximum.at(cells, places, width + np.arange(len(used)))
        looks = np.concatenate([self._held, used["value"]])[np.maximum.accumulate(cells)]
        self._held, self._until_ns = looks[-1], int(ends_ns[-1])
        return looks

    def _decode(self) -> None:
        if not self._frames:
            return
        frames, self._frames = Frames.joined(self._frames), []
        new = self._decoder.decode(frames if self._multiplexed else self._thinned(frames))
        if not len(new := new.compress(np.isfinite(new["value"]))):
            return
        # What lies ahead of all the new readings had a wild stamp, or came before a step back.
        stamps = self._readings["stamp_ns"]
        start, stop = stamps.searchsorted([self._until_ns, new["stamp_ns"].max() + 1])
        both = np.concatenate([self._readings[start:stop][-_MOST_READINGS:], new], dtype=READING)
        self._readings = both.take(both["stamp_ns"].argsort(kind="stable"))

    def _thinned(self, frames: Frames) -> Frames:
        """Only the last frame of each kind before each look can be seen by it."""
        look = frames.stamp_ns // self._look_ns & 2**23 - 1
        keys = look << 40 | (frames.length * frames.is_data).astype(np.int64) << 32 | frames.id
        _, from_end = np.unique(keys[::-1], return_index=True)
        return frames[len(frames) - 1 - from_end]


class WithExtras:
    """A `Link` whose blocks carry `Extras`."""

    def __init__(self, link: Link, reader: ExtrasReader) -> None:
        self._link, self._reader = link, reader
        self.open, self.close = link.open, link.close

    @property
    def complaint(self) -> str | None:
        return complaint_of(self._link)

    def read(self) -> list[Received] | None:
        items = self._link.read()
        return None if items is None else list(self._reader.through(items))

    def flush(self) -> list[Block]:
        return list(self._reader.through(self._link.flush()))
