"""NumPy's `.npy` files."""

import math
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from tocsin_drivers.errors import InputError
from tocsin_drivers.files import Progress, is_gzipped, open_bytes
from tocsin_drivers.tables.mapping import MappedFile

PIECE_BYTES = 5 * 2**18  # so that a piece is still in the processor's cache when it is filtered
# Of a wide table that is only a few rows, and each piece costs some Python. So it is read in pieces
# up to this many times as large, which the allocator still reuses without asking the system.
_WIDE_ROWS, _WIDE_TIMES = 600, 19


def npy_channels(path: Path) -> int:
    with open_bytes(path) as file:
        return _npy_header(path, file)[1]


def write_npy(path: Path, rows: int, pieces: Iterable[NDArray[Any]]) -> None:
    """Write a table of `rows` rows without holding it in memory."""
    with path.open("wb") as file:
        for piece in pieces:
            if file.tell() == 0:
                header = npy.header_data_from_array_1_0(np.ascontiguousarray(piece))
                npy.write_array_header_1_0(file, header | {"shape": (rows, piece.shape[1])})
            piece.tofile(file)


def _npy_header(path: Path, file: BinaryIO) -> tuple[int, int, bool, np.dtype[Any]]:
    """Check the header, and leave the file at its first value.

    Returns the numbers of rows and channels, whether it is stored by column, and the type.
    """
    old = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
    shape, by_column, dtype = read_header(file)
    if dtype.kind not in "biuf":
        raise InputError(f"{path}: holds {dtype} values; a table needs plain real numbers")
    if len(shape) not in (1, 2) or min(shape) < 0:
        raise InputError(f"{path}: has the shape {shape}; a table is [time, channel]")
    if 0 in shape:
        raise InputError(f"{path}: the table is empty")
    rows, channels, start = shape[0], math.prod(shape[1:]), file.tell()
    # Buffers and detectors are sized by the shape, so the file must really hold a first row. If it
    # is stored by column, that row reaches into the last column, so all of it is required.
    values = channels * rows if by_column else channels
    if not _holds(file, start + values * dtype.itemsize):
        raise _cut_short(path, rows)
    file.seek(start)
    return rows, channels, by_column, dtype


def _holds(file: BinaryIO, size: int) -> bool:
    """Return whether the file has at least `size` bytes. Seeking works for a gzipped file too."""
    try:
        file.seek(size - 1)
    except (OSError, OverflowError, ValueError):  # beyond what any file can hold
        return False
    return bool(file.read(1))


def _cut_short(path: Path, rows: int) -> InputError:
    return InputError(f"{path}: is cut short; its header promises {rows} rows")


def read_npy(path: Path, progress: Progress | None) -> Iterator[NDArray[Any]]:
    """Yield a table in `[time, channel]` pieces, without holding all of it in memory."""
    with open_bytes(path, progress) as file, closing(MappedFile()) as mapped:
        rows, channels, by_column, dtype = _npy_header(path, file)
        row_bytes, start = channels * dtype.itemsize, file.tell()
        fitting = PIECE_BYTES / row_bytes
        # Column order costs a seek for each channel, so it takes taller pieces.
        step = int(
            64 * fitting if by_column else max(fitting, min(_WIDE_TIMES * fitting, _WIDE_ROWS))
        )
        step = step // 10 * 10 or max(1, step)  # filters take rows five at a time
        if fitting < _WIDE_ROWS and not by_column and not is_gzipped(path):
            mapped.open(path)  # to copy a wide table can take as long as to filter it

        def fill(piece: NDArray[Any], first: int) -> NDArray[Any]:
            if (part := mapped.part(start + first * row_bytes, piece.nbytes)) is not None:
                if progress:
                    progress(piece.nbytes)
                return part.view(dtype).reshape(piece.shape)
            for channel, values in enumerate(piece if by_column else [piece.reshape(-1)]):
                place = channel * rows + first if by_column else first * channels
                file.seek(start + place * dtype.itemsize)
                if file.readinto(values.view(np.uint8)) != values.nbytes:  # type: ignore[attr-defined]
                    raise _cut_short(path, rows)
            return piece.T if by_column else piece

        def begin(first: int) -> Future[NDArray[Any]]:
            """The piece is made here: another thread's allocator would not keep so much."""
            height = min(step, rows - first)
            shape = (channels, height) if by_column else (height, channels)
            return reader.submit(fill, np.empty(shape, dtype), first)

        # Each piece is read while the one before it is in use.
        with ThreadPoolExecutor(1, "reader") as reader:
            following = begin(0)
            for first in range(step, rows, step):
                piece, following = following.result(), begin(first)
                yield piece
            yield following.result()
