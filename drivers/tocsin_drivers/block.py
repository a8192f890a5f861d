"""The one form in which samples leave a driver."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

NS = 1_000_000_000
# Later times (the year 2116) are corrupt, and would overflow 64-bit arithmetic.
LATEST_NS = 2**62


@dataclass(frozen=True, slots=True)
class Layout:
    """What a source's columns are."""

    channels: int
    rate_hz: float
    names: tuple[str, ...] | None = None
    spacing_m: float = 1.0
    rails: tuple[tuple[float, float], ...] | None = None  # each channel's lowest and highest value

    def name(self, channel: int) -> str:
        return self.names[channel] if self.names else str(channel)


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

    @property
    def end_row(self) -> int:
        return self.first_row + len(self.samples)

    @property
    def start_ns(self) -> int:
        return self.time_ns(0)

    @property
    def end_ns(self) -> int:
        return self.time_ns(len(self.samples))

    def time_ns(self, index: int) -> int:
        """Of one of this block's rows."""
        return row_time(self.origin_ns, self.first_row + index, self.rate_hz)

    def rows(self, start: int, stop: int) -> "Block":
        """A part of this block, without copying."""
        return Block(self.origin_ns, self.first_row + start, self.rate_hz, self.samples[start:stop])


def row_time(origin_ns: int, row: int, rate_hz: float) -> int:
    return origin_ns + round(row * NS / rate_hz)
