"""What candump writes, parsed in bulk.

With `-l`:      (1700000000.010000) can0 101#0B12840380
On the screen:  (1700000000.010000)  can0  101   [5]  0B 12 84 03 80

python-can reads only the first, takes an error line for a data frame, and is too slow for days
of data.
"""

import re
from collections.abc import Iterator
from typing import BinaryIO

import numba
import numpy as np
from numpy.typing import NDArray

from tocsin_drivers.block import LATEST_NS, NS
from tocsin_drivers.canbus.buses import Traffic
from tocsin_drivers.canbus.damage import Damage
from tocsin_drivers.canbus.frames import DATA, ERROR, EXTENDED, FD, REMOTE, SWITCHED, Frames
from tocsin_drivers.canbus.lines import line_pieces
from tocsin_drivers.canbus.wallclock import WallClock

_ERROR_FLAG = 0x20000000  # SocketCAN's CAN_ERR_FLAG, the bit just above a 29-bit id
_BLANK, _MALFORMED = 254, 255  # kinds for lines without a frame, above every kind of frame
_NEWLINE, _TAB, _SPACE, _HASH, _OPEN, _CLOSE, _POINT, _DASH, _UNDERSCORE = b"\n\t #().-_"
_B, _R, _X, _OPEN_LENGTH, _CLOSE_LENGTH, _OPEN_CODE = b"BRX[]{"
# The value of each byte as a hexadecimal digit. Any other byte has 99, which no base accepts.
_DIGIT = np.array(
    [int(chr(c), 16) if chr(c) in "0123456789abcdefABCDEF" else 99 for c in range(256)]
)
_POWERS = 10 ** np.arange(10)
_DATED = re.compile(rb"\(\d{4}-\d\d-")  # `candump -tA` writes a local date and time
_COUNTED = re.compile(rb"\(\d{3}\.")  # `-tz` counts from the start, `-td` from the last frame
# `-l` gives no length, so a line with no end is whole only if nothing could be added to its data.
_SURELY_WHOLE = re.compile(rb"[^#]#\w{16}|##\w{129}|#\w+\s|[\]}]")
_JUDGED = 200  # this many stamps, at the start of a log, decide between `-tz` and `-td`

Text = NDArray[np.uint8]
Integers = NDArray[np.int64]


def read_candump(file: BinaryIO, clock: WallClock, damage: Damage) -> Iterator[Traffic]:
    """Yield a log's frames in batches. The first batch decides which kind of stamps it has."""
    dated, steps, elapsed_ns, judged = False, False, 0, False
    for piece in line_pieces(file, damage):
        traffic = _parse(piece, damage) if piece.endswith(b"\n") else _parse_last(piece, damage)
        if traffic is None:
            continue
        stamps = traffic.frames.stamp_ns
        if not judged:
            dated, counted = (
                2 * len(form.findall(piece)) > len(stamps) for form in (_DATED, _COUNTED)
            )
            steps, judged = counted and _are_steps(stamps[:_JUDGED]), True
        if dated:
            stamps[:] = clock.utc_ns(stamps)
        elif steps:
            stamps[:] = np.clip(elapsed_ns + np.cumsum(stamps), 0, LATEST_NS)
            elapsed_ns = int(stamps[-1])
        yield traffic


def _are_steps(stamps: Integers) -> bool:
    """Return whether the stamps are steps between frames (`-td`), or times (`-tz`).

    The two look alike, but only times since the start keep rising.
    """
    # With too few stamps for quartiles, any failure to rise decides.
    if len(stamps) < 8:
        return bool((np.diff(stamps[1:]) <= 0).any())
    # Steps often halve from one to the next, or are alike in both halves. Times may fall once or
    # twice, through a wild stamp or joined logs, but their later half lies above the earlier.
    earlier, later = np.array_split(stamps, 2)
    falls = np.count_nonzero(stamps[1:] < stamps[:-1] // 2)
    return bool(falls > 2 or np.quantile(later, 0.25) <= np.quantile(earlier, 0.75))


def _parse_last(line: bytes, damage: Damage) -> Traffic | None:
    """Parse a last line that has no newline if it is surely whole, or else note the cut."""
    if _SURELY_WHOLE.search(line):
        traffic, _, _ = _parse_piece(line.rstrip(b"\x1a") + b"\n")
        if traffic:
            damage.note_lines(1, 0, b"")
            return traffic
    if not line.startswith(b"\t"):
        damage.note_cut()
    return None


def _parse(piece: bytes, damage: Damage) -> Traffic | None:
    traffic, malformed, example = _parse_piece(piece)
    damage.note_lines(len(traffic.frames) if traffic else 0, malformed, example)
    return traffic


def _parse_piece(piece: bytes) -> tuple[Traffic | None, int, bytes]:
    """Parse text that ends in a newline.

    Returns its frames, the number of malformed lines, and the first of those lines.
    """
    text = np.frombuffer(piece, np.uint8)
    hashes = text == _HASH
    # Only FD frames need 64 bytes of room. They show as `##`, or as a two-digit length like `[12]`.
    fd = (hashes[1:] & hashes[:-1]).any() or (
        b"]" in piece and ((text[:-3] == _OPEN_LENGTH) & (text[3:] == _CLOSE_LENGTH)).any()
    )
    count = np.count_nonzero(text == _NEWLINE)
    stamps, ids, buses = np.zeros((3, count), np.int64)
    kinds, lengths = np.zeros((2, count), np.uint8)
    data = np.zeros((count, 64 if fd else 8), np.uint8)
    _parse_lines(text, stamps, buses, ids, kinds, lengths, data)
    bad = np.flatnonzero(kinds == _MALFORMED)
    example = piece.split(b"\n", bad[0] + 1)[bad[0]] if len(bad) else b""
    keep = kinds < _BLANK
    if not keep.any():
        return None, len(bad), example
    rows = slice(None) if keep.all() else keep
    frames = Frames(stamps, ids, kinds, lengths, data)[rows]
    return Traffic(frames, *_name_buses(piece, buses[rows])), len(bad), example


def _name_buses(piece: bytes, spans: Integers) -> tuple[NDArray[np.intp], list[str]]:
    """Return each frame's index into a list of bus names, and that list.

    Compiled code cannot cheaply return text, so it gives each name as a span of `piece`: the name's
    start times 256, plus its length.
    """
    same = spans.min() == spans.max()
    distinct, bus = (spans[:1], np.zeros_like(spans)) if same else np.unique(spans, False, True)
    spelled = [piece[at : at + size] for at, size in zip(*np.divmod(distinct, 256), strict=True)]
    names, places = np.unique([ascii(name)[2:-1] for name in spelled], return_inverse=True)
    return places[bus], names.tolist()


# Compiled code does not check bounds. The functions below are safe because none of them moves
# past a newline within a line, and the text always ends in one.
@numba.njit(cache=True, inline="always")  # type: ignore[untyped-decorator]
def _skip_spaces(text: Text, at: int) -> int:
    while text[at] <= _SPACE and text[at] != _NEWLINE:
        at += 1
    return at


@numba.njit(cache=True, inline="always")  # type: ignore[untyped-decorator]
def _number(text: Text, at: int, base: int, most: int) -> tuple[int, int]:
    """Read up to `most` digits, and return their value and where they end."""
    value, stop = 0, at + most
    while at < stop and _DIGIT[text[at]] < base:
        value = value * base + _DIGIT[text[at]]
        at += 1
    return value, at


@numba.njit(cache=True)  # type: ignore[untyped-decorator]
def _date(text: Text, year: int, at: int) -> tuple[int, int]:
    """Read the rest of a date after its year, such as `-11-14 22:13:20`.

    Returns the seconds since 1970, or -1 if it is no date, and where it ends.
    """
    fields = 0
    for _ in range(5):
        if text[at] == _NEWLINE:
            return -1, at
        value, end = _number(text, at + 1, 10, 2)
        if end != at + 3:
            return -1, end
        fields, at = 100 * fields + value, end
    month, day, hour = fields // 10**8, fields // 10**6 % 100, fields // 10**4 % 100
    if not (1970 <= year <= 9999 and 1 <= month <= 12 and 1 <= day <= 31 and hour < 24):
        return -1, at
    year -= month < 3  # counted from March, a year ends in its leap day
    # This is the usual days-from-civil formula. Five months from March have 153 days, and 719,469
    # is what the formula gives for 1 January 1970.
    days = 365 * year + year // 4 - year // 100 + year // 400 + (153 * ((month + 9) % 12) + 2) // 5
    hours = 24 * (days + day - 719_469) + hour
    return 3600 * hours + 60 * (fields // 100 % 100) + fields % 100, at


@numba.njit(cache=True, inline="always")  # type: ignore[untyped-decorator]
def _stamp(text: Text, at: int) -> tuple[int, int]:
    """Read a stamp in brackets. Returns nanoseconds, or -1 if it is none, and where it ends."""
    if text[at] != _OPEN:
        return -1, at
    seconds, point = _number(text, at + 1, 10, 12)
    if text[point] == _DASH:
        seconds, point = _date(text, seconds, point)
    if text[point] != _POINT or not 0 <= seconds < LATEST_NS // NS:
        return -1, point
    fraction, end = _number(text, point + 1, 10, 9)
    if text[end] != _CLOSE:
        return -1, end
    return seconds * NS + fraction * _POWERS[10 + point - end], end + 1


@numba.njit(cache=True, inline="always")  # type: ignore[untyped-decorator]
def _logged_data(text: Text, at: int, data: Text) -> tuple[int, int, int]:
    """Read what follows the `#` of a `-l` line into `data`. Returns its kind, length and end."""
    if text[at] & ~0x20 == _R:  # clearing that bit makes a letter upper-case
        asked = _DIGIT[text[at + 1]]
        return REMOTE, asked if asked <= 8 else 0, at
    kind, room = DATA, 8
    if text[at] == _HASH and _DIGIT[text[at + 1]] < 16:  # CAN FD, with a digit of flags
        kind = FD | SWITCHED if _DIGIT[text[at + 1]] & 1 else FD
        at, room = at + 2, len(data)
    length = 0
    while length < room and _DIGIT[text[at]] < 16 and _DIGIT[text[at + 1]] < 16:
        data[length] = 16 * _DIGIT[text[at]] + _DIGIT[text[at + 1]]
        at, length = at + 2, length + 1
    whole = text[at] <= _SPACE or text[at] == _UNDERSCORE
    return kind if whole else _MALFORMED, length, at


@numba.njit(cache=True)  # type: ignore[untyped-decorator]
def _shown_data(text: Text, start: int, data: Text, switched: bool) -> tuple[int, int, int]:
    """Read the screen format's length and bytes into `data`. Returns their kind, length and end.

    The length looks like `[8]`, or has two digits for FD. `candump -8` shows a length code instead,
    as in `{F}`.
    """
    coded = text[start] == _OPEN_CODE
    if not coded and text[start] != _OPEN_LENGTH:
        return _MALFORMED, 0, start
    length, at = _number(text, start + 1, 16 if coded else 10, 2)
    fd = at - start == 3
    length = min(length, 8) if coded else length
    # In ASCII, both kinds of closing bracket come two after their opening one.
    if at == start + 1 or text[at] != text[start] + 2 or length > (len(data) if fd else 8):
        return _MALFORMED, 0, at
    at = _skip_spaces(text, at + 1)
    if text[at] & ~0x20 == _R:  # "remote request", in either case
        return REMOTE, min(length, 8), at
    for index in range(length):
        data[index], end = _number(text, at, 16, 2)
        if end != at + 2 or text[end] > _SPACE:
            return _MALFORMED, 0, end
        at = _skip_spaces(text, end)
    if not fd:
        return DATA, length, at
    return FD | SWITCHED if switched else FD, length, at


@numba.njit(cache=True, inline="always")  # type: ignore[untyped-decorator]
def _frame(text: Text, start: int, data: Text) -> tuple[int, int, int, int]:
    """Read a frame in either format. Returns its kind, id and length, and where it ends."""
    switched = False
    if text[start] >= _R and text[start + 1] == _X:  # `-x` adds "RX B E" or "TX - -"
        start = _skip_spaces(text, start + 2)
        switched = text[start] == _B
        for _ in range(2):
            start = _skip_spaces(text, start + (text[start] != _NEWLINE))
    identifier, at = _number(text, start, 16, 8)
    extended = at - start > 3  # a standard id has three digits, and an extended one has eight
    if at == start:
        return _MALFORMED, 0, 0, at
    if text[at] == _HASH:
        kind, length, at = _logged_data(text, at + 1, data)
    else:
        kind, length, at = _shown_data(text, _skip_spaces(text, at), data, switched)
    if identifier & _ERROR_FLAG and kind != _MALFORMED:
        kind = ERROR
    return kind, identifier & (_ERROR_FLAG - 1) | (EXTENDED if extended else 0), length, at


@numba.njit(cache=True, nogil=True)  # type: ignore[untyped-decorator]
def _parse_lines(
    text: Text,
    stamps: Integers,
    buses: Integers,
    ids: Integers,
    kinds: Text,
    lengths: Text,
    data: Text,
) -> None:
    """Fill one entry of each array for every line of `text`."""
    # A small hash table of the bus names seen so far, so that frames of one bus share a span.
    digests, spans = np.full(256, -1), np.zeros(256, np.int64)
    at = 0
    for line in range(len(stamps)):
        # `candump -e` explains an error frame in lines that begin with a tab.
        explains = text[at] == _TAB
        at = _skip_spaces(text, at)
        kinds[line] = _BLANK if explains or text[at] in (_NEWLINE, _HASH) else _MALFORMED
        stamps[line], at = _stamp(text, at)
        if stamps[line] >= 0:
            at = start = _skip_spaces(text, at)
            digest = 0
            while text[at] > _SPACE:
                # The hash is kept to 54 bits, so that multiplying it cannot overflow an int64.
                digest, at = (257 * digest + text[at]) & (2**54 - 1), at + 1
            slot = digest & 255
            if digests[slot] != digest:
                digests[slot], spans[slot] = digest, 256 * start + min(at - start, 255)
            buses[line] = spans[slot]
            kinds[line], ids[line], lengths[line], at = _frame(
                text, _skip_spaces(text, at), data[line]
            )
        while text[at] != _NEWLINE:
            at += 1
        at += 1
