"""A UDP port or a serial line may carry Tocsin's packets, or else lines of numbers."""

import time
from collections import Counter

from tocsin_drivers.block import Block, Layout
from tocsin_drivers.fibre.assemble import Assembler
from tocsin_drivers.fibre.packet import Datagrams
from tocsin_drivers.holding import Holder
from tocsin_drivers.receiver import LinkChange
from tocsin_drivers.tables.options import TableOptions
from tocsin_drivers.text.decode import LineDecoder

# After a packet, nothing is tried as a line for this long plus five sample periods. That spares a
# fibre the cost, and keeps stray text out of its stream.
_PACKETS_S = 10.0


class Decoders:
    """The decoders of packets and of lines, and which of the two the sender has lately used."""

    def __init__(
        self, layout: Layout, counts: Counter[str], options: TableOptions, lines: LineDecoder
    ) -> None:
        self._assembler, self._holder = Assembler(layout, counts), Holder(options, layout.rate_hz)
        self.lines = lines
        self._packets_s, self._packets_until = _PACKETS_S + 5 / layout.rate_hz, 0.0

    @property
    def sends_packets(self) -> bool:
        return time.monotonic() < self._packets_until

    def push_packets(self, packets: Datagrams) -> list[Block | LinkChange]:
        now = time.monotonic()
        self._packets_until = now + self._packets_s
        self.lines.restart(time.time_ns())
        return list(self._holder.apply(self._assembler.push(packets, now)))

    def idle(self) -> list[Block | LinkChange] | None:
        return self.lines.idle(time.time_ns()) or None

    def flush(self) -> list[Block]:
        return list(self._holder.apply(self._assembler.flush(time.monotonic())))
