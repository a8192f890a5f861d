"""Buses as they are in the field: J1939, frames sent on a change, mixed rates and odd counters."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.sources import Replayed, write_candump, write_dbc
from tocsin_drivers.errors import InputError

NAN = np.nan
J1939 = 'BA_DEF_ "ProtocolType" STRING ;\nBA_ "ProtocolType" "J1939";\n'
LEVEL = "level : 0|16@1+ (1,0) [0|0]"


@pytest.fixture
def replay(tmp_path):
    def run(frames, *messages, more="", **keys):
        write_dbc(tmp_path / "bus.dbc", *messages, more=more)
        log = write_candump(tmp_path / "bus.log", frames)
        return Replayed(log, **{"type": "can", "dbc": "bus.dbc", "signals": ["*.level"]} | keys)

    return run


def steady(number, values, period_s=0.1, first_s=0.0):
    return [(first_s + n * period_s, number, value) for n, value in enumerate(values)]


@pytest.mark.parametrize(
    ("described", "sent"),
    [
        (0x18FF10FE, 0x18FF1021),
        (0x18FF10FE, 0x0CFF1021),  # another priority
        (0x18FF1000, 0x18FF1021),  # an address that is no placeholder
        (0x18EFFEFE, 0x18EF0321),  # a message with a receiver
    ],
)
def test_j1939_is_matched_by_pgn(replay, described, sent):
    frames = steady(sent, range(50)) + steady(0x18FF1121, [9] * 50) + steady(0x19FF1021, [9] * 50)
    read = replay(frames, ("Tank", described, 100, LEVEL), more=J1939)
    assert read.rows.ravel().tolist() == list(range(50))


TWO_SENDERS = steady(0x18FF1021, range(50)) + steady(0x18FF1022, [900] * 50, first_s=0.03)


def test_two_senders_are_never_mixed(replay):
    tank = ("Tank", 0x18FF10FE, 100, LEVEL)
    with pytest.raises(InputError, match=r"senders \(0x21, 0x22\); .* source_address = 0x21"):
        replay(TWO_SENDERS, tank, more=J1939)
    for address in (0x22, "0x22", {"Tank": 0x22}):
        read = replay(TWO_SENDERS, tank, more=J1939, source_address=address)
        assert read.rows.ravel().tolist() == [900] * 50


def test_senders_that_the_dbc_names_are_its_own_channels(replay):
    left, right = ("Left", 0x18FF1021, 100, LEVEL), ("Right", 0x18FF1022, 100, LEVEL)
    assert replay(TWO_SENDERS, right, more=J1939).rows.ravel().tolist() == [900] * 50
    assert replay(TWO_SENDERS, left, right, more=J1939).rows.tolist() == [
        [n, 900] for n in range(50)
    ]


@pytest.mark.parametrize(
    ("signal", "more", "readings", "reserved"),
    [
        (LEVEL, J1939, [0, 0xFAFF], [0xFB00, 0xFE00, 0xFE12, 0xFFFF]),
        ("level : 0|8@1+ (1,0) [0|250]", J1939, [0, 250], [0xFE, 0xFF]),
        ("level : 0|32@1+ (1,0) [0|0]", J1939, [0, 0xFAFFFFFF], [0xFE000000, 0xFFFFFFFF]),
        ("level : 0|2@1+ (1,0) [0|3]", J1939, [0, 1], [2, 3]),
        ("level : 0|4@1+ (1,0) [0|0]", J1939, [0, 13], [14, 15]),
        ("level : 0|8@1+ (1,0) [0|255]", J1939, [0, 254, 255], []),
        (LEVEL, "", [0, 0xFFFF], []),
        (LEVEL, 'VAL_ {} level 9 "Error" 65535 "SNA";', [0, 8], [9, 0xFFFF]),
        (LEVEL, 'VAL_ {} level 7 "Not available" 0 "Empty";', [0, 8], [7]),
        ("level : 0|2@1+ (1,0) [0|3]", 'VAL_ {} level 0 "OK" 1 "Warning" 2 "Error";', [0, 2], []),
    ],
)
@pytest.mark.parametrize("keys", [{}, {"stale": "10s"}])
def test_not_available_and_error_are_missing(replay, signal, more, readings, reserved, keys):
    frames = steady(0x18FF1021, [*readings, *reserved, *readings])
    read = replay(frames, ("Tank", 0x18FF1021, 100, signal), more=more.format(0x98FF1021), **keys)
    assert_array_equal(read.rows.ravel(), [*readings, *[NAN] * len(reserved), *readings])
    assert read.counts["unavailable_readings"] == len(reserved)


def test_a_frame_sent_on_a_change_is_held_until_it_is_stale(replay):
    frames = [(0, 1, 5), (3, 1, 6), (11, 1, 7), (40, 1, 8), (42, 1, 9)]
    read = replay(frames, ("Door", 1, 0, LEVEL), rate_hz=1, stale="10s")
    assert_array_equal(read.rows.ravel(), [5] * 3 + [6] * 8 + [7] * 11 + [NAN] * 18 + [8, 8, 9])
    assert not read.counts["wild_stamps"]


def test_one_wild_stamp_among_changes_costs_only_its_frame(tmp_path, replay):
    replay([(n * 3, 1, n) for n in range(9)], ("Door", 1, 0, LEVEL), rate_hz=1, stale="10s")
    log = tmp_path / "bus.log"
    log.write_text(log.read_text().replace("1800000012", "1900000012"))
    read = Replayed(log, type="can", dbc="bus.dbc", signals=["level"], rate_hz=1, stale="10s")
    assert read.rows[::3, 0].tolist() == [0, 1, 2, 3, 3, 5, 6, 7, 8]


MIXED = steady(1, range(100)) + steady(2, range(5), 1.0)  # the slow one stops half way
RATES = ("Fast", 1, 100, LEVEL), ("Slow", 2, 1000, LEVEL)


def test_a_slower_message_is_held_between_its_frames_but_not_once_it_stops(replay):
    rows = replay(MIXED, *RATES).rows
    assert rows[:, 0].tolist() == list(range(100))
    assert_array_equal(rows[:, 1], [*np.repeat(range(4), 10), *[4] * 26, *[NAN] * 34])


@pytest.mark.parametrize(("how", "row"), [("mean", 19.5), ("max", 24), ("last", 24), ("sum", 195)])
def test_a_faster_message_is_combined(replay, how, row):
    assert replay(MIXED, *RATES, rate_hz=1, combine=how).rows[2].tolist() == [row, 2]


@pytest.mark.parametrize("values", [range(1, 16), range(15), range(16), range(1, 15), range(10)])
@pytest.mark.parametrize("limits", ["0|0", "0|15", "{}|{}"])
@pytest.mark.parametrize("lost", [(), (70, 71, 89, 90, 91, 150)])
def test_a_counter_may_skip_values(replay, values, limits, lost):
    counter = f"counter : 16|4@1+ (1,0) [{limits.format(values[0], values[-1])}]"
    jitter = np.random.default_rng(0).uniform(0, 0.002, 300)
    frames = [
        (n / 100 + jitter[n], 1, n | values[(n + 3) % len(values)] << 16)
        for n in range(300)
        if n not in lost
    ]
    rows = replay(frames, ("Node", 1, 10, LEVEL, counter)).rows
    assert_array_equal(rows.ravel(), [NAN if n in lost else n for n in range(300)])


CSV_LOGS = {
    "SavvyCAN": (
        "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8",
        "{us},00000101,false,Rx,0,8,{n:02X},01,00,00,00,00,00,00,",
    ),
    "an older SavvyCAN": (
        "Time Stamp,ID,Extended,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8",
        "{us},0x101,False,0,8,{n:02x},01,00,00,00,00,00,00",
    ),
    "CSS Electronics": (
        "TimestampEpoch;BusChannel;ID;IDE;DLC;DataLength;Dir;EDL;BRS;DataBytes",
        "{s:.6f};1;101;0;8;8;0;0;0;{n:02X}01000000000000",
    ),
    "a newer CSS Electronics": (
        "TimestampEpoch;BusChannel;ID;IDE;DLC;DataLength;Dir;EDL;BRS;ESI;RTR;DataBytes",
        "{s:.6f};1;101;0;8;8;0;0;0;0;0;{n:02X}01000000000000",
    ),
}


@pytest.mark.parametrize("kind", CSV_LOGS)
@pytest.mark.parametrize("cut", [0, 9])
def test_csv_logs_of_other_programs(tmp_path, kind, cut):
    header, form = CSV_LOGS[kind]
    lines = [form.format(n=n, us=(90 + n) * 100_000, s=9 + n / 10) for n in range(40)]
    text = "\r\n".join([header, *lines])
    (path := tmp_path / "log.csv").write_text(text[: len(text) - cut])
    write_dbc(tmp_path / "bus.dbc", ("Node", 0x101, 100, LEVEL))
    read = Replayed(path, type="can", dbc="bus.dbc", signals=["level"])
    assert read.blocks[0].start_ns == 9 * 10**9
    assert read.rows.ravel().tolist() == list(range(256, 296 - bool(cut)))
