"""The service on a real vcan0."""

import os
import re
import signal
import statistics
from pathlib import Path

import pytest

from tests.vm.guest import (
    SITE,
    Inbox,
    Journal,
    follow,
    frames,
    running,
    sh,
    show,
    wait_until,
)


@pytest.fixture(scope="session")
def room(service):
    """The service, moved to vcan0 and calibrated from a shell."""
    journal = Journal()
    follow("A virtual bus")
    follow("Calibrate")
    journal.wait_for("reloaded")


def assert_one_walk(inbox, command):
    sh(command)
    end = inbox.wait_for("alarm/room", state="end")
    assert end["reason"] == "quiet"
    assert [start["id"] for start in inbox.events("alarm/room", state="start")] == [end["id"]]
    assert 2 < end["duration_s"] < 8
    wait_for_silence(inbox)


def wait_for_silence(inbox):
    """So that the next check starts from a bus at rest."""
    wait_until(lambda: inbox.events("state/room")[-1]["state"] == "fault", "the silence")


def wait_for_scores(count):
    inbox = Inbox()
    wait_until(lambda: len(inbox.events("score/room")) >= count, f"{count} more scores")


def test_a_calibration_from_the_shell_belongs_to_the_service(room):
    state = Path("/var/lib/tocsin")
    assert (state / "calibrations/room.npz").exists()
    assert {path.owner() for path in state.rglob("*")} == {"tocsin"}


def test_canplayer_raises_an_alarm(room, inbox):
    assert_one_walk(inbox, "canplayer -I walk.log vcan0=can0")


def test_replay_raises_an_alarm_and_keeps_order_and_timing(room, inbox):
    with running("candump -L -r 4000000 vcan0 >heard.log"):
        assert_one_walk(inbox, "tocsin replay walk2.log --to vcan0")
    (due, sent), (came, heard) = frames("walk2.log"), frames("heard.log")
    assert heard == sent
    # By the median, since a busy guest delays some frames. A wrong pace would move them all.
    delays = [after - before for before, after in zip(due, came, strict=True)]
    assert statistics.median(delays) - min(delays) < 0.05


def test_replay_waits_out_a_full_transmit_queue(service):
    sh("head -n 800 walk.log >second.log; systemctl start tocsin-vcan@vcan1")
    # A queue of ten frames, which drains at half the pace of the recording.
    sh("tc qdisc add dev vcan1 root tbf rate 6400bps burst 160 limit 160")
    _, sent = frames("second.log")
    with running("candump -L vcan1 >queued.log"):
        sh("tocsin replay second.log --to vcan1")
        wait_until(lambda: len(frames("queued.log")[1]) >= len(sent), "the queue to drain")
    assert frames("queued.log")[1] == sent
    assert re.search(r"dropped [1-9]", sh("tc -s qdisc show dev vcan1")), "it was never full"


def test_the_simulator_raises_an_alarm(room, inbox):
    assert_one_walk(
        inbox, "tocsin simulate room --to vcan0 --duration 12s --event walk@3s+3s --seed 3"
    )


def test_a_bad_reload_is_refused_and_a_good_one_taken(room, journal):
    pid, good = show("MainPID"), SITE.read_text()
    with running("canplayer -I still1.log vcan0=can0"):
        try:
            SITE.write_text(good.replace('"fusion"', '"fuzion"'))
            sh("systemctl reload tocsin")
            refusal = journal.wait_for("reload refused")
            assert "fuzion" in refusal["MESSAGE"]
            assert refusal["PRIORITY"] == "3"
            wait_until(lambda: "fuzion" in show("StatusText"), "the cause in the status")
            wait_for_scores(2)
        finally:
            SITE.write_text(good)
        follow("Reload")
        assert journal.wait_for("reloaded")["PRIORITY"] == "6"
        wait_until(lambda: "fuzion" not in show("StatusText"), "the status to clear")
        wait_for_scores(2)
    assert (show("MainPID"), show("SubState")) == (pid, "running")


def test_it_recovers_alone_when_the_bus_returns(room, inbox, journal):
    pid = show("MainPID")
    with running("canplayer -I still2.log vcan0=can0"):
        wait_for_scores(2)
        gone = Inbox()
        sh("ip link delete vcan0")
        assert "vcan0" in gone.wait_for("state/room", state="fault")["reason"]
    sh("systemctl restart tocsin-vcan@vcan0")
    back = Inbox()
    with running("canplayer -I still3.log vcan0=can0"):
        back.wait_for("state/room", state="clear")
    wait_for_silence(back)
    assert show("MainPID") == pid
    assert not inbox.events("alarm/room")


def test_a_step_of_the_clock_raises_no_alarm(room, inbox):
    # canplayer paces itself by the wall clock, so it would stall.
    with running("tocsin replay still4.log --to vcan0"):
        wait_for_scores(2)
        for step in ("+1 hour", "-1 hour"):
            sh(f"date -s '{step}'")
            wait_for_scores(4)
        assert inbox.events("state/room")[-1]["state"] == "clear"
    wait_for_silence(inbox)
    assert not inbox.events("alarm/room")


def test_the_watchdog_restarts_a_stopped_daemon(room, inbox, journal):
    assert show("NRestarts") == "0", "a healthy daemon was restarted"
    pid = show("MainPID")
    os.kill(int(pid), signal.SIGSTOP)
    inbox.wait_for_status("offline")
    inbox.wait_for_status("online")
    journal.wait_for("Failed with result 'watchdog'")
    journal.wait_for("most recent call first")
    assert show("MainPID") not in (pid, "0")
    with running("canplayer -I still5.log vcan0=can0"):
        inbox.wait_for("state/room", state="clear")  # not `learning`: it kept its calibration
