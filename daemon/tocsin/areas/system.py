"""All of a site's areas, as one stage on the way from the detectors to the outputs."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from tocsin.areas.area_map import AreaMap, area_maps
from tocsin.areas.arming import Arming, PastArmings
from tocsin.areas.open_incident import OpenIncident
from tocsin.areas.panel import OnEntered, Panel
from tocsin.areas.readiness import Readiness
from tocsin.areas.remote import RemoteDetector
from tocsin.engine.runner import Runner
from tocsin.errors import UsageError
from tocsin.events import Alarm, Disturbance, Event, State
from tocsin.site.model import Site
from tocsin.site.values import SettingError
from tocsin.state.operations import Order
from tocsin_drivers.logs import log

# Keys of what is stored beside the open incidents. No area's name holds a slash.
SITES, _PAST = "site/", "past/"


class AlarmSystem:
    """Passes every event on, with the incidents and the areas' states that follow from it."""

    def __init__(self) -> None:
        self.panels: dict[str, Panel] = {}
        self.readiness = Readiness()
        self.on_entered: OnEntered = lambda area, alarms: None
        self._resumed: dict[str, OpenIncident] = {}  # until their areas are arranged
        self._stored: dict[str, str] = {}
        self._revisions: dict[str, object] = {}  # of the open incidents that are stored

    def arrange(self, site: Site, runners: Iterable[Runner], now_ns: int) -> list[Event]:
        """At the start and at each reload. The incident of an area that is gone ends."""
        self.readiness.runners = named = {runner.name: runner for runner in runners}
        wanted, before = site.remote_detectors(), self.readiness.remote
        self.readiness.remote = remote = {n: before.get(n) or RemoteDetector(n) for n in wanted}
        for name, zones in wanted.items():
            remote[name].expect(zones)
        places = {name: each.places for name, each in (named | remote).items()}
        try:
            found = area_maps(site, places)
        except SettingError as error:
            raise UsageError(str(error)) from None
        open_incidents, self._resumed, self.panels = self._open_incidents(), {}, {}
        for name, area_map in found.items():
            self.panels[name] = panel = Panel(
                site.name, name, area_map, self.readiness, self._enter
            )
            panel.open_incident = open_incidents.pop(name, None)
        # Nothing more will be heard of these, so nothing else would end their alarms.
        for gone in (each for name, each in before.items() if name not in remote):
            self._take_remote(gone.take_state("", now_ns, complete=False), now_ns)
        return [e for each in open_incidents.values() for e in _cut_short(each, now_ns, "reloaded")]

    def follow(self, orders: Sequence[Order]) -> None:
        """Call it whenever they have changed, before the detectors learn of that."""
        for name, panel in self.panels.items():
            panel.arming = Arming.of(name, panel.area_map.settings, orders)
        for order in orders:  # a bypassed zone may be one that its site has yet to tell of again
            if order.place and order.detector in self.readiness.remote:
                self.readiness.remote[order.detector].learn([order.place])
        self._follow_zones()

    def take(self, event: Event, now_ns: int) -> list[Event]:
        if not self.panels or not isinstance(event, Disturbance | State):
            self._note(event)
            return [event]
        events, panels = self._advance(now_ns), self.panels.values()
        if isinstance(event, Alarm) and (areas := [p.name for p in panels if p.takes(event)]):
            event = event.model_copy(update={"areas": areas})
        self._note(event)
        events.append(event)
        if isinstance(event, Alarm):
            events += [e for panel in panels for e in panel.take(event, event.time_ns, now_ns)]
        return events + [e for panel in panels for e in panel.tell(now_ns)]

    def take_remote(self, alarms: Iterable[Alarm], now_ns: int) -> list[Event]:
        """What follows from other sites' alarms and states, which are not passed on themselves."""
        self._follow_zones()
        return self._advance(now_ns) + self._take_remote(alarms, now_ns) + self.advance(now_ns)

    def lose_remote(self, why: str, now_ns: int) -> list[Event]:
        """No other site is heard from now on."""
        remote = self.readiness.remote.values()
        ends = [end for each in remote for end in each.take_state(why, now_ns, complete=False)]
        return self.take_remote(ends, now_ns) if remote else []

    def remote_problems(self) -> dict[str, str]:
        """By detector, which places of other sites are unwatched and why."""
        found: dict[str, dict[str, None]] = {}
        for panel in self.panels.values():
            for name, text in self.readiness.remote_problems(panel.area_map).items():
                found.setdefault(name, {})[text] = None
        return {name: "; ".join(texts) for name, texts in found.items()}

    def advance(self, now_ns: int) -> list[Event]:
        """What the orders and the passing of time have brought."""
        return self._advance(now_ns) + [e for p in self.panels.values() for e in p.tell(now_ns)]

    def replay(self, events: Iterable[Event]) -> Iterator[Event]:
        """By the data's own time. Whatever is open at the end is told, and ended."""
        now_ns, self.readiness.runners = 0, {}
        for each in self.readiness.remote.values():
            each.take_state("a replay hears no other site", now_ns, complete=False)
        for event in events:
            while (due_ns := self.next_due_ns()) is not None and due_ns <= event.time_ns:
                yield from self.advance(due_ns)
            now_ns = event.time_ns
            yield from self.take(event, now_ns)
        for open_incident in self._open_incidents().values():
            yield from _cut_short(open_incident, now_ns, "end_of_input")

    def places_outside(self, runner: Runner) -> list[str | None]:
        """Those of a detector that no area watches."""
        watched = (panel.area_map.watched.get(runner.name) for panel in self.panels.values())
        if not (masks := [each for each in watched if each is not None]):
            return [None]
        return runner.places.making_up(~np.any([runner.places.ignored_channels, *masks], axis=0))

    def next_due_ns(self) -> int | None:
        times = (panel.next_due_ns() for panel in self.panels.values())
        return min((each for each in times if each is not None), default=None)

    def unstored(self, sites: Mapping[str, str] | None = None) -> dict[str, str] | None:
        """Each area's open incident as JSON, with `sites`, if that differs from the last call's."""
        texts, known = dict(sites or {}), self._revisions
        kept = self._open_incidents() | (
            {_PAST: self.readiness.past} if self.readiness.remote else {}
        )
        self._revisions = {name: each.revision for name, each in kept.items()}
        for name, each in kept.items():
            same = known.get(name) == self._revisions[name]
            texts[name] = self._stored[name] if same else each.model_dump_json()
        before, self._stored = self._stored, texts
        return None if texts == before else texts

    def resume(self, texts: Mapping[str, str], now_ns: int) -> None:
        """Take over what the last run stored.

        Its own alarms have ended with it. Other sites will say which of theirs go on.
        """
        self._stored = dict(texts)
        try:
            self.readiness.past = PastArmings.model_validate_json(texts.get(_PAST, "{}"))
        except ValueError:
            log.error("the stored armings are damaged, so late alarms go by the present one")
        for name, text in (each for each in texts.items() if "/" not in each[0]):
            try:
                self._resumed[name] = open_incident = OpenIncident.model_validate_json(text)
            except ValueError:
                log.error("the stored incident is damaged, and cannot go on", area=name)
                continue
            if open_incident.open and open_incident.told:  # nobody knows for how long they went on
                open_incident.lag_ns = now_ns - open_incident.heard_ns
            open_incident.open = {}

    def _advance(self, now_ns: int) -> list[Event]:
        return [event for panel in self.panels.values() for event in panel.advance(now_ns)]

    def _take_remote(self, alarms: Iterable[Alarm], now_ns: int) -> list[Event]:
        events: list[Event] = []
        for alarm in alarms:
            # No site may end another's alarm by using its id.
            if self.readiness.disturbances.get(alarm.id, alarm).detector == alarm.detector:
                self._note(alarm)
                for panel in self.panels.values():
                    events += panel.take(alarm, alarm.time_ns, now_ns)
        return events

    def _follow_zones(self) -> None:
        """Another site's zones are learnt from its events."""
        remote = self.readiness.remote
        for panel in self.panels.values():
            known = panel.area_map.detectors
            places = {name: remote[name].places for name in known if name in remote}
            if any(known[name] is not each for name, each in places.items()):
                panel.area_map = AreaMap(panel.area_map.settings, known | places)

    def _open_incidents(self) -> dict[str, OpenIncident]:
        return self._resumed | {
            n: p.open_incident for n, p in self.panels.items() if p.open_incident
        }

    def _enter(self, area: str, alarms: list[str]) -> None:
        self.on_entered(area, alarms)

    def _note(self, event: Event) -> None:
        if isinstance(event, State):
            self.readiness.states[event.detector] = event
        elif isinstance(event, Disturbance):
            self.readiness.disturbances[event.id] = event
            if event.state == "end":
                del self.readiness.disturbances[event.id]


def _cut_short(open_incident: OpenIncident, now_ns: int, reason: str) -> list[Event]:
    """Nobody has disarmed the area, so an entry delay that cannot run out is an incident too."""
    time_ns = now_ns - open_incident.lag_ns
    start = [] if open_incident.told else [open_incident.event("start", time_ns)]
    return [*start, open_incident.event("end", time_ns, reason=reason)]
