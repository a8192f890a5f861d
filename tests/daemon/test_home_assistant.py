"""Discovery, read as Home Assistant reads it: Jinja templates over the retained topics."""

import json
import re

import jinja2

from tests.brokers import Subscriber
from tests.daemon.sites import daemon_thread, patient_fence
from tests.support import wait_until
from tocsin.mqtt.homeassistant import discovery
from tocsin.site.load import load_site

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
    }


def test_detectors_and_zones_are_on_off_or_unavailable(tmp_path, mosquitto):
    site, fence = patient_fence(tmp_path, mosquitto.url, ZONES, mqtt="home_assistant = true\n")
    shed = 'fence Bob\'s "shed" }}'
    with Subscriber(mosquitto.port, topics="#") as assistant:

        def wait_for(expected):
            wait_until(lambda: expected.items() <= shown(assistant).items(), expected)

        with daemon_thread(site):
            wait_for({"fence": "unavailable", "fence state": "fault", "fence health": "ON"})
            fence.send(2)
            wait_for({"fence": "unavailable", "fence state": "learning", "fence health": "OFF"})
            fence.learn()
            wait_for({"fence": "OFF", "fence gate": "OFF", shed: "OFF"})
            assert shown(assistant)["fence guarantee"] in ("modelled", "unsupported")
            fence.start_alarm()
            wait_for({"fence": "ON", "fence gate": "ON", shed: "OFF"})
            wait_until(lambda: float(shown(assistant)["fence score"]) > 10, "the score")

            assistant.messages.clear()  # as when it restarts
            assistant.client.publish("homeassistant/status", "online")
            wait_for({"fence": "ON", "fence gate": "ON"})
            assert assistant.messages[1].topic.endswith("/config")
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
    assert len({entity["unique_id"] for entity in entities.values()}) == 9
    assert all(re.fullmatch(r"[A-Za-z0-9_-]+", key) for key in entities)
    after = json.loads(discovery(site(""), before)[topic])["cmps"]
    assert list(after.values()).count({"p": "binary_sensor"}) == 4
    assert discovery(site("", "false"), before) == {}
