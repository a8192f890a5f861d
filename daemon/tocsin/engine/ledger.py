"""Events from every pipeline, completed into the one numbered series that users see."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path

from tocsin.engine.summary import AlarmSummary
from tocsin.events import Alarm, EndReason, Event, State
from tocsin.times import from_datetime
from tocsin_drivers.block import NS


class Ledger:
    """Adds what no single pipeline knows. It is the only place where a made event is changed.

    An alarm gets its `seq` and its capture, and a state the alarm events that it refers to.
    """

    def __init__(
        self, past: Iterable[Alarm] = (), *, last_seq: int = 0, replay: bool = False
    ) -> None:
        """`past`: an earlier run's latest alarm events, and those of the alarms it left open."""
        self._marks = {"replay": True} if replay else {}
        self._last_seq = 0
        self._latest: dict[str, Alarm] = {}  # each detector's last alarm event
        self._open: dict[str, dict[str, Alarm]] = defaultdict(dict)  # by detector and id
        self._summaries: dict[str, AlarmSummary] = {}  # of the open alarms, by id
        for alarm in past:
            self._note(alarm)
        self._last_seq = max(self._last_seq, last_seq)  # the history may have lost the latest

    def enter(self, event: Event, captures: Mapping[str, Path] | None = None) -> Event:
        """`captures` are the files that hold alarms' signals, by the alarms' ids."""
        if isinstance(event, Alarm):
            added: dict[str, object] = {"seq": self._last_seq + 1, **self._marks}
            if captures and event.id in captures:
                added["capture"] = str(captures[event.id])
            self._note(alarm := event.model_copy(update=added))
            return alarm
        if isinstance(event, State):
            alarms = {
                "open_alarms": list(self._open[event.detector].values()),
                "latest_alarm": self._latest.get(event.detector),
            }
            return event.model_copy(update=alarms | self._marks)
        return event.model_copy(update=self._marks) if self._marks else event

    def abandon(self, reason: EndReason, time_ns: int = 0) -> list[Event]:
        """Ends for the alarms that have been announced, when their pipelines cannot give them."""
        ends: list[Event] = []
        for last in (alarm for alarms in self._open.values() for alarm in alarms.values()):
            whole, seen_ns = self._summaries[last.id], from_datetime(last.time)
            ending = {
                "state": "end",
                "time_ns": max(time_ns, seen_ns),
                "reason": reason,
                "duration_s": (seen_ns - whole.started_ns) / NS,
                "channels": whole.channels,
                "position_m": whole.position_m or None,
                "zones": None if last.zones is None else whole.zones,
            }
            ends.append(whole.with_peak(last).model_copy(update=ending))
        return ends

    def _note(self, alarm: Alarm) -> None:
        self._last_seq, self._latest[alarm.detector] = alarm.seq, alarm
        if alarm.state == "end":
            self._open[alarm.detector].pop(alarm.id, None)
            self._summaries.pop(alarm.id, None)
            return
        self._open[alarm.detector][alarm.id] = alarm
        summary = self._summaries.setdefault(alarm.id, AlarmSummary(from_datetime(alarm.time)))
        summary.add_event(alarm)
