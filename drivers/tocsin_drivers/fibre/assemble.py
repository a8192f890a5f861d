"""Packets, in any order and with some lost, to whole rows."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tocsin_drivers.block import LATEST_NS, NS, Block, Layout
from tocsin_drivers.fibre.packet import Packet, decode_packet

SLAB_S = 0.05
REORDER_S = 0.25
JUMP_S = 1.0
_WITNESSES = 3  # packets in a row that must agree before the stream restarts or jumps


class _Slab:
    """A few rows that are still being filled."""

    def __init__(self, rows: int, channels: int, dtype: np.dtype[Any]) -> None:
        self.samples: NDArray[Any] = np.empty((rows, channels), dtype)
        self.filled = np.zeros((rows, channels), bool)
        self.wanted = rows * channels

    def put(self, row: int, channel: int, part: NDArray[Any]) -> int:
        """Returns how many samples were new. The first copy of a sample stands."""
        if part.dtype != self.samples.dtype and part.dtype.kind == "f":
            self.samples = self.samples.astype(part.dtype)
        where = np.s_[row : row + len(part), channel : channel + part.shape[1]]
        filled = self.filled[where]
        new = part.size - int(np.count_nonzero(filled))
        if new == part.size:
            self.samples[where] = part
        else:
            np.copyto(self.samples[where], part, where=~filled)
        filled.fill(True)
        self.wanted -= new
        return new

    def take(self, start: int, stop: int) -> NDArray[Any]:
        if not self.wanted:
            return self.samples[start:stop]
        return np.where(self.filled[start:stop], self.samples[start:stop], np.float32("nan"))


class Assembler:
    """Rows leave in order: when they are whole, or once packets `REORDER_S` newer have come.

    Sizes come from the layout and never from a header, and no single packet can move the stream
    far in time.
    """

    def __init__(self, layout: Layout, counts: Counter[str]) -> None:
        self._layout = layout
        self._counts = counts
        self._height = max(1, round(SLAB_S * layout.rate_hz))
        self._reorder = max(2, round(REORDER_S * layout.rate_hz))
        self._jump = max(5, round(JUMP_S * layout.rate_hz))
        self._origin_ns: int | None = None
        self._slabs: dict[int, _Slab] = {}
        self._next_row = 0  # the first that has not left
        self._end_row = 0  # past the newest that has come
        self._strangers: list[Packet] = []
        self._fresh = False  # no row of this stream has left yet

    def push(self, data: bytes) -> list[Block]:
        self._counts["packets"] += 1
        packet = decode_packet(data)
        if packet is None or not self._plausible_time(packet):
            self._counts["malformed_packets"] += 1
            return []
        if packet.first_channel + packet.samples.shape[1] > self._layout.width:
            self._counts["packets_beyond_channels"] += 1
            return []
        if any(self._layout.skipped):
            packet = self._crop(packet)
            if not packet.samples.size:
                return []
        if self._origin_ns is None:
            self._start(packet)
        if packet.origin_ns != self._origin_ns or not self._near(packet, self._end_row):
            return self._hold(packet)
        if self._strangers:
            self._counts["stray_packets"] += len(self._strangers)
            self._strangers.clear()
        return self._add(packet)

    def flush(self) -> list[Block]:
        return self._release(self._end_row)

    def _crop(self, packet: Packet) -> Packet:
        first = packet.first_channel - self._layout.skipped[0]
        kept = packet.samples[:, max(0, -first) : max(0, self._layout.channels - first)]
        return packet._replace(first_channel=max(0, first), samples=kept)

    def _plausible_time(self, packet: Packet) -> bool:
        offset_ns = packet.first_row * NS / self._layout.rate_hz
        return packet.origin_ns >= 0 and packet.origin_ns + offset_ns < LATEST_NS

    def _near(self, packet: Packet, row: int) -> bool:
        return abs(packet.first_row - row) <= self._jump + 4 * len(packet.samples)

    def _start(self, packet: Packet) -> None:
        self._origin_ns = packet.origin_ns
        self._next_row = self._end_row = packet.first_row
        self._slabs.clear()
        self._fresh = True

    def _hold(self, packet: Packet) -> list[Block]:
        held = self._strangers
        if held and not (
            packet.origin_ns == held[-1].origin_ns and self._near(packet, held[-1].first_row)
        ):
            self._counts["stray_packets"] += len(held)
            held.clear()
        held.append(packet)
        if len(held) < _WITNESSES:
            return []
        blocks = self.flush()
        if packet.origin_ns != self._origin_ns or packet.first_row < self._end_row:
            self._counts["restarts"] += 1
        self._start(min(held, key=lambda witness: witness.first_row))
        self._strangers = []
        return blocks + [block for witness in held for block in self._add(witness)]

    def _add(self, packet: Packet) -> list[Block]:
        _, first, channel, samples = packet
        end = first + len(samples)
        if self._fresh:  # the first packet to come need not be the first that was sent
            self._next_row = min(self._next_row, first)
        row, new = max(first, self._next_row), 0
        while row < end:
            index, offset = divmod(row, self._height)
            stop = min(end, row - offset + self._height)
            slab = self._slabs.get(index)
            if slab is None:
                slab = _Slab(self._height, self._layout.channels, samples.dtype)
                self._slabs[index] = slab
            new += slab.put(offset, channel, samples[row - first : stop - first])
            row = stop
        if not new:
            self._counts["late_packets" if end <= self._next_row else "repeated_packets"] += 1
        self._end_row = max(self._end_row, end)
        overdue = first - max(self._reorder, 3 * len(samples))
        if self._fresh and overdue < self._next_row:
            return []
        return self._release(overdue - overdue % self._height)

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
