"""One area as an alarm panel runs it.

    disarmed -> arming -> armed_MODE -> pending -> triggered -> armed_MODE or disarmed

Every alarm in an armed place, and all tampering, joins the area's `OpenIncident`. That becomes an
incident at once, unless all of it lies on the entry route. It then waits for the entry delay, and
only disarming can end it untold.

`now_ns` is the clock that delays run by: the wall's when live, and the data's in a replay.
"""

from collections.abc import Callable

from tocsin.areas.area_map import AreaMap
from tocsin.areas.arming import Arming
from tocsin.areas.open_incident import OpenIncident
from tocsin.areas.readiness import Readiness, without
from tocsin.events import Alarm, Area, Event
from tocsin.news import news_in
from tocsin.state.operations import CLOCK_STEP_NS
from tocsin_detectors.arrays import Mask
from tocsin_drivers.block import NS

_MOST_REASONS = 4  # in one event, so that it fits in a message however many sites are away

# Is told of the alarms of an entry that was disarmed in time, with the area's name.
OnEntered = Callable[[str, list[str]], None]


class Panel:
    """It only follows the detectors' events, and never steers them."""

    def __init__(
        self, site: str, name: str, area_map: AreaMap, readiness: Readiness, on_entered: OnEntered
    ) -> None:
        self._site, self.name, self.area_map, self._readiness = site, name, area_map, readiness
        self._on_entered = on_entered
        self.arming = Arming(area_map.settings)
        self.open_incident: OpenIncident | None = None
        self.latest: Area | None = None  # its last event
        self._armed_as: object = None
        self._followed: Arming | None = None

    def takes(self, alarm: Alarm) -> bool:
        """Whether the alarm belongs to it now."""
        if alarm.state == "end":
            return self.open_incident is not None and alarm.id in self.open_incident.open
        return self._heard(alarm, alarm.time_ns, alarm.time_ns) is not None

    def take(self, alarm: Alarm, time_ns: int, now_ns: int) -> list[Event]:
        settings, open_incident = self.area_map.settings, self.open_incident
        heard = None if alarm.state == "end" else self._heard(alarm, time_ns, now_ns)
        if heard is None:
            if (
                open_incident
                and open_incident.open.pop(alarm.id, None) is not None
                and open_incident.told
            ):
                self._prolong(open_incident, time_ns, now_ns)
            return []
        due_ns = time_ns + round(settings.entry_delay * NS)
        if open_incident is None:
            self.open_incident = open_incident = OpenIncident.begun_by(
                alarm, self._site, self.name, time_ns, due_ns
            )
            open_incident.lag_ns = now_ns - time_ns
            open_incident.disarmed_ns = (
                self.arming.disarmed.since_ns if self.arming.disarmed else None
            )
        places = self.area_map.names(alarm.detector, heard) or [alarm.detector]
        door = bool(heard[list(self.area_map.detectors[alarm.detector].openings)].any())
        news = open_incident.add(alarm, time_ns, places, door=door)
        if open_incident.told:
            self._prolong(open_incident, time_ns, now_ns)
            return [open_incident.event("update", time_ns)] if news else []
        # An entry that was held up on its way may have outlasted its delay long ago.
        then = self._held_up(alarm, due_ns) if due_ns < now_ns else None
        at_once = open_incident.tampered or not settings.entry_delay or (then and then.mode(due_ns))
        if at_once or not self.area_map.is_on_route(alarm, heard):
            return self._trigger(open_incident, time_ns, now_ns)
        return []

    def advance(self, now_ns: int) -> list[Event]:
        """Follow the orders, the schedule and the delays up to this time."""
        events = self._end_what_is_due(now_ns)
        before, self._followed = self._followed, self.arming
        if before and before != self.arming and self._readiness.remote:
            self._readiness.past.note(self.name, before, now_ns)
        armed_as = (
            self.area_map,
            self.arming.mode(now_ns),
            self.arming.exiting,
            self.arming.bypasses,
        )
        if self._armed_as != armed_as:
            # Another area may have kept a place armed, whose open alarm is now this one's too.
            self._armed_as = armed_as
            for each in self._readiness.disturbances.values():
                if isinstance(each, Alarm) and news_in(each) != "tampering":
                    events += self.take(each, now_ns, now_ns)
        return events

    def tell(self, now_ns: int) -> list[Event]:
        """Its state, if that is news."""
        area_map, readiness, open_incident = self.area_map, self._readiness, self.open_incident
        mode, order = self.arming.mode(now_ns), self.arming.order
        state, until_ns = f"armed_{mode}", None
        excused = readiness.suppressed(area_map, "shelved", "disarmed") | self.bypassed()
        # A whole detector is told place by place, as a receiving centre knows it.
        bypassed = ([p] if "/" in p else area_map.names(p, mask) for p, mask in excused.items())
        if open_incident:
            state = "triggered" if open_incident.told else "pending"
            until_ns = None if open_incident.told else open_incident.due_ns + open_incident.lag_ns
        elif order and order is self.arming.exiting:
            state, until_ns = "arming", order.until_ns
        elif not (mode and any(m.any() for m in without(area_map.modes[mode], excused).values())):
            state = "disarmed"
        area = Area(
            site=self._site,
            area=self.name,
            time_ns=self.latest.time_ns if self.latest else now_ns,
            state=state,
            mode=mode,
            by=order.by if order else None,
            until_ns=until_ns,
            incident=open_incident.id if open_incident and open_incident.told else None,
            open=readiness.open(area_map, area_map.watched),
            unwatched=[*readiness.unwatched(area_map, area_map.watched), *area_map.absent],
            bypassed=list(dict.fromkeys(place for each in bypassed for place in each)),
            reason="; ".join(list(readiness.remote_problems(area_map).values())[:_MOST_REASONS])
            or None,
        )
        if area == self.latest:
            return []
        self.latest = area.model_copy(update={"time_ns": now_ns})
        return [self.latest]

    def bypassed(self, arming: Arming | None = None) -> dict[str, Mask]:
        return self.area_map.channels_of(order.target for order in (arming or self.arming).bypasses)

    def next_due_ns(self) -> int | None:
        """When, by the clock, its entry delay or its incident ends unless more is heard."""
        open_incident = self.open_incident
        if open_incident is None or (open_incident.told and open_incident.open):
            return None
        return open_incident.due_ns + open_incident.lag_ns

    def _end_what_is_due(self, now_ns: int) -> list[Event]:
        if (open_incident := self.open_incident) is None:
            return []
        order, settings, time_ns = (
            self.arming.disarmed,
            self.area_map.settings,
            now_ns - open_incident.lag_ns,
        )
        if order and order.since_ns != open_incident.disarmed_ns:
            return self._disarm(open_incident, time_ns, order.by)
        # A clock that has been set back must not stretch a delay.
        longest_ns = round((settings.confirm if open_incident.told else settings.entry_delay) * NS)
        if open_incident.due_ns - time_ns > longest_ns + CLOCK_STEP_NS:
            open_incident.lag_ns = now_ns - open_incident.due_ns + longest_ns
        if (due_ns := self.next_due_ns()) is None or now_ns < due_ns:
            scheduled = not open_incident.told and self.arming.mode(now_ns) is None
            return self._disarm(open_incident, time_ns, None) if scheduled else []
        if not open_incident.told:
            return self._trigger(open_incident, open_incident.due_ns, now_ns)
        self.open_incident = None
        return [open_incident.event("end", open_incident.due_ns, reason="quiet")]

    def _disarm(self, open_incident: OpenIncident, time_ns: int, by: str | None) -> list[Event]:
        self.open_incident = None
        self._readiness.past.answer(open_incident.alarms)
        if open_incident.told:
            return [open_incident.event("end", time_ns, reason="disarmed", by=by)]
        self._on_entered(self.name, open_incident.alarms)
        return []

    def _trigger(self, open_incident: OpenIncident, time_ns: int, now_ns: int) -> list[Event]:
        open_incident.told = True
        self._prolong(open_incident, time_ns, now_ns)
        return [open_incident.event("start", time_ns)]

    def _prolong(self, open_incident: OpenIncident, time_ns: int, now_ns: int) -> None:
        open_incident.due_ns = time_ns + round(self.area_map.settings.confirm * NS)
        open_incident.heard_ns, open_incident.lag_ns = time_ns, now_ns - time_ns

    def _heard(self, alarm: Alarm, time_ns: int, now_ns: int) -> Mask | None:
        """The channels at which it counts here, if any."""
        area_map, name = self.area_map, alarm.detector
        if name not in area_map.detectors:
            return None
        heard = area_map.heard_at(alarm) & area_map.watched[name]
        if news_in(alarm) != "tampering":
            armed = self._armed(self.arming, name, time_ns)
            if then := self._held_up(alarm, time_ns):  # it is not undone by a disarming since
                armed = armed | self._armed(then, name, time_ns)
            elif name in self._readiness.remote:  # it is happening now, whatever that clock says
                armed = armed | self._armed(self.arming, name, now_ns)
            heard &= armed
        return heard if heard.any() else None

    def _held_up(self, alarm: Alarm, time_ns: int) -> Arming | None:
        """How it was armed at that time, if the alarm may have come late and is still news."""
        remote, past = self._readiness.remote.get(alarm.detector), self._readiness.past
        if remote is None or remote.caught_up or alarm.id in past.answered:
            return None
        if (orders := past.orders_at(self.name, time_ns)) is None:
            return self.arming
        # What else was bypassed then may be unknown by now.
        known = {(remote.name, place) for place in (None, *remote.places.zones)}
        orders = [o for o in orders if not o.area or (o.detector, o.place) in known]
        return Arming.of(self.name, self.area_map.settings, orders)

    def _armed(self, arming: Arming, name: str, time_ns: int) -> Mask:
        area_map, exiting = self.area_map, arming.exiting
        armed = without(area_map.watched, self.bypassed(arming))[name]
        for mode in [arming.mode(time_ns), *([exiting.mode] if exiting else [])]:
            armed = armed & (mode in area_map.modes and area_map.modes[mode][name])
        return armed & ~area_map.entry[name] if exiting else armed
