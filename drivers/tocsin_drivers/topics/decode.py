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
from tocsin_drivers.tables.grid import Grid, Values
from tocsin_drivers.tables.options import Combine
from tocsin_drivers.tables.times import parse_time

_LONGEST_PAYLOAD = 2**20
_WORDS = {"on": 1.0, "off": 0.0, "true": 1.0, "false": 0.0}
_UNREADABLE = (LookupError, TypeError, ValueError, OverflowError)
_WITNESSES = 3  # readings in a row that must agree before time jumps
_JUMP_ROWS = 30


@dataclass(frozen=True, slots=True)
class Channel:
    topic: str
    field: str | None = None  # a dotted path into a JSON payload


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
        self._wait_ns = round(min(stale_s, 5 / rate_hz) * NS)  # for a topic that lags
        self._jump_ns = round(max(_JUMP_ROWS / rate_hz, 10) * NS)
        self._heard_ns = np.zeros(len(channels), np.int64)
        self._strays: list[tuple[int, Values]] = []

    def push(self, topic: str, payload: bytes, now_ns: int) -> list[Block]:
        self._counts["messages"] += 1
        document, row = _document(payload), np.full((1, len(self._channels)), np.nan)
        if isinstance(document, dict) and document.get("replay") is True:
            self._counts["replayed_messages"] += 1
            return []
        indices = self._by_topic.get(topic, [])
        with contextlib.suppress(*_UNREADABLE):
            if self._time_field:
                now_ns = parse_time(str(_at(document, self._time_field)))
            for index in indices:
                with contextlib.suppress(*_UNREADABLE):
                    row[0, index] = _number(_at(document, self._channels[index].field))
        if np.isnan(row[0, indices]).any():
            self._counts["malformed_messages"] += 1
        return [] if np.isnan(row).all() else self._take(now_ns, row)

    def release(self, now_ns: int) -> list[Block]:
        newest_ns = int(self._heard_ns.max())
        if self._time_field:
            now_ns = max(int(self._heard_ns.min()), newest_ns - self._wait_ns)
        return list(self._grid.release(now_ns))

    def flush(self) -> list[Block]:
        return list(self._grid.release())

    def _take(self, time_ns: int, row: Values) -> list[Block]:
        blocks: list[Block] = []
        newest_ns, readings = int(self._heard_ns.max()), [(time_ns, row)]
        jumped = abs(time_ns - newest_ns) if self._time_field else newest_ns - time_ns
        if newest_ns and jumped > self._jump_ns:
            if self._strays and abs(time_ns - self._strays[-1][0]) > self._jump_ns:
                self._drop_strays()
            self._strays += readings
            # One topic with a wrong clock must not take the others with it.
            if len(self._strays) < _WITNESSES * len(self._by_topic):
                return []
            blocks, readings, self._strays = self.flush(), self._strays, []
            self._grid, self._heard_ns[:] = self._new_grid(), 0
        self._drop_strays()
        for time_ns, row in readings:
            self._grid.add(np.array([time_ns]), row)
            np.maximum(self._heard_ns, time_ns * ~np.isnan(row[0]), out=self._heard_ns)
        return blocks

    def _drop_strays(self) -> None:
        if self._strays:
            self._counts["wild_stamps"] += len(self._strays)
            self._strays = []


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
    number = _WORDS.get(value.strip().lower(), value) if isinstance(value, str) else value
    if not math.isfinite(number := float(number)):
        raise ValueError
    return number
