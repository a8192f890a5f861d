"""Finding the table in a CSV file: its separator, its header, and where its rows begin."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from tocsin_drivers.errors import InputError
from tocsin_drivers.files import Progress, text_lines
from tocsin_drivers.tables.numbers import MISSING, is_number
from tocsin_drivers.tables.options import TableOptions
from tocsin_drivers.tables.times import looks_like_time

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 3000, 2**20
_JUDGED_ROWS, _JUDGED_CELLS = 40, 200
_UNIT = re.compile(r"|[\[(].*[\])]|[mµunkM]?(s|V|A|W|g|m|Pa|Hz|T)|°?[CFK]|%|dBm?|bar|counts?|UTC|-")

Row = tuple[int, list[str]]  # its line's number, and its cells


def column_key(name: str) -> str:
    """Letter case, spaces and underscores do not tell columns apart."""
    return re.sub(r"[\s_]+", "", name).casefold()


@dataclass(frozen=True, slots=True)
class Sheet:
    path: Path
    encoding: str | None
    separator: str
    names: tuple[str, ...] | None
    width: int
    first_line: int  # of the rows
    sample: tuple[list[str], ...]  # the first of them

    def rows(self, progress: Progress | None = None) -> Iterator[Row]:
        """Each with `width` cells. A blank line is an empty cell if there is only one column."""
        lines = itertools.islice(
            text_lines(self.path, self.encoding, progress), self.first_line - 1, None
        )
        for line, cells in _split(lines, self.separator, self.first_line - 1):
            if len(cells) != self.width:
                if self.width > 1 and _is_blank(cells) and len(cells) < self.width:
                    continue
                if (cells and len(cells) < self.width) or not _is_blank(cells[self.width :]):
                    raise InputError(
                        f"{self.path}, line {line}: {len(cells)} cells, "
                        f"but the table has {self.width}"
                    )
                cells = cells[: self.width] or [""]
            yield line, cells

    def find(self, name: str, key: str) -> int:
        """The column that the setting `key` names."""
        found = [
            i for i, each in enumerate(self.names or ()) if column_key(each) == column_key(name)
        ]
        exact = [index for index in found if self.names and self.names[index] == name]
        if len(exact or found) == 1:
            return (exact or found)[0]
        if found:
            raise InputError(f"{self.path}: has {len(found)} columns named {name!r}; rename one")
        has = f"it has {describe_names(self.names)}" if self.names else "it has no header"
        odd = "; if those look garbled, set encoding" * (not "".join(self.names or ()).isascii())
        raise InputError(f"{self.path}: has no column {name!r}, for {key}; {has}{odd}")


def describe_names(names: Sequence[str], most: int = 30) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def open_sheet(path: Path, options: TableOptions) -> Sheet:
    lines, size = [], 0
    for line in text_lines(path, options.encoding):
        lines.append(line)
        size += len(line)
        if len(lines) >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and len(lines) > 5):
            break
    # A quote in a preamble must not swallow the lines after it.
    tried = {
        mark: [(n, next(csv.reader([line], delimiter=mark), [])) for n, line in enumerate(lines, 1)]
        for mark in "\t;,|"
        if mark == ";" or (mark != options.decimal and any(mark in line for line in lines))
    }
    if options.decimal == "," and any('"' in line for line in lines):
        tried[","] = list(_split(lines, ",", 0))
    separator = max(tried, key=lambda mark: _fitness(tried[mark]))
    rows = [
        (line, cells) for line, cells in tried[separator] if not _is_blank(cells) or len(cells) > 1
    ]
    return _find_table(path, options, separator, rows)


def _split(lines: Iterable[str], separator: str, before: int) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for cells in reader:
        yield before + reader.line_num, cells


def _is_blank(cells: Sequence[str]) -> bool:
    return not "".join(cells).strip()


def _is_value(cell: str) -> bool:
    cell = cell.strip().strip('"')
    return cell.lower() not in MISSING and (is_number(cell) or looks_like_time(cell))


def _is_text(cell: str) -> bool:
    return cell.strip().lower() not in MISSING and not _is_value(cell)


def _last(rows: list[Row]) -> list[list[str]]:
    return [cells for _, cells in rows if not _is_blank(cells)][-_JUDGED_ROWS:]


def _fitness(rows: list[Row]) -> tuple[float, int]:
    """The share of rows that agree on a width, times the share of their cells that are values."""
    last = _last(rows)
    if not last:
        return 0.0, 0
    width = _usual_width(last)
    judged = [cells[:_JUDGED_CELLS] for cells in last if len(cells) == width]
    values = sum(_is_value(cell) for cells in judged for cell in cells)
    texts = sum(_is_text(cell) for cells in judged for cell in cells)
    return round(values / max(1, values + texts) * len(judged) / len(last), 6), min(width, 2)


def _usual_width(last: list[list[str]]) -> int:
    widths: Counter[int] = Counter()
    for cells in last:
        widths[len(cells)] += 1 + 100 * sum(map(_is_value, cells[:_JUDGED_CELLS]))
    return widths.most_common(1)[0][0]


def _find_table(path: Path, options: TableOptions, separator: str, rows: list[Row]) -> Sheet:
    last = _last(rows)
    if not last:
        raise InputError(f"{path}: the table is empty")
    width = _usual_width(last)
    whole = [
        cells
        for cells in last
        if len(cells) == width and any(map(_is_value, cells[:_JUDGED_CELLS]))
    ]
    if not whole:
        raise InputError(f"{path}: holds no usable samples: no row has a number or a time")
    # The columns in which no row has text. The last row is not the header, whatever it holds.
    plain = [
        index
        for index in range(min(width, _JUDGED_CELLS))
        if sum(_is_text(cells[index]) for cells in whole[-max(1, len(whole) - 1) :])
        <= (len(whole) - 1) // 4
    ]

    def is_data(cells: list[str]) -> bool:
        judged = [cells[index] for index in plain if index < len(cells)]
        fits = len(cells) >= width or (len(cells) == width - 1 > 0 and not whole[-1][-1].strip())
        return fits and any(map(_is_value, judged)) and not any(map(_is_text, judged))

    first = next((index for index, (_, cells) in enumerate(rows) if is_data(cells)), len(rows) - 1)
    above = [row for row in rows[:first] if not _is_blank(row[1])]
    header = _header(path, options, separator, above, rows[first], width)
    if header is None and width > 1 and _is_numbering(rows[first][1]):
        header, first = rows[first], first + 1
    names = (
        tuple(" ".join(cell.split()).lstrip("# ").strip('"') for cell in header[1])
        if header
        else None
    )
    if header:  # rows of only separators, or with a fault to be named, may come first
        first = next(
            (i for i, row in enumerate(rows) if row[0] > header[0] and not _is_units(row[1])), first
        )
    sample = tuple(cells for _, cells in rows[first:] if len(cells) >= width - 1)
    while width > 1 and all(
        _is_blank(cells[width - 1 : width]) for cells in (*sample, names or ())
    ):
        width -= 1  # a separator at the end of each line
    if first == len(rows):
        raise InputError(f"{path}: the table has a header but no rows")
    names = (*names, *[""] * width)[:width] if names else None
    return Sheet(path, options.encoding, separator, names, width, rows[first][0], sample)


def _is_numbering(cells: list[str]) -> bool:
    """As pandas names columns."""
    cells = cells[1:] if not cells[0] else cells
    return len(cells) > 1 and cells == list(map(str, range(len(cells))))


def _is_units(cells: list[str]) -> bool:
    return not _is_blank(cells) and all(_UNIT.fullmatch(cell.strip()) for cell in cells)


def _header(
    path: Path, options: TableOptions, separator: str, above: list[Row], data: Row, width: int
) -> Row | None:
    """The last line above the rows, if it names the columns, and is not their units."""
    used = len("".join("x" if cell.strip() else " " for cell in data[1]).rstrip())

    def is_full(cells: list[str]) -> bool:
        return len(cells) >= used and sum(map(bool, map(str.strip, cells))) >= max(
            min(used, 2), used - 1
        )

    while len(above) > 1 and is_full(above[-2][1]) and not any(map(_is_value, above[-2][1])):
        if not (_is_units(above[-1][1]) or any(map(_is_value, above[-1][1]))):
            break
        above = above[:-1]
    if above and is_full(above[-1][1]):
        return above[-1]
    whole_numbers = all(cell.strip().lstrip("+-").isdecimal() for cell in data[1][-2:])
    narrow = above and width / 2 <= len(above[-1][1]) < width
    if narrow and separator == "," and whole_numbers and not options.decimal:
        raise InputError(
            f"{path}, line {data[0]}: its commas may be decimal marks or separators; "
            'set decimal to "," or "."'
        )
    if above and len(above[-1][1]) > 1 and sum(map(_is_value, above[-1][1])) > 1:
        line, cells = above[-1]
        raise InputError(f"{path}, line {line}: {len(cells)} cells, but the table has {width}")
    return None
