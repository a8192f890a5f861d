"""Decides whether packets that do not continue the current stream should replace it.

They may be strays, or they may come from a sender that has restarted. Following a stray would
interrupt a good stream, and ignoring a restart would leave the source deaf.
"""

from collections import Counter
from dataclasses import dataclass, field

from tocsin_drivers.block import Layout
from tocsin_drivers.fibre.packet import Packets
from tocsin_drivers.fibre.stream import JUMP_S, REORDER_S, Stream, jump_rows, reorder_rows

_LEAST_PACKETS = 3  # this many must agree, so that one or two strays never become the stream
# A candidate must bring over this many times the stream's samples. So a second sender cannot
# displace a stream that still fills a quarter of its channels.
_MARGIN = 4
_MOST_CANDIDATES = 4  # every held packet is compared with each, so their number is bounded
_LEAST_CAPACITY_BYTES = 16 * 2**20  # so that even a narrow stream can have a long burst held
_OVERHEAD_BYTES = 64  # roughly what Python spends on each packet, besides its content


@dataclass(slots=True, eq=False)
class CandidateStream:
    """Held packets that share an origin and lie close together, so could be one stream."""

    origin_ns: int
    first_row: int
    since_s: float  # when its comparison with the current stream began
    stream_values: int = 0  # samples that the current stream has brought since then
    values: int = 0  # samples in its own packets
    size: int = 0  # bytes of memory that its packets take
    newest: tuple[int, int] = (0, 0)  # the first row and height of its latest packet
    packets: list[bytes] = field(default_factory=list)


class CandidateStreams:
    """Holds candidates for as long as it takes to see whether the current stream still flows."""

    def __init__(self, layout: Layout, counts: Counter[str]) -> None:
        self._layout, self._counts = layout, counts
        self._reorder, self._jump = reorder_rows(layout), jump_rows(layout)
        # There is room for at least `JUMP_S` of samples, at the four bytes of a float32 each.
        self._capacity_bytes = max(_LEAST_CAPACITY_BYTES, 4 * layout.width * self._jump)
        self._candidates: list[CandidateStream] = []  # oldest first
        self._flowed_s: float | None = None  # when the stream last brought new samples
        # The stream's longest recent pause. Some senders send a whole buffer at a time, and must
        # not be replaced between two buffers.
        self._pause_s = 0.0

    def note_flow(self, values: int, rows: int, now_s: float) -> None:
        """Record that the stream has brought `values` new samples, in packets of `rows` rows."""
        if self._flowed_s is not None:
            pause_s = now_s - self._flowed_s
            # A longer pause than this was an outage, and not the sender's habit.
            longest_s = max(JUMP_S, rows / self._layout.rate_hz)
            # A long pause is forgotten at a tenth of the rate at which time passes, so that it is
            # still remembered when the next one comes.
            self._pause_s = max(min(pause_s, longest_s), self._pause_s - pause_s / 10)
        self._flowed_s = now_s
        for candidate in self._candidates:
            candidate.stream_values += values

    def hold(self, packets: Packets, now_s: float) -> None:
        """Copy each packet into the candidate that it continues, or into a new one."""
        places = packets.places[["origin_ns", "row", "rows", "channels"]].tolist()
        for (origin_ns, row, rows, channels), content in zip(places, packets.copies(), strict=True):
            candidate = self._agreeing(origin_ns, row, rows) or self._create(origin_ns, row, now_s)
            candidate.packets.append(content)
            candidate.first_row, candidate.newest = min(candidate.first_row, row), (row, rows)
            candidate.values += rows * min(channels, self._layout.channels)
            candidate.size += len(content) + _OVERHEAD_BYTES

    def winner(self, stream: Stream, now_s: float) -> CandidateStream | None:
        """Return the candidate that replaces the stream, if any does, and drop those that lost.

        A candidate is judged once it has waited long enough, the stream has gone quiet, or the
        memory for candidates is full.
        """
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
        """Restart the remaining candidates' comparisons, because the stream has been replaced."""
        for candidate in self._candidates:
            candidate.since_s, candidate.stream_values = now_s, 0

    def _has_enough_packets(self, candidate: CandidateStream, stream: Stream) -> bool:
        # A step back within the same stream may be only old packets that were sent again, so it
        # must also span `REORDER_S` of rows.
        back = candidate.origin_ns == stream.origin_ns and candidate.first_row < stream.next_row
        brief = sum(candidate.newest) - candidate.first_row < self._reorder
        return len(candidate.packets) >= _LEAST_PACKETS and not (back and brief)

    def _agreeing(self, origin_ns: int, row: int, rows: int) -> CandidateStream | None:
        """Return the candidate with this origin whose latest packet lies near this row, if any."""
        for candidate in self._candidates:
            last_row, last_rows = candidate.newest
            # As in `Stream.within_reach`, a few packets' height is allowed on top of `JUMP_S`.
            reach = self._jump + 4 * min(rows, last_rows)
            if candidate.origin_ns == origin_ns and -reach <= row - last_row <= last_rows + reach:
                return candidate
        return None

    def _create(self, origin_ns: int, row: int, now_s: float) -> CandidateStream:
        """Start a candidate. If there are too many, the one with the fewest packets makes way."""
        if len(self._candidates) == _MOST_CANDIDATES:
            self._drop(min(self._candidates, key=lambda candidate: len(candidate.packets)))
        self._candidates.append(CandidateStream(origin_ns, row, now_s))
        return self._candidates[-1]

    def _drop(self, candidate: CandidateStream) -> None:
        self._candidates.remove(candidate)
        self._counts["stray_packets"] += len(candidate.packets)
