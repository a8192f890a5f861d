"""The first release calibrated on OptoDAS streams without their `dataScale`."""

import shutil
from contextlib import contextmanager

import numpy as np
import pytest
import zmq

from tests.daemon.sites import daemon_thread, write_site
from tests.drivers.test_optodas import ORIGIN, header
from tests.support import ROOT, of_type, seconds, starts, states, wait_until
from tocsin.site.load import load_site
from tocsin.state.unscaled import is_unscaled
from tocsin_drivers.simulate.fence import Fence
from tocsin_drivers.simulate.scene import Happening

SOURCE = '[sources.s]\ntype = "optodas"\nconnect = "127.0.0.1:{}"\nchannels = 12\nrate_hz = 200\n'
DETECTOR = '[detectors.{}]\ntype = "aca"\nsource = "s"\nbands_hz = [[20, 90]]\nlearn = "10s"\n'
SAMPLES = Fence(1, [Happening("cutting", 13, 2, 6)], channels=12, rate_hz=200).draw(4000)


@pytest.fixture(autouse=True)
def calibrations(tmp_path):
    (folder := tmp_path / "state/calibrations").mkdir(parents=True)
    shutil.copy(ROOT / "tests/stored/v1/state/calibrations/fence.npz", folder)
    return folder


@contextmanager
def streamed(folder, *detectors):
    """Run the daemon on a stream with a small `dataScale`, until its alarm is over."""
    sizes = {"nChannels": 12, "bytesPerPackage": 24, "dataType": "short", "dt": 5}
    with zmq.Context() as context, context.socket(zmq.XPUB) as interrogator:
        interrogator.setsockopt(zmq.XPUB_WELCOME_MSG, header(**sizes, dataScale=1e-5))
        interrogator.setsockopt(zmq.LINGER, 0)
        source = SOURCE.format(interrogator.bind_to_random_port("tcp://127.0.0.1"))
        site = write_site(folder, None, source, *map(DETECTOR.format, detectors))
        with daemon_thread(site) as printed:
            assert interrogator.poll(30_000)  # the subscription
            for row in range(0, len(SAMPLES), 10):
                stamp = (ORIGIN + row * 5_000_000).to_bytes(8, "little")
                interrogator.send(stamp + SAMPLES[row : row + 10].tobytes())
            wait_until(lambda: any("silent" in e.get("reason", "") for e in printed), "the end")
        yield printed


def test_such_a_calibration_goes_on_working(tmp_path):
    with streamed(tmp_path, "fence") as printed:
        assert [seconds(start) - 1.7e9 for start in starts(printed)] == [
            pytest.approx(13.2, abs=0.4)
        ]
        assert "learning" not in states(printed)
        assert not any(state["faulty"] or state["drift"] for state in of_type(printed, "state"))


def test_what_is_learnt_beside_it_stays_unscaled_until_files_replace_it(
    tmp_path, tocsin, calibrations
):
    with streamed(tmp_path, "fence", "twin"):
        (calibrations / "fence.npz").unlink()
    with streamed(tmp_path, "twin") as printed:
        assert len(starts(printed)) == 1
        assert not any(state["faulty"] or state["drift"] for state in of_type(printed, "state"))
    assert "without its dataScale" in tocsin("check").out

    np.save(tmp_path / "scaled.npy", 1e-5 * SAMPLES[:2400])
    assert tocsin("calibrate", "scaled.npy").status == 0
    assert not is_unscaled(load_site(tmp_path / "tocsin.toml"), "s")

    shutil.copy(ROOT / "tests/stored/v1/state/calibrations/fence.npz", calibrations)
    write_site(tmp_path, None, SOURCE.format(1), DETECTOR.format("fence"), DETECTOR.format("twin"))
    assert "only some of its calibrations" in tocsin("check").refusal
