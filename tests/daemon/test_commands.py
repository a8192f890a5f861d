import json
import subprocess
import sys
import time

import numpy as np
import pytest

from tests.brokers import Subscriber
from tests.support import ends, lines, of_type, seconds, starts, states, wait_until
from tocsin.cli import calibrate
from tocsin.cli.printing import describe
from tocsin.state import files
from tocsin.state.arrays import pack_arrays

SITE = """site = "lab"
state_dir = "state"
[sources.pir]
type = "can"
[sources.fibre]
type = "udp"
channels = 60
rate_hz = 500
[detectors.room]
type = "fusion"
source = "pir"
[detectors.fence]
type = "aca"
source = "fibre"
bands_hz = [[5, 40], [40, 150]]
"""
FIBRE = ["--channels", 60, "--rate-hz", 500]


@pytest.fixture
def site(tocsin, tmp_path):
    """A calibrated site, with a recording of each source that holds an event."""
    (tmp_path / "tocsin.toml").write_text(SITE)
    for command in (
        ["room", "-o", "quiet.log", "--duration", "30s"],
        ["room", "-o", "walk.log", "--duration", "20s", "--seed", 1, "--event", "walk@5s"],
        ["fence", "-o", "quiet.npy", "--duration", "20s", *FIBRE],
        [
            "fence",
            "-o",
            "dig.npy",
            "--duration",
            "15s",
            "--seed",
            1,
            *FIBRE,
            "--event",
            "digging@4s+3s@20",
        ],
    ):
        assert tocsin("simulate", *command).status == 0
    assert tocsin("calibrate", "quiet.log", "quiet.npy").status == 0
    return tmp_path / "tocsin.toml"


def stored(folder):
    return {path: path.read_bytes() for path in (folder / "state").rglob("*") if path.is_file()}


def test_replay_uses_the_stored_calibrations_and_changes_nothing(tocsin, site):
    before = stored(site.parent)
    events = tocsin("replay", "walk.log", "dig.npy").events
    fence, room = starts(events)
    assert (fence["detector"], room["detector"]) == ("fence", "room")
    assert fence["centre_m"] == pytest.approx(20, abs=5)
    assert room["time"].startswith("2026-01-01T00:00:05")
    assert "learning" not in states(events) and not of_type(events, "score")
    assert [seconds(event) for event in events] == sorted(map(seconds, events))
    assert stored(site.parent) == before
    assert tocsin("replay", "walk.log", "dig.npy").events == events


def test_every_event_has_a_readable_line(tocsin, site):
    events = tocsin("replay", "--scores", "walk.log", "dig.npy").events
    assert {event["type"] for event in events} == {"alarm", "state", "score", "health"}
    text = "\n".join(map(describe, events))
    assert (
        "room     ALARM    Module1.pir" in text and " m; score " in text and "16,000 frames" in text
    )


def test_a_table_replays_for_a_can_source_as_its_log_does(tocsin, site):
    tocsin(
        "simulate", "room", "-o", "walk.npy", "--duration", "20s", "--seed", 1, "--event", "walk@5s"
    )
    table, log = (tocsin("replay", name).events for name in ("pir=walk.npy", "walk.log"))
    assert ends(table)[0]["score"] == ends(log)[0]["score"]


def test_speed_paces_the_events_and_changes_none(tocsin, site, monkeypatch):
    flat_out, waits = tocsin("replay", "walk.log").events, []
    monkeypatch.setattr(time, "monotonic", lambda: sum(waits))
    monkeypatch.setattr(time, "sleep", waits.append)
    assert tocsin("replay", "walk.log", "--speed", 4).events == flat_out
    assert sum(waits) == pytest.approx(5, abs=0.01)


@pytest.mark.slow
def test_an_interrupted_replay_ends_its_alarm(site, spawn):
    replay = spawn("replay", "walk.log", "--speed", 2)
    wait_until(lambda: '"start"' in replay.out.read_text(), "the alarm")
    replay.terminate()
    replay.wait(30)
    assert [end["reason"] for end in ends(lines(replay.out.read_text()))] == ["stopped"]
    assert "Traceback" not in replay.err.read_text()


def test_a_live_calibration_that_is_cut_short_keeps_the_old_one(tocsin, site, monkeypatch):
    monkeypatch.setattr(calibrate, "_GIVE_UP_S", 0)
    site.write_text(
        SITE.replace('"can"', '"can"\ninterface = "virtual"')
        .replace('"udp"', '"file"')
        .replace("channels = 60", "")
    )
    before, result = stored(site.parent), tocsin("calibrate", "--duration", "1h")
    assert result.status == 1 and "nothing was stored" in result.err
    assert stored(site.parent) == before


def test_a_published_replay_is_marked_and_retains_nothing(tocsin, site, mosquitto):
    assert "[mqtt]" in tocsin("replay", "walk.log", "--publish").refusal
    site.write_text(SITE + f'[mqtt]\nurl = "{mosquitto.url}"')
    with Subscriber(mosquitto.port) as subscriber:
        printed = tocsin("replay", "walk.log", "--publish").events
        assert subscriber.wait_for("alarm/room", state="end", replay=True) == ends(printed)[0]
        assert {message.topic.split("/")[2] for message in subscriber.messages} == {
            "alarm",
            "score",
        }
    mosquitto.kill()
    result = tocsin("replay", "walk.log", "--publish")
    assert result.status == 1 and "cannot publish" in result.err


def test_calibrate_explains_itself_and_names_a_walk(tocsin, site):
    tocsin("simulate", "room", "-o", "long.log", "--duration", "4m", "--event", "walk@100s")
    text = tocsin("calibrate", "long.log").out
    assert "Left out      1 time when it was not quiet" in text and "Lilliefors" not in text
    text = tocsin("calibrate", "long.log", "--verbose").out
    for part in ("4 min from 8 of 8", "Lilliefors", "tail check", "shown directly", "should catch"):
        assert part in text
    assert "left out" in text and "2026-01-01T00:01:3" in text
    (result,) = tocsin("calibrate", "long.log", "--json").events
    assert result["guarantee"] == "modelled" and len(result["left_out"]) == 1
    assert "Learnt from   4 min" in tocsin("check").out


def test_a_new_budget_needs_no_new_calibration(tocsin, site):
    strict = starts(tocsin("replay", "walk.log").events)[0]["threshold"]
    site.write_text(SITE.replace('"pir"', '"pir"\nfalse_alarm = { probability = 0.5, per = "1h" }'))
    assert starts(tocsin("replay", "walk.log").events)[0]["threshold"] < strict


def test_a_replay_that_never_arms_says_so(tocsin, site):
    (site.parent / "state/calibrations/room.npz").unlink()
    result = tocsin("replay", "walk.log")
    assert states(result.events) == ["learning"] and "never began to watch" in result.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("channels = 60", "channels = 61", "channels = 60, but 'fence' now has 61"),
        ("rate_hz = 500", "rate_hz = 400", "rate_hz = 500, but 'fence' now has 400"),
        ("[5, 40], ", "", "bands"),
        ('"can"', '"can"\nsignals = ["Module*.light"]', "Module1.light"),
    ],
)
@pytest.mark.parametrize("command", ["check", "run"])
def test_a_calibration_that_does_not_fit_is_refused(tocsin, site, old, new, reason, command):
    site.write_text(SITE.replace(old, new))
    message = tocsin(command).refusal
    assert reason in message and "tocsin calibrate" in message


def test_a_damaged_newer_or_pickled_calibration_is_refused(tocsin, site):
    path = site.parent / "state/calibrations/room.npz"
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    header = json.loads(arrays.pop("header").tobytes())
    assert header["format"] == 3
    path.write_bytes(path.read_bytes()[:-500])
    assert "cannot be read as a calibration" in tocsin("replay", "walk.log").refusal
    path.write_bytes(pack_arrays(1, header | {"format": 4}, arrays))
    assert "format version 4" in tocsin("replay", "walk.log").refusal
    path.write_bytes(pack_arrays(1, header, arrays | {"basis": np.array([{}])}))
    assert "allow_pickle" in tocsin("replay", "walk.log").refusal


def test_a_failed_write_leaves_the_old_calibration(tocsin, site, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    before = stored(site.parent)
    monkeypatch.setattr(files.os, "fsync", full_disk)
    result = tocsin("calibrate", "walk.log")
    assert result.status == 1 and "No space" in result.err
    assert stored(site.parent) == before


@pytest.mark.parametrize("command", ["replay", "calibrate"])
@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("absent.log", None, "No such file"),
        ("empty.log", b"", "empty"),
        ("empty.npy", b"", "empty"),
        ("text.log", b"hello\n", "no CAN frames"),
        ("other.log", b"(1.0) can0 7E8#00\n(1.1) can0 123#11\n", "but 0x123, 0x7E8"),
        ("junk.blf", b"junk" * 99, "cannot be read"),
        ("junk.npy", b"junk" * 99, "cannot be read"),
        ("notes.doc", b"hello", ".npy"),
        ("notes.txt", b"hello", "no row has a number"),
        ("narrow.csv", b"1,2\n", "pir=narrow.csv"),
        ("blank.csv", b",,,,,,,\n" * 9, "no usable samples"),
    ],
)
def test_a_bad_recording_gets_one_line(tocsin, tmp_path, command, name, content, cause):
    (tmp_path / "tocsin.toml").write_text(SITE)
    if content is not None:
        (tmp_path / name).write_bytes(content)
    message = tocsin(command, name).refusal
    assert name in message and cause in message
    assert not (tmp_path / "state").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["simulate", "room"], "--out"),
        (["simulate", "room", "-o", "a.log", "--event", "dance@1s"], "walk"),
        (["simulate", "room", "-o", "a.log", "--event", "walk@2m"], "after the end"),
        (["simulate", "fence", "-o", "a.log"], ".npy"),
        (["simulate", "room", "--to", "vcan99"], "ip link add"),
        (["demo", "--duration", "soon"], "--duration"),
        (["watch", "--broker", "localhost"], "mqtt://"),
    ],
)
def test_a_wrong_call_gets_one_line(tocsin, arguments, cause):
    assert cause in tocsin(*arguments).refusal


def test_help_does_not_load_the_numerical_stack():
    command = [sys.executable, "-X", "importtime", "-m", "tocsin", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "replay" in result.stdout and "numpy" not in result.stderr


def test_the_list_of_commands_cuts_no_summary_short(tocsin, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    summaries = tocsin("--help").out.partition("Commands:")[2]
    assert "walk-test" in summaries and "..." not in summaries
