"""Tables of readings in arrays, text files and workbooks, read a piece at a time."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from tocsin_drivers.block import Block, Layout, as_samples, row_time
from tocsin_drivers.canbus.formats import log_format
from tocsin_drivers.errors import InputError, reading
from tocsin_drivers.files import Progress, format_suffix
from tocsin_drivers.holding import Holder
from tocsin_drivers.tables.columns import open_table
from tocsin_drivers.tables.long import LongTable
from tocsin_drivers.tables.matching import open_matched
from tocsin_drivers.tables.npy import npy_channels, read_npy, write_npy
from tocsin_drivers.tables.options import DEFAULTS, TableOptions
from tocsin_drivers.tables.rates import usual_rate_hz
from tocsin_drivers.tables.timed import on_a_grid
from tocsin_drivers.tables.workbook import WORKBOOK_SUFFIXES

__all__ = ["SUFFIXES", "is_table", "read_tables", "table_layout", "write_npy"]


# Data loggers give their tables these suffixes, but so do CAN logs and plain notes.
_LOGGER_SUFFIXES = (".txt", ".dat", ".log", ".tab", ".prn")
SUFFIXES = (".npy", ".csv", ".tsv", ".jsonl", ".ndjson", *_LOGGER_SUFFIXES, *WORKBOOK_SUFFIXES)


def is_table(path: Path) -> bool:
    """Return whether the file has a table's suffix and is not a CAN log, as a `.csv` may be."""
    return format_suffix(path) in SUFFIXES and not log_format(path)


def table_layout(path: Path, options: TableOptions = DEFAULTS) -> Layout:
    """Return a table's channels and rate. The rate is 0 if the table has no times."""
    with reading(path, "a table"):
        if format_suffix(path) == ".npy":
            return Layout(npy_channels(path), 0)
        table = open_table(path, options)
        if isinstance(table, LongTable):
            return Layout(len(table.names), table.rate_hz() or 0, table.names)
        rate_hz = usual_rate_hz(table.times) if table.clock else None
        return Layout(len(table.channels), rate_hz or 0, table.names)


def read_tables(
    paths: Sequence[Path],
    layout: Layout,
    options: TableOptions = DEFAULTS,
    counts: Counter[str] | None = None,
    progress: Progress | None = None,
) -> Iterator[Block]:
    """Yield the rows of several tables as blocks.

    Tables with times are put on a grid at the layout's rate. Without times, the first table starts
    at the Unix epoch, and each further one is a new stream that starts where the last ended.
    """
    tables = [open_matched(path, layout, options) for path in paths]
    timed = [table for table in tables if isinstance(table, LongTable) or (table and table.clock)]
    if timed and len(timed) < len(tables):
        raise InputError(
            f"{timed[0].sheet.path}: has times, so it cannot go with a table that has none"
        )
    if timed:
        yield from on_a_grid(timed, layout, Counter() if counts is None else counts, progress)
        return
    origin_ns, holder = 0, Holder(options, layout.rate_hz)
    for path, table in zip(paths, tables, strict=True):
        row = 0
        with reading(path, "a table"):
            for piece in table.values(progress) if table else read_npy(path, progress):
                samples = as_samples(layout.crop(piece))
                yield from holder.apply([Block(origin_ns, row, layout.rate_hz, samples)])
                row += len(piece)
        origin_ns = row_time(origin_ns, row, layout.rate_hz)
