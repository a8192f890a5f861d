"""Packets that do not carry on the stream: strays, or the start of the stream that replaces it."""

from collections import Counter
from dataclasses import dataclass, field

from tocsin_drivers.block import Layout
from tocsin_drivers.fibre.packet import Packets
from tocsin_drivers.fibre.stream import JUMP_S, REORDER_S, Stream, jump_rows, reorder_rows

_LEAST_PACKETS = 3  # packets that must agree
_MARGIN = 4  # how many times the stream's samples a candidate must bring
_MOST_CANDIDATES = 4
_LEAST_CAPACITY_BYTES = 16 * 2**20
_OVERHEAD_BYTES = 64  # bytes that Python spends on each packet


@dataclass(slots=True, eq=False)
class CandidateStream:
    """Packets that agree with each other."""

    origin_ns: int
    first_row: int
    since_s: float
    stream_values: int = 0  # what the stream has brought since then
    values: int = 0
    size: int = 0
    newest: tuple[int, int] = (0, 0)  # the first row and height of its latest packet
    packets: list[bytes] = field(default_factory=list)


class CandidateStreams:
    """Keeps such packets for as long as it takes to see whether the stream is still flowing."""

    def __init__(self, layout: Layout, counts: Counter[str]) -> None:
        self._layout, self._counts = layout, counts
        self._reorder, self._jump = reorder_rows(layout), jump_rows(layout)
        self._capacity_bytes = max(_LEAST_CAPACITY_BYTES, 4 * layout.width * self._jump)
        self._candidates: list[CandidateStream] = []  # oldest first
        self._flowed_s: float | None = None
        self._pause_s = 0.0  # the longest lately: some senders send a buffer at a time

    def note_flow(self, values: int, rows: int, now_s: float) -> None:
        """The stream has brought new samples, in packets of that many rows."""
        if self._flowed_s is not None:
            pause_s = now_s - self._flowed_s
            longest_s = max(JUMP_S, rows / self._layout.rate_hz)  # any more was an outage
            self._pause_s = max(min(pause_s, longest_s), self._pause_s - pause_s / 10)
        self._flowed_s = now_s
        for candidate in self._candidates:
            candidate.stream_values += values

    def hold(self, packets: Packets, now_s: float) -> None:
        places = packets.places[["origin_ns", "row", "rows", "channels"]].tolist()
        for (origin_ns, row, rows, channels), content in zip(places, packets.copies(), strict=True):
            candidate = self._agreeing(origin_ns, row, rows) or self._create(origin_ns, row, now_s)
            candidate.packets.append(content)
            candidate.first_row, candidate.newest = min(candidate.first_row, row), (row, rows)
            candidate.values += rows * min(channels, self._layout.channels)
            candidate.size += len(content) + _OVERHEAD_BYTES

    def winner(self, stream: Stream, now_s: float) -> CandidateStream | None:
        """The one that replaces the stream, if any does. Those that have lost are dropped."""
        wait_s = REORDER_S + self._pause_s
        quiet = self._flowed_s is None or now_s - self._flowed_s >= wait_s
        for candidate in list(self._candidates):
            full = sum(each.size for each in self._candidates) > self._capacity_bytes
            if not (quiet or full or now_s - candidate.since_s >= wait_s):
                continue
            # No burst counts for more than a true stream could have brought in the time.
            rows = max(now_s - candidate.since_s, wait_s) * self._layout.rate_hz
            weight = min(candidate.values, rows * self._layout.channels)
            outweighs = weight > _MARGIN * candidate.stream_values
            if outweighs and self._has_enough_packets(candidate, stream):
                self._candidates.remove(candidate)
                return candidate
            if full or not outweighs:
                self._drop(candidate)
        return None

    def start_afresh(self, now_s: float) -> None:
        """The stream is a new one, which has yet to be compared with the other candidates."""
        for candidate in self._candidates:
            candidate.since_s, candidate.stream_values = now_s, 0

    def _has_enough_packets(self, candidate: CandidateStream, stream: Stream) -> bool:
        # Going back in the same stream takes more: it may be only old packets, sent again.
        back = candidate.origin_ns == stream.origin_ns and candidate.first_row < stream.next_row
        brief = sum(candidate.newest) - candidate.first_row < self._reorder
        return len(candidate.packets) >= _LEAST_PACKETS and not (back and brief)

    def _agreeing(self, origin_ns: int, row: int, rows: int) -> CandidateStream | None:
        for candidate in self._candidates:
            last_row, last_rows = candidate.newest
            reach = self._jump + 4 * min(rows, last_rows)
            if candidate.origin_ns == origin_ns and -reach <= row - last_row <= last_rows + reach:
                return candidate
        return None

    def _create(self, origin_ns: int, row: int, now_s: float) -> CandidateStream:
        if len(self._candidates) == _MOST_CANDIDATES:
            self._drop(min(self._candidates, key=lambda candidate: len(candidate.packets)))
        self._candidates.append(CandidateStream(origin_ns, row, now_s))
        return self._candidates[-1]

    def _drop(self, candidate: CandidateStream) -> None:
        self._candidates.remove(candidate)
        self._counts["stray_packets"] += len(candidate.packets)
