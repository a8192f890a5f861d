"""One damaged calibration faults only its own detector, which then learns again."""

import pytest

from tests.daemon.sites import TWIN, daemon_thread, patient_fence
from tests.support import of_type, states, wait_until


@pytest.mark.parametrize("kept", [0, 1000])
def test_the_other_detector_keeps_watch_and_the_file_is_replaced(tmp_path, kept):
    site, fence = patient_fence(tmp_path, None, TWIN)
    path = tmp_path / "state/calibrations/fence.npz"

    def said_by(name):
        return [event for event in of_type(printed, "state") if event["detector"] == name]

    with daemon_thread(site) as printed:
        fence.learn()
        wait_until(lambda: "clear" in states(said_by("twin")), "both to learn")
    path.write_bytes(damaged := path.read_bytes()[:kept])
    with daemon_thread(site) as printed:
        fence.send(4)
        wait_until(lambda: "clear" in states(said_by("twin")), "the twin to watch")
        assert "calibration is damaged" in said_by("fence")[-1]["reason"]
        fence.send(4)
        wait_until(lambda: "clear" in states(said_by("fence")), "the fence to learn again")
    assert "learning" not in states(printed)
    assert path.with_suffix(".damaged").read_bytes() == damaged and path.stat().st_size > 1000
