"""The rows of one stream that packets are still filling, and when to give up on them."""

import statistics
from collections import Counter, deque

import numpy as np
from numpy.typing import NDArray

from tocsin_drivers.block import Block, Layout
from tocsin_drivers.fibre.packet import Packets
from tocsin_drivers.fibre.reassembly import ReassemblyBuffer

# The span of one reassembly buffer. Whole rows leave a buffer at a time, so a longer span makes
# fewer blocks but delays them more.
BUFFER_S = 0.05
# How long a row waits for missing packets. A longer wait would save more late packets, but would
# delay detection after every loss.
REORDER_S = 0.25
# How far from the stream's position a packet may lie and still belong to it. More would bridge
# longer losses, but would let a stray reach further.
JUMP_S = 1.0
# A packet's height is its number of rows. The usual height is the median of this many packets, so
# that a few odd ones do not change it.
_REMEMBERED_HEIGHTS = 15


def reorder_rows(layout: Layout) -> int:
    """`REORDER_S` in rows, with a floor so that a slow stream can be reordered too."""
    return max(2, round(REORDER_S * layout.rate_hz))


def jump_rows(layout: Layout) -> int:
    """`JUMP_S` in rows, with a floor so that a slow stream can lose a few rows and go on."""
    return max(5, round(JUMP_S * layout.rate_hz))


class Stream:
    """Collects the packets of one stream, and releases their rows in order.

    Rows leave when they are complete, or once they are `REORDER_S` overdue, judged both by the
    samples that have come since and by the clock.

    Progress is measured by the samples received, and not by the row numbers in headers. So a stray
    packet that claims to lie far ahead waits there, and makes earlier rows overdue only by as many
    samples as it holds.
    """

    def __init__(
        self, first: np.void, layout: Layout, counts: Counter[str], *, waited: bool = False
    ) -> None:
        """Start a stream at the place of its `first` packet.

        `waited` says that the first packets were already held as a candidate, so that they need not
        wait by the clock again.
        """
        self.origin_ns = int(first["origin_ns"])
        self.next_row = int(first["row"])  # the first row that has not been released
        self._progress_row = self.next_row  # the stream's position, judged by samples received
        self._end_row = self.next_row  # one past the newest row that any packet has claimed
        self._layout, self._counts, self._waited = layout, counts, waited
        self._height = max(1, round(BUFFER_S * layout.rate_hz))
        self._reorder, self._jump = reorder_rows(layout), jump_rows(layout)
        self._buffers: dict[int, ReassemblyBuffer] = {}
        self._spent: ReassemblyBuffer | None = None  # the last whose rows have all left
        # The time of each recent batch, with the value that `_end_row` had before it. The oldest
        # entry tells which rows were already known `REORDER_S` ago.
        self._arrivals: deque[tuple[float, int]] = deque()
        self._packet_heights = deque([int(first["rows"])], _REMEMBERED_HEIGHTS)
        self._width = 0  # samples in a usual row; 0 until one has left

    def usual_height(self) -> int:
        """Return the median number of rows in the stream's recent packets."""
        return statistics.median_low(self._packet_heights)

    def within_reach(self, packets: Packets) -> NDArray[np.bool_]:
        """Return whether each packet has this stream's origin and lies near its position."""
        # Four packets' height is added, since one packet of a slow stream may span over `JUMP_S`.
        places, reach = packets.places, self._jump + 4 * self.usual_height()
        near: NDArray[np.bool_] = places["origin_ns"] == self.origin_ns
        near &= places["row"] >= min(self.next_row, self._progress_row - reach)
        near &= places["row"] + places["rows"] <= self._progress_row + self._reorder + reach
        return near

    def add(self, packets: Packets, now_s: float) -> int:
        """Store packets that are within reach, and return how many of their samples were new."""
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
        """Release the rows that are complete, or that have waited long enough."""
        # Where packets are tall, rows wait for three packets' height so that those can be
        # reordered.
        wait = max(self._reorder, 3 * self.usual_height())
        overdue = self._row_before(wait)
        if overdue >= self.next_row:
            self._progress_row = max(self._progress_row, overdue + wait)
        # Rows must be overdue by the clock too, because a sender may empty a long buffer a strip of
        # channels at a time. That extra wait is limited to `JUMP_S` of rows.
        overdue = max(min(overdue, self._arrivals[0][1]), overdue - self._jump)
        if not self._width and overdue < self.next_row:
            return []
        return self._take(overdue - overdue % self._height)

    def flush(self) -> list[Block]:
        """Release the waiting rows, except for nearly empty ones at the end.

        Those may come from a stray packet. Releasing them would make the stream's own packets late,
        if it goes on from where it paused.
        """
        shares = self._row_shares()
        # The cut goes where the rows before it are, in sum, furthest above a quarter full.
        lead = np.concatenate([[0], np.cumsum(shares - 0.25)])
        return self._take(self.next_row + int(lead.argmax()))

    def take_before(self, row: int) -> list[Block]:
        """Release every row before `row`, which is where the stream goes on after a jump."""
        self._end_row = min(self._end_row, row)
        blocks = self._take(self._end_row)
        return [block.rows(0, row - block.first_row) for block in blocks]

    def _take(self, overdue: int) -> list[Block]:
        """Release every row before `overdue`, and then any complete buffers that follow."""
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
                    self._spent = self._buffers.pop(index)
            self.next_row += stop - offset
        self._progress_row = max(self._progress_row, self.next_row)
        return blocks

    def _put(self, packets: Packets) -> int:
        """Copy packets of one sample type into their buffers, and return the new samples' count."""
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
                    index * height, height, layout.channels, packets.dtype, self._spent
                )
                self._spent = None
            self._buffers[index].put(packets, self.next_row, layout.skipped[0], new)
        if not new.all():
            late = int(np.count_nonzero(ends <= self.next_row))
            repeated = int(np.count_nonzero(new == 0)) - late
            self._counts.update(+Counter(late_packets=late, repeated_packets=repeated))
        self._end_row = max(self._end_row, end)
        return int(new.sum())

    def _row_before(self, rows: int) -> int:
        """Return the newest row from which `rows` rows' worth of samples wait, or -1 if none."""
        if self._end_row - self.next_row < rows:  # nearly always, while nothing is lost
            return -1
        from_newest = np.cumsum(self._row_shares()[::-1])
        if from_newest[-1] < rows:
            return -1
        return self._end_row - 1 - int(from_newest.searchsorted(rows))

    def _row_shares(self) -> NDArray[np.float64]:
        """Return how full each waiting row is, from 0 to 1, compared with a usual row."""
        first = self.next_row // self._height
        widths = np.zeros((max(0, -(-self._end_row // self._height) - first), self._height))
        for index, buffer in self._buffers.items():
            widths[index - first] = buffer.widths
        waiting = widths.ravel()[self.next_row % self._height :][: self._end_row - self.next_row]
        shares: NDArray[np.float64] = waiting / (self._width or waiting.max(initial=1))
        return np.minimum(shares, 1)
