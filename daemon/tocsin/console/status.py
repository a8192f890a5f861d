"""How things stand: the latest of each event. The daemon writes it, and any thread may read."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from tocsin.engine.pipeline import Pipeline
from tocsin.engine.plots import PlotBuffers
from tocsin.engine.summary import AlarmSummary
from tocsin.events import Alarm, Event, Health, Score, State
from tocsin.site.model import Site

MOST_ALARMS = 200  # past this many, the oldest that has ended is forgotten, to bound memory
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
    """The latest state, score and health events and the recent alarms, for the console to show.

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
        self.alarms: dict[str, Alarm] = {}  # each one's last event, by when it started
        self._summaries: dict[str, AlarmSummary] = {}  # of the open ones
        self.started: Counter[str] = Counter()
        # The page watches these two counts to know when to fetch the plan or the alarms again.
        self.arrangements = self.alarm_events = 0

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
        self.arrangements += 1

    def show(self, event: Event) -> None:
        """Take an event as the latest of its kind."""
        if isinstance(event, Alarm):
            self.started[event.detector] += event.state == "start"
            self.remember(event)
        elif isinstance(event, Health):
            self.health[event.source] = event
        elif isinstance(event, State):
            self.states[event.detector] = event
        elif isinstance(event, Score):
            self.scores[event.detector] = event

    def remember(self, alarm: Alarm) -> None:
        """Keep an alarm's latest event.

        An open alarm is given what its end will have: its start, its peak and all that it covered.
        """
        if alarm.state == "end":
            self._summaries.pop(alarm.id, None)
        else:
            summary = self._summaries.setdefault(alarm.id, AlarmSummary(alarm.time_ns))
            summary.add_event(alarm)
            covered = {"covered_m": summary.position_m or None}
            alarm = summary.with_peak(alarm).model_copy(update=covered)
        self.alarms[alarm.id] = alarm
        if len(self.alarms) > MOST_ALARMS:
            ended = (key for key, each in self.alarms.items() if each.state == "end")
            self.alarms.pop(next(ended, ""), None)
        self.alarm_events += 1

    def problems(self) -> list[str]:
        """Why an intruder could now go unseen."""
        stalled = ["the engine has stalled"] if self.vitals().idle_s > STALLED_S else []
        states = self.states.copy().items()
        return stalled + [f"{name}: {each.reason}" for name, each in states if each.reason]
