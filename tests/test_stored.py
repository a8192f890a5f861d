"""What format version 1 stored must open in every later version. Never make those files again."""

import shutil
import socket

import pytest

from tests.brokers import Subscriber
from tests.daemon.sites import daemon_thread
from tests.support import ROOT, ends, starts, states
from tocsin.mqtt.embedded import free_port

RECORDED = ["1529228325da2e21", "11ff12b96f866998"]  # a walk, and a cut
LEFT_OPEN = "eed9c15b1512d8fa"  # by a later run that was killed


@pytest.fixture(autouse=True)
def version_1(tmp_path):
    shutil.copytree(ROOT / "tests/stored/v1", tmp_path, dirs_exist_ok=True)


@pytest.mark.parametrize(
    ("scene", "source", "options", "detectors"),
    [
        ("room", "pir", "-o x.npy --duration 20s --event walk@5s", {"room"}),
        (
            "fence",
            "fibre",
            "-o x.npy --duration 9s --event cutting@3s@6 --channels 12 --rate-hz 200",
            {"fence"},
        ),
        ("plant", "plant", "-o x.csv --duration 5m --event offset@2m", {"pump"}),
        ("floor", "floor", "-o x.csv --duration 2h --event divergence@1h", {"people"}),
        (
            "radio",
            "radio",
            "-o x.csv --duration 5m --event walk@1m --event shift@3m",
            {"motion", "change"},
        ),
    ],
)
def test_each_calibration_arms_its_detector(tocsin, scene, source, options, detectors):
    assert tocsin("simulate", scene, "--seed", 1, *options.split()).status == 0
    events = tocsin("replay", f"{source}={options.split()[1]}").events
    assert "learning" not in states(events)
    assert {alarm["detector"] for alarm in starts(events)} == detectors


def test_the_capture_gives_its_alarms(tocsin, tmp_path):
    shutil.rmtree(tmp_path / "state")
    assert sorted(end["id"] for end in ends(tocsin("replay", "run.mcap").events)) == sorted(
        RECORDED
    )


def test_the_outbox_is_delivered_whole(tocsin, tmp_path, mosquitto, capsys):
    assert [alarm["id"] for alarm in tocsin("history").events] == [*RECORDED, LEFT_OPEN]
    site = tmp_path / "tocsin.toml"
    text = site.read_text().replace("61883", str(mosquitto.port))
    site.write_text(text.replace("61560", str(free_port(socket.SOCK_DGRAM))))
    with Subscriber(mosquitto.port) as subscriber, daemon_thread(site):
        assert subscriber.wait_for("alarm/fence", reason="crash")["id"] == LEFT_OPEN
        assert [event["seq"] for event in subscriber.events("alarm/")] == list(range(1, 9))
    assert "starting from the calibrated baselines" not in capsys.readouterr().err
