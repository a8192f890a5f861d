"""Tocsin's fibre packet: a 32-byte header, then `[sample, channel]` values, little-endian."""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tocsin_drivers.block import LATEST_NS, NS, Block

# The fields are named in `_FIELDS`, and described in docs/inputs.md.
HEADER = struct.Struct("<4sBBHIIQq")
MAGIC = b"TCS1"
MAX_BYTES = 65_507  # the largest UDP datagram
_TYPES: dict[int, np.dtype[Any]] = {1: np.dtype("<i2"), 2: np.dtype("<f4")}
# Bytes per sample, for every value of the header's type byte. An unknown type has 0.
_SIZES = np.array([_TYPES[kind].itemsize if kind in _TYPES else 0 for kind in range(256)])
# `HEADER` as a NumPy type, so that a whole batch of headers is read at once.
_FIELDS = np.dtype(
    {
        "names": ["magic", "type", "flags", "rows", "channel", "channels", "row", "origin_ns"],
        "formats": ["S4", "u1", "u1", "<u2", "<u4", "<u4", "<u8", "<i8"],
    }
)
# A packet's "place" is the slot that holds its bytes, and where its samples belong in the stream.
_PLACED = ("type", "rows", "channel", "channels", "row", "origin_ns")
_PLACE = np.dtype([(name, np.int64) for name in ("slot", *_PLACED)])


@dataclass(frozen=True, slots=True)
class Datagrams:
    """A batch of datagrams as they were received, not yet checked to be packets."""

    slots: NDArray[np.uint8]  # one datagram at the start of each row
    lengths: NDArray[np.int64]
    # Whether each one's sender is allowed; None if all are.
    allowed: NDArray[np.bool_] | None = None

    @staticmethod
    def of(datagrams: Sequence[bytes]) -> "Datagrams":
        lengths = np.array(list(map(len, datagrams)), np.int64)
        # The width is a multiple of four bytes, so that the slots can be viewed as float32.
        width = int(-(-lengths.max(initial=HEADER.size) // 4) * 4)
        content = bytearray().join(datagram.ljust(width, b"\0") for datagram in datagrams)
        return Datagrams(np.frombuffer(content, np.uint8).reshape(-1, width), lengths)


@dataclass(frozen=True, slots=True)
class Packets:
    """A batch of well-formed packets, whose samples are still in the receive buffer."""

    slots: NDArray[np.uint8]
    places: NDArray[np.void]  # one `_PLACE` record for each packet

    @property
    def dtype(self) -> np.dtype[Any]:
        """The sample type of the first packet. The others may have a different one."""
        return _TYPES[int(self.places["type"][0])]

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, which: slice | NDArray[np.bool_]) -> "Packets":
        return Packets(self.slots, self.places[which])

    def copies(self) -> list[bytes]:
        """Return a copy of each packet's bytes, which stays valid when the buffer is reused."""
        places = self.places
        ends = HEADER.size + _SIZES[places["type"]] * places["rows"] * places["channels"]
        spans = zip(places["slot"].tolist(), ends.tolist(), strict=True)
        return [self.slots[slot, :end].tobytes() for slot, end in spans]


def decode_packets(datagrams: Datagrams, rate_hz: float) -> Packets:
    """Return the datagrams that are allowed, and are exactly one packet with a possible time.

    A header's sizes are only compared with the datagram's length, so a corrupt one cannot make this
    allocate memory.
    """
    headers = np.ascontiguousarray(datagrams.slots[:, : HEADER.size]).view(_FIELDS)[:, 0]
    size = _SIZES[headers["type"]] * headers["rows"] * headers["channels"]
    good = (headers["magic"] == MAGIC) & (headers["flags"] == 0) & (headers["origin_ns"] >= 0)
    good &= (size > 0) & (datagrams.lengths == HEADER.size + size)
    good &= headers["origin_ns"] + headers["row"] * (NS / rate_hz) < LATEST_NS
    if datagrams.allowed is not None:
        good &= datagrams.allowed
    places = np.empty(len(headers), _PLACE)
    places["slot"] = np.arange(len(headers))
    for name in _PLACED:
        places[name] = headers[name]
    return Packets(datagrams.slots, places if good.all() else places[good])


def encode_packets(block: Block, max_bytes: int = 1400) -> Iterator[bytes]:
    """Split a block into packets of at most `max_bytes`. Any type but int16 is sent as float32.

    The default size fits an Ethernet frame, so that IP need not fragment it.
    """
    kind = 1 if block.samples.dtype == np.int16 else 2
    samples = block.samples.astype(_TYPES[kind], copy=False)
    room = (max_bytes - HEADER.size) // samples.itemsize
    width = min(samples.shape[1], room)
    height = room // width
    for row in range(0, len(samples), height):
        for channel in range(0, samples.shape[1], width):
            part = samples[row : row + height, channel : channel + width]
            place = (len(part), channel, part.shape[1], block.first_row + row, block.origin_ns)
            yield HEADER.pack(MAGIC, kind, 0, *place) + part.tobytes()
