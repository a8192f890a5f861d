"""Rewrites tables that are not plain CSV into lines of plain CSV.

Every line keeps its number, so that an error points to the right place in the user's file. A line
that is no part of the table therefore becomes an empty one.
"""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from tocsin_drivers.files import Progress, format_suffix, text_lines
from tocsin_drivers.tables.cells import is_value
from tocsin_drivers.tables.options import TableOptions
from tocsin_drivers.tables.printed import printed_names, printed_rows
from tocsin_drivers.tables.workbook import WORKBOOK_SUFFIXES, workbook_rows

# A dialect is told from this many lines or characters, which is enough to pass a logger's preamble.
_HEAD_LINES, _HEAD_CHARACTERS = 200, 2**16
_JUDGED_LINES = 5  # the last of those lines must agree that spaces separate their cells
_INFLUX_HEADER = re.compile(r'^(?=.*\bresult\b)(?=.*\b_time\b).*?\btable"? *([,;\t])')
_ANNOTATIONS = {"#group", "#datatype", "#default"}
# InfluxDB adds these columns to describe its query. They say nothing about a reading.
_INFLUX_QUERY_COLUMNS = ("", "result", "table", "_start", "_stop")
_HOME_ASSISTANT_HEADER = "entity_id,state,last_changed,"  # when further columns follow


def table_lines(
    path: Path, options: TableOptions, progress: Progress | None = None
) -> Iterator[str]:
    """Yield a table's lines as plain CSV, whatever its dialect."""
    if format_suffix(path) in WORKBOOK_SUFFIXES:
        yield from map(_joined, workbook_rows(path, options.sheet, options.decimal or "."))
        if progress:
            progress(path.stat().st_size)
        return
    rest, head, size = text_lines(path, options.encoding, progress), [], 0
    for line in rest:
        head.append(line)
        if len(head) == _HEAD_LINES or (size := size + len(line)) > _HEAD_CHARACTERS:
            break
    lines = itertools.chain(head, rest)
    if influx := next(filter(None, map(_INFLUX_HEADER.search, head)), None):
        yield from _from_influx(text_lines(path, options.encoding), lines, influx[1])
    elif head and head[0].lstrip('"').startswith("TOA5"):
        # Campbell Scientific's loggers write their own details, the names, the units, and how each
        # value was sampled. Only the names are needed.
        yield from ("\n" if number in (0, 2, 3) else line for number, line in enumerate(lines))
    elif head and head[0].startswith(_HOME_ASSISTANT_HEADER):
        yield from _from_home_assistant(lines, head[0].count(",") + 1)
    elif names := printed_names(head, options):
        # Only the pass that reads the values has a `progress`, so the warning is not repeated.
        yield from map(_joined, printed_rows(path, lines, names, options, warn=bool(progress)))
    elif _is_aligned(head):
        yield from (_joined(line.lstrip("#").split()) for line in lines)
    else:
        yield from lines


def _joined(cells: Iterable[str]) -> str:
    """Return a line of CSV with tabs, which can never be taken for decimal marks."""
    line = io.StringIO()
    csv.writer(line, delimiter="\t", lineterminator="\n").writerow(cells)
    return line.getvalue()


def _is_aligned(head: list[str]) -> bool:
    """Return whether spaces alone separate the cells. In "1 234" they may mark thousands."""
    last = [line.strip() for line in head if line.strip()][1:][-_JUDGED_LINES:]
    return (
        len({len(line.split()) for line in last}) == 1
        and not any(set(line) & set(",;|\t") for line in last)
        and all(is_value(cell) for line in last for cell in line.split())
        and not all(map(is_value, last))
    )


def _from_home_assistant(lines: Iterable[str], width: int) -> Iterator[str]:
    """Fill up the rows, since only a thermostat's have cells for the columns of its attributes."""
    for line in lines:
        cells = next(csv.reader([line]), [])
        cut = len(cells) < _HOME_ASSISTANT_HEADER.count(",")
        yield _joined(cells if cut else cells + [""] * (width - len(cells)))


def _from_influx(ahead: Iterable[str], lines: Iterable[str], separator: str) -> Iterator[str]:
    """Join the tables of InfluxDB's annotated CSV into one.

    Each has its own annotations and header, and may have other columns. So `ahead`, a second copy
    of the lines, is read first to find every column.
    """
    headers = csv.reader(filter(_INFLUX_HEADER.search, ahead), delimiter=separator)
    found = dict.fromkeys(cell.strip() for cells in headers for cell in cells)
    names = [name for name in found if name not in _INFLUX_QUERY_COLUMNS]
    header: list[str] = []
    defaults: list[str] = []
    for line in lines:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator), [])]
        if _INFLUX_HEADER.search(line):
            yield "\n" if header else _joined(names)
            header = cells
        elif not header or not any(cells) or cells[0].startswith("#") or _ANNOTATIONS & {*cells}:
            defaults = cells if cells[:1] == ["#default"] else defaults
            yield "\n"
        elif len(cells) < len(header):
            yield "(cut short)\n"  # a row of one cell, which the table's reader will report
        else:
            row = dict(zip(header, defaults, strict=False))
            row |= {name: cell for name, cell in zip(header, cells, strict=False) if cell}
            yield _joined(row.get(name, "") for name in names)
