"""What one detector did over a replay."""

from array import array

import numpy as np
from numpy.typing import NDArray

from tocsin.engine.events import Event
from tocsin.engine.runner import Runner
from tocsin_detectors.base import Decision
from tocsin_drivers.block import NS


class Trace:
    def __init__(self, runner: Runner) -> None:
        self.runner = runner
        self.alarms: list[tuple[int, int]] = []  # the first and last moments over the threshold
        self._times, self._ratios, self._alarmed = array("q"), array("f"), array("b")
        self._started: dict[str, int] = {}
        runner.listeners.append(self._note)

    def add(self, event: Event) -> None:
        if event.type != "alarm" or event.subject != self.runner.name:
            return
        if event.body["state"] == "start":
            self._started[event.body["id"]] = event.time_ns
        elif event.body["state"] == "end":
            start_ns = self._started.pop(event.body["id"])
            self.alarms.append((start_ns, start_ns + round(event.body["duration_s"] * NS)))

    def decisions(self) -> tuple[NDArray[np.int64], NDArray[np.float32], NDArray[np.bool_]]:
        """In time order: when, the score over the threshold, and whether an alarm was open."""
        times = np.array(self._times, np.int64)
        order = np.argsort(times, kind="stable")
        return (
            times[order],
            np.array(self._ratios, np.float32)[order],
            np.array(self._alarmed, bool)[order],
        )

    def _note(self, runner: Runner, time_ns: int, decision: Decision) -> None:
        self._times.append(time_ns)
        self._ratios.append(min(decision.score / decision.threshold, 1e38))
        self._alarmed.append(runner.in_alarm)
