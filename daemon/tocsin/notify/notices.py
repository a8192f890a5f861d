"""What people are to be told, and how far each destination has got. This is what is stored."""

from collections import Counter
from collections.abc import Sequence
from typing import Literal, get_args

from pydantic import BaseModel, Field

from tocsin.events import Alarm
from tocsin.formatting import describe_place
from tocsin.notify.destination import Message, Urgency
from tocsin.state.documents import Document
from tocsin_detectors.formatting import number

# In the order of their urgency. Each has a rate limit of its own, so none can crowd out another.
Kind = Literal["tampering", "alarm", "fault"]
KINDS: tuple[Kind, ...] = get_args(Kind)

_MOST_KEPT = 200  # of each kind. Older ones that were never sent are still counted in a summary
_MOST_LISTED = 5  # in a summary, which must fit a phone's notification


class Notice(BaseModel):
    """One thing to tell."""

    key: str  # the alarm's id, or the name of the fault
    subject: str  # what a summary counts it under
    text: str
    mended: bool = False  # it says that a fault is over


class Notices(Document):
    """Each kind is numbered from 1, and each destination has been sent all up to some number."""

    seq: int | None = None  # of the last alarm event that was looked at
    latest: dict[Kind, list[Notice]] = Field(default_factory=dict)
    counts: dict[Kind, int] = Field(default_factory=dict)
    sent: dict[str, dict[Kind, int]] = Field(default_factory=dict)  # by destination
    faults: dict[str, str] = Field(default_factory=dict)  # that were told, and are not yet mended

    def add(self, kind: Kind, notice: Notice) -> None:
        self.latest[kind] = [*self.latest.get(kind, [])[1 - _MOST_KEPT :], notice]
        self.counts[kind] = self.counts.get(kind, 0) + 1

    def has(self, kind: Kind, key: str) -> bool:
        return any(notice.key == key for notice in self.latest.get(kind, []))

    def waiting(self, destination: str, kind: Kind) -> int:
        return self.counts.get(kind, 0) - self.sent[destination].get(kind, 0)

    def note_sent(self, destination: str, kind: Kind, how_many: int) -> None:
        if (sent := self.sent.get(destination)) is not None:  # a reload may have removed it
            sent[kind] = sent.get(kind, 0) + how_many

    def address_to(self, destinations: Sequence[str]) -> None:
        """A new destination takes over what a removed one was owed: it is likely its correction."""
        removed = [sent for key, sent in self.sent.items() if key not in destinations]
        start = {
            kind: min((sent.get(kind, 0) for sent in removed), default=self.counts.get(kind, 0))
            for kind in KINDS
        }
        self.sent = {key: self.sent.get(key, start.copy()) for key in destinations}

    def message(self, site: str, kind: Kind, waiting: int, most: int) -> tuple[Message, int]:
        """The next message, and how many of the `waiting` notices it tells of.

        That is the oldest alone if `most` messages will do for all, and otherwise a summary.
        """
        notices = self.latest.get(kind, [])[-waiting:]
        if waiting <= min(most, len(notices)):
            title: str = "working again" if notices[0].mended else kind
            body = f"{site}: {notices[0].text}"
            return Message(f"Tocsin: {title}", body, _urgency(kind, notices[:1])), 1
        subjects = Counter(notice.subject for notice in notices).most_common(_MOST_LISTED)
        parts = [f"{count} of {subject}" for subject, count in subjects]
        if others := waiting - sum(count for _, count in subjects):
            parts.append(f"{others} more")
        lines = [f"{site}: {waiting} {kind} messages were held back: {', '.join(parts)}."]
        lines += ["The latest first:", *(each.text for each in notices[: -_MOST_LISTED - 1 : -1])]
        title = f"Tocsin: {waiting} {kind} messages"
        return Message(title, "\n".join(lines), _urgency(kind, notices)), waiting


def alarm_notice(alarm: Alarm, kind: Kind, when: str) -> Notice:
    details = describe_place(alarm.to_dict())
    if kind == "alarm":  # tampering is found by a rule, and has no score worth telling
        details.append(f"score {number(alarm.score)} against {number(alarm.threshold)}")
    text = f"{kind} on {alarm.detector} at {when}: {'; '.join(details)}"
    return Notice(key=alarm.id, subject=alarm.detector, text=text)


def _urgency(kind: Kind, notices: Sequence[Notice]) -> Urgency:
    if kind != "fault":
        return "failure"
    return "success" if all(notice.mended for notice in notices) else "warning"
