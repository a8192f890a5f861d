"""Decodes frames into readings, a whole batch at a time."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from cantools.database.can import Signal
from numpy.typing import NDArray

from tocsin_drivers.canbus.channel import Channel, bytes_of
from tocsin_drivers.canbus.frames import ERROR, REMOTE, Frames
from tocsin_drivers.canbus.j1939 import Senders
from tocsin_drivers.canbus.reserved import reserved_values, worded_values
from tocsin_drivers.rejects import Reject
from tocsin_drivers.tables.options import DEFAULTS, TableOptions

# One value of one channel, with the stamp and the rolling counter of the frame that carried it.
READING = np.dtype([("stamp_ns", "i8"), ("channel", "i8"), ("counter", "i8"), ("value", "f8")])


class _Fields:
    """Where one bit field lies for each channel, so that a few operations extract them all."""

    def __init__(self, signals: Sequence[Signal | None]) -> None:
        # The first of eight bytes that hold the field.
        self._start = np.zeros(len(signals), np.intp)
        self._swapped = np.zeros(len(signals), bool)
        self._shift = np.zeros(len(signals), np.uint64)
        self._mask = np.zeros(len(signals), np.uint64)
        for index, signal in enumerate(signals):
            if signal is None:
                continue
            places, bit = bytes_of(signal)
            self._start[index] = start = max(0, max(places) - 7)
            self._swapped[index] = swapped = signal.byte_order == "big_endian"
            self._shift[index] = bit + 8 * (start + 7 - places[0] if swapped else places[0] - start)
            self._mask[index] = 2**signal.length - 1
        self._any_swapped = bool(self._swapped.any())
        self._alike = len({*zip(self._shift.tolist(), self._mask.tolist(), strict=True)}) == 1

    def extract(
        self, data: NDArray[np.uint8], frame: NDArray[np.intp], channel: NDArray[np.intp]
    ) -> NDArray[np.uint64]:
        """Return the raw bits of the field, for each pair of a frame index and a channel index."""
        if data.shape[1] == 8:
            words: NDArray[np.uint64] = data.view("<u8")[:, 0][frame]
        else:
            places = self._start[channel, None] + np.arange(8)
            words = data[frame[:, None], places].view("<u8")[:, 0]
        if self._any_swapped:
            words = np.where(self._swapped[channel], words.byteswap(), words)
        which = 0 if self._alike else channel  # as they are when the modules are all of one kind
        return (words >> self._shift[which]) & self._mask[which]


class Decoder:
    """Turns data frames of the chosen messages into readings, and counts every other frame.

    A value that stands for no reading, by the DBC, by J1939 or by `missing`, becomes NaN. One
    whose name in the DBC is among `words` becomes the number that is given there.
    """

    def __init__(
        self, channels: Sequence[Channel], counts: Counter[str], options: TableOptions = DEFAULTS
    ) -> None:
        self._counts = counts
        self.senders = Senders(channels)
        reserved = (reserved_values(each.signal, each.j1939, options) for each in channels)
        self._reserved = [(index, each) for index, each in enumerate(reserved) if each]
        self._worded = [
            (index, raw, number)
            for index, each in enumerate(channels)
            for raw, number in worded_values(each.signal, options).items()
        ]
        self.ids = np.unique([channel.frame_id for channel in channels])
        self.other_ids: set[int] = set()  # ids seen but not chosen, to name in an error
        carried = [[i for i, c in enumerate(channels) if c.frame_id == id_] for id_ in self.ids]
        most = max(map(len, carried))
        # For each of `ids`, the channels that its message carries, padded with -1.
        self._carried = np.array([row + [-1] * (most - len(row)) for row in carried])
        self._length = np.array([channels[row[0]].message.length for row in carried])
        signals = [channel.signal for channel in channels]
        self._values = _Fields(signals)
        self._counters = _Fields([channel.counter for channel in channels])
        self._scale = np.array([signal.scale for signal in signals], float)
        self._offset = np.array([signal.offset for signal in signals], float)
        self._scaled = any(signal.scale != 1 or signal.offset for signal in signals)
        self._special = [(i, s) for i, s in enumerate(signals) if s.is_float or s.is_signed]
        self._plain = not (self._scaled or self._special or self._reserved or self._worded)
        self._selectors = [
            (index, _Fields([selector]), np.array(wanted, np.uint64))
            for index, channel in enumerate(channels)
            for selector, wanted in channel.selectors
        ]

    def decode(self, frames: Frames) -> NDArray[np.void]:
        """Return a `READING` for each chosen signal in each usable frame, in the frames' order."""
        ids = self.senders.relabel(frames)
        message = self.ids[:-1].searchsorted(ids)  # any higher id is compared with the last
        ours = self.ids[message] == ids
        usable = ours & frames.is_data & (frames.length >= self._length[message])
        self._counts["frames"] += len(frames)
        carried = self._carried.take(message, 0)
        if np.count_nonzero(usable) < len(frames):
            self._count_rejects(frames, ours, usable)
            carried[~usable] = -1
        frame, _ = (chosen := carried >= 0).nonzero()
        channel = carried[chosen]
        for index, field, wanted in self._selectors:
            selected = np.isin(field.extract(frames.data, frame, np.zeros_like(channel)), wanted)
            keep = selected | (channel != index)
            frame, channel = frame[keep], channel[keep]

        raw = self._values.extract(frames.data, frame, channel)
        readings = np.empty(len(frame), READING)
        readings["stamp_ns"] = frames.stamp_ns[frame]
        readings["channel"] = channel
        readings["counter"] = self._counters.extract(frames.data, frame, channel)
        readings["value"] = raw if self._plain else self._meanings(raw, channel)
        return readings

    def _meanings(self, raw: NDArray[np.uint64], channel: NDArray[np.intp]) -> NDArray[np.float64]:
        """Return the numbers that these bits stand for, in their signals' units."""
        values = raw.astype(np.float64)
        with np.errstate(invalid="ignore", over="ignore"):  # a float signal can hold any bits
            for index, signal in self._special:
                values[channel == index] = _interpret(raw[channel == index], signal)
            for index, reserved in self._reserved:
                own = np.flatnonzero(channel == index)
                if len(blank := own[reserved.holds(values[own])]):
                    values[blank] = np.nan
                    self._counts[Reject.UNAVAILABLE_READINGS] += len(blank)
            unscaled = values
            if self._scaled:
                values = values * self._scale[channel] + self._offset[channel]
        for index, named, number in self._worded:
            values[(channel == index) & (unscaled == named)] = number
        return values

    def _count_rejects(
        self, frames: Frames, ours: NDArray[np.bool_], usable: NDArray[np.bool_]
    ) -> None:
        data = frames.is_data
        for name, which in (
            (Reject.ERROR_FRAMES, frames.kind == ERROR),
            ("remote_frames", frames.kind == REMOTE),
            (Reject.FOREIGN_FRAMES, data & ~ours),
            (Reject.SHORT_FRAMES, data & ours & ~usable),
        ):
            if count := int(np.count_nonzero(which)):
                self._counts[name] += count
        if len(self.other_ids) < 4096:  # bounds the memory that a bus of arbitrary ids can take
            self.other_ids.update(np.unique(frames.id[data & ~ours]).tolist())


def _interpret(raw: NDArray[np.uint64], signal: Signal) -> NDArray[Any]:
    """Read the raw bits of a floating-point or signed signal as numbers."""
    if signal.is_float:
        return raw.astype(f"u{signal.length // 8}").view(f"f{signal.length // 8}")
    spare = 64 - signal.length
    return (raw << np.uint64(spare)).view(np.int64) >> spare
