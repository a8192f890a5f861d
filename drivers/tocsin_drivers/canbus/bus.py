"""A live CAN bus, through any python-can interface."""

import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import can

from tocsin_drivers.block import Block
from tocsin_drivers.canbus.align import Aligner
from tocsin_drivers.canbus.dbc import Channel
from tocsin_drivers.canbus.decode import Decoder
from tocsin_drivers.canbus.frames import Frames
from tocsin_drivers.receiver import POLL_S

INTERFACES = sorted(can.VALID_INTERFACES)
_LONGEST_GATHER_S = 0.1
_SLACK_S = 0.002
# These stamp frames on arrival and queue them, so the reader may sleep through a few.
_QUEUEING = ("socketcan", "virtual")
_SAFELY_QUEUED = 100  # frames; SocketCAN's default buffer holds about 270
_MAX_BATCH = 4096
_YEAR_2001 = 1e9


class CanLink:
    """Decodes once every `cadence` rows, when a decision is due.

    Waking for every frame, or even every row, would cost several times what detection does.
    """

    def __init__(
        self,
        bus_settings: Mapping[str, Any],
        channels: Sequence[Channel],
        rate_hz: float,
        counts: Counter[str],
        cadence: int = 1,
    ) -> None:
        most = max(1, int(_LONGEST_GATHER_S * rate_hz))
        self._cadence = max(rows for rows in range(1, most + 1) if cadence % rows == 0)
        self._period_s = 1 / rate_hz
        self._ids = {channel.message.frame_id for channel in channels}
        self._queueing = bus_settings["interface"] in _QUEUEING
        self._nap_s = 0.0
        self._gathered_at = 0.0
        self._bus_settings = bus_settings
        self._decoder = Decoder(channels, counts)
        self._aligner = Aligner([channel.modulus for channel in channels], rate_hz, counts)
        self._bus: can.BusABC | None = None
        self._offset_s: float | None = None
        self.on_frames: Callable[[Frames], None] = lambda frames: None  # for a capture

    def open(self) -> None:
        self._bus = can.Bus(ignore_config=True, **self._bus_settings)
        self._offset_s = None
        self._gathered_at = time.monotonic()

    def read(self) -> list[Block] | None:
        assert self._bus is not None
        began, rows = self._gathered_at, self._cadence - self._aligner.next_row % self._cadence
        deadline = began + min(rows * self._period_s, _LONGEST_GATHER_S) + _SLACK_S
        wake_at = min(began + self._nap_s, deadline - self._period_s / 2 - _SLACK_S)
        time.sleep(max(0.0, wake_at - time.monotonic()))
        messages: list[can.Message] = []
        wanted = max(1, rows * len(self._ids) - self._aligner.waiting)
        while len(messages) < _MAX_BATCH:
            message = self._bus.recv(0)
            if message is None and wanted > 0:
                message = self._bus.recv(
                    max(0.0, deadline - time.monotonic()) if messages else POLL_S
                )
            if message is None:
                break
            messages.append(message)
            wanted -= message.arbitration_id in self._ids
            if not self._queueing and (wanted <= 0 or time.monotonic() > deadline):
                break  # some of the others block, whatever the time-out
        self._gathered_at = time.monotonic()
        if not messages:
            return None
        if self._queueing:
            self._nap_s = (self._gathered_at - began) * _SAFELY_QUEUED / len(messages)
        frames = self._stamped(messages)
        self.on_frames(frames)
        return self._aligner.push(self._decoder.decode(frames))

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
