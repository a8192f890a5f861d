"""The settings of readings that come from a broker: `type = "mqtt"`."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, field_validator

from tocsin.site.broker import Mqtt
from tocsin.site.sources.base import Rate, Source, rate_of
from tocsin.site.values import BrokerUrl, Duration, Settings
from tocsin_drivers.block import Layout
from tocsin_drivers.errors import InputError
from tocsin_drivers.receiver import Link
from tocsin_drivers.topics.decode import Channel, TopicDecoder

# By default a reading is held for this many periods, so that one lost message leaves no hole.
_STALE_ROWS = 2.5


def _plain_topic(topic: str) -> str:
    if not topic or set(topic) & set("+#\0"):
        raise ValueError(f"{topic!r} must be one topic, with no wildcard: each is a channel")
    return topic


class Topic(Settings):
    """One entry of `topics`, which is one channel."""

    topic: Annotated[str, AfterValidator(_plain_topic)]
    name: str | None = None
    field: str | None = None


def _as_list(topics: Any) -> Any:
    """Turn the short forms of `topics` into a list of tables. Anything else is left to fail."""

    def table(entry: Any) -> Any:
        return {"topic": entry} if isinstance(entry, str) else entry

    if isinstance(topics, dict):
        return [
            {"name": name} | table(e) if isinstance(e, str | dict) else e
            for name, e in topics.items()
        ]
    return list(map(table, topics)) if isinstance(topics, list) else topics


class MqttSource(Source):
    """Readings that sensors publish to a broker, each at its own times."""

    topics: Annotated[
        list[Topic],
        Field(min_length=1),
        BeforeValidator(
            _as_list, json_schema_input_type=list[str | Topic] | dict[str, str | Topic]
        ),
    ]
    field: str | None = None
    time_field: str | None = None
    rate_hz: Rate | None = None
    period: Duration | None = None
    url: BrokerUrl | None = None
    broker: Annotated[Mqtt | None, Field(validate_default=True)] = None

    @field_validator("broker")
    @classmethod
    def _or_the_sites(cls, broker: Mqtt | None, info: ValidationInfo) -> Mqtt | None:
        url = info.data.get("url")
        if broker and url:
            raise ValueError("give it or url, not both")
        return broker or (Mqtt.at(url) if url else (info.context or {}).get("mqtt"))

    def layout(self, recording: Path | None = None) -> Layout:
        if self.broker is None:
            raise InputError("url: is missing, and the site has no [mqtt] table to take it from")
        topics = [each.topic for each in self.topics]
        names = tuple(
            each.name
            or (f"{each.topic}.{each.field}" if topics.count(each.topic) > 1 else each.topic)
            for each in self.topics
        )
        if len(set(names)) < len(names):
            raise InputError(f"topics: {max(names, key=names.count)!r} comes twice")
        return Layout(len(names), rate_of(self.rate_hz, self.period) or 1.0, names)

    def describe(self) -> str:
        return f"MQTT topics at {self.broker and self.broker.url}"

    def link(self, counts: Counter[str], cadence: int) -> Link:
        from tocsin_drivers.topics.link import TopicLink

        assert self.broker is not None
        self.broker.access()
        rate_hz = self.layout().rate_hz
        channels = [
            Channel(each.topic, each.field or self.field, self.missing) for each in self.topics
        ]
        decoder = TopicDecoder(
            channels,
            rate_hz,
            counts,
            self.stale or _STALE_ROWS / rate_hz,
            self.combine,
            self.time_field,
        )
        return TopicLink(
            self.broker.url.address,
            self.broker.access,
            list(dict.fromkeys(each.topic for each in self.topics)),
            decoder,
            counts,
            take_retained=bool(self.stale or self.time_field),
            poll_s=0.25 / rate_hz,  # so that a row leaves at most a quarter of a period late
            client_id=self.broker.spare_client_id(),
            websocket_path=self.broker.url.websocket_path,
        )
