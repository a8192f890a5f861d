"""A live CAN bus, through any python-can interface."""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import can

from tocsin_drivers.block import Block
from tocsin_drivers.canbus.align import Aligner
from tocsin_drivers.canbus.dbc import Channel
from tocsin_drivers.canbus.decode import Decoder
from tocsin_drivers.canbus.frames import Frames
from tocsin_drivers.receiver import POLL_S

INTERFACES = sorted(can.VALID_INTERFACES)
# Frames are decoded in batches, since waking for each one would cost more than the detection.
_GATHER_S = 0.009
_MAX_BATCH = 4096
_YEAR_2001 = 1e9


class CanLink:
    def __init__(
        self,
        bus_settings: Mapping[str, Any],
        channels: Sequence[Channel],
        rate_hz: float,
        counts: Counter[str],
    ) -> None:
        self._bus_settings = bus_settings
        self._decoder = Decoder(channels, counts)
        self._aligner = Aligner([channel.modulus for channel in channels], rate_hz, counts)
        self._bus: can.BusABC | None = None
        self._offset_s: float | None = None

    def open(self) -> None:
        self._bus = can.Bus(ignore_config=True, **self._bus_settings)
        self._offset_s = None

    def read(self) -> list[Block] | None:
        assert self._bus is not None
        first = self._bus.recv(POLL_S)
        if first is None:
            return None
        messages = [first]
        deadline = time.monotonic() + _GATHER_S
        while len(messages) < _MAX_BATCH:
            message = self._bus.recv(max(0.0, deadline - time.monotonic()))
            if message is None:
                break
            messages.append(message)
        return self._aligner.push(self._decoder.decode(self._stamped(messages)))

    def _stamped(self, messages: list[can.Message]) -> Frames:
        """Some adapters count from their own power-on, and some give no time at all."""
        now = time.time()
        if self._offset_s is None and (newest := messages[-1].timestamp):
            self._offset_s = now - newest if newest < _YEAR_2001 else 0.0
        return Frames.of(messages, now if self._offset_s is None else self._offset_s)

    def flush(self) -> list[Block]:
        return self._aligner.flush()

    def close(self) -> None:
        bus, self._bus = self._bus, None
        if bus is not None:
            bus.shutdown()
