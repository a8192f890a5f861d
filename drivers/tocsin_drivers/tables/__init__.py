"""Tables of readings in arrays, text files and workbooks, read a piece at a time."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tocsin_drivers.block import NS, Block, Layout, as_samples, row_time
from tocsin_drivers.canbus.formats import log_format
from tocsin_drivers.errors import InputError, reading
from tocsin_drivers.files import Progress, format_suffix
from tocsin_drivers.holding import Holder
from tocsin_drivers.logs import log
from tocsin_drivers.tables.cells import column_key
from tocsin_drivers.tables.columns import Table, open_table
from tocsin_drivers.tables.delimited import CsvTable
from tocsin_drivers.tables.grid import Grid, Times, Values, usual_rate_hz
from tocsin_drivers.tables.long import LongTable
from tocsin_drivers.tables.npy import npy_channels, read_npy, write_npy
from tocsin_drivers.tables.options import TableOptions
from tocsin_drivers.tables.sheet import describe_names
from tocsin_drivers.tables.workbook import WORKBOOK_SUFFIXES

__all__ = ["SUFFIXES", "is_table", "read_tables", "table_layout", "write_npy"]


# Data loggers give their tables these suffixes, but so do CAN logs and plain notes.
LOGGER_SUFFIXES = (".txt", ".dat", ".log", ".tab", ".prn")
SUFFIXES = (".npy", ".csv", ".tsv", ".jsonl", ".ndjson", *LOGGER_SUFFIXES, *WORKBOOK_SUFFIXES)
_PLAIN = TableOptions()
# A few repeated times are ordinary. Over this share suggests several sensors, or stamps that are
# coarser than the rate, and averaging either would hide events.
_MOST_REPEATS = 1 / 3


def is_table(path: Path) -> bool:
    """Return whether the file has a table's suffix and is not a CAN log, as a `.csv` may be."""
    return format_suffix(path) in SUFFIXES and not log_format(path)


def table_layout(path: Path, options: TableOptions = _PLAIN) -> Layout:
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
    options: TableOptions = _PLAIN,
    counts: Counter[str] | None = None,
    progress: Progress | None = None,
) -> Iterator[Block]:
    """Yield the rows of several tables as blocks.

    Tables with times are put on a grid at the layout's rate. Without times, the first table starts
    at the Unix epoch, and each further one is a new stream that starts where the last ended.
    """
    tables = [_fitted(path, layout, options) for path in paths]
    timed = [table for table in tables if isinstance(table, LongTable) or (table and table.clock)]
    if timed and len(timed) < len(tables):
        raise InputError(
            f"{timed[0].sheet.path}: has times, so it cannot go with a table that has none"
        )
    if timed:
        yield from _on_a_grid(timed, layout, Counter() if counts is None else counts, progress)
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


def _fitted(path: Path, layout: Layout, options: TableOptions) -> Table | None:
    """Check that a table fits the source, and return it opened, or None for a `.npy` file.

    If the table has the source's column names, its columns are put in the source's order.
    """
    with reading(path, "a table"):
        table = None if format_suffix(path) == ".npy" else open_table(path, options)
        if isinstance(table, LongTable):
            return _with_the_sources_series(table, layout)
        count = len(table.channels) if table else npy_channels(path)
    if options.columns and not table:
        raise InputError(f"{path}: has no names for columns to choose from; use channel_range")
    if table and table.names and layout.names:
        held = dict(zip(map(column_key, table.names), table.channels, strict=True))
        wanted = list(map(column_key, layout.names))
        if list(held) != wanted and len(set(wanted)) == len(wanted):
            absent = [name for name in layout.names if column_key(name) not in held]
            if not absent:
                return replace(table, channels=tuple(held[key] for key in wanted))
            if len(absent) < len(wanted):
                raise InputError(
                    f"{path}: has no column {describe_names(absent)}; it has"
                    f" {describe_names(table.names)}"
                )
            log.warning("its columns have other names, so they go by position", file=str(path))
    if count != layout.width:
        raise InputError(
            f"{path}: has {count} columns, but the source has {layout.width} channels; "
            "a table is [time, channel]"
        )
    return table


def _with_the_sources_series(table: LongTable, layout: Layout) -> LongTable:
    """Match a long table's series to the source's channels, by name if those have names.

    A series may be absent from one file, as a door that stayed shut is from one day's export.
    """
    path, has = table.sheet.path, describe_names(table.names)
    if not layout.names:
        if len(table.names) != layout.width:
            raise InputError(
                f"{path}: has the series {has}, but the source has {layout.width} channels"
            )
        return table
    wanted = set(map(column_key, layout.names))
    extra = [name for name in table.names if column_key(name) not in wanted]
    if len(extra) == len(table.names):
        raise InputError(
            f"{path}: has none of the series {describe_names(layout.names)}, but {has}"
        )
    if extra:
        why = "series that are not among the source's channels were left out"
        log.warning(why, file=str(path), series=describe_names(extra))
    return table.with_channels(layout.names)


def _new_grid(table: Table, layout: Layout, counts: Counter[str]) -> Grid:
    stale_s: float | list[float] | None = table.options.stale_s
    if stale_s is None and isinstance(table, LongTable):
        stale_s = layout.crop(np.array([table.stale_s(layout.rate_hz)]))[0].tolist()
    return Grid(layout.channels, layout.rate_hz, counts, stale_s, table.options.combine)


def _on_a_grid(
    tables: list[Table], layout: Layout, counts: Counter[str], progress: Progress | None
) -> Iterator[Block]:
    """Yield tables that have times, earliest first, as rows at the layout's rate."""
    for table in tables:
        with reading(table.sheet.path, "a table"):
            if isinstance(table, LongTable):
                _check_series(table, counts)
            else:
                _check_times(table, layout.rate_hz, counts)
    tables = sorted(tables, key=lambda table: int(np.median(table.times)))
    grid, newest_ns = _new_grid(tables[0], layout, counts), 0
    for table in tables:
        if table.times.min() < newest_ns - grid.period_ns:  # they overlap, so it is another stream
            yield from grid.release()
            grid = _new_grid(table, layout, counts)
        with reading(table.sheet.path, "a table"):
            for times, values in _in_order(table, progress):
                grid.add(times, layout.crop(values))
                yield from grid.release(newest_ns := int(times[-1]))
    yield from grid.release()


def _in_order(table: Table, progress: Progress | None) -> Iterator[tuple[Times, Values]]:
    """Yield a table's times and values in pieces, sorted by time.

    Only a table that is out of order has to be held in memory whole.
    """
    times, first = table.times, 0
    pieces = table.values(progress)
    if (np.diff(times) < 0).any():
        order = np.argsort(times, kind="stable")
        whole, times = np.vstack(list(pieces))[order], times[order]
        # The sorted table is split again into pieces of about the size that it was read in.
        pieces = iter(np.array_split(whole, min(len(whole), 1 + whole.size // 2**16)))
    for values in pieces:
        yield times[first : first + len(values)], values
        first += len(values)


def _check_series(table: LongTable, counts: Counter[str]) -> None:
    """Refuse a long table in which a series still seems to be several, and count repeated times."""
    for name, times in zip(table.names, table.times_by_channel(), strict=True):
        if repeats := len(times) - len(np.unique(times)):
            counts["repeated_times"] += repeats
            if repeats > _MOST_REPEATS * len(times) and table.options.combine is None:
                raise InputError(
                    f"{table.sheet.path}: most times of {name!r} come more than once; list every "
                    "column that tells series apart in series_column, or, if it is truly one "
                    "series, set combine"
                )


def _check_times(table: CsvTable, rate_hz: float, counts: Counter[str]) -> None:
    """Refuse times that would give misleading rows at this rate, and warn of repeated ones."""
    path, times, options = table.sheet.path, table.times, table.options
    if not len(times):
        raise InputError(f"{path}: the table has a header but no rows")
    own_hz = usual_rate_hz(times) or rate_hz
    if repeats := len(times) - len(np.unique(times)):
        counts["repeated_times"] += repeats
        if repeats > _MOST_REPEATS * len(times):
            _refuse_mixture(table)
        hint = (
            ""
            if options.time_zone
            else "; if they are local and the clocks went back, set time_zone"
        )
        log.warning(f"rows with the same time are combined{hint}", file=str(path), rows=repeats)
    # The factor allows for jitter. Beyond it, a third of the rows or more would be missing.
    if own_hz < rate_hz / 1.5 and options.stale_s is None:
        raise InputError(
            f"{path}: has a row every {1 / own_hz:.4g} s, but the source expects one every "
            f"{1 / rate_hz:.4g} s; mend its rate or time_format, or set stale to hold each reading"
        )
    # So many rows in so short a time suggest that the times were read in the wrong unit.
    if len(times) > 10 and (times.max() - times.min()) * rate_hz < 2 * NS:
        raise InputError(f"{path}: all of its times fall within two samples; check time_format")


def _refuse_mixture(table: CsvTable) -> None:
    """Refuse a table whose rows share times and differ, unless `combine` is meant for it."""
    times, values = next(_in_order(table, None))
    same = np.flatnonzero(np.diff(times) == 0)
    if not (np.abs(values[same] - values[same + 1]) > 0).any():
        return
    # A column of ids has few values, and never the same one twice at one time.
    ids = [
        table.sheet.headings[index]
        for index, column in zip(table.channels, values.T, strict=True)
        if len(table.channels) > 1
        and len(np.unique(column)) <= np.unique(times, return_counts=True)[1].max()
        and len(np.unique(np.column_stack([times - times[0], column]), axis=0)) == len(times)
    ]
    problem = f"{table.sheet.path}: most of its times come more than once, with different readings"
    coarse = "the times are too coarse, set time_column = false and rate_hz"
    if ids and table.options.series_column is None:
        raise InputError(
            f'{problem}; set series_column = "{ids[0]}" if that says which sensor a row is from; '
            f"if all are from one and {coarse}, or series_column = false and combine"
        )
    if table.options.combine is None:
        raise InputError(
            f"{problem}; if a column says which sensor a row is from, set series_column; "
            f"if all are from one and {coarse}, or combine"
        )
