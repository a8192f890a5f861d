"""Describing a site to Home Assistant, which then reads the ordinary topics."""

import hashlib
import json
import re
from typing import Any

from tocsin import __version__
from tocsin.events import to_json
from tocsin.site.model import Site

Entity = dict[str, Any]


def discovery(site: Site, before: Site | None = None) -> dict[str, str]:
    """Retained topics and their payloads. What only the site `before` had is removed."""
    if not (site.mqtt and site.mqtt.home_assistant):
        return {}
    gone = {key: {"p": each["p"]} for key, each in _entities(before).items()} if before else {}
    device = {"ids": [_slug("tocsin", site.name)], "name": f"Tocsin {site.name}", "mf": "Tocsin"}
    origin = {"name": "Tocsin", "sw": __version__}
    config = {"dev": device, "o": origin, "cmps": gone | _entities(site), "qos": 1}
    return {
        f"{site.mqtt.discovery_prefix}/device/{_slug('tocsin', site.name)}/config": to_json(config)
    }


def _slug(*names: str) -> str:
    """Only letters, digits, - and _ are allowed, and different names must stay different."""
    plain = "_".join(re.sub(r"[^A-Za-z0-9-]", "-", name) for name in names)
    if plain == "_".join(names):
        return plain
    return f"{plain}_{hashlib.sha256('/'.join(names).encode()).hexdigest()[:8]}"


def _entities(site: Site) -> dict[str, Entity]:
    prefix = f"tocsin/{site.name}/"
    entities: dict[str, Entity] = {}

    def add(
        key: tuple[str, ...], platform: str, topic: str, value: str, *also: Entity, **more: Any
    ) -> None:
        entities[_slug(*key)] = {
            "p": platform,
            "unique_id": _slug("tocsin", site.name, *key),
            "name": " ".join(key[1:]),
            "state_topic": prefix + topic,
            "value_template": "{{ " + value + " }}",
            "availability": [{"topic": prefix + "status"}, *also],
            "availability_mode": "all",
            **more,
        }

    def sighted(topic: str, state: str) -> Entity:
        """A detector that is blind or learning must show as unavailable, never as "off"."""
        template = f"{{{{ 'online' if {state} in ('clear', 'alarm') else 'offline' }}}}"
        return {"topic": prefix + topic, "value_template": template}

    diagnostic = {"entity_category": "diagnostic"}
    for source in site.live_sources():
        unwell = "'OFF' if value_json.state == 'ok' else 'ON'"
        add(
            ("source", source, "health"),
            "binary_sensor",
            f"health/{source}",
            unwell,
            device_class="problem",
            **diagnostic,
        )
        for name, settings in site.detectors_of(source).items():
            topic, whole = f"state/{name}", "value_json.state"
            places: dict[tuple[str, ...], str] = {("detector", name): whole}
            for zone in settings.zone_names():
                places["zone", name, zone] = (
                    f"value_json.zones[{json.dumps(zone, ensure_ascii=False)}]"
                )
            for key, state in places.items():
                on = f"'ON' if {state} == 'alarm' else 'OFF'"
                add(
                    key,
                    "binary_sensor",
                    topic,
                    on,
                    sighted(topic, state),
                    device_class=settings.device_class,
                )
            add(
                ("detector", name, "score"),
                "sensor",
                f"score/{name}",
                "value_json.score",
                sighted(topic, whole),
                state_class="measurement",
            )
            add(("detector", name, "state"), "sensor", topic, whole, **diagnostic)
            add(
                ("detector", name, "guarantee"),
                "sensor",
                topic,
                "value_json.guarantee",
                **diagnostic,
            )
    return entities
