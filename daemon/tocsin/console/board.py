"""How things stand: the latest of each event. The daemon writes it, and any thread may read."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from tocsin.engine.events import Payload
from tocsin.engine.pipeline import Pipeline
from tocsin.engine.strips import Scope
from tocsin.site.model import Site

MOST_ALARMS = 200
STALLED_S = 5.0


@dataclass(frozen=True, slots=True)
class Vitals:
    idle_s: float = 0.0  # since the slowest engine took a step
    connected: bool | None = None  # to the broker, if there is one
    waiting: int = 0
    dropped: dict[str, int] = field(default_factory=dict)
    troubles: list[str] = field(default_factory=list)


class Board:
    def __init__(
        self, site: Site, vitals: Callable[[], Vitals] = Vitals, *, replay: bool = False
    ) -> None:
        self.site, self.vitals, self.replay = site, vitals, replay
        self.scopes: list[Scope] = []
        self.states: dict[str, Payload] = {}
        self.scores: dict[str, Payload] = {}
        self.health: dict[str, Payload] = {}
        self.alarms: dict[str, Payload] = {}  # each one's last event, by when it started
        self.started: Counter[str] = Counter()
        self.arrangements = self.alarm_events = 0

    def arrange(self, site: Site, pipelines: Iterable[Pipeline], *, pictures: bool) -> None:
        """At the start, and after each reload. Pictures cost time, so they are optional."""
        before = {scope.pipeline: scope for scope in self.scopes}
        pipelines = list(pipelines) if pictures else []
        for pipeline, scope in list(before.items()):
            if pipeline not in pipelines or scope.runners != pipeline.runners:
                before.pop(pipeline).close()
        scopes = [before.get(pipeline) or Scope(pipeline) for pipeline in pipelines]
        self.site, self.scopes = site, scopes
        watched = site.sources if self.replay else site.live_sources()
        names = {name for source in watched for name in site.detectors_of(source)}
        self.states = {name: each for name, each in self.states.items() if name in names}
        self.health = {name: each for name, each in self.health.items() if name in watched}
        self.arrangements += 1

    def show(self, event: Payload) -> None:
        if event["type"] == "alarm":
            self.started[event["detector"]] += event["state"] == "start"
            self.remember(event)
        elif event["type"] == "health":
            self.health[event["source"]] = event
        else:
            (self.states if event["type"] == "state" else self.scores)[event["detector"]] = event

    def remember(self, alarm: Payload) -> None:
        """An open alarm is given what its end will have: its start, its peak and all it covered."""
        before, whole = self.alarms.get(alarm["id"]), {"started": alarm["time"]} | alarm
        if before and alarm["state"] == "update":
            whole["started"] = before["started"]
            if before["score"] / before["threshold"] > alarm["score"] / alarm["threshold"]:
                whole |= {key: before[key] for key in ("score", "threshold")}
            if "position_m" in alarm:
                ends = (before.get("covered_m") or before["position_m"]) + alarm["position_m"]
                whole["covered_m"] = [min(ends), max(ends)]
        self.alarms[alarm["id"]] = whole
        if len(self.alarms) > MOST_ALARMS:
            ended = (key for key, each in self.alarms.items() if each["state"] == "end")
            self.alarms.pop(next(ended, ""), None)
        self.alarm_events += 1

    def problems(self) -> list[str]:
        """Why an intruder could now go unseen."""
        stalled = ["the engine has stalled"] * (self.vitals().idle_s > STALLED_S)
        states = self.states.copy().items()
        return stalled + [
            f"{name}: {each['reason']}" for name, each in states if each["state"] == "fault"
        ]
