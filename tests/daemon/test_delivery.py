"""No alarm is lost, whatever the broker, the disk or the daemon does."""

import resource
import shutil
import signal
import subprocess
import sys

import pytest

from tests.brokers import Subscriber
from tests.daemon.sites import TWIN, daemon_thread, patient_fence, printed_by, wait_for_log
from tests.ports import free_port
from tests.support import ends, lines, of_type, starts, wait_until


@pytest.fixture
def broker(idle_mosquitto, tmp_path):
    """Stopped. Once started with `kept`, it keeps alarms for the subscriber named "away"."""
    idle_mosquitto.kept = ("persistence true", f"persistence_location {tmp_path}/")
    idle_mosquitto.start("allow_anonymous true", *idle_mosquitto.kept)
    with Subscriber(idle_mosquitto.port, "away"):
        pass
    idle_mosquitto.process.terminate()  # which saves the subscription
    idle_mosquitto.process.wait()
    return idle_mosquitto


def troubles(events):
    return " ".join(of_type(events, "health")[-1]["troubles"])


def assert_all_arrive(broker, printed, alarms):
    """In order, and unchanged. One may come twice."""
    wait_until(lambda: len(ends(printed)) == alarms, "the alarms")
    with Subscriber(broker.port, "away") as subscriber:
        subscriber.wait_for("alarm/fence", seq=ends(printed)[-1]["seq"])
        numbers = [event["seq"] for event in subscriber.events("alarm/")]
        assert numbers == sorted(numbers)
        once = {event["seq"]: event for event in subscriber.events("alarm/")}
        assert list(once.values()) == of_type(printed, "alarm")
    with Subscriber(broker.port) as late:
        late.wait_for_status("online")
        late.wait_for("state/fence", state="clear", latest_alarm=ends(printed)[-1])
        return late.wait_for("health/fence")


@pytest.mark.slow
def test_down_at_the_start_and_back_without_its_retained_messages(tmp_path, broker):
    site, fence = patient_fence(tmp_path, broker.url)
    with daemon_thread(site) as printed:
        fence.learn()
        fence.whole_alarm()
        wait_until(lambda: ends(printed), "an alarm, with no broker")
        broker.start("allow_anonymous true", *broker.kept)
        assert_all_arrive(broker, printed, 1)
        broker.kill()
        broker.start()
        with Subscriber(broker.port) as subscriber:
            subscriber.wait_for_status("online")
            assert subscriber.wait_for("state/fence")["latest_alarm"] == ends(printed)[0]
            health = subscriber.wait_for("health/fence", troubles=[], waiting_events=0)
            assert health["dropped_messages"].keys() == {"score"}


def test_dying_in_mid_alarm(tmp_path, broker):
    broker.start("allow_anonymous true", *broker.kept)
    site, fence = patient_fence(tmp_path, broker.url)
    with daemon_thread(site) as printed:
        with Subscriber(broker.port) as first:
            fence.learn()
            fence.start_alarm()
            start = first.wait_for("alarm/fence", state="start")
            first.wait_for("state/fence", state="alarm")
        broker.kill()
        fence.end_alarm()
        wait_until(lambda: ends(printed), "the end, with no broker")
        broker.start("allow_anonymous true", *broker.kept)
        with Subscriber(broker.port, "away") as second:
            assert second.wait_for("alarm/fence", state="end")["id"] == start["id"]
            second.wait_for("state/fence", state="clear", open_alarms=[])


@pytest.mark.slow
def test_freezing(tmp_path, broker, capsys):
    broker.start("allow_anonymous true", *broker.kept)
    site, fence = patient_fence(tmp_path, broker.url)
    with daemon_thread(site) as printed:
        with Subscriber(broker.port) as subscriber:
            subscriber.wait_for_status("online")
        broker.process.send_signal(signal.SIGSTOP)
        fence.learn()
        fence.whole_alarm()
        wait_until(lambda: "timed out" in capsys.readouterr().err, "the daemon to give up")
        fence.whole_alarm()
        wait_until(lambda: len(ends(printed)) == 2, "detection to go on")
        broker.process.send_signal(signal.SIGCONT)
        assert_all_arrive(broker, printed, 2)


def test_refusing_the_password(tmp_path, broker, capsys):
    command = ["mosquitto_passwd", "-b", "-c", tmp_path / "users", "me", "right-secret"]
    subprocess.run(command, check=True)
    broker.start("allow_anonymous true", f"password_file {tmp_path}/users", *broker.kept)
    (tmp_path / "password").write_text("wrong-secret\n")
    site, fence = patient_fence(
        tmp_path, broker.url, mqtt='username = "me"\npassword_file = "password"\n'
    )
    with daemon_thread(site) as printed:
        fence.learn()
        fence.whole_alarm()
        wait_until(lambda: ends(printed), "an alarm")
        (tmp_path / "password").write_text("right-secret\r\n")
        assert_all_arrive(broker, printed, 1)
    log = capsys.readouterr().err
    assert "refuses this user name, password" in log and "-secret" not in log + str(printed)


@pytest.mark.slow
def test_a_denied_topic_is_not_delivery_and_holds_up_no_other(tmp_path, broker, tocsin):
    rules = tmp_path / "acl"
    rules.write_text("topic deny tocsin/lab/alarm/fence\ntopic readwrite tocsin/#\n")
    broker.start("allow_anonymous true", f"acl_file {rules}", *broker.kept)
    site, fence = patient_fence(tmp_path, broker.url, TWIN)
    with daemon_thread(site) as printed, Subscriber(broker.port) as subscriber:
        fence.learn()
        fence.whole_alarm()
        subscriber.wait_for("alarm/twin", state="end")
        refusal = "refuses tocsin/lab/alarm/fence: Not authorized"
        wait_until(lambda: refusal in troubles(subscriber.events("health/")), "the report")
        assert tocsin("history", "--detector", "fence").events[0]["waiting"]

        rules.write_text("topic readwrite tocsin/#\n")
        broker.process.send_signal(signal.SIGHUP)
        subscriber.wait_for("alarm/fence", state="end")
        held = [event for event in of_type(printed, "alarm") if event["detector"] == "fence"]
        assert subscriber.events("alarm/fence") == held
        wait_until(lambda: not troubles(subscriber.events("health/")), "the report to clear")
    assert not any("waiting" in event for event in tocsin("history", "--events").events)


@pytest.mark.slow
def test_no_untrue_state_stands_under_online(tmp_path, idle_mosquitto):
    broker, rules = idle_mosquitto, tmp_path / "acl"
    rules.write_text("topic readwrite #\n")
    broker.start("allow_anonymous true", f"acl_file {rules}")
    with (
        daemon_thread(patient_fence(tmp_path, broker.url, TWIN)[0]),
        Subscriber(broker.port) as first,
    ):
        first.wait_for("state/twin")
    site, fence = patient_fence(tmp_path, broker.url)
    with daemon_thread(site), Subscriber(broker.port) as second:
        second.wait_for_status("online")
        with Subscriber(broker.port) as late:
            late.wait_for("health/fence")
            late.wait_for("state/fence")
            assert not late.on("state/twin")
        rules.write_text("topic deny tocsin/lab/state/#\ntopic readwrite #\n")
        broker.process.send_signal(signal.SIGHUP)
        fence.learn()
        second.wait_for_status("offline")
        rules.write_text("topic readwrite #\n")
        broker.process.send_signal(signal.SIGHUP)
        second.wait_for_status("online")
        assert second.events("state/fence")[-1]["state"] == "clear"


@pytest.mark.slow
def test_killed_in_mid_alarm_with_the_broker_down(tmp_path, broker, spawn, tocsin):
    _, fence = patient_fence(tmp_path, broker.url)
    first = spawn("run")
    wait_for_log(first, "online")
    fence.learn()
    fence.start_alarm()
    (start,) = wait_until(lambda: starts(printed_by(first)), "the alarm")
    first.kill()
    first.wait()
    (left,) = tocsin("history").events
    assert left["id"] == start["id"] and left["state"] != "end"

    broker.start("allow_anonymous true", *broker.kept)
    second = spawn("run")
    with Subscriber(broker.port, "away") as subscriber:
        end = subscriber.wait_for("alarm/fence", state="end")
        assert subscriber.events("alarm/")[0] == start
        assert (end["id"], end["reason"], end["started"]) == (start["id"], "crash", start["time"])
        assert end["seq"] == left["seq"] + 1 and end["score"] >= start["score"]
        subscriber.wait_for("state/fence", open_alarms=[], latest_alarm=end)
    second.terminate()
    assert second.wait(30) == 0
    assert tocsin("history").events == [end]


@pytest.mark.slow
def test_a_full_disk_is_reported_and_alarms_still_go_out(tmp_path, mosquitto, tocsin):
    _, fence = patient_fence(tmp_path, mosquitto.url, "[captures]\n")
    command = [sys.executable, "-m", "tocsin", "run"]
    with (
        Subscriber(mosquitto.port) as subscriber,
        subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        ) as daemon,
    ):
        try:
            subscriber.wait_for_status("online")
            resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
            fence.learn()
            fence.whole_alarm()
            end = subscriber.wait_for("alarm/fence", state="end")
            for report in ("alarms.sqlite", "has learnt", "cannot write captures"):
                wait_until(lambda: report in troubles(subscriber.events("health/")), report)  # noqa: B023
            resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        finally:
            daemon.terminate()
        out, err = daemon.communicate(timeout=30)
    assert ends(lines(out)) == [end] and "Traceback" not in err
    # What it could not store at the time is stored once it can be.
    assert tocsin("history").events == [end]
    assert (tmp_path / "state/calibrations/fence.npz").exists()


def test_a_state_folder_that_cannot_be_made(tmp_path, mosquitto):
    site, fence = patient_fence(tmp_path, mosquitto.url)
    (tmp_path / "state").write_text("a file is in the way")
    with daemon_thread(site), Subscriber(mosquitto.port) as subscriber:
        wait_until(lambda: "cannot be kept" in str(subscriber.events("health/")), "the report")
        fence.learn()
        fence.whole_alarm()
        subscriber.wait_for("alarm/fence", state="end", reason="quiet")


def test_tls_with_a_client_certificate_and_a_systemd_credential(
    tmp_path, idle_mosquitto, spawn, tocsin, monkeypatch
):
    if not shutil.which("openssl"):
        pytest.skip("OpenSSL is not installed")
    broker, secure = idle_mosquitto, free_port()
    new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    for command in (
        f"{new} -keyout broker.key -out broker.crt -subj /CN=b -addext subjectAltName=IP:127.0.0.1",
        f"{new} -keyout me.key -out me.crt -subj /CN=me",
        "mosquitto_passwd -b -c users me s3c@ret",
    ):
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    files = {
        "certfile": "broker.crt",
        "keyfile": "broker.key",
        "cafile": "me.crt",
        "password_file": "users",
    }
    settings = (f"{key} {tmp_path / name}" for key, name in files.items())
    broker.start(
        "allow_anonymous true",
        f"listener {secure} 127.0.0.1",
        "require_certificate true",
        *settings,
    )
    (tmp_path / "mqtt-password").write_text("s3c@ret")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    url, user = f"mqtts://me@127.0.0.1:{secure}", 'password_credential = "mqtt-password"\n'
    mine = 'cert_file = "me.crt"\nkey_file = "me.key"\n'
    with Subscriber(broker.port) as subscriber:
        patient_fence(tmp_path, url, mqtt=user + mine)
        daemon = spawn("run")
        wait_for_log(daemon, "certificate verify failed")
        wait_for_log(daemon, "online")
        patient_fence(tmp_path, url, mqtt=user + mine + 'ca_file = "broker.crt"\n')
        daemon.send_signal(signal.SIGHUP)
        subscriber.wait_for_status("online")
    assert "s3c" not in daemon.err.read_text() + tocsin("check").out

    patient_fence(tmp_path, url, mqtt=mine.replace("me.key", "broker.key"))
    assert "its own key" in tocsin("check").refusal
    patient_fence(tmp_path, url, mqtt='password_file = "absent"\n')
    assert "mqtt.password_file: cannot read" in tocsin("check").refusal
    patient_fence(tmp_path, url, mqtt='password = "s3c@ret"\n')
    assert "s3c" not in tocsin("check").refusal
