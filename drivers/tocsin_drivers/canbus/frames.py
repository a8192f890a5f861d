"""CAN frames in bulk, as arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import can
import numpy as np
from numpy.typing import NDArray

from tocsin_drivers.block import LATEST_NS, NS

DATA, REMOTE, ERROR = 0, 1, 2
EXTENDED = 1 << 31  # set in an id of 29 bits, which is never the 11-bit id of the same number


@dataclass(frozen=True, slots=True)
class Frames:
    stamp_ns: NDArray[np.int64]
    id: NDArray[np.int64]
    kind: NDArray[np.uint8]
    length: NDArray[np.uint8]
    data: NDArray[np.uint8]  # [frame, 8], or [frame, 64] with CAN FD

    def __len__(self) -> int:
        return len(self.id)

    @staticmethod
    def of(messages: Sequence[can.Message], offset_s: float = 0.0) -> "Frames":
        width = 64 if any(len(m.data) > 8 for m in messages) else 8
        rows = [
            (
                _stamp_ns(m.timestamp + offset_s),
                m.arbitration_id | (EXTENDED if m.is_extended_id else 0),
                ERROR if m.is_error_frame else REMOTE if m.is_remote_frame else DATA,
                min(len(m.data), width),
            )
            for m in messages
        ]
        stamps, ids, kinds, lengths = np.array(rows, np.int64).reshape(-1, 4).T
        payload = b"".join([m.data[:width].ljust(width, b"\0") for m in messages])
        data = np.frombuffer(payload, np.uint8).reshape(-1, width)
        return Frames(stamps, ids, kinds.astype(np.uint8), lengths.astype(np.uint8), data)

    def messages(self) -> Iterator[can.Message]:
        for index, identifier in enumerate(self.id.tolist()):
            length = int(self.length[index])
            yield can.Message(
                timestamp=int(self.stamp_ns[index]) / NS,
                arbitration_id=identifier & ~EXTENDED,
                is_extended_id=bool(identifier & EXTENDED),
                is_remote_frame=bool(self.kind[index] == REMOTE),
                is_error_frame=bool(self.kind[index] == ERROR),
                is_fd=length > 8,
                data=self.data[index, :length].tobytes(),
            )


def _stamp_ns(seconds: float) -> int:
    # A float of epoch seconds holds microseconds and no more.
    return round(seconds * 1e6) * 1000 if 0 <= seconds < LATEST_NS / NS else 0


def describe_ids(ids: Sequence[int], most: int = 10) -> str:
    names = [f"0x{i & ~EXTENDED:08X}" if i & EXTENDED else f"0x{i:03X}" for i in sorted(ids)]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
