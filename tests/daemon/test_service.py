"""The daemon as systemd sees it: notifications, signals and the journal."""

import asyncio
import fcntl
import os
import signal
import socket
import subprocess
import sys
import threading

import pytest

from tests.brokers import Subscriber
from tests.daemon.sites import TWIN, daemon_thread, patient_fence, printed_by, wait_for_log
from tests.support import ends, of_type, starts, states, wait_until
from tocsin.cli.kernels import place_kernel_cache
from tocsin.engine.pipeline import Pipeline


@pytest.fixture
def notices(monkeypatch):
    """Gives a function that returns every line that systemd has been sent so far."""
    heard = []
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("")
        monkeypatch.setenv("NOTIFY_SOCKET", "@" + manager.getsockname()[1:].decode())
        monkeypatch.setenv("WATCHDOG_USEC", "400000")

        def listen():
            while message := manager.recv(4096):
                heard.extend(message.decode().splitlines())

        (listener := threading.Thread(target=listen)).start()
        yield heard.copy
        manager.shutdown(socket.SHUT_RD)
        listener.join()


def test_the_watchdog_is_fed_only_while_the_engine_turns(tmp_path, notices, monkeypatch):
    stuck, released, push = threading.Event(), threading.Event(), Pipeline.push

    def hanging(pipeline, block):
        stuck.set()
        released.wait()
        return push(pipeline, block)

    monkeypatch.setattr(Pipeline, "push", hanging)
    sleeps, sleep = [], asyncio.sleep
    monkeypatch.setattr(asyncio, "sleep", lambda seconds: sleeps.append(seconds) or sleep(seconds))
    site, fence = patient_fence(tmp_path, None)
    with daemon_thread(site):
        wait_until(lambda: notices().count("WATCHDOG=1") > 2, "the watchdog")
        assert notices()[:2] == ["READY=1", "STATUS=fence fault"]
        fence.learn()
        assert stuck.wait(30)
        fed, rounds = notices().count("WATCHDOG=1"), len(sleeps)
        wait_until(lambda: len(sleeps) > rounds + 8, "the event loop, which still turns")
        assert notices().count("WATCHDOG=1") <= fed + 1
        released.set()
        wait_until(lambda: notices().count("WATCHDOG=1") > fed + 2, "the watchdog again")
        wait_until(lambda: "STATUS=fence clear" in notices(), "the status")
    assert "STOPPING=1" in notices()


@pytest.mark.slow
def test_reloading(tmp_path, mosquitto, spawn, notices, tocsin):
    site, fence = patient_fence(tmp_path, mosquitto.url)
    good, daemon = site.read_text(), spawn("run")

    def reload(text, logged, times=1):
        site.write_text(text)
        daemon.send_signal(signal.SIGHUP)
        wait_for_log(daemon, logged, times)

    def heard(detector):
        return [event for event in printed_by(daemon) if event.get("detector") == detector]

    wait_until(lambda: "READY=1" in notices(), "the daemon")
    assert "another daemon is already running" in tocsin("run").refusal
    fence.learn()
    fence.start_alarm()
    wait_until(lambda: starts(heard("fence")), "an alarm")

    # Neither a bad file, nor a change to something else, touches the open alarm.
    reload(good + "lern = 3\n", "did you mean 'learn'")
    wait_until(lambda: any("STATUS=fence alarm; reload refused" in n for n in notices()), "why")
    reload(good.replace('"lab"', '"other"'), "needs a restart")
    reload(good.replace("[20, 150]", "[30, 150]"), "this calibration is for bands")
    reload(good.replace("127.0.0.1", "127.0.0..1", 1), "not a broker's URL")
    reload(good + TWIN, "reloaded")
    fence.end_alarm()
    assert wait_until(lambda: ends(heard("fence")), "its end")[0]["reason"] == "quiet"
    wait_until(lambda: states(heard("fence"))[-1] != "alarm", "the state after its end")
    assert states(heard("fence")) == ["fault", "learning", "clear", "alarm", "clear"]
    wait_until(lambda: notices().count("READY=1") == 6 == notices().count("RELOADING=1") + 1, "all")

    # A new calibration is taken up, and a detector that is gone leaves no state behind.
    fence.send(7)
    fence.start_alarm()
    wait_until(lambda: len(starts(heard("fence"))) == 2 and starts(heard("twin")), "both")
    tocsin(
        "simulate", "fence", "-o", "q.npy", "--channels", 40, "--rate-hz", 400, "--duration", "9s"
    )
    site.write_text(good)
    threshold = tocsin("calibrate", "q.npy", "--json").events[0]["threshold"]
    reload(good, "reloaded", 2)
    wait_until(
        lambda: [e["reason"] for e in ends(printed_by(daemon))][-2:] == ["reloaded"] * 2, "ends"
    )
    fence.send(4)
    fence.whole_alarm()
    wait_until(lambda: len(ends(heard("fence"))) == 3, "a third alarm")
    assert starts(heard("fence"))[2]["threshold"] == pytest.approx(threshold, rel=1e-4)
    with Subscriber(mosquitto.port) as late:
        late.wait_for("state/fence", state="clear")
        late.wait_for("health/fence", troubles=[])
        assert not late.on("state/twin")

    # A source that has moved is opened there, already calibrated.
    _, moved = patient_fence(tmp_path, mosquitto.url)
    reload(site.read_text(), f"reading UDP on 127.0.0.1:{moved.port}")
    moved.send(4, cut_at=2)
    wait_until(lambda: len(starts(heard("fence"))) == 4, "an alarm on the new port")


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.slow
def test_sigterm_ends_open_alarms_and_exits_whatever_the_broker_does(
    tmp_path, mosquitto, spawn, tocsin, frozen
):
    _, fence = patient_fence(tmp_path, mosquitto.url)
    daemon = spawn("run")
    with Subscriber(mosquitto.port) as subscriber:
        subscriber.wait_for_status("online")
        fence.learn()
        fence.start_alarm()
        subscriber.wait_for("state/fence", state="alarm")
        if frozen:
            mosquitto.process.send_signal(signal.SIGSTOP)
        daemon.terminate()
        assert daemon.wait(30) == 0
        mosquitto.process.send_signal(signal.SIGCONT)
        subscriber.wait_for_status("offline")
        if not frozen:
            assert subscriber.events("alarm/") == of_type(printed_by(daemon), "alarm")
    (end,) = tocsin("history").events
    assert (end["reason"], "waiting" in end) == ("stopped", frozen)
    assert "Traceback" not in daemon.err.read_text()


@pytest.mark.slow
def test_output_that_nobody_reads_stops_nothing(tmp_path, mosquitto):
    _, fence = patient_fence(tmp_path, mosquitto.url)
    reader, writer = os.pipe()
    os.write(writer, bytes(fcntl.fcntl(writer, fcntl.F_GETPIPE_SZ)))
    command = [sys.executable, "-m", "tocsin", "run"]
    daemon = subprocess.Popen(command, cwd=tmp_path, stdout=writer, stderr=writer)
    try:
        with Subscriber(mosquitto.port) as subscriber:
            subscriber.wait_for_status("online")
            fence.learn()
            fence.start_alarm()
            subscriber.wait_for("alarm/fence", state="start")
            daemon.terminate()
            subscriber.wait_for("alarm/fence", reason="stopped")
            assert daemon.wait(30) == 0
    finally:
        daemon.kill()
        os.close(reader)
        os.close(writer)


@pytest.mark.slow
def test_kernels_that_a_power_failure_cut_short_are_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    (tmp_path / "kernel.py").write_text(
        "import numba\nprint(numba.njit(cache=True)(lambda x: x + 1)(1))"
    )
    subprocess.run([sys.executable, tmp_path / "kernel.py"], check=True)
    place_kernel_cache()
    index, code = sorted(tmp_path.rglob("*.nb[ic]"), key=lambda path: path.suffix, reverse=True)
    index.write_bytes(b"")
    code.write_bytes(bytes(100))
    place_kernel_cache()
    subprocess.run([sys.executable, tmp_path / "kernel.py"], check=True)


@pytest.mark.slow
def test_logs_carry_their_priority_to_the_journal(tmp_path):
    patient_fence(tmp_path, None)
    with (tmp_path / "journal").open("w") as journal:
        stream = os.fstat(journal.fileno())
        environment = os.environ | {"JOURNAL_STREAM": f"{stream.st_dev}:{stream.st_ino}"}
        command = [sys.executable, "-m", "tocsin", "run"]
        with subprocess.Popen(
            command, cwd=tmp_path, env=environment, stdout=subprocess.DEVNULL, stderr=journal
        ) as daemon:
            try:
                wait_until(lambda: "online" in (tmp_path / "journal").read_text(), "the daemon")
                subprocess.run(command, cwd=tmp_path, env=environment, stderr=journal)
            finally:
                daemon.terminate()
    *_, online, refusal = (tmp_path / "journal").read_text().splitlines()
    assert online == "<6>online site=lab" and refusal.startswith("<3>tocsin: ")


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give files away")
def test_what_root_calibrates_belongs_to_the_service(tmp_path, tocsin):
    patient_fence(tmp_path, None)
    (tmp_path / "state").mkdir()
    os.chown(tmp_path / "state", 4321, 4321)
    tocsin(
        "simulate", "fence", "-o", "q.npy", "--channels", 40, "--rate-hz", 400, "--duration", "6s"
    )
    assert tocsin("calibrate", "q.npy").status == 0
    assert [path.stat().st_uid for path in (tmp_path / "state").rglob("*")] == [4321, 4321]
