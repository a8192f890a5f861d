"""python-can's CSV logs, also after a spreadsheet has saved them, which its own reader refuses."""

import base64
import csv
import re
from pathlib import Path

import can

from tocsin_drivers.canbus.lines import decimal
from tocsin_drivers.errors import InputError

_COLUMNS = ("timestamp", "arbitration_id", "extended", "remote", "error", "dlc", "data")
_FLAGS = {"0": False, "1": True, "false": False, "true": True}
_ZERO_FRACTION = re.compile(r"[.,]0+$")  # a spreadsheet may write 8 as 8.00
# A number with marks between its thousands. A mark that comes twice cannot be the decimal mark.
_GROUPED = re.compile(r"\d{1,3}(\D{1,3})\d{3}(?:\1\d{3})+(?:[.,]\d+)?")
# When this many frames in a row repeat the same whole second, a spreadsheet has rounded the stamps.
# A few could do so by chance.
_MOST_ROUNDED = 20


def _seconds(cell: str) -> float:
    grouped = _GROUPED.fullmatch(cell)
    return decimal(cell.replace(grouped[1], "") if grouped else cell)


def _flag(cell: str) -> bool:
    return _FLAGS[_ZERO_FRACTION.sub("", cell.lower())]


class CsvParser:
    """A `LineParser` for python-can's CSV, which finds the columns by the header's names."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._separator = ","
        self._places: list[int] = []  # where each of `_COLUMNS` is, once the header is read
        self._last_s, self._rounded = 0.0, 0

    def __call__(self, line: str, ended: bool) -> can.Message | None:
        if "arbitration" in line.lower():
            self._header(line)
            return None
        if not self._places or not line.strip(',;|\t "'):
            return None  # a title, or an empty row
        cells = [*self._cells(line), ""]  # an empty last cell may have gone with the line's end
        stamp, name, extended, remote, error, dlc, data = (cells[i] for i in self._places)
        if not name.lower().startswith("0x"):
            raise ValueError("the id could be decimal or hexadecimal")
        message = can.Message(
            timestamp=_seconds(stamp),
            arbitration_id=int(name, 16),
            is_extended_id=_flag(extended),
            is_remote_frame=_flag(remote),
            is_error_frame=_flag(error),
            dlc=int(_ZERO_FRACTION.sub("", dlc)),
            # A spreadsheet takes base64 that starts with `+` for a formula, and prefixes it.
            data=base64.b64decode(data.lstrip("='"), validate=True),
        )
        # A classic frame's length code may be above 8.
        whole = len(message.data) == message.dlc or (ended and len(message.data) == 8 < message.dlc)
        if not (whole or message.is_remote_frame or (message.is_error_frame and ended)):
            raise ValueError("bytes are missing")
        self._check_rounding(message.timestamp, stamp)
        return message

    def _header(self, line: str) -> None:
        self._separator = max(",;\t|", key=line.count)
        names = [re.sub(r"[\s_]+", "_", cell.lower()) for cell in self._cells(line)]
        if absent := [name for name in _COLUMNS if name not in names]:
            raise InputError(
                f"{self._path}: has no column {', '.join(absent)}; "
                f"python-can's CSV has {', '.join(_COLUMNS)}"
            )
        self._places = [names.index(name) for name in _COLUMNS]

    def _cells(self, line: str) -> list[str]:
        try:
            cells = next(csv.reader([line], delimiter=self._separator, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError from error
        return [cell.strip() for cell in cells]

    def _check_rounding(self, seconds: float, written: str) -> None:
        """Refuse a log whose stamps have lost their fractions, as its timing cannot be restored."""
        same = seconds == self._last_s and seconds.is_integer()
        self._last_s, self._rounded = seconds, self._rounded + 1 if same else 0
        if self._rounded >= _MOST_ROUNDED:
            raise InputError(
                f"{self._path}: its times are rounded, as in {written[:30]}; use the original "
                "log, or give the column six decimals in the spreadsheet before saving"
            )
