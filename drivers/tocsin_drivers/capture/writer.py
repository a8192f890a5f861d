"""Writing one capture file."""

import os
from pathlib import Path

from mcap.writer import CompressionType, IndexType, Writer

from tocsin_drivers.block import Block
from tocsin_drivers.capture.messages import KINDS, PROFILE, Item, Preface, encode

_MOST_COMPRESSED_HZ = 5e6  # samples a second; beyond that, compressing would take a core
_INDEX_BYTES = 130  # for each chunk, written at the end


class CaptureWriter:
    def __init__(self, path: Path, preface: Preface) -> None:
        """Never overwrites."""
        self._file = path.open("xb")
        rate_hz = sum(each.channels * each.rate_hz for each in preface.layouts.values())
        compression = (
            CompressionType.ZSTD if rate_hz < _MOST_COMPRESSED_HZ else CompressionType.NONE
        )
        self._mcap = Writer(self._file, compression=compression, index_types=IndexType.ALL)
        self._layouts, self._time_ns = preface.layouts, preface.order[0]
        self._unwritten = self._chunks = 0
        try:
            self._begin(preface)
        except OSError:
            self.abandon()
            raise

    @property
    def size(self) -> int:
        """The most that the file could take if it were closed now."""
        return self._file.tell() + self._unwritten + _INDEX_BYTES * self._chunks + 4096

    def write(self, source: str, item: Item) -> None:
        layout = self._layouts.get(source)
        if layout is None or (isinstance(item, Block) and item.samples.shape[1] != layout.channels):
            return  # from just before a reload that changed the source
        kind, time_ns, content = encode(item)
        self._time_ns = self._time_ns if time_ns is None else time_ns
        before = self._file.tell()
        self._mcap.add_message(self._channels[source, kind], self._time_ns, content, self._time_ns)
        self._unwritten += len(content) + 50
        if self._file.tell() != before:
            self._unwritten, self._chunks = 0, self._chunks + 1

    def sync(self) -> None:
        """What has been written so far outlasts a power failure."""
        self._chunks += bool(self._unwritten)
        self._unwritten = 0
        self._mcap.flush()  # type: ignore[no-untyped-call]
        os.fdatasync(self._file.fileno())

    def close(self) -> None:
        with self._file:
            self._mcap.finish()  # type: ignore[no-untyped-call]
            self._file.flush()
            os.fdatasync(self._file.fileno())

    def abandon(self) -> None:
        """After an error. The file is left as a power failure would leave it."""
        self._file.raw.close()

    def _begin(self, preface: Preface) -> None:
        self._mcap.start(PROFILE)
        self._mcap.add_metadata(PROFILE, preface.metadata())
        for name, content in preface.attachments.items():
            self._mcap.add_attachment(
                self._time_ns, self._time_ns, name, "application/zip", content
            )
        self._channels = {
            (source, kind): self._mcap.register_channel(
                f"{source}/{kind}", "json" if kind == "silence" else f"tocsin.{kind}", 0
            )
            for source in preface.layouts
            for kind in KINDS
        }
        self.sync()
