"""What the first release offered is still there. Never change what `tests/released` holds."""

import json
import urllib.request

import pytest
import typer
from prometheus_client.parser import text_string_to_metric_families

from tests.brokers import Subscriber
from tests.daemon.sites import daemon_thread, patient_fence
from tests.ports import free_port
from tests.support import ROOT, wait_until
from tocsin.cli.main import app

# Each topic under tocsin/lab/, with its QoS and whether it is retained.
TOPICS = {
    "status": (1, True),
    "alarm/fence": (1, False),
    "state/fence": (1, True),
    "score/fence": (0, False),
    "health/fence": (1, True),
}
# Each metric after tocsin_, with its labels besides the site.
METRICS = {
    "detector_state": {"detector", "state"},
    "detector_guarantee": {"detector", "guarantee"},
    "score": {"detector"},
    "threshold": {"detector"},
    "alarms_total": {"detector"},
    "source_state": {"source", "state"},
    "source_counts_total": {"source", "kind"},
    "broker_connected": set(),
    "waiting_events": set(),
    "dropped_messages_total": {"type"},
    "troubles": set(),
    "engine_idle_seconds": set(),
}


def released(name):
    return json.loads((ROOT / f"tests/released/{name}.json").read_text())


def offers(node, schema, path=""):
    """Every key and every fixed value that a schema allows, each by its path."""
    if "$ref" in node:
        node = schema["$defs"][node["$ref"].rpartition("/")[2]]
    found = {f"{path} = {value}" for value in node.get("enum", [node.get("const")]) if value}
    kind = node.get("properties", {}).get("type", {}).get("const", "")
    for key, inner in node.get("properties", {}).items():
        found |= {f"{path}{kind}.{key}"} | offers(inner, schema, f"{path}{kind}.{key}")
    for rule in node.get("allOf", ()):
        found |= offers(rule["then"], schema, path + rule["if"]["properties"]["type"]["const"])
    inner = [node.get("items"), node.get("additionalProperties")]
    for each in [*node.get("anyOf", ()), *node.get("oneOf", ()), *inner]:
        found |= offers(each, schema, path) if isinstance(each, dict) else set()
    return found


def test_every_command_and_option():
    group = typer.main.get_command(app)
    commands = {"": group, **group.commands}
    for name, options in released("commands").items():
        assert set(options) <= {option for each in commands[name].params for option in each.opts}


@pytest.mark.parametrize("name", ["site", "events"])
def test_every_key_and_value(tocsin, name):
    then, now = released(name), json.loads(tocsin("schema", name).out)
    assert len(offers(then, then)) > 150
    assert not offers(then, then) - offers(now, now)


def test_events_still_have_every_key_that_they_had_to(tocsin):
    now = json.loads(tocsin("schema", "events").out)["$defs"]
    for name, kind in released("events")["$defs"].items():
        assert set(kind["required"]) <= set(now[name]["required"])


def test_every_topic_and_metric(tmp_path, mosquitto):
    port = free_port()
    site, fence = patient_fence(tmp_path, mosquitto.url, f'[web]\nlisten = "127.0.0.1:{port}"\n')
    retained = {topic for topic, (_, is_retained) in TOPICS.items() if is_retained}
    with Subscriber(mosquitto.port) as early, daemon_thread(site):
        early.wait_for_status("online")
        fence.learn()
        fence.whole_alarm()
        early.wait_for("alarm/fence", state="end")
        wait_until(lambda: all(map(early.on, TOPICS)), "every topic")
        with Subscriber(mosquitto.port) as late:
            wait_until(lambda: all(map(late.on, retained)), "the retained topics")
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as page:
            families = list(text_string_to_metric_families(page.read().decode()))
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/healthz") as page:
            assert page.read() == b"ok\n"
    for topic, (qos, is_retained) in TOPICS.items():
        assert early.on(topic)[0].qos == qos
        assert any(message.retain for message in late.on(topic)) == is_retained
    labels = {each.name: set(each.labels) for family in families for each in family.samples}
    assert {name: labels[f"tocsin_{name}"] - {"site"} for name in METRICS} == METRICS
