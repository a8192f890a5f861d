"""Tocsin's fibre packet: a 32-byte header, then `[sample, channel]` values, little-endian."""

import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tocsin_drivers.block import Block

HEADER = struct.Struct("<4sBBHIIQq")
MAGIC = b"TCS1"
MAX_BYTES = 65_507  # the largest UDP datagram
_TYPES: dict[int, np.dtype[Any]] = {1: np.dtype("<i2"), 2: np.dtype("<f4")}


class Packet(NamedTuple):
    origin_ns: int
    first_row: int
    first_channel: int
    samples: NDArray[Any]


def decode_packet(data: bytes) -> Packet | None:
    """The packet, or None if these bytes are not exactly one. Nothing is copied or allocated."""
    if len(data) < HEADER.size:
        return None
    magic, kind, flags, rows, first_channel, channels, first_row, origin = HEADER.unpack_from(data)
    dtype = _TYPES.get(kind)
    if magic != MAGIC or dtype is None or flags or not rows or not channels:
        return None
    if len(data) != HEADER.size + rows * channels * dtype.itemsize:
        return None
    samples: NDArray[Any] = np.ndarray((rows, channels), dtype, data, HEADER.size)
    return Packet(origin, first_row, first_channel, samples)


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
