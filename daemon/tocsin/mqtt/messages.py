"""What a daemon and its subscribers say to each other besides events. See docs/outputs.md."""

import time
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from tocsin.events import SCHEMA, Payload
from tocsin.mqtt.limits import compact
from tocsin.times import timestamp

MISSED_BEATS = 3  # a daemon is taken for dead after so many, since one or two may only be late
# What reading an event raises if its keys hold other things than a daemon would put there.
UNREADABLE = (LookupError, TypeError, ValueError, AttributeError, OverflowError)
_Seq = Annotated[int, Field(ge=0, lt=2**62)]  # SQLite's integers have 64 bits


class _Message(BaseModel):
    """Anybody on the broker can send one, so each is checked. Unknown keys are ignored."""

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    @classmethod
    def read(cls, payload: bytes) -> Self | None:
        try:
            return cls.model_validate_json(payload)
        except ValueError:
            return None

    def text(self, site: str) -> str:
        """With the keys that every event has, for those who subscribe to all of a site's topics."""
        common = {"schema": SCHEMA, "site": site, "time": timestamp(time.time_ns())}
        return compact(common | self.model_dump(exclude_none=True))


class Heartbeat(_Message):
    """A daemon is alive, and has numbered its alarm events up to `seq`."""

    type: Literal["heartbeat"] = "heartbeat"
    host: Annotated[str, Field(max_length=255)]
    run: Annotated[str, Field(max_length=64)]  # new at each start
    series: str  # new when the numbering starts again
    seq: _Seq
    interval_s: Annotated[float, Field(gt=0, le=3600)]
    rivals: list[str] = []  # the hosts of other daemons that use this site's name
    url: str | None = None  # of the site's console. Whoever links to it must check it first


class Fetch(_Message):
    """Asks for the alarm events `after` a seq, or for those published `within_s` seconds."""

    type: Literal["fetch"] = "fetch"
    reply: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,64}$")]  # the last level of a topic
    after: _Seq | None = None
    within_s: Annotated[float, Field(ge=0)] | None = None

    @model_validator(mode="after")
    def _one_start(self) -> Self:
        if (self.after is None) == (self.within_s is None):
            raise ValueError("give one of after and within_s")
        return self


class Fetched(_Message):
    """All that the history has of the events after `after`, up to and including `through`."""

    type: Literal["fetched"] = "fetched"
    series: str
    seq: _Seq  # the latest that there is
    after: _Seq
    through: _Seq
    events: list[dict[str, Any]]


def seq_of(event: Payload) -> int | None:
    """Its place in the site's series. A replay counts for itself, so its events have none."""
    seq = event.get("seq")
    return seq if type(seq) is int and 0 < seq < 2**62 and not event.get("replay") else None
