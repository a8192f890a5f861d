"""The settings of readings that come from a broker: `type = "mqtt"`."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, field_validator

from tocsin.site.broker import Mqtt
from tocsin.site.sources.base import SHAPE_KEYS, Rate, Source, flattened, rate_of
from tocsin.site.values import BrokerUrl, Duration, Settings
from tocsin_drivers.block import Layout
from tocsin_drivers.errors import InputError
from tocsin_drivers.receiver import Link
from tocsin_drivers.topics.decode import Channel, TopicDecoder


def _topic_filter(topic: str) -> str:
    levels = topic.split("/")
    misplaced = "#" in levels[:-1] or any(
        set(each) & set("+#") and len(each) > 1 for each in levels
    )
    if not topic or "\0" in topic or misplaced:
        raise ValueError(
            f"{topic!r} is not a topic; a wildcard is a whole level, as in a/+/b, and # is the last"
        )
    return topic


def _one_topic(topic: str) -> str:
    if set(_topic_filter(topic)) & set("+#"):
        raise ValueError(
            f"{topic!r} has a wildcard; name the one topic that says online or offline"
        )
    return topic


_Availability = Annotated[str, AfterValidator(_one_topic)]


class Topic(Settings):
    """One entry of `topics`, which is one channel."""

    topic: Annotated[str, AfterValidator(_topic_filter)]
    """Its topic, which may hold wildcards. It may have its own `name`, `field` and
    `availability`."""
    name: str | None = None
    field: str | None = None
    availability: _Availability | None = None
    where: Annotated[dict[str, bool | int | float | str] | None, BeforeValidator(flattened)] = None
    """Selects the messages whose fields have these values, as `{ id = 11 }`."""

    def default_name(self, shared: bool) -> str:
        """Return the topic, with what tells this entry apart if others have the same topic."""
        if not shared:
            return self.topic
        parts = [self.topic, *(self.where or {}).values(), self.field]
        return ".".join(str(part) for part in parts if part is not None or not self.where)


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
    """One for each channel, as a list or by name. Each is a topic, or a table of the keys below."""
    field: str | None = None
    """The dotted path of the reading in a JSON payload."""
    time_field: str | None = None
    """The path of the reading's own time. Otherwise it counts from its arrival."""
    availability: _Availability | None = None
    """A topic on which the sensors' gateway says `online` or `offline`."""
    rate_hz: Rate | None = None
    """The rows in a second, or their `period`. By default, one a second."""
    period: Duration | None = None
    url: BrokerUrl | None = None
    """Another broker than the site's. Or give a `broker` table like `[mqtt]`."""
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
            each.name or each.default_name(topics.count(each.topic) > 1) for each in self.topics
        )
        if len(set(names)) < len(names):
            raise InputError(f"topics: {max(names, key=names.count)!r} comes twice")
        return Layout(len(names), rate_of(self.rate_hz, self.period) or 1.0, names)

    def idle_keys(self) -> list[str]:
        unused = SHAPE_KEYS if self.time_field else (*SHAPE_KEYS, "time_format", "time_zone")
        return [key for key in unused if key in self.model_fields_set]

    def describe(self) -> str:
        return f"MQTT topics at {self.broker and self.broker.url}"

    def decoder(self, counts: Counter[str]) -> TopicDecoder:
        """Return what turns this source's messages into rows."""
        channels = [
            Channel(
                each.topic,
                each.field or self.field,
                None if each.where is None else tuple(each.where.items()),
                tuple(filter(None, (each.availability, self.availability))),
            )
            for each in self.topics
        ]
        layout, options = self.with_scales(self.layout()), self.table_options()
        return TopicDecoder(
            channels, layout.rate_hz, counts, options, self.time_field, layout.scales
        )

    def link(self, counts: Counter[str], cadence: int) -> Link:
        from tocsin_drivers.topics.link import TopicLink

        assert self.broker is not None
        self.broker.access()
        rate_hz = self.layout().rate_hz
        return TopicLink(
            self.broker.url.address,
            self.broker.access,
            list(dict.fromkeys(each.topic for each in self.topics)),
            self.decoder(counts),
            counts,
            take_retained=bool(self.stale or self.time_field),
            poll_s=0.25 / rate_hz,  # so that a row leaves at most a quarter of a period late
            client_id=self.broker.spare_client_id(),
            websocket_path=self.broker.url.websocket_path,
        )
