"""The rows of one stream that packets are still filling, and when to give up on them."""

import statistics
from collections import Counter, deque

import numpy as np
from numpy.typing import NDArray

from tocsin_drivers.block import Block, Layout
from tocsin_drivers.fibre.packet import Packets
from tocsin_drivers.fibre.reassembly import ReassemblyBuffer

BUFFER_S = 0.05
REORDER_S = 0.25
JUMP_S = 1.0
_REMEMBERED_HEIGHTS = 15


def reorder_rows(layout: Layout) -> int:
    return max(2, round(REORDER_S * layout.rate_hz))


def jump_rows(layout: Layout) -> int:
    return max(5, round(JUMP_S * layout.rate_hz))


class Stream:
    """Rows leave in order: when they are whole, or once they are `REORDER_S` overdue, both
    by the samples that have come since and by the clock.

    Samples move a stream on, and headers do not. A packet that claims to lie ahead waits there,
    and makes earlier rows overdue only by as much as it holds.
    """

    def __init__(
        self, first: np.void, layout: Layout, counts: Counter[str], *, waited: bool = False
    ) -> None:
        """`waited` says that its first packets have had their time to come already."""
        self.origin_ns = int(first["origin_ns"])
        self.next_row = int(first["row"])  # the first that has not left
        self._progress_row = self.next_row  # how far its samples show it to have come
        self._end_row = self.next_row  # past the newest that any packet has claimed
        self._layout, self._counts, self._waited = layout, counts, waited
        self._height = max(1, round(BUFFER_S * layout.rate_hz))
        self._reorder, self._jump = reorder_rows(layout), jump_rows(layout)
        self._buffers: dict[int, ReassemblyBuffer] = {}
        self._arrivals: deque[tuple[float, int]] = deque()  # when, and the end row before then
        self._packet_heights = deque([int(first["rows"])], _REMEMBERED_HEIGHTS)
        self._width = 0  # samples in a usual row; 0 until one has left

    def usual_height(self) -> int:
        """Of its packets."""
        return statistics.median_low(self._packet_heights)

    def within_reach(self, packets: Packets) -> NDArray[np.bool_]:
        places, reach = packets.places, self._jump + 4 * self.usual_height()
        near: NDArray[np.bool_] = places["origin_ns"] == self.origin_ns
        near &= places["row"] >= min(self.next_row, self._progress_row - reach)
        near &= places["row"] + places["rows"] <= self._progress_row + self._reorder + reach
        return near

    def add(self, packets: Packets, now_s: float) -> int:
        """Returns how many of their samples were new."""
        places = packets.places
        if not self._arrivals or now_s > self._arrivals[-1][0]:
            self._arrivals.append((now_s, self._end_row if self._arrivals or self._waited else -1))
        while len(self._arrivals) > 1 and self._arrivals[1][0] <= now_s - REORDER_S:
            self._arrivals.popleft()
        if not self._width:  # the first packet to come need not be the first that was sent
            self.next_row = min(self.next_row, int(places["row"].min()))
        self._packet_heights.extend(places["rows"][-_REMEMBERED_HEIGHTS:].tolist())
        like_first = places["type"] == places["type"][0]
        parts = [packets] if like_first.all() else [packets[like_first], packets[~like_first]]
        return sum(map(self._put, parts))

    def take_due(self) -> list[Block]:
        wait = max(self._reorder, 3 * self.usual_height())
        overdue = self._row_before(wait)
        if overdue >= self.next_row:
            self._progress_row = max(self._progress_row, overdue + wait)
        # A sender may empty a long buffer a strip of channels at a time.
        overdue = max(min(overdue, self._arrivals[0][1]), overdue - self._jump)
        if not self._width and overdue < self.next_row:
            return []
        return self._take(overdue - overdue % self._height)

    def flush(self) -> list[Block]:
        """What has come, but for scraps ahead: the stream may yet go on from where it paused."""
        shares = self._row_shares()
        lead = np.concatenate([[0], np.cumsum(shares - 0.25)])
        return self._take(self.next_row + int(lead.argmax()))

    def take_before(self, row: int) -> list[Block]:
        """Every row before the one at which the stream goes on after a jump."""
        self._end_row = min(self._end_row, row)
        blocks = self._take(self._end_row)
        return [block.rows(0, row - block.first_row) for block in blocks]

    def _take(self, overdue: int) -> list[Block]:
        """Every row before `overdue`, and the whole buffers that follow."""
        blocks = []
        while self.next_row < self._end_row:
            index, offset = divmod(self.next_row, self._height)
            buffer = self._buffers.get(index)
            stop = self._height
            if buffer is None or buffer.missing:
                stop = min(stop, overdue - index * self._height)
                if stop <= offset:
                    break
            if buffer is not None:
                rows = buffer.take(offset, stop)
                blocks.append(Block(self.origin_ns, self.next_row, self._layout.rate_hz, rows))
                self._width = buffer.usual_width() or self._width
                if stop == self._height:
                    del self._buffers[index]
            self.next_row += stop - offset
        self._progress_row = max(self._progress_row, self.next_row)
        return blocks

    def _put(self, packets: Packets) -> int:
        firsts = packets.places["row"]
        ends = firsts + packets.places["rows"]
        first, end = max(int(firsts.min()), self.next_row), int(ends.max())
        new = np.zeros(len(packets), np.int64)
        height, layout = self._height, self._layout
        for index in range(first // height, -(-end // height) if end > first else 0):
            if index not in self._buffers:
                if not ((firsts < (index + 1) * height) & (ends > index * height)).any():
                    continue
                self._buffers[index] = ReassemblyBuffer(
                    index * height, height, layout.channels, packets.dtype
                )
            self._buffers[index].put(packets, self.next_row, layout.skipped[0], new)
        if not new.all():
            late = int(np.count_nonzero(ends <= self.next_row))
            repeated = int(np.count_nonzero(new == 0)) - late
            self._counts.update(+Counter(late_packets=late, repeated_packets=repeated))
        self._end_row = max(self._end_row, end)
        return int(new.sum())

    def _row_before(self, rows: int) -> int:
        """The row from which that many rows' worth of samples are waiting, or -1."""
        if self._end_row - self.next_row < rows:  # nearly always, while nothing is lost
            return -1
        from_newest = np.cumsum(self._row_shares()[::-1])
        if from_newest[-1] < rows:
            return -1
        return self._end_row - 1 - int(from_newest.searchsorted(rows))

    def _row_shares(self) -> NDArray[np.float64]:
        """How much of a usual row each waiting row holds."""
        first = self.next_row // self._height
        widths = np.zeros((max(0, -(-self._end_row // self._height) - first), self._height))
        for index, buffer in self._buffers.items():
            widths[index - first] = buffer.widths
        waiting = widths.ravel()[self.next_row % self._height :][: self._end_row - self.next_row]
        shares: NDArray[np.float64] = waiting / (self._width or waiting.max(initial=1))
        return np.minimum(shares, 1)
