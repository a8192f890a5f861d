"""When subscribers hear of a disturbance, and as what."""

from tocsin.engine.alarm_events import AlarmEvents
from tocsin.engine.open_alarm import LOUDER, OpenAlarm, Told
from tocsin.engine.places import Places
from tocsin.engine.policy import Policy
from tocsin.events import Disturbance
from tocsin_detectors.parts import JointFinding
from tocsin_drivers.block import NS

_UPDATE_NS = NS  # at most this often, so that one alarm cannot flood its subscribers


class Announcer:
    """Makes a disturbance's start once the policy can place it, and its updates."""

    def __init__(self, events: AlarmEvents, places: Places, policy: Policy, reach: int) -> None:
        self._events, self._places, self._policy, self._reach = events, places, policy, reach

    def tell(self, alarm: OpenAlarm, time_ns: int, *, must: bool = False) -> list[Disturbance]:
        """Publish it, once it is known as what. With `must`, whatever is undecided is an alarm."""
        if alarm.told is Told.AS_ALARM:
            return []
        if alarm.suppressed and not alarm.order and alarm.quiet_decisions:
            return []  # it may have been over in time, so it alarms only if it is found again
        harmless = bool(alarm.order) or self._policy.is_routine(alarm.latest, alarm.case)
        if harmless is None and not (must or alarm.suppressed):
            return []
        told = Told.AS_ACTIVITY if harmless else Told.AS_ALARM
        events = [self._events.end(alarm, time_ns, "alarm")] if 0 < alarm.told < told else []
        joint = isinstance(alarm.latest, JointFinding)
        if alarm.suppressed and not alarm.order and joint and self._places.zones:
            armed = next(part for order, part in self._policy.divide(alarm.latest) if not order)
            alarm.narrow(armed, self._places)
        alarm.suppressed = alarm.order
        if told is alarm.told:
            return []
        alarm.told, alarm.told_ns = told, time_ns
        alarm.report(time_ns)
        return [*events, self._events.now("start", alarm, time_ns)]

    def update(self, alarm: OpenAlarm, time_ns: int) -> list[Disturbance]:
        """Tell subscribers, if it has changed enough since they last heard."""
        # A sensor joins only once, and may have left again by the next update, so it never waits.
        # Nor does a change of rooms, since a path is made from their order.
        urgent = alarm.joined or tuple(alarm.rooms) != alarm.reported_rooms
        if not alarm.told or (time_ns - alarm.reported_ns < _UPDATE_NS and not urgent):
            return []
        alarm.reported_ns = time_ns
        now, before, speed = alarm.latest, alarm.reported, self._events.speed(alarm)
        ratio = now.score / alarm.threshold
        news = (
            ratio >= LOUDER * alarm.reported_ratio,
            max(abs(a - b) for a, b in zip(now.channels, before.channels, strict=True))
            > self._reach,
            speed is not None and abs(speed - alarm.reported_speed) > abs(speed) / 4,
            not alarm.rooms and {*self._places.zones_of(now)} - {*self._places.zones_of(before)},
            urgent,
            alarm.cause != alarm.reported_cause,
        )
        if not any(news):
            return []
        alarm.report(time_ns)
        alarm.reported_ratio = max(ratio, alarm.reported_ratio)
        alarm.reported_speed = speed or alarm.reported_speed
        return [self._events.now("update", alarm, time_ns)]
