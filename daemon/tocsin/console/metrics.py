"""`/metrics`, for Prometheus."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from tocsin.console.board import Board

_STATES = ("learning", "clear", "alarm", "fault")
_GRADES = ("observed", "modelled", "unsupported")
_HEALTH = ("ok", "degraded", "fault")

Samples = dict[tuple[str, ...], float]


def render(board: Board) -> bytes:
    registry = CollectorRegistry()
    registry.register(_BoardCollector(board))
    return generate_latest(registry)


class _BoardCollector(Collector):
    def __init__(self, board: Board) -> None:
        self._board = board

    def collect(self) -> Iterator[Metric]:
        for name, meaning, labels, samples in _table(self._board):
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(f"tocsin_{name}", meaning, labels=["site", *labels])
            for values, number in samples.items():
                family.add_metric([self._board.site.name, *values], float(number))
            yield family


def _table(board: Board) -> list[tuple[str, str, list[str], Samples]]:
    states, health, vitals = board.states.copy(), board.health.copy(), board.vitals()
    # A blind detector's last score would pass for a quiet one.
    scores = {
        n: s
        for n, s in board.scores.copy().items()
        if states.get(n, {}).get("state") in ("clear", "alarm")
    }
    counts = {scope.pipeline.source: scope.pipeline.counts.copy() for scope in board.scopes}
    return [
        ("detector_state", "1 for the state that it is in.", ["detector", "state"],
         {(n, state): s["state"] == state for n, s in states.items() for state in _STATES}),
        ("detector_guarantee", "1 for its guarantee.", ["detector", "guarantee"],
         {(n, grade): s["guarantee"] == grade for n, s in states.items() for grade in _GRADES}),
        ("score", "The last interval's peak.", ["detector"],
         {(n,): s["score"] for n, s in scores.items()}),
        ("threshold", "That score's threshold.", ["detector"],
         {(n,): s["threshold"] for n, s in scores.items()}),
        ("alarms_total", "Alarms that have started.", ["detector"],
         {(n,): board.started[n] for n in states}),
        ("source_state", "1 for its health.", ["source", "state"],
         {(n, state): h["state"] == state for n, h in health.items() for state in _HEALTH}),
        ("source_counts_total", "The counts of the health events.", ["source", "kind"],
         {(n, kind): count for n, each in counts.items() for kind, count in each.items()}),
        ("broker_connected", "Absent without a broker.", [],
         {} if vitals.connected is None else {(): vitals.connected}),
        ("waiting_events", "Alarm events that the broker lacks.", [], {(): vitals.waiting}),
        ("dropped_messages_total", "Events that will never be sent.", ["type"],
         {(kind,): vitals.dropped.get(kind, 0) for kind in ("alarm", "score")}),
        ("troubles", "Problems with the disk, broker or reload.", [], {(): len(vitals.troubles)}),
        ("engine_idle_seconds", "Since the slowest engine took a step.", [], {(): vitals.idle_s}),
    ]  # fmt: skip
