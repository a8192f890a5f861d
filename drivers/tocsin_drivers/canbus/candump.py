"""The log format of `candump -l`, parsed in bulk: `(1700000000.010000) can0 101#0B12840380`.

python-can's reader takes an error line for a data frame, and is too slow for days of data.
"""

from collections import Counter
from collections.abc import Iterator
from typing import BinaryIO

import numba
import numpy as np
from numpy.typing import NDArray

from tocsin_drivers.block import LATEST_NS, NS
from tocsin_drivers.canbus.frames import DATA, ERROR, EXTENDED, REMOTE, Frames
from tocsin_drivers.files import ascii_pieces

_PIECE = 2**20
_LONGEST_LINE = 4096
_ERROR_FLAG = 0x20000000
_BLANK, _MALFORMED = 254, 255
_NEWLINE, _SPACE, _HASH, _OPEN, _CLOSE, _POINT, _R, _UNDERSCORE = b"\n #().R_"
_DIGIT = np.array(
    [int(chr(c), 16) if chr(c) in "0123456789abcdefABCDEF" else 99 for c in range(256)]
)
_POWERS = 10 ** np.arange(10)

Text = NDArray[np.uint8]


def read_candump(file: BinaryIO, counts: Counter[str]) -> Iterator[Frames]:
    rest = b""
    for piece in ascii_pieces(file, _PIECE):
        end = piece.rfind(b"\n") + 1
        if end:
            yield _parse(b"".join([rest, memoryview(piece)[:end]]), counts)
        rest = piece[end:] if end else (rest + piece)[:_LONGEST_LINE]
    yield _parse(rest + b"\n", counts)


def _parse(content: bytes, counts: Counter[str]) -> Frames:
    """`content` must end in a newline."""
    text = np.frombuffer(content, np.uint8)
    hashes = text == _HASH
    count = np.count_nonzero(text == _NEWLINE)
    stamps, ids = np.zeros((2, count), np.int64)
    kinds, lengths = np.zeros((2, count), np.uint8)
    data = np.zeros((count, 64 if (hashes[1:] & hashes[:-1]).any() else 8), np.uint8)
    _parse_lines(text, stamps, ids, kinds, lengths, data)
    if malformed := int(np.count_nonzero(kinds == _MALFORMED)):
        counts["malformed_lines"] += malformed
    keep = kinds < _BLANK
    rows = slice(None) if keep.all() else keep
    return Frames(stamps[rows], ids[rows], kinds[rows], lengths[rows], data[rows])


# No helper passes a newline, and the text ends in one, so none reads out of bounds.
@numba.njit(cache=True, inline="always")  # type: ignore[untyped-decorator]
def _skip_spaces(text: Text, at: int) -> int:
    while text[at] <= _SPACE and text[at] != _NEWLINE:
        at += 1
    return at


@numba.njit(cache=True, inline="always")  # type: ignore[untyped-decorator]
def _number(text: Text, at: int, base: int, most: int) -> tuple[int, int]:
    value, stop = 0, at + most
    while at < stop and _DIGIT[text[at]] < base:
        value = value * base + _DIGIT[text[at]]
        at += 1
    return value, at


@numba.njit(cache=True, inline="always")  # type: ignore[untyped-decorator]
def _stamp(text: Text, at: int) -> tuple[int, int]:
    """Nanoseconds, or -1, and where the stamp ends."""
    if text[at] != _OPEN:
        return -1, at
    seconds, point = _number(text, at + 1, 10, 12)
    if text[point] != _POINT or seconds >= LATEST_NS // NS:
        return -1, point
    fraction, end = _number(text, point + 1, 10, 9)
    if text[end] != _CLOSE:
        return -1, end
    return seconds * NS + fraction * _POWERS[10 + point - end], end + 1


@numba.njit(cache=True, inline="always")  # type: ignore[untyped-decorator]
def _frame(text: Text, start: int, data: Text) -> tuple[int, int, int, int]:
    """Kind, id, length, and where the frame ends."""
    identifier, at = _number(text, start, 16, 8)
    if at == start or text[at] != _HASH:
        return _MALFORMED, 0, 0, at
    kind = ERROR if identifier & _ERROR_FLAG else DATA
    identifier = identifier & (_ERROR_FLAG - 1) | (EXTENDED if at - start > 3 else 0)
    at += 1
    if text[at] & ~0x20 == _R:
        asked = _DIGIT[text[at + 1]]
        return REMOTE, identifier, asked if asked <= 8 else 0, at
    room = 8
    if text[at] == _HASH and _DIGIT[text[at + 1]] < 16:  # CAN FD, with a digit of flags
        at, room = at + 2, len(data)
    length = 0
    while length < room and _DIGIT[text[at]] < 16 and _DIGIT[text[at + 1]] < 16:
        data[length] = 16 * _DIGIT[text[at]] + _DIGIT[text[at + 1]]
        at, length = at + 2, length + 1
    whole = text[at] <= _SPACE or text[at] == _UNDERSCORE
    return kind if whole else _MALFORMED, identifier, length, at


@numba.njit(cache=True, nogil=True)  # type: ignore[untyped-decorator]
def _parse_lines(
    text: Text,
    stamps: NDArray[np.int64],
    ids: NDArray[np.int64],
    kinds: Text,
    lengths: Text,
    data: Text,
) -> None:
    at = 0
    for line in range(len(stamps)):
        at = _skip_spaces(text, at)
        kinds[line] = _BLANK if text[at] in (_NEWLINE, _HASH) else _MALFORMED
        stamps[line], at = _stamp(text, at)
        if stamps[line] >= 0:
            at = _skip_spaces(text, at)
            while text[at] > _SPACE:  # the interface's name
                at += 1
            kinds[line], ids[line], lengths[line], at = _frame(
                text, _skip_spaces(text, at), data[line]
            )
        while text[at] != _NEWLINE:
            at += 1
        at += 1
