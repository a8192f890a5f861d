"""A live CAN bus, through any python-can interface."""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import can

from tocsin_drivers.block import NS, Block
from tocsin_drivers.canbus.align import Aligner
from tocsin_drivers.canbus.channel import Channel
from tocsin_drivers.canbus.decode import Decoder
from tocsin_drivers.canbus.frames import ERROR, Frames
from tocsin_drivers.canbus.outages import BUS_OFF, bus_offs
from tocsin_drivers.canbus.rows import CanResampler, Repeats, latch_for, row_maker
from tocsin_drivers.logs import log
from tocsin_drivers.receiver import POLL_S, LinkChange, Received
from tocsin_drivers.tables.options import DEFAULTS, TableOptions

INTERFACES = sorted(can.VALID_INTERFACES)
# Frames are gathered for at most this long before they are decoded. A longer time would cost less
# CPU, but would delay alarms.
_LONGEST_GATHER_S = 0.1
_SLACK_S = 0.002  # allows for frames that come a little after they are due
_LEAST_LEAD_S = 0.0001  # by which the reader wakes before the last frame is due
# These interfaces stamp frames on arrival and queue them, so the reader may sleep through a few.
_QUEUEING = ("socketcan", "virtual")
_SAFELY_QUEUED = 100  # frames; SocketCAN's default buffer holds about 270
_MAX_BATCH = 4096  # frames; ends a gathering even on a bus that never pauses
_YEAR_2001 = 1e9  # an earlier stamp is no date, but counts from the adapter's power-on
# When the adapter's clock and the wall clock move apart by this much at once, one of them has
# stepped. A smaller change may be only a backlog of frames.
_CLOCK_STEP_S = 60.0
# Many adapters stay bus-off, or deaf after a glitch, until they are opened again. Silence is given
# longer than a reported bus-off, since the bus may simply be quiet.
REOPEN_BUS_OFF_S = 1.0
REOPEN_SILENT_S = 10.0
_NEVER_REOPENED = ("socketcan", "virtual")  # a new socket does nothing to the controller
_RESTART_HINT = ", and set restart-ms with `ip link` so that it restarts by itself"


class CanLink:
    """A `Link` that reads a CAN bus, and decodes once every `cadence` rows, when a decision is due.

    Waking for every frame, or even every row, would cost several times what detection does.
    """

    def __init__(
        self,
        bus_settings: Mapping[str, Any],
        channels: Sequence[Channel],
        rate_hz: float,
        counts: Counter[str],
        cadence: int = 1,
        options: TableOptions = DEFAULTS,
    ) -> None:
        most = max(1, int(_LONGEST_GATHER_S * rate_hz))
        # This is the largest divisor of the cadence that fits in `_LONGEST_GATHER_S`.
        self._cadence = max(rows for rows in range(1, most + 1) if cadence % rows == 0)
        self._period_s = 1 / rate_hz
        self._ids = {channel.message.frame_id for channel in channels}
        self._queueing = bus_settings["interface"] in _QUEUEING
        self._safe_sleep_s = 0.0  # how long the bus lately took to bring `_SAFELY_QUEUED` frames
        self._gathered_at = 0.0
        self._lead_s = self._period_s / 2
        self._socketcan = bus_settings["interface"] == "socketcan"
        # Unless asked, SocketCAN withholds FD frames.
        self._bus_settings = {"fd": True, **bus_settings} if self._socketcan else bus_settings
        self._counts = counts
        self._bus_off = False
        self._heard_at = 0.0
        self._decoder = Decoder(channels, counts, options)
        self._rows = row_maker(channels, rate_hz, counts, options)
        self.latch, self._repeats = latch_for(channels, options), Repeats(channels, Counter())
        # A bus that sends only on a change may rightly be quiet for this long.
        self._quiet_s = max(5 * self._period_s, options.stale_s or 0)
        self._bus: can.BusABC | None = None
        self._offset_s = 0.0  # added to the adapter's stamps to give wall-clock time
        # How far the adapter's clock was behind the wall clock at the last batch.
        self._lag_s: float | None = None

    @property
    def complaint(self) -> str | None:
        return self._decoder.senders.conflict

    def open(self) -> None:
        self._bus_off = False
        self._connect()

    def _connect(self) -> None:
        self._bus = can.Bus(ignore_config=True, **self._bus_settings)
        if isinstance(self._rows, CanResampler):
            self._rows.interrupt()
        self._lag_s = None
        self._gathered_at = self._heard_at = time.monotonic()

    def read(self) -> list[Received] | None:
        if not (messages := self._gather()):
            self._reopen_if_deaf()
            return [*self._held_rows()] or None
        frames, was_off, complaint = self._stamped(messages), self._bus_off, self.complaint
        readings = self._decoder.decode(frames)
        if self.latch.wanted:
            new = self._repeats.drop(readings)
            # The latch keeps this machine's time, which an adapter's clock may run ahead of.
            now_ns = time.time_ns()
            stamps = new["stamp_ns"].clip(now_ns - NS // 2, now_ns)
            self.latch.add(stamps, new["channel"], new["value"])
        blocks = list(self._rows.feed(readings))
        if self.complaint not in (complaint, None):
            log.error(self.complaint)
        self._watch_state(frames)
        blocks += self._held_rows()
        self._reopen_if_deaf()
        if self._bus_off == was_off:
            return [frames, *blocks]
        if was_off:
            self.latch.fault = None
            return [frames, LinkChange(None), *blocks]
        # The held rows are flushed first, since rows that came after the fault would look like a
        # recovery.
        fault = LinkChange(BUS_OFF + _RESTART_HINT if self._socketcan else BUS_OFF)
        self.latch.forget(fault.error)
        return [frames, *blocks, *self.flush(), fault]

    def _held_rows(self) -> list[Block]:
        """Return the rows that repeat the last readings, but none while the bus cannot be heard."""
        if isinstance(self._rows, Aligner):
            return []
        if self._bus_off:
            self._rows.interrupt()
            return []
        return list(self._rows.tick(round(time.monotonic() * NS)))

    def _watch_state(self, frames: Frames) -> None:
        """Follow whether the controller is bus-off, which any ordinary frame shows it is not."""
        if (count := frames.kind.tobytes().count(ERROR)) < len(frames):
            self._bus_off, self._heard_at = False, self._gathered_at
        if count and len(offs := bus_offs(frames, self._counts)):
            # It is still off unless ordinary frames came after the last report.
            self._bus_off = bool((frames.kind[offs[-1] :] == ERROR).all())

    def _reopen_if_deaf(self) -> None:
        """Close and open the adapter if it has given no ordinary frame for too long."""
        limit_s = REOPEN_BUS_OFF_S if self._bus_off else REOPEN_SILENT_S
        # More is added, so that a slow or quiet bus is not taken for a silent one.
        usual_s = 5 * self._period_s if self._bus_off else self._quiet_s
        deaf = time.monotonic() - self._heard_at > limit_s + usual_s
        if not deaf or self._bus_settings["interface"] in _NEVER_REOPENED:
            return
        self._counts["reopenings"] += 1
        self.close()
        self._connect()

    def _gather(self) -> list[can.Message]:
        """Collect frames until the rows for the next decision have come, or are overdue.

        Where the interface queues frames, most of that time is spent asleep. To wake early and wait
        costs processor time, and to wake late delays an alarm. So the reader wakes ever earlier,
        until it once has to wait, which shows it the bus's beat again.
        """
        assert self._bus is not None
        aligner = self._rows if isinstance(self._rows, Aligner) else None
        began = self._gathered_at
        rows = self._cadence - (aligner.next_row % self._cadence if aligner else 0)
        deadline = began + min(rows * self._period_s, _LONGEST_GATHER_S) + _SLACK_S
        wake_at = min(began + self._safe_sleep_s, deadline - _SLACK_S - self._lead_s)
        self._lead_s = min(2 * self._lead_s, self._period_s / 2)
        time.sleep(max(0.0, wake_at - time.monotonic()))
        messages: list[can.Message] = []
        wanted = max(1, rows * len(self._ids) - (aligner.waiting if aligner else 0))
        for _ in range(_MAX_BATCH):
            message = self._bus.recv(0)
            if message is None and wanted > 0:
                self._lead_s = _LEAST_LEAD_S
                message = self._bus.recv(
                    max(0.0, deadline - time.monotonic()) if messages else POLL_S
                )
            if message is None:
                break
            messages.append(message)
            wanted -= message.arbitration_id in self._ids
            if not self._queueing and (wanted <= 0 or time.monotonic() > deadline):
                break  # some interfaces that do not queue would block, whatever the time-out
        self._gathered_at = time.monotonic()
        if messages and self._queueing:
            self._safe_sleep_s = (self._gathered_at - began) * _SAFELY_QUEUED / len(messages)
        return messages

    def _stamped(self, messages: list[can.Message]) -> Frames:
        """Return the messages as frames with wall-clock stamps.

        Some adapters count from their own power-on, and some give no time at all.
        """
        now = time.time()
        # The median of the last three stamps is not misled by one wild stamp.
        stamps = sorted([message.timestamp for message in messages[-3:]])
        newest = stamps[len(stamps) // 2]
        if not newest and self._lag_s is None:
            return Frames.of(messages, now)
        # An adapter's count wraps round, and the wall clock may be set long after the start.
        if self._lag_s is None or abs(now - newest - self._lag_s) > _CLOCK_STEP_S:
            self._offset_s = now - newest if newest < _YEAR_2001 else 0.0
        self._lag_s = now - newest
        return Frames.of(messages, self._offset_s)

    def flush(self) -> list[Block]:
        return self._rows.flush() if isinstance(self._rows, Aligner) else []

    def close(self) -> None:
        bus, self._bus = self._bus, None
        if bus is not None:
            bus.shutdown()
