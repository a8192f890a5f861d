"""Events, and the forms that their values take."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, Literal

from tocsin_detectors.base import DRIFTS, FAULTS, MASKED, WARNINGS
from tocsin_detectors.ranges import Range
from tocsin_drivers.block import Layout

SCHEMA = 1
# The lists of channels in state and health events, and the flags that go in each.
CHANNEL_LISTS = {"faulty": FAULTS, "warnings": WARNINGS, "drift": DRIFTS, "masked": (MASKED,)}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MOST_RANGES = 50  # of one kind in one event, so that a ragged fibre cannot flood the broker

Payload = dict[str, Any]


@dataclass(frozen=True, slots=True)
class Event:
    type: Literal["alarm", "state", "score", "health"]
    subject: str  # a detector, or for health a source
    time_ns: int
    body: Payload


def timestamp(time_ns: int) -> str:
    moment = _EPOCH + timedelta(milliseconds=(time_ns + 500_000) // 1_000_000)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def parse_timestamp(text: str) -> int:
    return (datetime.fromisoformat(text) - _EPOCH) // timedelta(microseconds=1) * 1000


def rounded(value: float) -> float:
    """Five digits, and always a number that JSON can hold."""
    return float(f"{min(value, 1e300):.5g}") if not math.isnan(value) else 0.0


def to_json(payload: Payload) -> str:
    return json.dumps(payload, allow_nan=False)


def place(channels: Range, layout: Layout, in_a_line: bool) -> Payload:
    fields: Payload = {"channels": [layout.number(channel) for channel in channels]}
    if in_a_line:
        fields["position_m"] = [round(layout.metres(channel), 2) for channel in channels]
    return fields


def flagged(
    flags: Mapping[str, tuple[Range, ...]], kinds: Iterable[str], layout: Layout, in_a_line: bool
) -> list[Payload]:
    """An entry for each named sensor, or each stretch of fibre, that has one of these flags."""
    entries: list[Payload] = []
    for kind in kinds:
        found = flags.get(kind, ())
        if not in_a_line:
            sensors = (channel for first, last in found for channel in range(first, last + 1))
            entries += [
                {"kind": kind, "sensor": layout.name(s), **place((s, s), layout, False)}
                for s in sensors
            ]
            continue
        entries += [{"kind": kind, **place(run, layout, True)} for run in found[:_MOST_RANGES]]
        if rest := found[_MOST_RANGES:]:
            hull = place((rest[0][0], rest[-1][1]), layout, True)
            entries.append({"kind": kind, **hull, "stretches": len(rest)})
    return entries
