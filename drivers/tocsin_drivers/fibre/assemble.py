"""Assembles whole rows from packets, which may come in any order or be lost."""

from collections import Counter

import numpy as np

from tocsin_drivers.block import Block, Layout
from tocsin_drivers.fibre.candidates import CandidateStreams
from tocsin_drivers.fibre.packet import Datagrams, Packets, decode_packets
from tocsin_drivers.fibre.stream import Stream, jump_rows
from tocsin_drivers.rejects import Reject

_MOST_VALUES = 2**24  # limits the samples that one packet can make the buffers allocate
# Held packets are decoded this many at a time. Decoding copies them, so a larger batch is quicker
# but takes more memory.
_BATCH = 64


class Assembler:
    """Turns datagrams into blocks, following one stream until another replaces it.

    Packets that do not continue the stream are held as candidates for its replacement. Buffers are
    sized by the layout and never by a header, which could be corrupt. Every `now_s` is a time on a
    monotonic clock.
    """

    def __init__(self, layout: Layout, counts: Counter[str]) -> None:
        self._layout = layout
        self._counts = counts
        # Buffers hold every channel, so a packet with many rows and few channels would cost far
        # more memory than its own size. Packets with more rows than this count as malformed.
        self._tallest = max(jump_rows(layout), _MOST_VALUES // layout.channels)
        self._stream: Stream | None = None
        self._candidates = CandidateStreams(layout, counts)

    def push(self, datagrams: Datagrams, now_s: float) -> list[Block]:
        return self._add(self._ours(datagrams), now_s) + self._follow_winner(now_s)

    def flush(self, now_s: float) -> list[Block]:
        blocks = self._follow_winner(now_s)
        return blocks + (self._stream.flush() if self._stream else [])

    def _count(self, name: str, count: int | np.integer) -> None:
        if count:
            self._counts[name] += int(count)

    def _ours(self, datagrams: Datagrams) -> Packets:
        """Return the valid packets that hold any kept channel, and count the rejected ones."""
        layout, packets = self._layout, decode_packets(datagrams, self._layout.rate_hz)
        first = packets.places["channel"]
        end = first + packets.places["channels"]
        tall = packets.places["rows"] > self._tallest
        refused = 0 if datagrams.allowed is None else np.count_nonzero(~datagrams.allowed)
        received = len(datagrams.lengths) - refused
        self._count(Reject.REFUSED_PACKETS, refused)
        self._count("packets", received)
        self._count(Reject.MALFORMED_PACKETS, received - len(packets) + tall.sum())
        self._count(Reject.PACKETS_BEYOND_CHANNELS, np.count_nonzero(end > layout.width))
        kept = (end > layout.skipped[0]) & (first < layout.width - layout.skipped[1])
        return packets[kept & ~tall & (end <= layout.width)]

    def _add(self, packets: Packets, now_s: float) -> list[Block]:
        """Add the packets that continue the stream, hold the rest, and return the due rows."""
        blocks: list[Block] = []
        # Adding packets advances the stream, which may bring more of them within its reach.
        while len(packets):
            self._stream = self._stream or Stream(packets.places[0], self._layout, self._counts)
            near = self._stream.within_reach(packets)
            if not near.any():
                self._candidates.hold(packets, now_s)
                break
            if values := self._stream.add(packets[near], now_s):
                self._candidates.note_flow(values, self._stream.usual_height(), now_s)
            blocks += self._stream.take_due()
            packets = packets[~near]
        return blocks

    def _follow_winner(self, now_s: float) -> list[Block]:
        """Switch to the candidate stream that has won, if any has, and replay its packets.

        A jump forwards under the same origin is only a gap. Anything else counts as a restart.
        """
        old = self._stream
        if old is None or (winner := self._candidates.winner(old, now_s)) is None:
            return []
        if winner.origin_ns == old.origin_ns and winner.first_row >= old.next_row:
            blocks = old.take_before(winner.first_row)
        else:
            blocks = old.flush()
            self._counts["restarts"] += 1
        self._stream = None
        while winner.packets:
            batch = decode_packets(Datagrams.of(winner.packets[:_BATCH]), self._layout.rate_hz)
            del winner.packets[:_BATCH]
            if self._stream is None:
                self._stream = Stream(batch.places[0], self._layout, self._counts, waited=True)
            blocks += self._add(batch, now_s)
        self._candidates.start_afresh(now_s)
        return blocks
