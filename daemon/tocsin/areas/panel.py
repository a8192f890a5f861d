"""One area as an alarm panel runs it.

    disarmed -> arming -> armed_MODE -> pending -> triggered -> armed_MODE or disarmed

Every alarm in an armed place, and all tampering, joins the area's `Gathering`. That becomes an
incident at once, unless all of it lies on the entry route. It then waits for the entry delay, and
only disarming can end it untold.

`now_ns` is the clock that delays run by: the wall's when live, and the data's in a replay.
"""

from collections.abc import Callable

from tocsin.areas.arming import Arming
from tocsin.areas.gathering import Gathering
from tocsin.areas.ground import Ground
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
        self, site: str, name: str, ground: Ground, readiness: Readiness, on_entered: OnEntered
    ) -> None:
        self._site, self.name, self.ground, self._readiness = site, name, ground, readiness
        self._on_entered = on_entered
        self.arming = Arming(ground.settings)
        self.gathering: Gathering | None = None
        self.latest: Area | None = None  # its last event
        self._armed_as: object = None
        self._followed: Arming | None = None

    def takes(self, alarm: Alarm) -> bool:
        """Whether the alarm belongs to it now."""
        if alarm.state == "end":
            return self.gathering is not None and alarm.id in self.gathering.open
        return self._heard(alarm, alarm.time_ns, alarm.time_ns) is not None

    def take(self, alarm: Alarm, time_ns: int, now_ns: int) -> list[Event]:
        settings, gathering = self.ground.settings, self.gathering
        heard = None if alarm.state == "end" else self._heard(alarm, time_ns, now_ns)
        if heard is None:
            if gathering and gathering.open.pop(alarm.id, None) is not None and gathering.told:
                self._prolong(gathering, time_ns, now_ns)
            return []
        due_ns = time_ns + round(settings.entry_delay * NS)
        if gathering is None:
            self.gathering = gathering = Gathering.begun_by(
                alarm, self._site, self.name, time_ns, due_ns
            )
            gathering.lag_ns = now_ns - time_ns
            gathering.disarmed_ns = self.arming.disarmed.since_ns if self.arming.disarmed else None
        places = self.ground.names(alarm.detector, heard) or [alarm.detector]
        door = bool(heard[list(self.ground.detectors[alarm.detector].openings)].any())
        news = gathering.add(alarm, time_ns, places, door=door)
        if gathering.told:
            self._prolong(gathering, time_ns, now_ns)
            return [gathering.event("update", time_ns)] if news else []
        # An entry that was held up on its way may have outlasted its delay long ago.
        then = self._held_up(alarm, due_ns) if due_ns < now_ns else None
        at_once = gathering.tampered or not settings.entry_delay or (then and then.mode(due_ns))
        if at_once or not self.ground.is_on_route(alarm, heard):
            return self._trigger(gathering, time_ns, now_ns)
        return []

    def advance(self, now_ns: int) -> list[Event]:
        """Follow the orders, the schedule and the delays up to this time."""
        events = self._end_what_is_due(now_ns)
        before, self._followed = self._followed, self.arming
        if before and before != self.arming and self._readiness.remote:
            self._readiness.past.note(self.name, before, now_ns)
        armed_as = self.ground, self.arming.mode(now_ns), self.arming.exiting, self.arming.bypasses
        if self._armed_as != armed_as:
            # Another area may have kept a place armed, whose open alarm is now this one's too.
            self._armed_as = armed_as
            for each in self._readiness.disturbances.values():
                if isinstance(each, Alarm) and news_in(each) != "tampering":
                    events += self.take(each, now_ns, now_ns)
        return events

    def tell(self, now_ns: int) -> list[Event]:
        """Its state, if that is news."""
        ground, readiness, gathering = self.ground, self._readiness, self.gathering
        mode, order = self.arming.mode(now_ns), self.arming.order
        state, until_ns = f"armed_{mode}", None
        excused = readiness.suppressed(ground, "shelved", "disarmed") | self.bypassed()
        # A whole detector is told place by place, as a receiving centre knows it.
        bypassed = ([p] if "/" in p else ground.names(p, mask) for p, mask in excused.items())
        if gathering:
            state = "triggered" if gathering.told else "pending"
            until_ns = None if gathering.told else gathering.due_ns + gathering.lag_ns
        elif order and order is self.arming.exiting:
            state, until_ns = "arming", order.until_ns
        elif not (mode and any(m.any() for m in without(ground.modes[mode], excused).values())):
            state = "disarmed"
        area = Area(
            site=self._site,
            area=self.name,
            time_ns=self.latest.time_ns if self.latest else now_ns,
            state=state,
            mode=mode,
            by=order.by if order else None,
            until_ns=until_ns,
            incident=gathering.id if gathering and gathering.told else None,
            open=readiness.open(ground, ground.watched),
            unwatched=[*readiness.unwatched(ground, ground.watched), *ground.absent],
            bypassed=list(dict.fromkeys(place for each in bypassed for place in each)),
            reason="; ".join(list(readiness.remote_problems(ground).values())[:_MOST_REASONS])
            or None,
        )
        if area == self.latest:
            return []
        self.latest = area.model_copy(update={"time_ns": now_ns})
        return [self.latest]

    def bypassed(self, arming: Arming | None = None) -> dict[str, Mask]:
        return self.ground.channels_of(order.target for order in (arming or self.arming).bypasses)

    def next_due_ns(self) -> int | None:
        """When, by the clock, its entry delay or its incident ends unless more is heard."""
        gathering = self.gathering
        if gathering is None or (gathering.told and gathering.open):
            return None
        return gathering.due_ns + gathering.lag_ns

    def _end_what_is_due(self, now_ns: int) -> list[Event]:
        if (gathering := self.gathering) is None:
            return []
        order, settings, time_ns = (
            self.arming.disarmed,
            self.ground.settings,
            now_ns - gathering.lag_ns,
        )
        if order and order.since_ns != gathering.disarmed_ns:
            return self._disarm(gathering, time_ns, order.by)
        # A clock that has been set back must not stretch a delay.
        longest_ns = round((settings.confirm if gathering.told else settings.entry_delay) * NS)
        if gathering.due_ns - time_ns > longest_ns + CLOCK_STEP_NS:
            gathering.lag_ns = now_ns - gathering.due_ns + longest_ns
        if (due_ns := self.next_due_ns()) is None or now_ns < due_ns:
            scheduled = not gathering.told and self.arming.mode(now_ns) is None
            return self._disarm(gathering, time_ns, None) if scheduled else []
        if not gathering.told:
            return self._trigger(gathering, gathering.due_ns, now_ns)
        self.gathering = None
        return [gathering.event("end", gathering.due_ns, reason="quiet")]

    def _disarm(self, gathering: Gathering, time_ns: int, by: str | None) -> list[Event]:
        self.gathering = None
        self._readiness.past.answer(gathering.alarms)
        if gathering.told:
            return [gathering.event("end", time_ns, reason="disarmed", by=by)]
        self._on_entered(self.name, gathering.alarms)
        return []

    def _trigger(self, gathering: Gathering, time_ns: int, now_ns: int) -> list[Event]:
        gathering.told = True
        self._prolong(gathering, time_ns, now_ns)
        return [gathering.event("start", time_ns)]

    def _prolong(self, gathering: Gathering, time_ns: int, now_ns: int) -> None:
        gathering.due_ns = time_ns + round(self.ground.settings.confirm * NS)
        gathering.heard_ns, gathering.lag_ns = time_ns, now_ns - time_ns

    def _heard(self, alarm: Alarm, time_ns: int, now_ns: int) -> Mask | None:
        """The channels at which it counts here, if any."""
        ground, name = self.ground, alarm.detector
        if name not in ground.detectors:
            return None
        heard = ground.heard_at(alarm) & ground.watched[name]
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
        return Arming.of(self.name, self.ground.settings, orders)

    def _armed(self, arming: Arming, name: str, time_ns: int) -> Mask:
        ground, exiting = self.ground, arming.exiting
        armed = without(ground.watched, self.bypassed(arming))[name]
        for mode in [arming.mode(time_ns), *([exiting.mode] if exiting else [])]:
            armed = armed & (mode in ground.modes and ground.modes[mode][name])
        return armed & ~ground.entry[name] if exiting else armed
