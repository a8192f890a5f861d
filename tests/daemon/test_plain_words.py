"""`calibrate`, `check` and `status` say "fit" only where both promises hold, in plain words."""

import re
from pathlib import Path

import numpy as np
import pytest

from tests.daemon.sites import daemon_thread, patient_fence
from tests.support import of_type, wait_until
from tocsin.cli.plain import wrapped
from tocsin_drivers.simulate.room import Room

JARGON = re.compile(r"blind|deaf|masked|held-out|tail|threshold|modelled|unsupported")
ROOM = """
site = "lab"
state_dir = "state"
sources.pir = { type = "can", channel = "can0" }
[detectors.room]
type = "fusion"
source = "pir"
zones = { hall = [0, 1, 2], vault = [3, 4, 5, 6, 7] }
"""


@pytest.fixture(autouse=True)
def _narrow_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


def read(result):
    """What it said, as one line, once that is known to be plain and to fit the terminal."""
    lines = [line for line in result.out.splitlines() if str(Path.cwd()) not in line]
    assert max(map(len, lines)) <= 80 and not JARGON.search("\n".join(lines))
    return " ".join(result.out.split())


def calibrate(tocsin, seconds, dead=(), more=""):
    Path("tocsin.toml").write_text(ROOM + more)
    samples = Room(0).draw(100 * seconds).astype(float)
    samples[:, list(dead)] = np.nan
    np.save("quiet.npy", samples)
    result = tocsin("calibrate", "quiet.npy", "--report", "r.html")
    assert result.status == 0
    return read(result)


def test_a_good_calibration_is_fit_and_says_what_it_hears(tocsin):
    Path("tocsin.toml").write_text(ROOM)
    before = read(tocsin("check"))
    assert "lab is NOT FIT to guard yet" in before and "Run `tocsin calibrate`" in before
    text = calibrate(tocsin, 300)
    assert text.startswith("room is FIT to guard Hears a swing") and "walk-test room" in text
    assert "lab is FIT to guard" in read(tocsin("check"))
    assert "tail check" in tocsin("check", "--verbose").out
    assert "Fit to guard: room." in Path("r.html").read_text()


def test_a_limit_that_cannot_be_promised_is_not_fit(tocsin):
    text = calibrate(tocsin, 60)
    assert text.startswith("room is NOT FIT to guard: false alarms may pass your limit")
    assert "too little data" in text and "Next Calibrate on more quiet data." in text
    assert "lab is NOT FIT" in read(tocsin("check"))
    assert "Not fit to guard: room." in Path("r.html").read_text()


def test_a_dead_sensor_is_named_even_once_it_is_excused(tocsin):
    text = calibrate(tocsin, 300, dead=[3])
    assert text.startswith("room is NOT FIT to guard: part of it is not watched")
    assert "Not watched Module4.pir: no readings come Gaps in vault" in text
    assert "Check its power and wiring." in text and "lab is NOT FIT" in read(tocsin("check"))
    excused = calibrate(tocsin, 300, dead=[3], more=re.search(r"`(min_sensors.*?)`", text)[1])
    assert excused.startswith("room is FIT to guard, but for the places below Faulty Module4.pir")


def test_status_says_what_is_not_watched_and_its_advice_works(tocsin, tmp_path):
    site, fence = patient_fence(tmp_path, None, "zones = { yard = [0, 2], garden = [3, 39] }\n")

    def status_once(state):
        wait_until(lambda: of_type(events, "state")[-1]["state"] == state, state)
        return read(tocsin("status"))

    with daemon_thread(site) as events:
        fence.send(1)
        assert "Not watched anywhere: it is still learning" in status_once("learning")
        fence.learn()
        # Five seconds are too few to promise anything of false alarms.
        assert status_once("clear").startswith("lab is watched, but NOT FIT to guard")
        assert "unsupported: too little data" in tocsin("status", "--verbose").out
        tocsin("shelve", "fence/yard", "--for", "1h", "--reason", "painters")
        text = status_once("shelved")
        assert "Not watched yard: switched off until" in text and "(painters)" in text
        assert tocsin(*re.search(r"back on, run `tocsin (.*?)`", text)[1].split()).status == 0
        assert "Not watched" not in status_once("clear")


def test_what_is_to_be_pasted_is_never_folded_and_a_name_cannot_move_the_cursor():
    assert wrapped("hall\x1b[2J") == r"hall\x1b[2J"
    setting = f"`ignore_m = [{', '.join(['[1.5, 2.5]'] * 9)}]`"
    assert setting in wrapped(f"To do without it, state {setting}.")
