"""The one form in which samples leave a driver."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

NS = 1_000_000_000
# Later times (the year 2116) are corrupt, and would overflow 64-bit arithmetic.
LATEST_NS = 2**62
# Far more than any interrogator has. A larger count is a mistake, and would fill the memory.
MOST_CHANNELS = 2_000_000
RATE_TOLERANCE = 1e-4  # files round their sample period to nanoseconds
_SPACING_TOLERANCE = 1e-3  # people write a spacing to three or four digits


class Scales(NamedTuple):
    """The channels that are not levels on a straight scale. See scales.py."""

    totals: tuple[int, ...]
    turns: tuple[float, ...]  # for each channel, where its scale wraps, or 0
    held: bool = False  # whether a total that is not reported is known to stand still


@dataclass(frozen=True, slots=True)
class Layout:
    """What a source's columns are. A source may keep only a range of those that it is sent."""

    channels: int
    rate_hz: float
    names: tuple[str, ...] | None = None
    spacing_m: float = 1.0
    rails: tuple[tuple[float, float], ...] | None = None  # each channel's lowest and highest value
    start_m: float = 0.0  # where the fibre's channel 0 is
    skipped: tuple[int, int] = (0, 0)  # columns before and after the kept ones
    # The site file's word on how to watch the rows. They are the same without, so it is not stored.
    scales: Scales | None = field(default=None, compare=False)

    @property
    def turns(self) -> tuple[float, ...]:
        """Where each channel wraps as its detectors get it. A total's step never does."""
        totals, turns = self.scales[:2] if self.scales else ((), ())
        return tuple(0.0 if each in totals else turn for each, turn in enumerate(turns))

    def stored(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if key != "scales"}

    @property
    def width(self) -> int:
        """The columns in each row as it is sent, before any are skipped."""
        return self.channels + sum(self.skipped)

    def crop(self, rows: NDArray[Any]) -> NDArray[Any]:
        return rows[:, self.skipped[0] : self.skipped[0] + self.channels]

    def number(self, channel: int) -> int:
        """A kept channel's number on the whole fibre."""
        return self.skipped[0] + channel

    def name(self, channel: int) -> str:
        number = self.number(channel)
        return self.names[number] if self.names else str(number)

    def metres(self, channel: float) -> float:
        return self.start_m + (self.skipped[0] + channel) * self.spacing_m

    def difference(self, sent: "Layout") -> str | None:
        """In words, if rows of that geometry are not what this layout expects."""
        same = (
            sent.width == self.width
            and math.isclose(sent.rate_hz, self.rate_hz, rel_tol=RATE_TOLERANCE)
            and math.isclose(sent.spacing_m, self.spacing_m, rel_tol=_SPACING_TOLERANCE)
        )
        found, wanted = (
            f"channels = {each.width}, rate_hz = {each.rate_hz:g}, spacing_m = {each.spacing_m:g}"
            for each in (sent, self)
        )
        return None if same else f"{found}, but the source has {wanted}"


class Extras(NamedTuple):
    """What modules say of themselves at a few of a stream's rows. See canbus/extras.py."""

    rows: NDArray[np.int64]  # counted as `first_row` is. A part of a block keeps them all
    values: NDArray[np.float64]  # [row, look, channel, x y z light]


@dataclass(frozen=True, slots=True)
class Block:
    """Consecutive rows of one stream, as `[time, channel]`. NaN marks a missing sample.

    Time is an origin and a row number, so that a row's time does not depend on how the stream
    was cut. A new origin is a new stream; a jump in the row number is a gap.
    """

    origin_ns: int
    first_row: int
    rate_hz: float
    samples: NDArray[Any]
    extras: Extras | None = None

    @property
    def end_row(self) -> int:
        return self.first_row + len(self.samples)

    @property
    def start_ns(self) -> int:
        return row_time(self.origin_ns, self.first_row, self.rate_hz)

    @property
    def end_ns(self) -> int:
        return self.time_ns(len(self.samples))

    @property
    def last_ns(self) -> int:
        """The time of the last row. `end_ns` is that of the row after it."""
        return row_time(self.origin_ns, self.first_row + len(self.samples) - 1, self.rate_hz)

    def time_ns(self, index: int) -> int:
        """The time of one of this block's rows."""
        return row_time(self.origin_ns, self.first_row + index, self.rate_hz)

    def times_ns(self, indices: NDArray[np.int64]) -> NDArray[np.int64]:
        """The same for many rows, to the very same nanosecond."""
        since_ns = (self.first_row + indices).astype(float) * NS / self.rate_hz
        return np.asarray(self.origin_ns + np.rint(since_ns).astype(np.int64))

    def rows(self, start: int, stop: int) -> "Block":
        """A part of this block, without copying."""
        if start == 0 and stop == len(self.samples):
            return self
        samples = self.samples[start:stop]
        return Block(self.origin_ns, self.first_row + start, self.rate_hz, samples, self.extras)


@dataclass(frozen=True, slots=True)
class Silence:
    """A live source has stopped giving blocks. A capture keeps this, so that a replay sees it."""

    reason: str | None = None
    since_ns: int | None = None  # where a recording says when its source failed


def row_time(origin_ns: int, row: int, rate_hz: float) -> int:
    return origin_ns + round(float(row) * NS / rate_hz)


def as_samples(values: NDArray[Any]) -> NDArray[Any]:
    """As one of the three types that detectors take, in row order, with no value changed."""
    small = (kind for kind in (np.int16, np.float32) if np.can_cast(values.dtype, kind))
    return np.ascontiguousarray(values, dtype=next(small, np.float64))
