"""The buffer in which packets are put together into whole rows."""

from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from tocsin_drivers.fibre.packet import HEADER, MAGIC, Datagrams, Packets, decode_packets

Array = NDArray[Any]


class ReassemblyBuffer:
    """A few consecutive rows of a stream, with a record of which samples have arrived."""

    def __init__(
        self,
        first_row: int,
        rows: int,
        channels: int,
        dtype: np.dtype[Any],
        spent: "ReassemblyBuffer | None" = None,
    ) -> None:
        """It takes over the record of a `spent` buffer, since fresh memory is slow to touch."""
        self._first_row = first_row
        self._samples: Array = np.empty((rows, channels), dtype)
        self._filled: Array = spent._filled if spent else np.empty((rows, channels), np.uint8)
        self._filled.fill(0)
        self.widths = np.zeros(rows, np.int64)  # how many samples of each row have arrived
        self.missing = rows * channels  # how many samples are still to come

    def put(self, packets: Packets, from_row: int, first_channel: int, new: Array) -> None:
        """Copy in the packets' samples that belong in this buffer, from `from_row` on.

        The packets must share one sample type. A sample that comes twice keeps its first value.
        Each packet's entry in `new` grows by the number of new samples that it brought.
        """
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
        """Return the median number of samples in the rows that have any, or 0 if none has."""
        widths = np.sort(self.widths[self.widths > 0])
        return int(widths[len(widths) // 2]) if len(widths) else 0

    def take(self, start: int, stop: int) -> Array:
        """Return these rows, counted from the buffer's start, with NaN for missing samples."""
        if not self.missing:
            return self._samples[start:stop]
        return np.where(self._filled[start:stop], self._samples[start:stop], np.float32("nan"))


def compile_reassembly() -> None:
    """Run `_scatter` once for each mix of types, so that no live packet waits for numba."""
    buffer = ReassemblyBuffer(0, 1, 1, np.dtype(np.int16))
    # These cover int16 into int16, float32 into float32, and then int16 into float32.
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
    """The compiled loop of `ReassemblyBuffer.put`. It returns the number of new samples.

    `header` is the length of a packet's header, counted in samples.
    """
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
            if had:
                for c in range(len(have)):
                    if not have[c]:
                        into[c] = source[c]
            else:  # as nearly always; a loop without a choice in it is many times as fast
                for c in range(len(have)):
                    into[c] = source[c]
            for c in range(len(have)):
                have[c] = 1
            new[index] += len(have) - had
            widths[row - buffer_row] += len(have) - had
            total += len(have) - had
    return total
