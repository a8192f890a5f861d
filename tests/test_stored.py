"""What a format version stored must open in every later one. Never make those files again."""

import shutil
import socket

import numpy as np
import pytest

from tests.brokers import Subscriber
from tests.daemon.sites import daemon_thread
from tests.ports import free_port
from tests.support import ROOT, ends, starts, states
from tocsin.engine.runner import Runner
from tocsin.site.load import load_site
from tocsin.state.arrays import unpack_arrays
from tocsin.state.calibrations import FORMAT, calibration_path, load_calibration
from tocsin.state.checkpoints import checkpoint_path, unpack_checkpoint
from tocsin_drivers.block import Layout

RECORDED = ["1529228325da2e21", "11ff12b96f866998"]  # a walk, and a cut
LEFT_OPEN = "eed9c15b1512d8fa"  # by a later run that was killed


VERSIONS = {"v1": RECORDED, "v2/detectors": ["0612569dd1758031"]}  # with their captures' alarms
# What format 2 knew of marks and of masked channels, which is migrated to marks with a place.
REPLACED = {"marks", "episodes", "last_seen", "masked", "before_mask", "lasting"}
# It kept these even for a test whose level is not followed.
LEVELS = {"blocks", "recent", "profile", "days"}


@pytest.fixture(autouse=True)
def version(request, tmp_path):
    folder = getattr(request, "param", "v1")
    shutil.copytree(ROOT / "tests/stored" / folder, tmp_path, dirs_exist_ok=True)
    return folder


@pytest.mark.parametrize("version", [*VERSIONS, "v3/detectors"], indirect=True)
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


@pytest.mark.parametrize("version", VERSIONS, indirect=True)
def test_the_capture_gives_its_alarms(tocsin, tmp_path, version):
    shutil.rmtree(tmp_path / "state")
    alarms = ends(tocsin("replay", "run.mcap").events)
    assert sorted(end["id"] for end in alarms) == sorted(VERSIONS[version])


@pytest.mark.parametrize("version", ["v2/detectors", "v3/detectors"], indirect=True)
def test_each_checkpoint_is_resumed_whole(tmp_path):
    site = load_site(tmp_path / "tocsin.toml")
    for name, settings in site.detectors.items():
        path = calibration_path(site.state_dir, name)
        made_for = unpack_arrays(path.read_bytes(), FORMAT, path)[0]["made_for"]
        names = tuple(made_for["channel names"] or ()) or None
        layout = Layout(made_for["channels"], made_for["rate_hz"], names=names)
        runner = Runner("old", name, settings, layout, 1.0)
        load_calibration(site.state_dir, runner)
        path = checkpoint_path(site.state_dir, name)
        _, stored = unpack_arrays(path.read_bytes(), FORMAT, path)
        unpack_checkpoint(path.read_bytes(), runner, path)
        resumed = runner.lifecycle.checkpoint()
        for key, array in stored.items():
            if key not in resumed:
                unused = LEVELS if name != "room" else set()
                assert key.rpartition("/")[2] in REPLACED | unused, f"{name}: {key}"
            elif key.endswith("/blocks") and array.shape != resumed[key].shape:
                assert (resumed[key][:, -1] == array[:, -1]).all()
            elif key.startswith("record/") and array.dtype.kind == "f":
                # These rest on a threshold that is worked out again, whose last bits vary by CPU.
                # Format 2 had one level for a whole test, which now holds at each of its places.
                old = array if array.ndim == resumed[key].ndim else array[..., None]
                old = np.broadcast_to(old, resumed[key].shape)
                np.testing.assert_allclose(resumed[key], old, 1e-12, err_msg=f"{name}: {key}")
            elif key.startswith(("patterns_samples", "patterns_sizes")) and array.shape[-2] == 6:
                # The median, the mean and the roughness are no longer tested.
                np.testing.assert_array_equal(resumed[key], array[..., [0, 4, 5], :], key)
            else:
                np.testing.assert_array_equal(resumed[key], array, f"{name}: {key}")


def test_the_outbox_is_delivered_whole(tocsin, tmp_path, mosquitto, capsys):
    assert [alarm["id"] for alarm in tocsin("history").events] == [*RECORDED, LEFT_OPEN]
    site = tmp_path / "tocsin.toml"
    text = site.read_text().replace("61883", str(mosquitto.port))
    site.write_text(text.replace("61560", str(free_port(socket.SOCK_DGRAM))))
    with Subscriber(mosquitto.port) as subscriber, daemon_thread(site):
        assert subscriber.wait_for("alarm/fence", reason="crash")["id"] == LEFT_OPEN
        assert [event["seq"] for event in subscriber.events("alarm/")] == list(range(1, 9))
    assert "starting from the calibrated baselines" not in capsys.readouterr().err
