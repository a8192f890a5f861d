"""Packets on a serial line: each is followed by its CRC-32, COBS-encoded and ended by a zero."""

import zlib
from collections import Counter

from cobs import cobs

from tocsin_drivers.fibre.packet import MAX_BYTES
from tocsin_drivers.rejects import Reject

# This is well above any real frame. It bounds the memory that a line with no zeros can take.
_LONGEST_FRAME = 4 * MAX_BYTES


def frame(packet: bytes) -> bytes:
    """Return the bytes that carry a packet over a serial line."""
    encoded: bytes = cobs.encode(packet + zlib.crc32(packet).to_bytes(4, "little"))
    return encoded + b"\0"


class Deframer:
    """Finds the packets in a byte stream. Noise costs the frame that it hits, and no other."""

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._partial = b""

    def restart(self) -> None:
        """Forget an unfinished frame, whose end was lost with the connection."""
        self._partial = b""

    def push(self, data: bytes) -> list[bytes]:
        *frames, partial = (self._partial + data).split(b"\0")
        self._partial = partial[: _LONGEST_FRAME + 1]
        packets = []
        for encoded in filter(None, frames):
            packet = _unframe(encoded)
            if packet is None:
                self._counts[Reject.CORRUPT_PACKETS] += 1
            else:
                packets.append(packet)
        return packets


def _unframe(encoded: bytes) -> bytes | None:
    """Return the packet in a frame, or None if the frame is corrupt."""
    if len(encoded) > _LONGEST_FRAME:
        return None
    try:
        content: bytes = cobs.decode(encoded)
    except cobs.DecodeError:
        return None
    packet, checksum = content[:-4], content[-4:]
    return packet if packet and zlib.crc32(packet).to_bytes(4, "little") == checksum else None
