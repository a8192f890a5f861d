"""A table of when events really happened."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from tocsin_drivers.block import NS
from tocsin_drivers.errors import InputError, reading
from tocsin_drivers.files import text_lines
from tocsin_drivers.tables.options import TableOptions
from tocsin_drivers.tables.sheet import Sheet, column_key, open_sheet
from tocsin_drivers.tables.times import TimeError, parse_times

_NAMES = {
    "start": ("start", "starttime", "timestart", "starts", "begin", "from"),
    "end": ("end", "endtime", "timeend", "ends", "stop", "to"),
}
RELATIVE_NS = 10**8 * NS  # a smaller number of seconds counts from the recording's start


def read_labels(path: Path, options: TableOptions) -> list[tuple[int, int]]:
    """Each event's start and end, in order."""
    with reading(path, "labels"):
        lines = filter(
            None, (line.strip(" \t\r\n,;") for line in text_lines(path, options.encoding))
        )
        if "start" in next(lines, "").lower() and next(lines, None) is None:
            return []  # only a header: nothing happened
        sheet = open_sheet(path, options)
        try:
            times = parse_times(
                partial(_cells, sheet), options.time_format, options.time_zone, in_order=False
            )
        except TimeError as error:
            flags = (
                str(error)
                .replace("time_format", "--time-format")
                .replace("time_zone", "--time-zone")
            )
            raise InputError(f"{path}, {flags}") from None
        pairs = times.reshape(-1, 2)
        for index in np.flatnonzero(pairs[:, 1] < pairs[:, 0])[:1]:
            line, _ = list(_cells(sheet))[2 * index]
            raise InputError(f"{path}, line {line}: it ends before it starts")
    return sorted({(int(start), int(end)) for start, end in pairs})


def _cells(sheet: Sheet) -> Iterator[tuple[int, str]]:
    keys = [column_key(name) for name in sheet.names or ()]
    if sheet.names is None and sheet.width >= 2:
        columns = [0, 1]
    else:
        columns = [
            sheet.find(next((name for name in names if name in keys), end), "the labels")
            for end, names in _NAMES.items()
        ]
    day = keys.index("date") if "date" in keys else None
    for line, cells in sheet.rows():
        for index in columns if any(map(str.strip, cells)) else ():
            text = cells[index].strip()
            dated = day is not None and ":" in text[:3]
            yield line, f"{cells[day or 0].strip()} {text}" if dated else text
