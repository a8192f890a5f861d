"""Takes numbers from MQTT messages, and puts them in rows at even times."""

import contextlib
import json
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tocsin_drivers.block import NS, Block
from tocsin_drivers.rejects import Reject
from tocsin_drivers.tables.grid import Grid, Values
from tocsin_drivers.tables.numbers import STATES
from tocsin_drivers.tables.options import Combine
from tocsin_drivers.tables.times import parse_time
from tocsin_drivers.topics.clocks import Clocks

_LONGEST_PAYLOAD = 2**20  # only this many bytes are parsed, which bounds a message's cost
_UNREADABLE = (LookupError, TypeError, ValueError, OverflowError)
# With a `time_field`, a row waits this many periods for a topic that lags. A longer wait would lose
# fewer readings, but would delay every decision while a topic is silent.
_WAIT_ROWS = 5
# Stamps that differ by more than this many periods, and by more than `_LEAST_JUMP_S`, are taken to
# come from a wrong clock. Smaller differences may be ordinary delay.
_JUMP_ROWS = 30
_LEAST_JUMP_S = 10


@dataclass(frozen=True, slots=True)
class Channel:
    """Where one channel's readings are found: a topic, and a field of its messages."""

    topic: str
    field: str | None = None  # a dotted path into a JSON payload
    missing: tuple[float, ...] = ()  # values that stand for no reading


class TopicDecoder:
    """Turns the messages of several topics into blocks.

    A reading is timed by its arrival, or by the message's own `time_field` if one is named.
    """

    def __init__(
        self,
        channels: Sequence[Channel],
        rate_hz: float,
        counts: Counter[str],
        stale_s: float,
        combine: Combine,
        time_field: str | None = None,
    ) -> None:
        self._channels, self._counts = channels, counts
        self._by_topic: dict[str, list[int]] = defaultdict(list)
        for index, channel in enumerate(channels):
            self._by_topic[channel.topic].append(index)
        self._new_grid = partial(Grid, len(channels), rate_hz, counts, stale_s, combine)
        self._grid = self._new_grid()
        self._time_field = time_field
        self._wait_ns = round(_WAIT_ROWS / rate_hz * NS)
        self._jump_ns = round(max(_JUMP_ROWS / rate_hz, _LEAST_JUMP_S) * NS)
        self._clocks: Clocks[Values] = Clocks(self._jump_ns, counts)
        self._heard_ns = np.zeros(len(channels), np.int64)  # each channel's newest reading time
        self._reached_ns = 0  # the source's time when it was last looked at

    def push(self, topic: str, payload: bytes, now_ns: int) -> list[Block]:
        """Take in a message. Blocks come back only if the clock went back; see `release`."""
        self._counts["messages"] += 1
        document, row = _document(payload), np.full((1, len(self._channels)), np.nan)
        # Tocsin marks the events of a replay like this, and they must not pass for live readings.
        if isinstance(document, dict) and document.get("replay") is True:
            self._counts["replayed_messages"] += 1
            return []
        indices = self._by_topic.get(topic, [])
        stamp_ns = now_ns
        with contextlib.suppress(*_UNREADABLE):
            if self._time_field:
                stamp_ns = parse_time(str(_at(document, self._time_field)))
            for index in indices:
                with contextlib.suppress(*_UNREADABLE):
                    value = _number(_at(document, self._channels[index].field))
                    row[0, index] = np.nan if value in self._channels[index].missing else value
        if np.isnan(row[0, indices]).any():
            self._counts[Reject.MALFORMED_MESSAGES] += 1
        if np.isnan(row).all():
            return []
        readings = self._clocks.take(topic, stamp_ns, now_ns, row)
        blocks = self._follow_clock(now_ns)
        for time_ns, values in readings:
            self._grid.add(np.array([time_ns]), values)
            self._heard_ns[~np.isnan(values[0])] = time_ns
        return blocks

    def release(self, now_ns: int) -> list[Block]:
        """Return the rows whose time has passed, so that no more readings are expected for them."""
        blocks, until_ns = self._follow_clock(now_ns), self._reached_ns
        if self._time_field:  # wait for the slowest channel, but for at most `_WAIT_ROWS`
            until_ns = max(min(int(self._heard_ns.min()), until_ns), until_ns - self._wait_ns)
        return blocks + list(self._grid.release(until_ns))

    def flush(self) -> list[Block]:
        """Return the rows up to the newest reading, without waiting for topics that lag."""
        return list(
            self._grid.release(
                min(self._reached_ns, int(self._heard_ns.max())) + round(self._grid.period_ns)
            )
        )

    def resume(self, now_ns: int) -> None:
        """Skip the rows of an outage.

        They stay missing instead of holding the last reading, since a change in that time would not
        have been heard.
        """
        self._grid.skip_to(self._time(now_ns))

    def _time(self, now_ns: int) -> int:
        return (self._clocks.now(now_ns) or 0) if self._time_field else now_ns

    def _follow_clock(self, now_ns: int) -> list[Block]:
        """Advance the source's time. If it has stepped back, flush the grid and start a new one."""
        blocks, time_ns = [], self._time(now_ns)
        # Arrival times are never out of order, so for them a second is enough to show a step.
        if time_ns < self._reached_ns - self._jump_ns or (
            time_ns < self._reached_ns - NS and not self._time_field
        ):
            blocks, self._grid, self._heard_ns[:] = self.flush(), self._new_grid(), 0
        self._reached_ns = time_ns
        return blocks


def _document(payload: bytes) -> Any:
    """Return a payload as parsed JSON, or as plain text if it is not JSON."""
    text = payload[:_LONGEST_PAYLOAD].decode("utf-8-sig", "replace")
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text


def _at(document: Any, path: str | None) -> Any:
    """Return the value at a dotted path. A key that itself contains the dots is tried first."""
    if path is None or (isinstance(document, dict) and path in document):
        return document if path is None else document[path]
    for key in path.split("."):
        document = document[int(key)] if isinstance(document, list) else document[key]
    return document


def _number(value: Any) -> float:
    """Return a value as a finite number, reading words such as "on" and "off" as 1 and 0."""
    number = STATES.get(value.strip().lower(), value) if isinstance(value, str) else value
    if not math.isfinite(number := float(number)):
        raise ValueError
    return number
