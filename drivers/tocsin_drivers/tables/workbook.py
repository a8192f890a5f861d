"""Spreadsheet workbooks, which python-calamine reads."""

import zipfile
from datetime import datetime, time, timedelta
from pathlib import Path

from tocsin_drivers.errors import InputError
from tocsin_drivers.files import cached_per_file, check_unpacked
from tocsin_drivers.tables.cells import column_key, is_value

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
# Beside a sheet of readings, one with under this share of its rows is taken for a cover or summary.
_MINOR_SHARE = 0.1


# A table is read in several passes. Only one workbook is kept, since it is in memory whole.
@cached_per_file(1)
def workbook_rows(path: Path, sheet: str | None, decimal: str) -> list[list[str]]:
    """Return the cells of the sheet that holds the readings, as a CSV file would write them."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        check_unpacked(path, unpacked, path.stat().st_size)
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        names = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        wanted = [name for name in names if sheet is None or column_key(name) == column_key(sheet)]
        if not wanted:
            raise InputError(f"{path}: has no sheet {sheet!r}; it has {', '.join(names)}")
        sheets = {
            name: [
                [_as_text(cell, decimal) for cell in row]
                for row in book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            ]
            for name in wanted
        }
    rows = sheets[_main_sheet(path, sheets)]
    # People leave empty columns as a margin, which must not become channels.
    used = [index for index, cells in enumerate(zip(*rows, strict=True)) if any(cells)]
    return [[row[index] for index in used] for row in rows]


def _main_sheet(path: Path, sheets: dict[str, list[list[str]]]) -> str:
    sizes = {name: sum(any(map(is_value, row)) for row in rows) for name, rows in sheets.items()}
    large = [name for name, size in sizes.items() if size > _MINOR_SHARE * max(sizes.values())]
    if len(large) > 1:
        raise InputError(
            f"{path}: several sheets hold readings ({', '.join(large)}); "
            f'choose one, as in sheet = "{max(large, key=sizes.__getitem__)}"'
        )
    return (large or list(sheets))[0]


def _as_text(cell: object, decimal: str) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", decimal)
    if isinstance(cell, timedelta):
        return _as_text(cell.total_seconds(), decimal)
    if isinstance(cell, datetime | time):
        return cell.isoformat()
    return " ".join(str(cell).split())  # a cell's line breaks would upset the numbers of the rows
