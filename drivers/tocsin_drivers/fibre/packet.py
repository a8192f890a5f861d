"""Tocsin's fibre packet: a 32-byte header, then `[sample, channel]` values, little-endian."""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tocsin_drivers.block import LATEST_NS, NS, Block

HEADER = struct.Struct("<4sBBHIIQq")
MAGIC = b"TCS1"
MAX_BYTES = 65_507  # the largest UDP datagram
_TYPES: dict[int, np.dtype[Any]] = {1: np.dtype("<i2"), 2: np.dtype("<f4")}
_SIZES = np.array([_TYPES[kind].itemsize if kind in _TYPES else 0 for kind in range(256)])
_FIELDS = np.dtype(
    {
        "names": ["magic", "type", "flags", "rows", "channel", "channels", "row", "origin_ns"],
        "formats": ["S4", "u1", "u1", "<u2", "<u4", "<u4", "<u8", "<i8"],
    }
)
_PLACED = ("type", "rows", "channel", "channels", "row", "origin_ns")
_PLACE = np.dtype([(name, np.int64) for name in ("slot", *_PLACED)])


@dataclass(frozen=True, slots=True)
class Datagrams:
    slots: NDArray[np.uint8]  # each starts a row
    lengths: NDArray[np.int64]
    allowed: NDArray[np.bool_] | None = None  # by their senders; None if all are

    @staticmethod
    def of(datagrams: Sequence[bytes]) -> "Datagrams":
        lengths = np.array(list(map(len, datagrams)), np.int64)
        width = int(-(-lengths.max(initial=HEADER.size) // 4) * 4)
        content = bytearray().join(datagram.ljust(width, b"\0") for datagram in datagrams)
        return Datagrams(np.frombuffer(content, np.uint8).reshape(-1, width), lengths)


@dataclass(frozen=True, slots=True)
class Packets:
    """Well-formed packets. Their samples are still where they were received."""

    slots: NDArray[np.uint8]
    places: NDArray[np.void]

    @property
    def dtype(self) -> np.dtype[Any]:
        """Of the first packet."""
        return _TYPES[int(self.places["type"][0])]

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, which: slice | NDArray[np.bool_]) -> "Packets":
        return Packets(self.slots, self.places[which])

    def copies(self) -> list[bytes]:
        """Each packet's own bytes, which outlive the receive buffer."""
        places = self.places
        ends = HEADER.size + _SIZES[places["type"]] * places["rows"] * places["channels"]
        spans = zip(places["slot"].tolist(), ends.tolist(), strict=True)
        return [self.slots[slot, :end].tobytes() for slot, end in spans]


def decode_packets(datagrams: Datagrams, rate_hz: float) -> Packets:
    """Those that are exactly one packet, of a possible time. No size is taken from a header."""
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
    """A block as packets of at most `max_bytes`: int16 as it is, anything else as float32."""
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
