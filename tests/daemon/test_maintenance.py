"""`tocsin backup` and `tocsin splice`."""

import json
import shutil
import sqlite3
import tomllib
from pathlib import Path

import numpy as np
import pytest

from tests.daemon.sites import daemon_thread, patient_fence
from tests.ports import free_port
from tests.support import ROOT, ends, of_type, starts, wait_until
from tocsin.engine.runner import Runner
from tocsin.maintenance import journal
from tocsin.maintenance.splice import Splice
from tocsin.site.load import load_site
from tocsin.state import calibrations, checkpoints
from tocsin.state.documents import write_document
from tocsin.state.files import sole_daemon
from tocsin.state.history import History
from tocsin.state.operations import OperatorLog, Order, log_path, read_log
from tocsin_drivers.block import Layout

SITE = """site = "depot"  # as the client calls it
state_dir = "state"
[sources.fibre]
type = "udp"
channels = 200
rate_hz = 20
route = "route.geojson"
[detectors.fence]
type = "aca"
source = "fibre"
zones = { gate = [20, 40], road = [50, 99], yard = [120, 180] }  # from the survey
ignore_m = [
  [0, 9],
  [190, 199],  # the coil
]
[areas.north]
watches = ["fence/gate", "fence/100-180m"]
modes = { night = ["fence/150-180m"] }
"""
LINE = {"type": "LineString", "coordinates": [[10, 60], [10.00357, 60]]}
LEVELS = np.random.default_rng(0).uniform(8, 40, 260)  # no channel could pass for another
REPAIRED = np.r_[0:60, 200:230, 60:200]  # with 30 m added at 60 m


def record(path, channels, seed, loud=None):
    samples = LEVELS[channels] + np.random.default_rng(seed).normal(size=(600, len(channels)))
    if loud is not None:
        samples[300:400, loud] += 15
    np.save(path, samples)
    return path


def contents(folder):
    files = (p for p in folder.rglob("*") if p.is_file() and "splices" not in p.parts)
    return {path: path.read_bytes() for path in files}


@pytest.fixture
def depot(tocsin, tmp_path):
    (tmp_path / "tocsin.toml").write_text(SITE)
    (tmp_path / "route.geojson").write_text(json.dumps(LINE))
    assert tocsin("calibrate", record("quiet.npy", np.arange(200), 1)).status == 0
    shelf = Order(kind="shelved", detector="fence", place="110-115m", since_ns=1)
    write_document(OperatorLog(orders=[shelf]), log_path(tmp_path / "state"))
    return tmp_path


def test_after_a_splice_the_same_ground_alarms_in_the_same_zone(depot, tocsin):
    (before,) = starts(tocsin("replay", record("a.npy", np.arange(200), 2, 150)).events)
    (depot / "state/receiver-numbers.json").write_text(
        '{"format": 1, "zones": {"fence/gate": 1, "fence/100-180m": 2}}'
    )
    result = tocsin("splice", "fibre", "--at", 60, "--add", 30)
    assert "Nothing has been learnt at 60–89 m" in result.out, result

    text = (depot / "tocsin.toml").read_text()
    assert "# from the survey" in text and "# the coil" in text
    site = tomllib.loads(text)
    assert site["detectors"]["fence"]["zones"] == {
        "gate": [20, 40],
        "road": [50, 129],
        "yard": [150, 210],
    }
    assert site["detectors"]["fence"]["ignore_m"] == [[0, 9], [220, 229]]
    assert site["areas"]["north"]["watches"] == ["fence/gate", "fence/130-210m"]
    assert site["areas"]["north"]["modes"] == {"night": ["fence/180-210m"]}
    assert read_log(depot / "state").orders[0].place == "140-145m"
    assert '"fence/130-210m":2' in (depot / "state/receiver-numbers.json").read_text()

    events = tocsin("replay", record("b.npy", REPAIRED, 3, 180)).events
    (after,) = starts(events)
    assert (after["zones"], after["centre_m"]) == (["yard"], pytest.approx(180, abs=0.5))
    assert after["longitude"] == pytest.approx(before["longitude"], abs=1e-5)
    first = of_type(events, "state")[0]
    assert (first["state"], first["unwatched"][0]["position_m"]) == ("fault", [60, 89])


def test_removing_fibre_leaves_every_place_watched(depot, tocsin):
    assert tocsin("splice", "fibre", "--at", 60, "--remove", 8).status == 0
    events = tocsin("replay", record("b.npy", np.r_[0:60, 68:200], 3)).events
    assert {each["state"] for each in of_type(events, "state")} == {"clear"}


def test_a_fixed_number_of_channels_loses_the_far_end_and_says_so(depot, tocsin):
    result = tocsin("splice", "fibre", "--at", 60, "--add", 5, "--channels", 200)
    assert "far end is no longer watched: 5 channels" in result.out
    assert not starts(tocsin("replay", record("b.npy", np.r_[0:60, 200:205, 60:195], 3)).events)


def test_a_refused_splice_or_a_dry_run_changes_nothing(depot, tocsin):
    before, splice = contents(depot), ("splice", "fibre", "--at")
    assert (
        "zones.yard: [120, 180] → [150, 210]" in tocsin(*splice, 60, "--add", 30, "--dry-run").out
    )
    assert "zones.gate: all of its fibre" in tocsin(*splice, 15, "--remove", 30).refusal
    assert "cannot reach" in tocsin(*splice, 52, "--remove", 45).refusal
    assert "must lie on the fibre" in tocsin(*splice, 900, "--add", 3).refusal
    assert "under half a channel" in tocsin(*splice, 60, "--add", 0.2).refusal
    assert "would have" in tocsin(*splice, 60, "--add", 1e12).refusal
    assert "number of metres" in tocsin(*splice, "nan", "--add", 3).refusal
    assert "fibre" in tocsin("splice", "fence", "--at", 60, "--add", 3).refusal
    assert "no splice to undo" in tocsin("splice", "--undo").refusal
    with sole_daemon(depot / "state"):
        assert "stop it first" in tocsin(*splice, 60, "--add", 30).refusal
    assert contents(depot) == before


@pytest.mark.parametrize("written", range(5))
def test_a_splice_is_undone_whole_wherever_it_stopped(depot, tocsin, monkeypatch, written):
    (depot / "tocsin.toml").chmod(0o640)
    before, write = contents(depot), journal.Journal._write

    def interrupted(self, files):
        write(self, dict(list(files.items())[:written]))
        if written < len(files):
            raise OSError("the disk has gone")

    with monkeypatch.context() as patch:
        patch.setattr(journal.Journal, "_write", interrupted)
        assert tocsin("splice", "fibre", "--at", 60, "--add", 30).status == (written < 4)
    if written < 4:
        assert tocsin("replay", "quiet.npy").status == 2
        assert "interrupted" in tocsin("splice", "fibre", "--at", 60, "--add", 30).refusal
    assert tocsin("splice", "--undo").status == 0
    assert contents(depot) == before
    assert (depot / "tocsin.toml").stat().st_mode & 0o777 == 0o640
    assert tocsin("replay", "quiet.npy").status == 0


@pytest.mark.parametrize("stored", ["v2-marks", "v3/marks"])
def test_marks_and_baselines_move_with_their_channels(tocsin, tmp_path, stored):
    shutil.copytree(ROOT / "tests/stored" / stored, tmp_path, dirs_exist_ok=True)

    def learnt(channels):
        site = load_site(tmp_path / "tocsin.toml")
        runner = Runner("", "fence", site.detectors["fence"], Layout(channels, 20), 1.0)
        calibrations.load_calibration(site.state_dir, runner)
        path = checkpoints.checkpoint_path(site.state_dir, "fence")
        checkpoints.unpack_checkpoint(path.read_bytes(), runner, path)
        (mark,) = runner.lifecycle.judge.history.marks.nuisances
        return mark, runner.lifecycle.checkpoint()["quiet"]

    old, old_quiet = learnt(12)
    assert tocsin("splice", "fibre", "--at", 3, "--add", 2).status == 0
    new, new_quiet = learnt(14)
    tests, channels = np.divmod(old.columns, 12)
    assert new.columns.tolist() == (14 * tests + channels + 2 * (channels >= 3)).tolist()
    assert new.peaks.tolist() == old.peaks.tolist()
    assert np.delete(new_quiet, [3, 4], axis=1).tolist() == old_quiet.tolist()


@pytest.mark.parametrize(("removed", "added"), [(0, 3), (3, 0), (3, 5), (4, 1)])
def test_every_stretch_keeps_its_channels_and_no_excuse_spreads(removed, added):
    splice = Splice(Layout(14, 20, spacing_m=2.0), 5, removed, added)
    origins = splice.origins(Layout(14 + added - removed, 20))
    metres, kept = 2.0 * np.arange(len(origins)), origins >= 0
    for low in range(27):
        for high in range(low + 1, 27):
            own = kept & (low <= 2 * origins) & (2 * origins <= high)
            for guarded in (True, False):
                a, b = splice.stretch((low, high), guarded=guarded) or (1, 0)
                inside = (a <= metres) & (metres <= b)
                assert (inside & kept).tolist() == own.tolist(), (low, high, guarded)
                if own[4] and own[5 + added]:
                    assert inside[~kept].all()
                elif not guarded:
                    assert not inside[~kept].any()


def test_a_running_sites_backup_works_elsewhere(tocsin, tmp_path):
    (home := tmp_path / "home").mkdir()
    (tmp_path / "token").write_text("a-secret-of-some-length\n")
    more = f'[captures]\nfolder = "{home}/clips"\n[web]\ntoken_file = "{tmp_path}/token"\n'
    site, fence = patient_fence(home, None, more + f'listen = "127.0.0.1:{free_port()}"\n')
    with daemon_thread(site) as events:
        fence.learn()
        fence.whole_alarm()
        (end,) = wait_until(lambda: ends(events), "the alarm's end")
        wait_until(lambda: ends(tocsin("history", "-c", site).events), "the history")
        fence.send(6)  # the capture goes on for a while after the alarm
        clip = Path(end["capture"])
        wait_until(
            lambda: clip.exists() and clip.read_bytes().endswith(b"MCAP0\r\n"), "the capture"
        )
        with sqlite3.connect(home / "state/later.db") as db:  # with all in its write-ahead log
            db.executescript("PRAGMA journal_mode = WAL; CREATE TABLE t AS SELECT 7")
            assert tocsin("backup", "copy", "-c", site).status == 0
        db.close()
    assert "never overwrites" in tocsin("backup", "copy", "-c", site).refusal
    assert "in the state folder" in tocsin("backup", home / "state/copy", "-c", site).refusal
    shutil.rmtree(home)
    (tmp_path / "token").unlink()
    moved = (tmp_path / "copy").rename(tmp_path / "elsewhere")

    assert moved.stat().st_mode & 0o077 == 0
    assert not list(moved.rglob("*-wal"))
    assert sqlite3.connect(moved / "state/later.db").execute("SELECT * FROM t").fetchall() == [(7,)]
    token = load_site(site := moved / "tocsin.toml").web.token_file
    assert (token.read_text(), token.stat().st_mode & 0o077) == ("a-secret-of-some-length\n", 0)
    (alarm,) = tocsin("history", "-c", site).events
    assert alarm["capture"] == str(moved / "state/captures" / clip.name)
    fetched = History(moved / "state").after(0, 100).values()
    assert {json.loads(text)["capture"] for text in fetched} == {alarm["capture"]}
    assert starts(tocsin("replay", alarm["capture"], "-c", site).events)
    with daemon_thread(site) as events:
        fence.send(3)
        fence.whole_alarm()
        assert wait_until(lambda: starts(events), "an alarm")[0]["seq"] > end["seq"]


def test_a_backup_that_fails_leaves_nothing(depot, tocsin, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    before = set(depot.iterdir())
    monkeypatch.setattr(shutil, "copy2", full)
    assert tocsin("backup", "copy").status == 1
    assert set(depot.iterdir()) == before
