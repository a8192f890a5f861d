"""What a running detector learns is published, stored and kept in the history."""

from tests.brokers import Subscriber
from tests.daemon.sites import daemon_thread, patient_fence
from tests.support import of_type, wait_until
from tocsin.engine.runner import Runner


def test_a_new_calibration_is_told_and_stored_and_the_old_one_is_kept(
    tmp_path, tocsin, mosquitto, monkeypatch
):
    site, fence = patient_fence(tmp_path, f"mqtt://127.0.0.1:{mosquitto.port}")
    path, push = tmp_path / "state/calibrations/fence.npz", Runner.push

    def relearn_once(runner, block):
        monkeypatch.setattr(Runner, "push", push)
        runner.relearn()
        return push(runner, block)

    with Subscriber(mosquitto.port) as subscriber, daemon_thread(site) as printed:
        fence.learn()
        wait_until(path.exists, "the first calibration")
        first = path.read_bytes()
        monkeypatch.setattr(Runner, "push", relearn_once)
        fence.learn()
        told = subscriber.wait_for("adaptation/fence", change="relearnt")
    assert path.with_suffix(".previous").read_bytes() == first != path.read_bytes()
    assert tocsin("history", "--adaptations").events == of_type(printed, "adaptation") == [told]
    assert "No such adaptations" in tocsin("history", "--adaptations", "--detector", "x").err
