"""The alarms that an area has gathered into one incident, or may yet. It is stored as it stands."""

import hashlib
from typing import Literal, Self, TypeVar

from pydantic import BaseModel, Field, PrivateAttr

from tocsin.events import Alarm, Cause, Incident, Step
from tocsin.news import news_in
from tocsin_drivers.block import NS

T = TypeVar("T")

# Nobody reaches another place so quickly, so places that begin within it hear one disturbance.
_AT_ONCE_NS = NS
# An incident may last for days. Its lists keep their first entries, and so many in all.
_FIRST, _MOST_LISTED, _MOST_AT_END = 20, 100, 1000
# Sites that hear something so near to the same metres are taken to share a fibre, and to hear one
# thing. It is twice the default `merge_m`, since an alarm moves about that far between updates.
_SEAM_M = 20.0


class _Onset(BaseModel):
    """Places that began to hear something at once."""

    time_ns: int
    places: set[str]
    door: bool = False


class _Stretch(BaseModel):
    """All the metres at which one place has heard something."""

    site: str
    first: float
    last: float

    def meets(self, other: "_Stretch") -> bool:
        apart_m = max(self.first - other.last, other.first - self.last)
        return self.site != other.site and apart_m <= _SEAM_M


class OpenIncident(BaseModel):
    """Its times are the data's, so that a replay gives the same incident."""

    site: str
    area: str
    id: str
    started_ns: int
    due_ns: int  # the end of its entry delay or, once it is told, its own end
    heard_ns: int = 0  # when `due_ns` was last put off
    lag_ns: int = 0  # of the data's time behind the clock
    told: bool = False
    disarmed_ns: int | None = None  # when the area had last been disarmed, if it was at the start
    confirmed: bool = False
    path: list[Step] = Field(default_factory=list)
    alarms: list[str] = Field(default_factory=list)
    count: int = 0  # of its alarms
    open: dict[str, list[str]] = Field(default_factory=dict)  # where each open alarm is now
    onsets: list[_Onset] = Field(default_factory=list)
    stretches: dict[str, _Stretch] = Field(default_factory=dict)  # by place, along a fibre
    cause: Cause | None = None
    tampered: list[str] = Field(default_factory=list)
    _additions: int = PrivateAttr(0)

    @classmethod
    def begun_by(cls, alarm: Alarm, site: str, area: str, time_ns: int, due_ns: int) -> Self:
        key = hashlib.sha256(f"{area}/{alarm.id}/{time_ns}".encode()).hexdigest()[:16]
        return cls(site=site, area=area, id=key, started_ns=time_ns, due_ns=due_ns)

    @property
    def revision(self) -> object:
        """It differs after any change, and is much cheaper to make than the JSON."""
        return self.id, self._additions, len(self.open), self.told, self.due_ns, self.lag_ns

    def add(self, alarm: Alarm, time_ns: int, places: list[str], *, door: bool) -> bool:
        """An alarm is at these places now. Returns whether that is news."""
        before = self.count, self.confirmed, self.cause, len(self.tampered)
        self._additions += 1
        known = self.open.get(alarm.id, [])
        if alarm.site != self.site and alarm.id in self.alarms and alarm.id not in self.open:
            known = [step.place for step in self.path]  # it went on while its site was unheard
        # Where two sites overlap, the second to hear it adds no place until it hears it alone.
        echo = self._note_stretch(alarm, places) and not self.open.get(alarm.id)
        new = [place for place in places if place not in known and not echo]
        if alarm.id not in self.open and alarm.id not in self.alarms:
            self.alarms = _kept([*self.alarms, alarm.id], _MOST_AT_END)
            self.count += 1
        self.started_ns = min(self.started_ns, time_ns)
        self.open[alarm.id], self.cause = [] if echo else places, alarm.cause or self.cause
        if news_in(alarm) == "tampering":
            self.tampered += [place for place in places if place not in self.tampered]
        # Along a fibre one source is heard across a border, so it must leave a place to confirm it.
        if begun := (places if alarm.position_m else new):
            self._note_onset(_Onset(time_ns=time_ns, places=set(begun), door=door))
        steps = [Step(place=place, time_ns=time_ns) for place in new]
        if steps := [s for s in steps if not self.path or s.place != self.path[-1].place]:
            # Sources are read side by side, so their alarms may come a little out of order.
            self.path = _kept(sorted(self.path + steps, key=lambda s: s.time_ns), _MOST_AT_END)
        return bool(steps) or before != (self.count, self.confirmed, self.cause, len(self.tampered))

    def event(
        self, state: Literal["start", "update", "end"], time_ns: int, **ending: str | None
    ) -> Incident:
        most = _MOST_AT_END if state == "end" else _MOST_LISTED
        alarms = _kept(self.alarms, most)
        fields = self.model_dump(include={"site", "area", "id", "started_ns", "confirmed", "cause"})
        return Incident.model_validate(
            {
                "state": state,
                "time_ns": time_ns,
                "place": self.path[-1].place,
                "path": _kept(self.path, most),
                "alarms": alarms,
                "omitted": self.count - len(alarms) or None,
                "tampered": list(self.tampered) or None,
                "seq": 0,  # until the ledger numbers it
                **fields,
                **ending,
            }
        )

    def _note_stretch(self, alarm: Alarm, places: list[str]) -> bool:
        """Returns whether another site has heard the same at the path's last place."""
        if not alarm.position_m:
            return False
        now = _Stretch(site=alarm.site, first=alarm.position_m[0], last=alarm.position_m[1])
        for place in places:
            own = self.stretches.setdefault(place, now.model_copy())
            own.first, own.last = min(own.first, now.first), max(own.last, now.last)
        last = self.stretches.get(self.path[-1].place) if self.path else None
        return last is not None and last.meets(now)

    def _note_onset(self, new: _Onset) -> None:
        """It is confirmed by two disturbances that have no place in common.

        A door and a sensor of another kind are independent, even if they go off together.
        """
        last = next((each for each in reversed(self.onsets) if each.door == new.door), None)
        if last and abs(new.time_ns - last.time_ns) < _AT_ONCE_NS:
            last.places |= new.places
        elif not self.confirmed:
            own = [self.stretches[place] for place in new.places & self.stretches.keys()]
            same = new.places | {p for p, s in self.stretches.items() if any(map(s.meets, own))}
            self.confirmed = any(same.isdisjoint(each.places) for each in self.onsets)
            distinct = {frozenset(each.places): each for each in self.onsets}
            self.onsets = [*distinct.values(), new]


def _kept(entries: list[T], most: int) -> list[T]:
    return entries[:_FIRST] + entries[_FIRST:][_FIRST - most :]
