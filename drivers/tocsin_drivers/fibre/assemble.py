"""Packets, in any order and with some lost, to whole rows."""

from collections import Counter, deque
from typing import Any

import numpy as np

from tocsin_drivers.block import Block, Layout
from tocsin_drivers.fibre.packet import Datagrams, Packets, decode_packets
from tocsin_drivers.fibre.slab import Slab, compile_slab

SLAB_S = 0.05
REORDER_S = 0.25
JUMP_S = 1.0
_MOST_VALUES = 2**24
_MOST_HELD = 500
_WITNESSES = 3  # packets in a row that must agree before the stream restarts or jumps


class Assembler:
    """Rows leave in order: when they are whole, or once they are `REORDER_S` overdue, both
    by the rows that have come since and by the clock.

    Sizes come from the layout and never from a header, and no single packet can move the stream
    far in time.
    """

    def __init__(self, layout: Layout, counts: Counter[str]) -> None:
        self._layout = layout
        self._counts = counts
        self._height = max(1, round(SLAB_S * layout.rate_hz))
        self._reorder = max(2, round(REORDER_S * layout.rate_hz))
        self._jump = max(5, round(JUMP_S * layout.rate_hz))
        # A tall, narrow packet would have whole rows set aside for all of its height.
        self._tallest = max(self._jump, _MOST_VALUES // layout.channels)
        self._origin_ns: int | None = None
        self._slabs: dict[int, Slab] = {}
        self._next_row = 0  # the first that has not left
        self._end_row = 0  # past the newest that has come
        self._strangers: list[Packets] = []
        self._arrivals: deque[tuple[float, int]] = deque()  # when, and the end row before then
        self._fresh = False  # no row of this stream has left yet
        compile_slab()

    def push(self, datagrams: Datagrams, now_s: float | None = None) -> list[Block]:
        if now_s is not None:
            self._arrivals.append((now_s, self._end_row))
            while len(self._arrivals) > 1 and self._arrivals[1][0] <= now_s - REORDER_S:
                self._arrivals.popleft()
        packets = self._ours(datagrams)
        blocks = []
        while len(packets):
            if self._origin_ns is None:
                self._start(packets.places[0])
            if count := self._ordinary(packets):
                self._count("stray_packets", len(self._strangers))
                self._strangers.clear()
                blocks += self._add(packets[:count])
            else:
                blocks += self._hold(packets.keep_first())
            packets = packets[count or 1 :]
        return blocks

    def flush(self) -> list[Block]:
        return self._release(self._end_row)

    def _count(self, name: str, count: int | np.integer) -> None:
        if count:
            self._counts[name] += int(count)

    def _ours(self, datagrams: Datagrams) -> Packets:
        layout, packets = self._layout, decode_packets(datagrams, self._layout.rate_hz)
        first = packets.places["channel"]
        end = first + packets.places["channels"]
        tall = packets.places["rows"] > self._tallest
        self._count("packets", len(datagrams.lengths))
        self._count("malformed_packets", len(datagrams.lengths) - len(packets) + tall.sum())
        self._count("packets_beyond_channels", np.count_nonzero(end > layout.width))
        kept = (end > layout.skipped[0]) & (first < layout.width - layout.skipped[1])
        return packets[kept & ~tall & (end <= layout.width)]

    def _ordinary(self, packets: Packets) -> int:
        """How many of the first packets carry on the stream, all with one type of sample."""
        places = packets.places
        ends = np.concatenate([[self._end_row], (places["row"] + places["rows"])[:-1]])
        ordinary = self._near(places, np.maximum.accumulate(ends), self._origin_ns)
        ordinary &= places["type"] == places["type"][0]
        return len(packets) if ordinary.all() else int(ordinary.argmin())

    def _near(self, places: Any, row: Any, origin_ns: Any) -> Any:
        close = np.abs(places["row"] - row) <= self._jump + 4 * places["rows"]
        return close & (places["origin_ns"] == origin_ns)

    def _start(self, place: np.void) -> None:
        self._origin_ns = int(place["origin_ns"])
        self._next_row = self._end_row = int(place["row"])
        self._slabs.clear()
        self._arrivals = deque((when, self._end_row - 1) for when, _ in self._arrivals)
        self._fresh = True

    def _hold(self, packet: Packets) -> list[Block]:
        held, place = self._strangers, packet.places[0]
        if held and not self._near(place, *held[-1].places[["row", "origin_ns"]][0]):
            self._count("stray_packets", len(held))
            held.clear()
        held.append(packet)
        # Going back in the same stream takes more: it may be only old packets, sent again.
        back = place["origin_ns"] == self._origin_ns and place["row"] < self._end_row
        brief = place["row"] - held[0].places["row"][0] < self._reorder
        if len(held) < (_MOST_HELD if back and brief else _WITNESSES):
            return []
        blocks = self.flush()
        if place["origin_ns"] != self._origin_ns or place["row"] < self._end_row:
            self._counts["restarts"] += 1
        self._start(min((witness.places[0] for witness in held), key=lambda each: each["row"]))
        self._strangers = []
        return blocks + [block for witness in held for block in self._add(witness)]

    def _add(self, packets: Packets) -> list[Block]:
        firsts, heights = packets.places["row"], packets.places["rows"]
        first, end = int(firsts.min()), int((firsts + heights).max())
        if self._fresh:  # the first packet to come need not be the first that was sent
            self._next_row = min(self._next_row, first)
        if end - first > self._jump and len(packets) > 1:  # or it could open too many slabs at once
            half = len(packets) // 2
            return self._add(packets[:half]) + self._add(packets[half:])
        new = np.zeros(len(packets), np.int64)
        height, layout = self._height, self._layout
        for index in range(max(first, self._next_row) // height, -(-end // height)):
            if index not in self._slabs:
                if not (
                    (firsts < (index + 1) * height) & (firsts + heights > index * height)
                ).any():
                    continue
                self._slabs[index] = Slab(index * height, height, layout.channels, packets.dtype)
            self._slabs[index].put(packets, self._next_row, layout.skipped[0], new)
        if not new.all():
            late = np.count_nonzero(firsts + heights <= self._next_row)
            self._count("late_packets", late)
            self._count("repeated_packets", np.count_nonzero(new == 0) - late)
        self._end_row = max(self._end_row, end)
        overdue = int(firsts.max()) - max(self._reorder, 3 * int(heights.max()))
        if self._arrivals:  # a sender may empty a long buffer a strip of channels at a time
            overdue = max(min(overdue, self._arrivals[0][1]), overdue - self._jump)
        if self._fresh and overdue < self._next_row:
            return []
        return self._release(overdue - overdue % height)

    def _release(self, overdue: int) -> list[Block]:
        """Every row before `overdue`, and the whole slabs that follow."""
        blocks = []
        while self._next_row < self._end_row:
            index, offset = divmod(self._next_row, self._height)
            slab = self._slabs.get(index)
            stop = self._height
            if slab is None or slab.wanted:
                stop = min(stop, overdue - index * self._height)
                if stop <= offset:
                    break
            if slab is not None:
                assert self._origin_ns is not None
                rows = slab.take(offset, stop)
                blocks.append(Block(self._origin_ns, self._next_row, self._layout.rate_hz, rows))
                if stop == self._height:
                    del self._slabs[index]
            self._next_row += stop - offset
            self._fresh = False
        return blocks
