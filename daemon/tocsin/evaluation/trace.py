"""What one detector did over a replay."""

from array import array

import numpy as np
from numpy.typing import NDArray

from tocsin.engine.runner import Runner
from tocsin.events import Alarm, Event
from tocsin_detectors.arrays import Indices
from tocsin_detectors.decisions import Decisions
from tocsin_drivers.block import NS


class Trace:
    """Collects one detector's alarms and every one of its decisions, in compact arrays."""

    def __init__(self, runner: Runner) -> None:
        self.runner = runner
        self.alarms: list[tuple[int, int]] = []  # the first and last moments over the threshold
        self._times, self._ratios, self._alarmed = array("q"), array("f"), array("b")
        runner.listeners.append(self._note)

    def add(self, event: Event) -> None:
        """Note an alarm's span if this event is the end of one of this detector's alarms."""
        if not isinstance(event, Alarm) or event.detector != self.runner.name:
            return
        if event.started_ns is not None:  # which only an end has
            lasted_ns = round((event.duration_s or 0) * NS)
            self.alarms.append((event.started_ns, event.started_ns + lasted_ns))

    def decisions(self) -> tuple[NDArray[np.int64], NDArray[np.float32], NDArray[np.bool_]]:
        """Each decision's time, its score over its threshold, and whether an alarm was open.

        They are in time order.
        """
        times = np.array(self._times, np.int64)
        order = np.argsort(times, kind="stable")
        return (
            times[order],
            np.array(self._ratios, np.float32)[order],
            np.array(self._alarmed, bool)[order],
        )

    def _note(self, runner: Runner, times_ns: Indices, decisions: Decisions) -> None:
        ratios = np.minimum(decisions.scores / decisions.thresholds, 1e38)  # to fit in float32
        self._times.frombytes(times_ns.tobytes())
        self._ratios.frombytes(ratios.astype(np.float32).tobytes())
        self._alarmed.frombytes(np.full(len(ratios), runner.in_alarm).tobytes())
