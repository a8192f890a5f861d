"""Discovery, read as Home Assistant reads it. `make test-home-assistant` runs the real one."""

import json
import re

import jinja2
import pytest

from tests.brokers import Subscriber, retained
from tests.daemon.sites import TWIN, alarm_event, daemon_thread, patient_fence, store_alarms
from tests.support import ends, wait_until
from tocsin.mqtt import homeassistant_service
from tocsin.mqtt.homeassistant import components, discovery
from tocsin.site.load import load_site

CONFIG = "homeassistant/device/tocsin_lab/config"
WANTED = "home_assistant = true\n"
ZONES = 'zones = { gate = [20, 30], "Bob\'s \\"shed\\" }}" = [0, 3] }\n'


def shown(subscriber):
    """Each entity's state, by its name."""
    topics = {message.topic: message.payload.decode() for message in list(subscriber.messages)}

    def render(topic, template):
        if topic not in topics or not template:
            return topics.get(topic)
        return jinja2.Template(template, undefined=jinja2.StrictUndefined).render(
            value_json=json.loads(topics[topic])
        )

    config = json.loads(topics.get("homeassistant/device/tocsin_lab/config", '{"cmps": {}}'))
    return {
        entity["name"]: render(entity["state_topic"], entity["value_template"])
        if all(
            render(a["topic"], a.get("value_template")) == "online" for a in entity["availability"]
        )
        else "unavailable"
        for entity in config["cmps"].values()
        if "availability" in entity
    }


def test_detectors_and_zones_are_on_off_or_unavailable(tmp_path, mosquitto):
    site, fence = patient_fence(tmp_path, mosquitto.url, ZONES, mqtt="home_assistant = true\n")
    shed = 'fence Bob\'s "shed" }}'
    with Subscriber(mosquitto.port, topics="#") as assistant:

        def wait_for(expected):
            wait_until(lambda: expected.items() <= shown(assistant).items(), expected)

        with daemon_thread(site) as printed:
            wait_for({"fence": "unavailable", "fence state": "fault", "fence health": "ON"})
            fence.send(2)
            wait_for({"fence": "unavailable", "fence state": "learning", "fence health": "OFF"})
            fence.learn()
            wait_for({"fence": "OFF", "fence gate": "OFF", shed: "OFF"})
            assert shown(assistant)["fence guarantee"] in ("modelled", "unsupported")
            fence.start_alarm()
            wait_for({"fence": "ON", "fence gate": "ON", shed: "OFF"})
            assert shown(assistant)["fence cause"] == "unknown"  # nothing is known at its start
            wait_until(lambda: float(shown(assistant)["fence score"]) > 10, "the score")

            assistant.messages.clear()  # as when it restarts
            assistant.client.publish("homeassistant/status", "online")
            wait_for({"fence": "ON", "fence gate": "ON"})
            assert any(message.topic.endswith("/config") for message in assistant.messages)
            fence.end_alarm()
            end = wait_until(lambda: ends(printed), "the end")[0]
            wait_for({"fence": "OFF", "fence cause": end["cause"]})
        wait_until(lambda: set(shown(assistant).values()) == {"unavailable"}, "the stop")


def test_ids_are_legal_and_distinct_and_what_a_reload_drops_is_removed(tmp_path):
    def site(zones, wanted="true"):
        path, _ = patient_fence(
            tmp_path, "mqtt://127.0.0.1", zones, mqtt=f"home_assistant = {wanted}\n"
        )
        return load_site(path)

    before = site('zones = { "a b" = [0, 3], "a-b" = [4, 6], "a_b" = [7, 9], "ä" = [10, 12] }\n')
    ((topic, text),) = discovery(before).items()
    entities = json.loads(text)["cmps"]
    assert len({entity["unique_id"] for entity in entities.values()}) == 12
    assert all(re.fullmatch(r"[A-Za-z0-9_-]+", key) for key in entities)
    after = json.loads(discovery(site(""), components(before))[topic])["cmps"]
    assert list(after.values()).count({"p": "binary_sensor"}) == 4
    assert discovery(site("", "false"), components(before)) == {}


def fired(subscriber):
    """The events that the fence's event entity fires for the messages so far."""
    config = next(m for m in subscriber.messages if m.topic == CONFIG)
    environment = jinja2.Environment(undefined=jinja2.StrictUndefined)
    environment.filters["to_json"] = json.dumps
    entity = json.loads(config.payload)["cmps"]["detector_fence_alarms"]
    template, events = environment.from_string(entity["value_template"]), []
    for message in subscriber.on("home-assistant/fence"):
        this = {"attributes": events[-1] if events else {}}
        if text := template.render(value_json=json.loads(message.payload), this=this):
            events.append(json.loads(text))
    return [(event["event_type"], event["id"]) for event in events]


def test_alarms_are_offered_until_they_have_surely_arrived(tmp_path, mosquitto, monkeypatch):
    site, fence = patient_fence(tmp_path, mosquitto.url, mqtt=WANTED)
    store_alarms(tmp_path, [alarm_event(1, "start", id="old"), alarm_event(2, "end", id="old")])
    with daemon_thread(site):  # what is older than the setting is no news
        pass
    cut = [
        alarm_event(4, "update", id="a", cause="cut"),
        alarm_event(5, "end", id="a", cause="cut"),
    ]
    store_alarms(tmp_path, [alarm_event(3, id="a"), *cut])
    with Subscriber(mosquitto.port, topics="#") as assistant, daemon_thread(site):
        wait_until(lambda: len(assistant.on("home-assistant/")) >= 2, "the first offer")
        assistant.client.publish("homeassistant/status", "online")
        wait_until(lambda: len(assistant.on("home-assistant/")) >= 4, "the offer after its birth")
        fence.learn()
        fence.whole_alarm()
        new = assistant.wait_for("alarm/fence", state="start", seq=6)
        wait_until(lambda: len(fired(assistant)) >= 3, "the new alarm")
        assert fired(assistant) == [("alarm", "a"), ("tampering", "a"), ("alarm", new["id"])]
        monkeypatch.setattr(homeassistant_service, "SURE_AFTER_S", 0)
        memory = tmp_path / "state/home-assistant.json"
        wait_until(lambda: json.loads(memory.read_text())["after"] == 6, "all to have arrived")


@pytest.mark.parametrize("remembered_by", ["the state folder", "the broker"])
def test_what_is_gone_after_a_restart_is_removed(tmp_path, mosquitto, remembered_by):
    with daemon_thread(patient_fence(tmp_path, mosquitto.url, TWIN, mqtt=WANTED)[0]):
        wait_until(lambda: CONFIG in retained(mosquitto.port), "the discovery")
    if remembered_by == "the broker":
        (tmp_path / "state/home-assistant.json").unlink()
    else:
        mosquitto.kill()
        mosquitto.start()

    def twin():
        config = json.loads(retained(mosquitto.port).get(CONFIG, '{"cmps": {}}'))
        return [list(entity) for key, entity in config["cmps"].items() if "twin" in key]

    with daemon_thread(patient_fence(tmp_path, mosquitto.url, mqtt=WANTED)[0]):
        wait_until(lambda: twin() == [["p"]] * 7, "each of its entities to be named as removed")
