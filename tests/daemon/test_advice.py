"""Following the advice in a refusal or a warning gives the right samples."""

import json
import re
import tomllib
from collections import Counter

import numpy as np
import pytest
from structlog.testing import capture_logs

from tests.drivers.test_can_traffic import J1939, LEVEL, TWO_SENDERS, steady
from tests.drivers.test_exports import CO2, PLAIN, START_NS, WARMTH, rows, workbook
from tests.sources import Replayed, source_of, write_candump, write_dbc
from tests.support import joined
from tocsin.site.values import SettingError
from tocsin_drivers.block import NS
from tocsin_drivers.errors import InputError

# A setting that a message spells out, such as `sheet = "b"`.
SPELT_OUT = re.compile(r'\w+ = ("[^"]*"|0x\w+|true|\{[^{}]*\})')


def first_setting(message):
    return tomllib.loads(SPELT_OUT.search(message)[0])


def followed(path, chosen=None, **keys):
    """Replay with the refusal's own setting, or with those `chosen` for the keys that it names."""
    with pytest.raises((InputError, SettingError)) as refusal:
        Replayed(path, **keys)
    assert all(key in str(refusal.value) for key in chosen or ()), refusal.value
    return Replayed(path, **keys | (chosen or first_setting(str(refusal.value))))


BOTH = np.column_stack([WARMTH, CO2]).tolist()
ONE = [[each] for each in WARMTH]
NUMBERED = rows("{t},7,{a}\n{t},9,{b}")


@pytest.mark.parametrize(
    ("text", "keys", "chosen", "expected"),
    [
        ("time,flow,x\n" + NUMBERED, {}, None, BOTH),
        ("time,flow,x\n" + NUMBERED, {"combine": "mean"}, None, BOTH),
        (NUMBERED, {}, None, BOTH),
        ("time,a\n" + rows("{t},{v}", ["running", "stopped"] * 15), {}, None, [[1], [0]] * 15),
        ("Time (CET),a\n" + rows("{t:%Y-%m-%d} 11:{t:%M},{a}"), {}, None, ONE),
        ("time,a\n" + rows("{t},{v}", [1] * 29 + ["low"]), {}, {"words": {"low": 1}}, [[1]] * 30),
        ("time;a\n" + rows("{t};1,250"), {}, {"decimal": ","}, [[1.25]] * 30),
        ("time,a\n" + rows("{t},1"), {"period": "30s"}, {"stale": "1m"}, [[1]] * 59),
    ],
)
def test_on_tables(tmp_path, text, keys, chosen, expected):
    (path := tmp_path / "t.csv").write_text(text)
    read = followed(path, chosen, type="file", **keys)
    assert (read.rows.tolist(), read.blocks[0].start_ns) == (expected, START_NS)


def test_on_stamps_that_are_coarser_than_the_rate(tmp_path):
    (path := tmp_path / "t.csv").write_text("time,a\n" + rows("{t},{a}\n{t},{b}"))
    read = followed(path, {"time_column": False, "rate_hz": 1 / 30}, type="file")
    assert read.rows.reshape(-1, 2).tolist() == BOTH


def test_on_a_workbook_with_several_sheets(tmp_path):
    path = workbook(tmp_path / "t.xlsx", short=PLAIN[:20], whole=PLAIN)
    assert followed(path, type="file").rows.tolist() == BOTH


CAN = {"type": "can", "dbc": "bus.dbc", "signals": ["*.level"]}


@pytest.mark.parametrize("marked", [J1939, ""])
def test_on_j1939_senders(tmp_path, marked):
    write_dbc(tmp_path / "bus.dbc", ("Tank", 0x18FF10FE, 100, LEVEL), more=marked)
    read = followed(write_candump(tmp_path / "bus.log", TWO_SENDERS), **CAN)
    assert read.rows.ravel().tolist() == list(range(50))


def test_on_frames_that_come_faster_than_the_rate(tmp_path):
    write_dbc(tmp_path / "bus.dbc", ("Node", 1, 0, LEVEL))
    log = write_candump(tmp_path / "bus.log", steady(1, [1, 3] * 100))
    assert followed(log, **CAN, rate_hz=1).rows[1:-1].ravel().tolist() == [2] * 19


def test_on_frames_that_are_sent_on_a_change(tmp_path):
    changes = steady(2, range(12), 5)
    log, held = write_candump(tmp_path / "bus.log", changes), np.repeat(range(12), 5)[:56].tolist()
    write_dbc(tmp_path / "bus.dbc", ("Door", 2, 0, LEVEL))
    assert followed(log, {"rate_hz": 1, "stale": "10s"}, **CAN).rows.ravel().tolist() == held
    with capture_logs() as logs:
        Replayed(log, **CAN, rate_hz=1)
    assert "set stale" in logs[0]["event"]
    write_dbc(tmp_path / "bus.dbc", ("Node", 1, 1000, LEVEL), ("Door", 2, 0, LEVEL))
    write_candump(log, changes + steady(1, [7] * 56, 1))
    assert followed(log, **CAN).rows[:, 1].tolist() == held


def test_on_sensors_that_share_a_topic(tmp_path):
    def heard(topics):
        keys = {"type": "mqtt", "url": "mqtt://127.0.0.1:1", "field": "v", "topics": topics}
        decoder, blocks = source_of(tmp_path, **keys).decoder(Counter()), []
        for second in range(1, 10):
            for number, value in ((11, second), (22, 600)):
                message = json.dumps({"device": {"id": number}, "v": value}).encode()
                blocks += decoder.push("in", message, second * NS)
            blocks += decoder.release((second + 1) * NS)
        return decoder.complaint, joined(blocks).ravel().tolist()

    entry = re.search(r"\{ topic.*\} \}", heard(["in"])[0])[0]
    assert heard(**tomllib.loads(f"topics = [{entry}]"))[1] == list(range(1, 10))
    assert heard([{"topic": "in", "where": {}}])[1][-1] == 304.5
