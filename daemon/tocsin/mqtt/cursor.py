"""A subscriber's place in each site's series of alarm events, and where that is kept."""

import hashlib
import os
from pathlib import Path

from pydantic import BaseModel, Field

from tocsin.events import Payload
from tocsin.faults import cause
from tocsin.state.documents import Document, read_document, write_document
from tocsin_drivers.logs import log

_REMEMBERED = 100_000  # events, which is as many as a daemon's outbox and history can repeat
_STORED = 100  # of those. A broker repeats only the few whose acknowledgement it did not get


class Place(BaseModel):
    """What is kept of a cursor from one run to the next."""

    series: str | None = None
    done: int | None = None
    recent: list[str] = []


class Cursor:
    """Which of one site's events the subscriber has had.

    A repeat is known by its content, never by `seq` alone: a daemon that has lost its state folder
    counts from 1 again, and its alarms must not be taken for old ones.
    """

    def __init__(self, place: Place) -> None:
        self.done = place.done  # nothing up to this seq is still wanted
        self.latest = 0  # the highest seq that is known to exist
        self.series, self._past_series = place.series, set[str]()
        self._guessed_start: int | None = None
        self._beyond: set[int] = set()  # those after `done` that it has had
        self._recent = dict.fromkeys(place.recent)

    @property
    def has_gap(self) -> bool:
        return self.done is not None and self.latest > self.done

    def place(self) -> Place:
        newest = [key for key, _ in zip(reversed(self._recent), range(_STORED), strict=False)]
        return Place(series=self.series, done=self.done, recent=newest[::-1])

    def reach_back(self, seq: int) -> None:
        """A new subscriber wants all after the earliest `seq` that it finds meant for it."""
        if self.done is None or (self._guessed_start is not None and seq < self._guessed_start):
            self.done = self._guessed_start = seq

    def follow(self, series: str, latest: int, *, contested: bool = False) -> None:
        """Take a daemon's own word on how far it has counted."""
        if self.series not in (None, series):
            # Two daemons under one name take turns, and fetching all of each would never end.
            self.done = latest if contested or series in self._past_series else 0
            self._past_series.add(str(self.series))
            self._beyond.clear()
        self.series, self.latest = series, latest
        self.reach_back(latest)
        self.done = min(self.done or 0, latest)

    def has_had(self, event: Payload) -> bool:
        return _fingerprint(event) in self._recent

    def note(self, seq: int, event: Payload) -> None:
        """The subscriber has dealt with this event."""
        self._recent[_fingerprint(event)] = None
        if len(self._recent) > _REMEMBERED:
            del self._recent[next(iter(self._recent))]
        if seq > (self.done or 0) and len(self._beyond) < _REMEMBERED:
            self._beyond.add(seq)
        self.skip_to(0)

    def skip_to(self, seq: int) -> int:
        """Stop waiting for the events up to `seq`. Returns how many of them it never had."""
        done, lacking = self.done or 0, 0
        if seq > done:
            had = {each for each in self._beyond if each <= seq}
            self._beyond -= had
            done, lacking = seq, seq - done - len(had)
        while done + 1 in self._beyond:
            self._beyond.remove(done := done + 1)
        self.done = done
        return lacking


def _fingerprint(event: Payload) -> str:
    parts = [event.get(key) for key in ("seq", "id", "state", "time")]
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]


class _Places(Document):
    """One subscriber's places, by site."""

    sites: dict[str, Place] = Field(default_factory=dict)


class Cursors:
    """The cursors of one subscriber. With a `name`, they are kept in the user's state folder."""

    def __init__(self, name: str | None, places: dict[str, Place] | None = None) -> None:
        """`places` are for a subscriber that keeps them by itself."""
        self._path = places_path(name) if name else None
        self._stored = (
            read_document(_Places, self._path) if self._path else _Places(sites=places or {})
        )
        self._cursors: dict[str, Cursor] = {}
        self._warned = False

    def of(self, site: str) -> Cursor:
        return self._cursors.setdefault(site, Cursor(self._stored.sites.get(site, Place())))

    def save(self) -> None:
        if self._path is None:
            return
        places = {
            site: each.place() for site, each in self._cursors.items() if each.done is not None
        }
        if (now := _Places(sites=self._stored.sites | places)) == self._stored:
            return
        self._stored = now
        try:
            write_document(now, self._path)
        except OSError as error:
            if not self._warned:
                self._warned = True
                log.warning(f"cannot keep this subscriber's place in {self._path}: {cause(error)}")


def places_path(name: str) -> Path:
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
    return Path(
        home, "tocsin-subscribers", hashlib.sha256(name.encode()).hexdigest()[:16] + ".json"
    )
