"""`[time, channel]` tables in `.npy` and `.csv` files, read a piece at a time."""

import csv
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, TextIO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from tocsin_drivers.block import Block, Layout, as_samples, row_time
from tocsin_drivers.errors import InputError, reading
from tocsin_drivers.files import Progress, format_suffix, open_bytes, open_text

PIECE_BYTES = 5 * 2**18  # so that a piece is still in the processor's cache when it is filtered
_MISSING = {"", "na", "n/a", "null"}
_NOT_CHANNELS = {"", "index", "t", "time", "timestamp", "date", "datetime", "time_s", "time_tag"}


@dataclass(frozen=True, slots=True)
class Columns:
    count: int
    names: tuple[str, ...] | None = None


def is_table(path: Path) -> bool:
    suffix = format_suffix(path)
    if suffix != ".csv":
        return suffix == ".npy"
    with reading(path, "CSV"), open_text(path) as file:
        return "arbitration_id" not in file.readline(4096)  # python-can's header


def table_columns(path: Path) -> Columns:
    with reading(path, "a table"):
        if format_suffix(path) == ".npy":
            with open_bytes(path) as file:
                return Columns(_npy_header(path, file)[1])
        with open_text(path) as text:
            return _csv_columns(path, next((cells for _, cells in _csv_lines(text) if cells), []))


def read_tables(
    paths: Sequence[Path], layout: Layout, progress: Progress | None = None
) -> Iterator[Block]:
    """The first table starts at the Unix epoch. Each further one follows, as a new stream."""
    for path in paths:
        _check_fit(path, layout)
    origin_ns = 0
    for path in paths:
        row = 0
        read = _read_npy if format_suffix(path) == ".npy" else _read_csv
        with reading(path, "a table"):
            for piece in read(path, progress):
                yield Block(origin_ns, row, layout.rate_hz, as_samples(layout.crop(piece)))
                row += len(piece)
        origin_ns = row_time(origin_ns, row, layout.rate_hz)


def _check_fit(path: Path, layout: Layout) -> None:
    columns = table_columns(path)
    if columns.count != layout.width:
        raise InputError(
            f"{path}: has {columns.count} columns, but the source has {layout.width} channels; "
            "a table is [time, channel]"
        )
    names = columns.names
    if names and layout.names and names != layout.names and set(names) == set(layout.names):
        raise InputError(f"{path}: put its columns in the order {', '.join(layout.names)}")


def write_npy(path: Path, rows: int, pieces: Iterable[NDArray[Any]]) -> None:
    """Write a table of `rows` rows without holding it in memory."""
    with path.open("wb") as file:
        for piece in pieces:
            if file.tell() == 0:
                header = npy.header_data_from_array_1_0(np.ascontiguousarray(piece))
                npy.write_array_header_1_0(file, header | {"shape": (rows, piece.shape[1])})
            piece.tofile(file)


def _npy_header(path: Path, file: BinaryIO) -> tuple[int, int, bool, np.dtype[Any]]:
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
    # Buffers and detectors are sized by the shape, so a first row (by column, all) must be there.
    values = channels * rows if by_column else channels
    if not _holds(file, start + values * dtype.itemsize):
        raise _cut_short(path, rows)
    file.seek(start)
    return rows, channels, by_column, dtype


def _holds(file: BinaryIO, size: int) -> bool:
    try:
        file.seek(size - 1)
    except (OSError, OverflowError, ValueError):  # beyond what any file can hold
        return False
    return bool(file.read(1))


def _cut_short(path: Path, rows: int) -> InputError:
    return InputError(f"{path}: is cut short; its header promises {rows} rows")


def _read_npy(path: Path, progress: Progress | None) -> Iterator[NDArray[Any]]:
    with open_bytes(path, progress) as file:
        rows, channels, by_column, dtype = _npy_header(path, file)
        # Column order costs a seek for each channel, so it takes taller pieces.
        step = max(1, PIECE_BYTES * (64 if by_column else 1) // (channels * dtype.itemsize))
        step = step // 10 * 10 or step  # filters take rows five at a time
        start = file.tell()
        for first in range(0, rows, step):
            height = min(step, rows - first)
            piece = np.empty((channels, height) if by_column else (height, channels), dtype)
            for channel, part in enumerate(piece if by_column else [piece.reshape(-1)]):
                if by_column:
                    file.seek(start + (channel * rows + first) * dtype.itemsize)
                if file.readinto(part.view(np.uint8)) != part.nbytes:  # type: ignore[attr-defined]
                    raise _cut_short(path, rows)
            yield piece.T if by_column else piece


def _number(cell: str) -> float | None:
    try:
        return float(cell)
    except ValueError:
        return math.nan if cell.strip().lower() in _MISSING else None


def _csv_lines(file: TextIO) -> Iterator[tuple[int, list[str]]]:
    """Each line's number and cells. A blank line has none."""
    head: list[str] = []
    for line in file:
        head.append(line)
        if line.strip():
            break
    separator = next((mark for mark in ";\t" if mark in "".join(head[-1:])), ",")
    reader = csv.reader(itertools.chain(head, file), delimiter=separator)
    for cells in reader:
        yield reader.line_num, [] if len(cells) == 1 and not cells[0].strip() else cells


def _csv_columns(path: Path, first_row: list[str]) -> Columns:
    if not first_row:
        raise InputError(f"{path}: the table is empty")
    numbered = len(first_row) > 1 and first_row == list(map(str, range(len(first_row))))  # pandas
    if not numbered and all(_number(cell.replace(",", ".")) is not None for cell in first_row):
        return Columns(len(first_row))
    names = [cell.strip() for cell in first_row]
    while not names[-1]:  # a separator at the end of each line
        names.pop()
    if others := [name for name in names if name.lower() in _NOT_CHANNELS]:
        raise InputError(
            f"{path}: the column {others[0]!r} seems to hold times or row numbers, but every "
            "column is read as a channel at the source's rate_hz; remove it"
        )
    return Columns(len(names), tuple(names))


def _read_csv(path: Path, progress: Progress | None) -> Iterator[NDArray[Any]]:
    columns = table_columns(path)
    with open_text(path, progress) as file:
        lines = _csv_lines(file)
        if columns.names:
            next(cells for _, cells in lines if cells)
        # With one column, a blank line is that column's empty cell.
        rows = (
            _csv_row(f"{path}, line {number}", cells or [""], columns.count)
            for number, cells in lines
            if cells or columns.count == 1
        )
        empty = True
        while piece := list(itertools.islice(rows, max(1, 2**16 // columns.count))):
            empty = False
            yield np.array(piece)
    if empty:
        raise InputError(f"{path}: the table has a header but no rows")


def _csv_row(where: str, cells: list[str], count: int) -> list[float | None]:
    if len(cells) < count or any(cell.strip() for cell in cells[count:]):
        raise InputError(f"{where}: {len(cells)} cells, but the table has {count}")
    numbers = list(map(_number, cells[:count]))
    if None in numbers:
        cell = cells[numbers.index(None)]
        hint = "; write a decimal point, and no other separator" * ("," in cell)
        raise InputError(f"{where}: {cell!r} is not a number{hint}")
    return numbers
