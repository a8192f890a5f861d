"""`watch` and `tocsin.subscribe` miss no alarm, whatever the broker has dropped."""

import asyncio
import contextlib
import json
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import tocsin as api
from tests.brokers import Subscriber
from tests.daemon.sites import (
    alarm_event,
    daemon_thread,
    first_alarms,
    patient_fence,
    printed_by,
    store_alarms,
    troubles_of,
    wait_for_log,
)
from tests.support import of_type, wait_until
from tocsin.mqtt import sequencer
from tocsin.mqtt.catchup import MOST_EVENTS
from tocsin.mqtt.cursor import Cursor, Place
from tocsin.mqtt.messages import Fetched, Heartbeat
from tocsin.state.history import History


def ended(first, last):
    return [alarm_event(seq, "end") for seq in range(first, last + 1)]


def numbers(watch):
    return [event["seq"] for event in of_type(printed_by(watch), "alarm")]


def visit(spawn):
    """Run `watch` until the broker has a session for it."""
    watch = spawn("watch")
    wait_for_log(watch, "watching")
    watch.terminate()
    assert watch.wait(30) == 0


def wait_until_sent(tmp_path):
    wait_until(lambda: not History(tmp_path / "state")._past().waiting, "an empty outbox")


@pytest.mark.slow
def test_watch_gets_more_than_the_broker_keeps_even_after_its_output_failed(
    tmp_path, idle_mosquitto, spawn
):
    idle_mosquitto.start("allow_anonymous true", "max_queued_messages 1000")  # its default
    site, _ = patient_fence(tmp_path, idle_mosquitto.url)
    visit(spawn)
    store_alarms(tmp_path, ended(1, 1500))
    with daemon_thread(site):
        wait_until_sent(tmp_path)
        with Path("/dev/full").open("w") as full:
            command = [sys.executable, "-m", "tocsin", "watch"]
            failed = subprocess.run(command, cwd=tmp_path, stdout=full, stderr=subprocess.PIPE)
        assert failed.returncode and b"No space left" in failed.stderr
        watch = spawn("watch")
        wait_until(lambda: 1500 in numbers(watch), "the last")
    assert numbers(watch) == list(range(1, 1501))


def test_subscribe_goes_on_from_its_place_though_the_broker_has_lost_all(tmp_path, mosquitto):
    site, _ = patient_fence(tmp_path, mosquitto.url)
    with Subscriber(mosquitto.port, "me", "tocsin/lab/alarm/+"):
        pass
    store_alarms(tmp_path, ended(1, 30))
    with daemon_thread(site):
        wait_until_sent(tmp_path)
        assert first_alarms(mosquitto.url, 5, client_id="me") == [1, 2, 3, 4, 5]
        # The caller never came back from the fifth, and so may not have dealt with it.
        assert first_alarms(mosquitto.url, 3, client_id="me") == [5, 6, 7]
        mosquitto.kill()
        mosquitto.start()
        assert first_alarms(mosquitto.url, 24, client_id="me") == list(range(7, 31))


def test_a_clean_session_gets_what_was_sent_before_it_could_connect(tmp_path, idle_mosquitto):
    site, _ = patient_fence(tmp_path, idle_mosquitto.url)
    store_alarms(tmp_path, ended(1, 3), waiting=False)
    store_alarms(tmp_path, ended(4, 6))

    async def listen(stack):
        events = api.subscribe(idle_mosquitto.url, "lab")
        first = asyncio.ensure_future(anext(events))
        for _ in range(3):  # it has begun, and has found no broker
            await asyncio.sleep(0)
        idle_mosquitto.start()  # from here the event loop is held up, so it cannot connect
        stack.enter_context(daemon_thread(site))
        wait_until_sent(tmp_path)
        heard = [await first]
        while len(alarms := [event.seq for event in heard if event.type == "alarm"]) < 3:
            heard.append(await anext(events))
        await events.aclose()
        return alarms

    with contextlib.ExitStack() as stack:
        assert asyncio.run(asyncio.wait_for(listen(stack), 60)) == [4, 5, 6]


def test_answers_are_bounded_and_bad_requests_get_none(tmp_path, mosquitto):
    site, _ = patient_fence(tmp_path, mosquitto.url)
    store_alarms(tmp_path, ended(11, 300), waiting=False)
    with Subscriber(mosquitto.port) as client:
        stale = client.client.publish("tocsin/lab/fetch", '{"reply": "old", "after": 0}', 1, True)
        stale.wait_for_publish()
        with daemon_thread(site):
            client.wait_for_status("online")
            for request in (
                b"\xff",
                "[" * 5000,
                '{"reply": "a/#", "after": 0}',
                '{"reply": "x"}',
                '{"reply": "x", "after": -1}',
                '{"reply": "x", "after": 99999999999999999999}',
                '{"reply": "x", "within_s": NaN}',
                '{"reply": "good", "after": 0}',
            ):
                client.client.publish("tocsin/lab/fetch", request)
            (message,) = wait_until(lambda: client.on("fetched/"), "the answer")
    answer = json.loads(message.payload)
    assert message.topic == "tocsin/lab/fetched/good" and not client.on("alarm/")
    assert answer["events"] == [event.to_dict() for event in ended(11, 10 + MOST_EVENTS)]
    assert (answer["after"], answer["through"], answer["seq"]) == (0, 10 + MOST_EVENTS, 300)


def test_a_denied_subscription_is_not_watching(tmp_path, idle_mosquitto, tocsin):
    plugin = next(Path("/usr/lib").glob("*/mosquitto_dynamic_security.so"), None)
    if not plugin:
        pytest.skip("Mosquitto's dynamic security plugin is not installed")
    (tmp_path / "rules.json").write_text('{"defaultACLAccess": {"subscribe": false}}')
    options = (f"plugin {plugin}", f"plugin_opt_config_file {tmp_path}/rules.json")
    idle_mosquitto.start("allow_anonymous true", *options)
    result = tocsin("watch", "--broker", idle_mosquitto.url)
    assert result.status == 1 and "denies" in result.err and "watching" not in result.err
    with pytest.raises(api.UsageError, match="denies this user a subscription"):
        first_alarms(idle_mosquitto.url, 1)


@pytest.mark.slow
def test_an_acl_that_silently_withholds_everything_is_suspected(tmp_path, idle_mosquitto, spawn):
    (tmp_path / "acl").write_text("topic read elsewhere\n")
    idle_mosquitto.start("allow_anonymous true", f"acl_file {tmp_path}/acl")
    wait_for_log(spawn("watch", "--broker", idle_mosquitto.url), "the broker's ACL")


@pytest.mark.parametrize("damage", ["header", "all", "deleted"])
def test_seq_goes_on_after_the_history_is_destroyed(tmp_path, mosquitto, damage):
    site, fence = patient_fence(tmp_path, mosquitto.url)
    store_alarms(tmp_path, ended(1, 7), waiting=False)
    history = tmp_path / "state/alarms.sqlite"
    if damage == "header":  # as the first release left it, with no other note of its seq
        (tmp_path / "state/numbering.json").unlink()
        history.write_bytes(b"\xff" * 100 + history.read_bytes()[100:])
    else:
        with daemon_thread(site):
            pass
        for path in history.parent.glob("alarms.sqlite*"):
            path.unlink()
        if damage == "all":
            history.write_bytes(b"\xff" * 20_000)
    with daemon_thread(site):  # a run without an alarm must not forget it either
        pass
    with Subscriber(mosquitto.port) as subscriber, daemon_thread(site):
        fence.learn()
        fence.start_alarm()
        assert subscriber.wait_for("alarm/fence")["seq"] == 8
        if damage != "deleted":
            assert "history was damaged" in troubles_of(subscriber.events("health/"))


def test_after_a_crash_that_destroys_the_history_no_seq_is_used_twice(tmp_path):
    for first in (1, 41, 81, 121):
        store_alarms(tmp_path, ended(first, first + 39))
    (tmp_path / "state/alarms.sqlite").write_bytes(b"\xff" * 20_000)
    assert 160 <= History(tmp_path / "state").recover().last_seq <= 260
    shutil.rmtree(tmp_path / "state")
    assert History(tmp_path / "state").recover().last_seq == 0


class Listener:
    """A sequencer with no broker, which has had all up to seq 2."""

    def __init__(self, done=2):
        self.shown, self.acknowledged = [], []
        cursor = Cursor(Place(series="s", done=done))
        self.sequencer = sequencer.Sequencer("lab", cursor, self._show, 0)

    async def _show(self, event):
        self.shown.append(event["seq"])

    def take(self, seq, **more):
        event = alarm_event(seq, **more).to_dict()
        asyncio.run(self.sequencer.take(event, lambda: self.acknowledged.append(seq)))

    def tick(self):
        return asyncio.run(self.sequencer.tick("me"))


def test_a_new_alarm_waits_for_older_ones_and_a_loss_is_named(capsys):
    listener = Listener()
    listener.take(6)
    assert not listener.shown and not listener.acknowledged and listener.tick().after == 2
    events = [alarm_event(seq).to_dict() for seq in (4, 5, 6)]
    answer = Fetched(series="s", seq=6, after=2, through=6, events=events)
    asyncio.run(listener.sequencer.take_answer(answer))
    listener.take(5)
    assert (listener.shown, listener.acknowledged) == ([4, 5, 6], [6, 5])
    assert "history does not have them site=lab events=1" in capsys.readouterr().err


def test_a_new_subscriber_allows_for_the_time_that_its_request_took(monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 10.0)
    monkeypatch.setattr(sequencer, "time", clock)
    listener = Listener(done=None)
    assert listener.tick().within_s == 10
    clock.monotonic = lambda: 11.0  # so the daemon may have left out the first second
    answer = Fetched(series="s", seq=4, after=4, through=4, events=[])
    asyncio.run(listener.sequencer.take_answer(answer))
    assert listener.tick().within_s >= 12
    answer = Fetched(series="s", seq=4, after=3, through=4, events=[alarm_event(4).to_dict()])
    asyncio.run(listener.sequencer.take_answer(answer))
    assert listener.shown == [4] and listener.tick() is None


def test_a_gap_that_nobody_fills_is_named_and_holds_up_nothing(monkeypatch, capsys):
    listener = Listener()
    listener.take(5)
    listener.tick()
    monkeypatch.setattr(sequencer, "HOLD_S", 0)
    listener.tick()
    listener.take(6)
    assert listener.shown == [5, 6] and "alarm events are missing" in capsys.readouterr().err


def test_a_daemon_that_counts_from_one_again_is_not_taken_for_a_repeat():
    listener = Listener()
    listener.take(3)
    listener.take(3, id="another")
    listener.take(3, replay=True)
    assert listener.shown == [3, 3, 3]
    beat = Heartbeat(host="h", run="r", series="new", seq=3, interval_s=10)
    listener.sequencer.take_heartbeat(beat)
    assert listener.tick().after == 0
