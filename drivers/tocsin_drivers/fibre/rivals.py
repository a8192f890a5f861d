"""Packets that do not carry on the stream: strays, or the start of the stream that replaces it."""

from collections import Counter
from dataclasses import dataclass, field

from tocsin_drivers.block import Layout
from tocsin_drivers.fibre.packet import Packets
from tocsin_drivers.fibre.stream import JUMP_S, REORDER_S, Stream, jump_rows, reorder_rows

_WITNESSES = 3  # packets that must agree
_MARGIN = 4  # how many times the stream's samples a rival must bring
_MOST_RIVALS = 4
_LEAST_ROOM = 16 * 2**20
_OVERHEAD = 64  # bytes that Python spends on each packet


@dataclass(slots=True, eq=False)
class Rival:
    """Packets that agree with each other."""

    origin_ns: int
    first_row: int
    since_s: float
    stream_values: int = 0  # what the stream has brought since then
    values: int = 0
    size: int = 0
    newest: tuple[int, int] = (0, 0)  # the first row and height of its latest packet
    packets: list[bytes] = field(default_factory=list)


class Rivals:
    """Keeps such packets for as long as it takes to see whether the stream is still flowing."""

    def __init__(self, layout: Layout, counts: Counter[str]) -> None:
        self._layout, self._counts = layout, counts
        self._reorder, self._jump = reorder_rows(layout), jump_rows(layout)
        self._room = max(_LEAST_ROOM, 4 * layout.width * self._jump)
        self._rivals: list[Rival] = []  # oldest first
        self._flowed_s: float | None = None
        self._pause_s = 0.0  # the longest lately: some senders send a buffer at a time

    def note_flow(self, values: int, rows: int, now_s: float) -> None:
        """The stream has brought new samples, in packets of that many rows."""
        if self._flowed_s is not None:
            pause_s = now_s - self._flowed_s
            longest_s = max(JUMP_S, rows / self._layout.rate_hz)  # any more was an outage
            self._pause_s = max(min(pause_s, longest_s), self._pause_s - pause_s / 10)
        self._flowed_s = now_s
        for rival in self._rivals:
            rival.stream_values += values

    def hold(self, packets: Packets, now_s: float) -> None:
        places = packets.places[["origin_ns", "row", "rows", "channels"]].tolist()
        for (origin_ns, row, rows, channels), content in zip(places, packets.copies(), strict=True):
            rival = self._agreeing(origin_ns, row, rows) or self._enter(origin_ns, row, now_s)
            rival.packets.append(content)
            rival.first_row, rival.newest = min(rival.first_row, row), (row, rows)
            rival.values += rows * min(channels, self._layout.channels)
            rival.size += len(content) + _OVERHEAD

    def winner(self, stream: Stream, now_s: float) -> Rival | None:
        """The one that replaces the stream, if any does. Those that have lost are dropped."""
        patience_s = REORDER_S + self._pause_s
        quiet = self._flowed_s is None or now_s - self._flowed_s >= patience_s
        for rival in list(self._rivals):
            full = sum(each.size for each in self._rivals) > self._room
            if not (quiet or full or now_s - rival.since_s >= patience_s):
                continue
            # No burst counts for more than a true stream could have brought in the time.
            rows = max(now_s - rival.since_s, patience_s) * self._layout.rate_hz
            weight = min(rival.values, rows * self._layout.channels)
            outweighs = weight > _MARGIN * rival.stream_values
            if outweighs and self._is_convincing(rival, stream):
                self._rivals.remove(rival)
                return rival
            if full or not outweighs:
                self._drop(rival)
        return None

    def start_afresh(self, now_s: float) -> None:
        """The stream is a new one, which has yet to be compared with the other rivals."""
        for rival in self._rivals:
            rival.since_s, rival.stream_values = now_s, 0

    def _is_convincing(self, rival: Rival, stream: Stream) -> bool:
        # Going back in the same stream takes more: it may be only old packets, sent again.
        back = rival.origin_ns == stream.origin_ns and rival.first_row < stream.next_row
        brief = sum(rival.newest) - rival.first_row < self._reorder
        return len(rival.packets) >= _WITNESSES and not (back and brief)

    def _agreeing(self, origin_ns: int, row: int, rows: int) -> Rival | None:
        for rival in self._rivals:
            last_row, last_rows = rival.newest
            reach = self._jump + 4 * min(rows, last_rows)
            if rival.origin_ns == origin_ns and -reach <= row - last_row <= last_rows + reach:
                return rival
        return None

    def _enter(self, origin_ns: int, row: int, now_s: float) -> Rival:
        if len(self._rivals) == _MOST_RIVALS:
            self._drop(min(self._rivals, key=lambda rival: len(rival.packets)))
        self._rivals.append(Rival(origin_ns, row, now_s))
        return self._rivals[-1]

    def _drop(self, rival: Rival) -> None:
        self._rivals.remove(rival)
        self._counts["stray_packets"] += len(rival.packets)
