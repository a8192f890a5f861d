"""Nobody is left believing `clear` when the daemon is dead, hung, or not the only one."""

import asyncio
import signal
import threading

import pytest

import tocsin as api
from tests.brokers import Subscriber, durable, retained
from tests.daemon.sites import daemon_thread, patient_fence, printed_by, troubles_of, wait_for_log
from tests.support import of_type, states, wait_until
from tocsin.engine.pipeline import Pipeline
from tocsin.live import daemon as daemon_module
from tocsin.live import outputs

QUICK = 'heartbeat = "1s"\n'


def last_state(watch):
    (state,) = of_type(printed_by(watch), "state")[-1:] or [{}]
    return state.get("state"), state.get("reason")


@pytest.mark.slow
def test_a_power_cut_leaves_no_online_and_no_clear(tmp_path, idle_mosquitto, spawn):
    broker, settings = idle_mosquitto, durable(tmp_path)
    broker.start(*settings)
    _, fence = patient_fence(tmp_path, broker.url, mqtt=QUICK)
    daemon, watch = spawn("run"), spawn("watch")
    with Subscriber(broker.port) as subscriber:
        subscriber.wait_for_status("online")
        fence.learn()
        subscriber.wait_for("state/fence", state="clear")
        wait_until(lambda: states(subscriber.events("state/")[-2:-1]) == ["clear"], "a renewal")
        first, renewal = subscriber.on("state/")[-2:]
        assert renewal.payload == first.payload and renewal.qos == 0
    wait_until(lambda: last_state(watch) == ("clear", None), "watch")
    broker.process.send_signal(signal.SIGSTOP)  # so that it cannot send the will
    daemon.kill()
    broker.kill()
    broker.start(*settings)
    wait_until(lambda: last_state(watch)[0] == "fault", "watch to notice")
    told = len(printed_by(watch))
    wait_until(lambda: not retained(broker.port), "every claim to lapse")
    wait_for_log(watch, "heartbeat is missing")
    assert "clear" not in states(printed_by(watch)[told:])


def test_a_retained_clear_is_not_believed_without_a_sign_of_life(tmp_path, mosquitto, monkeypatch):
    """As after a power cut under a broker without MQTT 5, where nothing lapses."""
    site, fence = patient_fence(tmp_path, mosquitto.url)
    with daemon_thread(site), Subscriber(mosquitto.port) as subscriber:
        fence.learn()
        subscriber.wait_for("state/fence", state="clear")
        claims = retained(mosquitto.port)
    with Subscriber(mosquitto.port) as subscriber:
        for topic, text in claims.items():
            subscriber.client.publish(topic, text, 1, retain=True).wait_for_publish()
    monkeypatch.setattr("tocsin.mqtt.presence.HEARTBEAT_S", 0.2)

    async def first_state():
        async for event in api.subscribe(mosquitto.url, "lab"):
            if event.type == "state":
                return event
        raise AssertionError("the subscription ended")

    state = asyncio.run(asyncio.wait_for(first_state(), 60))
    assert (state.state, state.reason) == ("fault", "the daemon's heartbeat is missing")


@pytest.mark.slow
def test_watch_follows_a_daemon_that_freezes_thaws_and_is_killed(tmp_path, mosquitto, spawn):
    _, fence = patient_fence(tmp_path, mosquitto.url, "zones = { gate = [20, 30] }\n", mqtt=QUICK)
    daemon, watch = spawn("run"), spawn("watch")
    wait_for_log(watch, "the daemon is online")
    fence.learn()
    for number, state in (
        (signal.SIGCONT, ("clear", None)),
        (signal.SIGSTOP, ("fault", "the daemon's heartbeat is missing")),
        (signal.SIGCONT, ("clear", None)),
        (signal.SIGKILL, ("fault", "the daemon is offline")),
    ):
        daemon.send_signal(number)
        wait_until(lambda: last_state(watch) == state, state)  # noqa: B023
    assert printed_by(watch)[-1]["zones"] == {"gate": "fault"}


@pytest.mark.slow
def test_a_hung_engine_is_not_online(tmp_path, mosquitto, monkeypatch):
    released, push = threading.Event(), Pipeline.push
    site, fence = patient_fence(tmp_path, mosquitto.url)
    with daemon_thread(site), Subscriber(mosquitto.port) as subscriber:
        subscriber.wait_for_status("online")
        monkeypatch.setattr(Pipeline, "push", lambda *given: released.wait() and push(*given))
        monkeypatch.setattr(daemon_module, "STALLED_S", 1)
        fence.send(1)
        try:
            subscriber.wait_for_status("offline")
        finally:
            released.set()
        subscriber.wait_for_status("online")


@pytest.mark.slow
@pytest.mark.parametrize("clones", [False, True])
def test_two_daemons_with_one_name_both_say_so(tmp_path, mosquitto, monkeypatch, capsys, clones):
    if clones:
        monkeypatch.setattr(outputs, "_client_id", lambda site: "tocsin-the-same")
    sites = []
    for name in "ab":
        (tmp_path / name).mkdir()
        sites.append(patient_fence(tmp_path / name, mosquitto.url, mqtt=QUICK)[0])
    with Subscriber(mosquitto.port) as subscriber, daemon_thread(sites[0]):
        with daemon_thread(sites[1]):
            log = []

            def complaints():
                log.append(capsys.readouterr().err)
                return "".join(log).count("also publishes as the site 'lab'")

            wait_until(lambda: complaints() >= 2, "both to complain")
            wait_until(lambda: "another daemon" in troubles_of(subscriber.events("health/")), "why")
            subscriber.wait_for_status("offline")
        if not clones:
            subscriber.wait_for_status("online")
            wait_until(lambda: not troubles_of(subscriber.events("health/")), "the end of it")
