"""Lines of numbers, as boards print them."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import joined
from tocsin_drivers.block import NS, Block, Layout
from tocsin_drivers.receiver import LinkChange
from tocsin_drivers.tables import read_tables, table_layout
from tocsin_drivers.tables.options import TableOptions
from tocsin_drivers.text.decode import LineDecoder

T0 = 1_800_000_000 * NS
NAN = np.nan
VALUES = [[500 + n * 7 % 13, -n / 4] for n in range(30)]
BANNER = (
    b"\xe0\x00\xf8\x9c\x1c\r\nets Jul 29 2019 12:21:46\r\n\r\n"
    b"rst:0x1 (POWERON_RESET),boot:0x13 (SPI_FAST_FLASH_BOOT)\r\nconfigsip: 0, SPIWP:0xee\r\n"
    b"mode:DIO, clock div:1\r\nload:0x3fff0030,len:1344\r\nentry 0x400805f0\r\n"
    b"\x1b[0;32mI (29) boot: chip revision: 3\x1b[0m\r\nIP address: 192.168.1.20\r\n"
    b"Baud: 115200\r\nWarming up\r\n3 seconds\r\n2 seconds\r\nPIR ready\r\n"
)
FORMS = [
    "{a},{b}",
    "{a}, {b},",
    "{a}\t{b}",
    "{a} {b}",
    "{a};{b}",
    "({a}, {b})",
    "[{a}, {b}]",
    "pir:{a},light:{b}",
    "pir:{a} light:{b}",
    "pir = {a}\tlight = {b}",
    "PIR value: {a} mV | Light: {b} %",
    "Humidity: {a}%  Temperature: {b}°C",
    "millis:{ms},pir:{a},light:{b}",
    '{{"pir":{a},"light":{b}}}',
    '{{"id":"hall","t":{ms},"adc":{{"pir":{a},"light":"{b}"}}}}',
    "\x1b[0;32mI ({ms}) main: pir={a} light={b}\x1b[0m",
    "12:00:01.123 -> {a},{b}",
]


def printed(form, end="\r\n"):
    return [
        (form.format(a=a, b=b, ms=1000 + 100 * n) + end).encode() for n, (a, b) in enumerate(VALUES)
    ]


class Board:
    """Sends a piece each tenth of a second to a source of that rate."""

    def __init__(self, pieces, channels=2, fields=None, step_s=0.1, **options):
        self.counts, self.now_ns, self.items = Counter(), T0, []
        layout = Layout(channels, 10)
        self.decoder = LineDecoder(layout, self.counts, TableOptions(**options), fields)
        self.send(pieces, step_s)

    def send(self, pieces, step_s=0.1):
        for piece in pieces:
            self.now_ns += round(step_s * NS)
            self.items += self.decoder.push(piece, self.now_ns)

    @property
    def blocks(self):
        return [item for item in self.items if isinstance(item, Block)]

    @property
    def rows(self):
        return [row for block in self.blocks for row in block.samples.tolist()]


@pytest.mark.parametrize("end", ["\r\n", "\n", "\r"])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_read_after_a_banner(form, end):
    board = Board([BANNER, *printed(form, end)])
    assert joined(board.blocks).tolist() == VALUES
    assert board.decoder.complaint is None


@pytest.mark.parametrize("form", ["{a}", "{a} mV", "Sensor value: {a}", '{{"v": {a}}}'])
def test_no_message_or_banner_passes_for_the_one_channel(form):
    lines = printed(form)
    messages = b"Motion detected!\r\nclear\r\nOFF\r\n"
    board = Board([BANNER, *lines[:9], BANNER + messages + lines[9], *lines[10:]], channels=1)
    assert board.rows == [[a] for a, _ in VALUES]


@given(st.sampled_from(FORMS), st.integers(1, 40))
def test_the_rows_do_not_depend_on_how_the_bytes_come(form, size):
    lines = printed(form)
    pieces = [[line[i : i + size] for i in range(0, len(line), size)] for line in lines]
    board = Board([])
    for each in pieces:
        board.send(each, 0.1 / len(each))
    assert board.rows == VALUES


def test_the_line_in_which_listening_begins_is_left_out():
    board = Board([])
    board.decoder.restart(board.now_ns)
    board.send([b"16,504\r\n", *printed("{a},{b}")])
    assert (board.rows, board.counts["cut_lines"]) == (VALUES, 1)


@pytest.mark.parametrize("form", ["{a},{b}", "pir:{a},light:{b}", '{{"pir":{a},"light":{b}}}'])
def test_a_line_that_a_reset_cuts_is_left_out(form):
    lines = printed(form)
    board = Board([*lines[:10], lines[10][:-4], *[b""] * 20, BANNER, *lines[10:]])
    assert board.rows == VALUES
    assert np.isnan(joined(board.blocks)[10:30]).all()


def test_a_line_that_runs_into_the_next_is_left_out():
    for form in ("{a},{b}", "pir:{a},light:{b}", '{{"pir":{a},"light":{b}}}'):
        lines = printed(form)
        board = Board([*lines[:10], lines[10][:-4] + lines[11], *lines[12:]])
        assert {tuple(row) for row in board.rows} == {tuple(r) for r in VALUES[:10] + VALUES[12:]}


def test_a_failed_reading_is_a_missing_sample():
    lines = [b"1,2\n"] * 3 + [b"nan,2\n", b"1,ovf\n", b"-127,2\n", b"nan nan\n"]
    expected = [[1, 2]] * 3 + [[NAN, 2], [1, NAN], [NAN, 2], [NAN, NAN]]
    np.testing.assert_array_equal(Board(lines, missing=(-127,)).rows, expected)


@pytest.mark.parametrize(
    ("form", "fields"),
    [
        ("{ms},{b},{a}", (2, 1)),
        ("light:{b},rssi:-70,pir:{a}", ("pir", "light")),
        (">pir:{a}\n>light:{b}", ("pir", "light")),
        ("Humidity: {a} % Temperature: {b} *C Heat index: 3", ("humidity", "temperature")),
        ('{{"adc":[{a},{b}],"rssi":-70}}', ("adc.0", "adc.1")),
    ],
)
def test_fields_choose_among_the_values(form, fields):
    assert "fields" in Board(printed(form), channels=1).decoder.complaint
    assert Board([BANNER, *printed(form)], fields=fields).rows == VALUES


@pytest.mark.parametrize(
    ("on", "off", "options"),
    [
        ("1", "0", {}),
        ("Motion detected!", "Motion ended!", {}),
        ("PIR: Motion detected", "PIR: Motion ended", {"fields": ("PIR",)}),
        ("Intruder!", "All is quiet", {"words": (("Intruder!", 1), ("all is quiet", 0))}),
    ],
)
def test_a_board_that_prints_only_on_a_change_is_held(on, off, options):
    quiet = [b""] * 9
    lines = [f"{off}\n".encode(), *quiet, f"{on}\n".encode(), *quiet, f"{off}\n".encode(), *quiet]
    board = Board(lines, channels=1, stale_s=60, **options)
    assert joined(board.blocks).ravel().tolist()[:25] == [0] * 10 + [1] * 10 + [0] * 5


@pytest.mark.parametrize(
    ("data", "shown", "cause"),
    [
        (b"\xf8\x80\x00\xe6\x98\x1e" * 9, r"\xf8\x80\x00", "neither"),
        (b"Failed to read from sensor!\r\n", "Failed to read", "no lines of numbers"),
        (b"1,2,3\r\n", "1,2,3", "(3, not 2)"),
        (b"516,504;", "516,504;", "no line end"),
    ],
)
def test_what_cannot_be_read_is_shown(data, shown, cause):
    board = Board([data] * 30)
    assert not board.rows
    assert shown in board.decoder.complaint and cause in board.decoder.complaint
    board.send([b"\n", *printed("{a},{b}")])
    assert (board.rows, board.decoder.complaint) == (VALUES, None)


@pytest.mark.parametrize("pace", [0.93, 1, 1.02, 1.1])
def test_rows_keep_to_the_clock_when_the_board_runs_slow_or_fast(pace):
    board = Board([b"%d,0\n" % n for n in range(3000)], step_s=0.1 * pace)
    assert abs(board.blocks[-1].end_ns - board.now_ns) < 0.5 * NS
    steps = np.diff(joined(board.blocks)[:, 0])
    assert set(steps) <= {0, 1, 2}


def test_lines_that_come_far_too_fast_are_a_fault_until_they_are_combined():
    lines = [b"1,0\n", b"3,0\n"] * 600
    (fault,) = (item for item in Board(lines, step_s=0.01).items if isinstance(item, LinkChange))
    assert "lines come at 100 Hz, but rate_hz is 10" in fault.error and "combine" in fault.error
    assert Board(lines, step_s=0.01, combine="mean").rows[1:] == [[2, 0]] * 119


@given(st.lists(st.binary(max_size=30) | st.text('019.,:="{}[] \nae', max_size=30).map(str.encode)))
def test_no_bytes_crash_it(pieces):
    for options in ({}, {"stale_s": 1}, {"fields": (1, "a")}):
        assert all(len(row) == 2 for row in Board(pieces, **options).rows)


@pytest.mark.parametrize("form", [FORMS[i] for i in (0, 2, 3, 7, 8, 10, 12, 13, 16)])
def test_saved_lines_are_a_table(tmp_path, form):
    (path := tmp_path / "monitor.txt").write_bytes(b"".join([b"PIR ready\r\n", *printed(form)]))
    layout = table_layout(path)
    assert joined(list(read_tables([path], Layout(layout.channels, 10)))).tolist() == VALUES
