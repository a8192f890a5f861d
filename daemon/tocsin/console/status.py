"""How things stand: the latest of each event. The daemon writes it, and any thread may read."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from tocsin.console.recent import MOST_RECENT, Recent
from tocsin.engine.pipeline import Pipeline
from tocsin.engine.plots import PlotBuffers
from tocsin.events import (
    Action,
    Activity,
    Adaptation,
    Alarm,
    Area,
    Event,
    Health,
    Incident,
    Score,
    State,
)
from tocsin.formatting import kind_of_activity
from tocsin.site.model import Site
from tocsin.state.operations import OperatorLog
from tocsin.state.operators import has_roster

STALLED_S = 5.0  # an engine that takes no step for this long is reported as stalled


@dataclass(frozen=True, slots=True)
class DaemonHealth:
    """The health of the daemon itself, apart from that of its sources and detectors."""

    idle_s: float = 0.0  # since the slowest engine took a step
    connected: bool | None = None  # to the broker, if there is one
    waiting: int = 0  # alarm events that the broker has not yet accepted
    dropped: dict[str, int] = field(default_factory=dict)  # events never to be sent, by type
    troubles: list[str] = field(default_factory=list)  # the active faults, in words


class LatestStatus:
    """The latest states, scores and health, and the recent alarms and activity, for the console.

    It has no lock, so a reader on another thread copies a dictionary before going through it.
    """

    def __init__(
        self, site: Site, vitals: Callable[[], DaemonHealth] = DaemonHealth, *, replay: bool = False
    ) -> None:
        self.site, self.vitals, self.replay = site, vitals, replay
        self.plots: list[PlotBuffers] = []
        self.states: dict[str, State] = {}
        self.scores: dict[str, Score] = {}
        self.health: dict[str, Health] = {}
        self.areas: dict[str, Area] = {}
        self.incidents: dict[str, Incident] = {}  # those that are open, by area
        self.recent_incidents: dict[str, Incident] = {}  # by id, with those that have ended
        self.relearnt: dict[str, Adaptation] = {}  # by detector, until it has been logged
        self.alarms: Recent[Alarm] = Recent()
        self.activity: Recent[Activity] = Recent()
        self.started: Counter[str] = Counter()  # alarms, by detector
        self.activity_started: Counter[tuple[str, str]] = Counter()  # by detector and kind
        self.operator_log = OperatorLog()
        # The page watches these counts, to know when to fetch each thing again.
        self.arrangements = self.incident_changes = self.log_changes = 0

    def arrange(self, site: Site, pipelines: Iterable[Pipeline], *, pictures: bool) -> None:
        """Adopt the site's sources and detectors, at the start and after each reload.

        A pipeline that has not changed keeps its plots. Plots cost time, so they are kept only with
        `pictures`.
        """
        before = {plot.pipeline: plot for plot in self.plots}
        pipelines = list(pipelines) if pictures else []
        for pipeline, plot in list(before.items()):
            if pipeline not in pipelines or plot.runners != pipeline.runners:
                before.pop(pipeline).close()
        plots = [before.get(pipeline) or PlotBuffers(pipeline) for pipeline in pipelines]
        self.site, self.plots = site, plots
        watched = site.sources if self.replay else site.live_sources()
        names = {name for source in watched for name in site.detectors_of(source)}
        self.states = {name: each for name, each in self.states.items() if name in names}
        self.health = {name: each for name, each in self.health.items() if name in watched}
        self.areas = {name: each for name, each in self.areas.items() if name in site.areas}
        self.arrangements += 1

    def show(self, event: Event) -> None:
        """Take an event as the latest of its kind."""
        if isinstance(event, Alarm):
            self.started[event.detector] += event.state == "start"
            self.alarms.remember(event)
        elif isinstance(event, Activity):
            self.activity_started[event.detector, kind_of_activity(event)] += event.state == "start"
            self.activity.remember(event)
        elif isinstance(event, Action):
            self.alarms.changes += bool(event.alarms)
            self.log_changes += 1
        elif isinstance(event, Adaptation) and event.change in ("relearnt", "kept"):
            self.relearnt[event.detector] = event
        elif isinstance(event, Health):
            self.health[event.source] = event
        elif isinstance(event, State):
            self.states[event.detector] = event
        elif isinstance(event, Area):
            self.areas[event.area] = event
        elif isinstance(event, Incident):
            self.incidents[event.area] = event
            if event.state == "end":
                del self.incidents[event.area]
            latest = {k: each for k, each in self.recent_incidents.items() if k != event.id}
            self.recent_incidents = dict([*latest.items(), (event.id, event)][-MOST_RECENT:])
            self.incident_changes += 1
        elif isinstance(event, Score):
            self.scores[event.detector] = event

    def unacknowledged(self) -> list[Alarm]:
        """Those of the recent alarms that no operator has answered, oldest first."""
        notes = self.operator_log.notes
        return [alarm for alarm in self.alarms.events.copy().values() if alarm.id not in notes]

    def takes_commands(self) -> bool:
        """Whether the console does."""
        shared = self.site.web is not None and self.site.web.has_control_token
        return not self.replay and (shared or has_roster(self.site.state_dir))

    def is_stalled(self) -> bool:
        return self.vitals().idle_s > STALLED_S

    def problems(self) -> list[str]:
        """Why an intruder could now go unseen."""
        stalled = ["the engine has stalled"] if self.is_stalled() else []
        states: list[tuple[str, State | Area]] = [
            *self.states.copy().items(),
            *self.areas.copy().items(),
        ]
        return stalled + [f"{name}: {each.reason}" for name, each in states if each.reason]
