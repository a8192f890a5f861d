"""Which alarm events are news to a person, and which of them mean tampering."""

from typing import Literal

from tocsin.events import Alarm
from tocsin_detectors.health.flags import TAMPERING


def news_in(alarm: Alarm) -> Literal["alarm", "tampering"] | None:
    """A start is news. So is tampering, which may only be recognised in a later event.

    Several events of one alarm may tell of tampering, so whoever passes it on goes by the `id`.
    """
    if alarm.cause in TAMPERING.values():
        return "tampering"
    return "alarm" if alarm.state == "start" else None
