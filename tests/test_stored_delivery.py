"""What an earlier Tocsin still owed to subscribers, Home Assistant and people is delivered.

tests/stored/v2/delivery is never made again. Its daemon raised one alarm that reached everybody.
Then its broker and its webhook failed, it raised a second alarm and one for tampering, and it was
killed. Version 1 had only the history, and none of the files beside it.
"""

import json
import shutil

from tests.brokers import Subscriber
from tests.daemon.sites import daemon_thread, first_alarms, message_at, patient_fence
from tests.support import ROOT, starts, wait_until
from tocsin.mqtt.cursor import places_path

STORED = ROOT / "tests/stored"
DELIVERED, OWED, TAMPERING = "e2661f7de132a8b9", "846b329e1d2db014", "de3227fb1fe95e5f"


def site_with_every_output(folder, broker, hook):
    notify = f'[notify]\nurls = ["{hook.url}"]\n'
    return patient_fence(folder, broker.url, notify, mqtt="home_assistant = true\n")


def messages(subscriber, topic):
    found = wait_until(lambda: subscriber.on(topic), topic)
    return [json.loads(message.payload) for message in found]


def offered(subscriber):
    return {offer["event"]["id"] for offer in messages(subscriber, "home-assistant/")}


def test_version_2_goes_on_where_it_was_killed(tmp_path, tocsin, mosquitto, hook):
    shutil.copytree(STORED / "v2/delivery/state", tmp_path / "state")
    site, _ = site_with_every_output(tmp_path, mosquitto, hook)
    history = [(alarm["id"], alarm.get("cause")) for alarm in tocsin("history").events]
    assert history == [(DELIVERED, None), (OWED, None), (TAMPERING, "looped")]
    with Subscriber(mosquitto.port) as subscriber, daemon_thread(site):
        assert subscriber.wait_for("alarm/fence", reason="crash")["id"] == TAMPERING
        assert [event["seq"] for event in subscriber.events("alarm/")] == [4, 5, 6, 7, 8]
        assert messages(subscriber, "heartbeat")[0]["series"] == "c35b4fb79fd9"
        wait_until(lambda: offered(subscriber) == {DELIVERED, OWED, TAMPERING}, "the offers")
        assert "08:00:18" in message_at(hook, "alarm")
        assert "looped" in message_at(hook, "tampering")
        place = places_path(f"{mosquitto.url}/me")
        place.parent.mkdir(parents=True)
        shutil.copy(STORED / "v2/delivery/subscriber.json", place)
        assert first_alarms(mosquitto.url, 5, client_id="me") == [4, 5, 6, 7, 8]
    assert len(hook.taken) == 2


def test_version_1_counts_on_can_be_fetched_and_is_no_news_to_people(tmp_path, mosquitto, hook):
    (tmp_path / "state").mkdir()
    for file in STORED.glob("v1/state/alarms.sqlite*"):
        shutil.copy(file, tmp_path / "state")
    site, fence = site_with_every_output(tmp_path, mosquitto, hook)
    with Subscriber(mosquitto.port) as subscriber, daemon_thread(site) as printed:
        messages(subscriber, "heartbeat")
        subscriber.client.publish("tocsin/lab/fetch", '{"reply": "me", "after": 0}')
        fetched = messages(subscriber, "fetched/me")[0]["events"]
        assert [event["seq"] for event in fetched] == list(range(1, 9))
        fence.learn()
        fence.whole_alarm()
        (new,) = wait_until(lambda: starts(printed), "a new alarm")
        assert new["seq"] == 9 and "2027-01-15 08:00:08" in message_at(hook, "alarm")
        assert offered(subscriber) == {new["id"]}
    assert len(hook.taken) == 1
