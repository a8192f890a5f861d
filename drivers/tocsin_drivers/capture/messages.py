"""What a capture holds, to bytes and back."""

import json
import struct
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, Union

import numpy as np

from tocsin_drivers.block import LATEST_NS, NS, Block, Layout, Silence

if TYPE_CHECKING:
    from tocsin_drivers.canbus.frames import Frames

FORMAT = 1
PROFILE = "tocsin"
KINDS = ("samples", "frames", "silence")
Item = Union[Block, "Frames", Silence]  # python-can is imported only where there are frames

_SAMPLES = struct.Struct("<qQII")  # origin, first row, rows, bytes in a value
_TYPES: dict[int, np.dtype[Any]] = {2: np.dtype("<i2"), 4: np.dtype("<f4"), 8: np.dtype("<f8")}
_FRAMES = struct.Struct("<II")  # frames, bytes of data in each


@dataclass(frozen=True, slots=True)
class Preface:
    """What comes before the messages, so that each file stands alone."""

    site: str
    layouts: Mapping[str, Layout]  # of each source
    order: tuple[int, int]  # when the recording began, and which of its files this is
    detectors: tuple[str, ...] = ()  # that were running
    attachments: Mapping[str, bytes] = field(default_factory=dict)  # their state

    def metadata(self) -> dict[str, str]:
        layouts = {name: asdict(layout) for name, layout in self.layouts.items()}
        fields = {"sources": layouts, "order": self.order, "detectors": self.detectors}
        return {"format": str(FORMAT), "site": self.site} | {
            key: json.dumps(value) for key, value in fields.items()
        }

    @staticmethod
    def of(metadata: Mapping[str, str], attachments: Mapping[str, bytes]) -> "Preface":
        sources, (began, part), detectors = (
            json.loads(metadata[key]) for key in ("sources", "order", "detectors")
        )
        layouts = {
            name: Layout(**{key: _as_tuples(value) for key, value in fields.items()})
            for name, fields in sources.items()
        }
        if not all(layout.channels >= 1 and layout.rate_hz > 0 for layout in layouts.values()):
            raise ValueError("a source has no channels or no rate")
        order = (int(began), int(part))
        return Preface(metadata["site"], layouts, order, tuple(detectors), attachments)


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def size_of(item: Item) -> int:
    """In memory, with its objects. In a file it takes less."""
    if isinstance(item, Silence):
        return 1000
    return 1000 + (
        item.samples.nbytes if isinstance(item, Block) else 14 * len(item) + item.data.nbytes
    )


def encode(item: Item) -> tuple[str, int | None, bytes]:
    """Its kind, its time if it has one, and its content."""
    if isinstance(item, Silence):
        return "silence", None, json.dumps({"reason": item.reason}).encode()
    if isinstance(item, Block):
        samples = np.ascontiguousarray(item.samples, _TYPES[item.samples.itemsize])
        head = _SAMPLES.pack(item.origin_ns, item.first_row, len(samples), samples.itemsize)
        return "samples", item.start_ns, b"".join([head, samples.data.cast("B")])
    columns = (
        item.stamp_ns.astype("<i8"),
        item.id.astype("<u4"),
        item.kind,
        item.length,
        item.data,
    )
    head = _FRAMES.pack(*item.data.shape)
    return "frames", int(item.stamp_ns[0]), head + b"".join(each.tobytes() for each in columns)


def decode_silence(content: bytes) -> Silence:
    reason = json.loads(content)["reason"]
    return Silence(None if reason is None else str(reason))


def decode_samples(content: bytes, layout: Layout) -> Block:
    origin_ns, first_row, rows, size = _SAMPLES.unpack_from(content)
    samples = np.frombuffer(content, _TYPES[size], offset=_SAMPLES.size)
    if not 0 <= origin_ns <= origin_ns + (first_row + rows) * NS / layout.rate_hz < LATEST_NS:
        raise ValueError("a block has an impossible time")
    return Block(origin_ns, first_row, layout.rate_hz, samples.reshape(rows, layout.channels))


def decode_frames(content: bytes) -> "Frames":
    from tocsin_drivers.canbus.frames import Frames  # brings in python-can

    count, width = _FRAMES.unpack_from(content)
    if width not in (8, 64) or len(content) != _FRAMES.size + count * (14 + width):
        raise ValueError("a batch of frames has the wrong size")
    body = np.frombuffer(content, np.uint8, offset=_FRAMES.size)
    stamps, ids, kinds, lengths, data = (
        part.copy() for part in np.split(body, count * np.array([8, 12, 13, 14]))
    )
    return Frames(
        np.clip(stamps.view("<i8"), 0, LATEST_NS),
        ids.view("<u4").astype(np.int64),
        kinds,
        np.minimum(lengths, width),
        data.reshape(count, width),
    )
