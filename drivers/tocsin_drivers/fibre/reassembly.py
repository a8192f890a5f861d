"""A few rows that packets are still filling."""

from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from tocsin_drivers.fibre.packet import HEADER, MAGIC, Datagrams, Packets, decode_packets

Array = NDArray[Any]


class ReassemblyBuffer:
    def __init__(self, first_row: int, rows: int, channels: int, dtype: np.dtype[Any]) -> None:
        self._first_row = first_row
        self._samples: Array = np.empty((rows, channels), dtype)
        self._filled = np.zeros((rows, channels), np.uint8)
        self.widths = np.zeros(rows, np.int64)  # samples in each row
        self.missing = rows * channels

    def put(self, packets: Packets, from_row: int, first_channel: int, new: Array) -> None:
        """Copy in what belongs here, adding each packet's share to `new`. The first copy stands."""
        values = packets.slots.view(packets.dtype)
        if values.dtype.kind == "f":
            self._samples = self._samples.astype(np.float32, copy=False)
        self.missing -= _scatter(
            values,
            HEADER.size // values.itemsize,
            packets.places,
            self._first_row,
            max(from_row, self._first_row),
            first_channel,
            self._samples,
            self._filled,
            self.widths,
            new,
        )

    def usual_width(self) -> int:
        """Of the rows that hold anything."""
        widths = np.sort(self.widths[self.widths > 0])
        return int(widths[len(widths) // 2]) if len(widths) else 0

    def take(self, start: int, stop: int) -> Array:
        if not self.missing:
            return self._samples[start:stop]
        return np.where(self._filled[start:stop], self._samples[start:stop], np.float32("nan"))


def compile_reassembly() -> None:
    """Spare the first packets the wait for the compiler."""
    buffer = ReassemblyBuffer(0, 1, 1, np.dtype(np.int16))
    for kind, size in ((1, 2), (2, 4), (1, 2)):
        packet = HEADER.pack(MAGIC, kind, 0, 1, 0, 1, 0, 0) + bytes(size)
        buffer.put(decode_packets(Datagrams.of([packet]), 1.0), 0, 0, np.zeros(1, np.int64))


@numba.njit(cache=True, nogil=True)  # type: ignore[untyped-decorator]
def _scatter(
    values: Array,
    header: int,
    places: Array,
    buffer_row: int,
    from_row: int,
    first_channel: int,
    samples: Array,
    filled: Array,
    widths: Array,
    new: Array,
) -> int:
    total = 0
    for index in range(len(places)):
        place = places[index]
        channel = place["channel"] - first_channel
        left, right = max(channel, 0), min(channel + place["channels"], samples.shape[1])
        end_row = min(place["row"] + place["rows"], buffer_row + len(samples))
        for row in range(max(place["row"], from_row), end_row if left < right else 0):
            start = header + (row - place["row"]) * place["channels"] + left - channel
            source = values[place["slot"], start:]
            into, have = samples[row - buffer_row, left:right], filled[row - buffer_row, left:right]
            had = 0
            for c in range(len(have)):
                had += have[c]
            for c in range(len(have)):
                into[c] = into[c] if have[c] else source[c]
                have[c] = 1
            new[index] += len(have) - had
            widths[row - buffer_row] += len(have) - had
            total += len(have) - had
    return total
