"""Messages to rows: a number from each, on a grid of time."""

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

_LONGEST_PAYLOAD = 2**20
_UNREADABLE = (LookupError, TypeError, ValueError, OverflowError)
_WAIT_ROWS = 5
_JUMP_ROWS = 30


@dataclass(frozen=True, slots=True)
class Channel:
    topic: str
    field: str | None = None  # a dotted path into a JSON payload
    missing: tuple[float, ...] = ()  # values that stand for no reading


class TopicDecoder:
    """Readings count from when they arrive, or from the time in a `time_field`."""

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
        self._jump_ns = round(max(_JUMP_ROWS / rate_hz, 10) * NS)
        self._clocks: Clocks[Values] = Clocks(self._jump_ns, counts)
        self._heard_ns = np.zeros(len(channels), np.int64)
        self._reached_ns = 0

    def push(self, topic: str, payload: bytes, now_ns: int) -> list[Block]:
        self._counts["messages"] += 1
        document, row = _document(payload), np.full((1, len(self._channels)), np.nan)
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
        blocks, until_ns = self._follow_clock(now_ns), self._reached_ns
        if self._time_field:  # a topic may lag
            until_ns = max(min(int(self._heard_ns.min()), until_ns), until_ns - self._wait_ns)
        return blocks + list(self._grid.release(until_ns))

    def flush(self) -> list[Block]:
        return list(
            self._grid.release(
                min(self._reached_ns, int(self._heard_ns.max())) + round(self._grid.period_ns)
            )
        )

    def resume(self, now_ns: int) -> None:
        """After an outage. Its rows stay missing, since no change could have been heard of."""
        self._grid.skip_to(self._time(now_ns))

    def _time(self, now_ns: int) -> int:
        return (self._clocks.now(now_ns) or 0) if self._time_field else now_ns

    def _follow_clock(self, now_ns: int) -> list[Block]:
        blocks, time_ns = [], self._time(now_ns)
        if time_ns < self._reached_ns - self._jump_ns or (
            time_ns < self._reached_ns - NS and not self._time_field
        ):
            blocks, self._grid, self._heard_ns[:] = self.flush(), self._new_grid(), 0
        self._reached_ns = time_ns
        return blocks


def _document(payload: bytes) -> Any:
    text = payload[:_LONGEST_PAYLOAD].decode("utf-8-sig", "replace")
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text


def _at(document: Any, path: str | None) -> Any:
    if path is None or (isinstance(document, dict) and path in document):
        return document if path is None else document[path]
    for key in path.split("."):
        document = document[int(key)] if isinstance(document, list) else document[key]
    return document


def _number(value: Any) -> float:
    number = STATES.get(value.strip().lower(), value) if isinstance(value, str) else value
    if not math.isfinite(number := float(number)):
        raise ValueError
    return number
