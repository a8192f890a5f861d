"""Opening a user's file: compression and text encodings, in one place."""

import codecs
import gzip
import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO, cast

# Told how many more of a file's bytes have been read.
Progress = Callable[[int], None]
_LONGEST_READ = 2**22


def format_suffix(path: Path) -> str:
    """The suffix that names the format: `.log` for `Run.2.LOG.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def encoding_of(head: bytes) -> str:
    marked = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return "utf-16" if marked else "utf-8-sig"


class _Metered(io.FileIO):
    progress: Progress | None = None

    def readinto(self, buffer: object) -> int | None:
        count = super().readinto(cast(memoryview, buffer))
        if count and self.progress:
            self.progress(count)
        return count


class _Wary(io.BufferedReader):
    """Parsers ask for as much as a header claims, and `read` would set all of that aside."""

    def read(self, size: int | None = -1) -> bytes:
        if size is None or size <= _LONGEST_READ:
            return super().read(size)
        pieces = []
        while size and (piece := super().read(min(size, _LONGEST_READ))):
            pieces.append(piece)
            size -= len(piece)
        return b"".join(pieces)


@contextmanager
def open_bytes(path: Path, progress: Progress | None = None) -> Iterator[BinaryIO]:
    """The file's content, unpacked if it is gzipped."""
    raw = _Metered(path)
    raw.progress = progress
    with _Wary(raw) as file:
        if file.peek(2).startswith(b"\x1f\x8b"):
            with _Wary(gzip.GzipFile(fileobj=file)) as unpacked:
                yield unpacked
        else:
            yield file


@contextmanager
def open_text(path: Path, progress: Progress | None = None) -> Iterator[TextIO]:
    """The file's text, whatever its byte-order mark and line ends."""
    with open_bytes(path, progress) as file:
        encoding = encoding_of(cast(io.BufferedReader, file).peek(2))
        with io.TextIOWrapper(file, encoding, errors="replace") as text:
            yield text


def ascii_pieces(file: BinaryIO, size: int) -> Iterator[bytes]:
    """Text for a parser of bytes: with no byte-order mark, and a newline after each line."""
    piece = file.read(size)
    wide = encoding_of(piece) == "utf-16"
    decoder = codecs.getincrementaldecoder("utf-16")("replace")
    piece = piece.removeprefix(codecs.BOM_UTF8)
    while piece:
        piece = decoder.decode(piece).encode("ascii", "replace") if wide else piece
        yield piece if b"\n" in piece else piece.replace(b"\r", b"\n")
        piece = file.read(size)
