"""Local Markov models of a building, as a method that the series detector can run."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from tocsin_detectors import formatting
from tocsin_detectors.arrays import Arrays, Floats, Indices
from tocsin_detectors.calibration.result import CalibrationError
from tocsin_detectors.guarantee.tail import Prior
from tocsin_detectors.methods.markov import empirical, flows, habits, levels, scale
from tocsin_detectors.methods.markov.likelihoods import Likelihoods, probes
from tocsin_detectors.methods.markov.periods import Calendar, Profiler, varies
from tocsin_detectors.methods.markov.plan import Plan
from tocsin_detectors.methods.markov.scorer import ZoneScorer
from tocsin_detectors.methods.markov.steps import Steps, fit_units
from tocsin_detectors.series.method import Family

_LEAST_STEPS = 20  # the fewest to learn from; it is low so that a short trial still runs
# The most steps times places in a fit, which bounds its time and memory.
_MOST_VALUES = {"semi-empirical": 500_000, "empirical": 120_000}
_MOST_SCALED = 40_000  # the most steps times places from which the scale of the evidence is learnt
_PIECE = 256  # the fewest steps in each unbroken piece of that sample
_IDLE_MEMORY = 24  # windows. A longer wait counts in full, but only from where a scorer began
_PRIOR = Prior(doubt=0.03)  # the scores are already scaled to the calibration's own tail


class Markov:
    """The `Method` that tests each zone's head count against its habits.

    Its rows are the channels and then the site's wall-clock time, in seconds since the epoch.
    """

    can_rest = True

    def __init__(
        self,
        plan: Plan,
        calendar: Calendar,
        channels: int,
        step: int = 1,
        time_zone: str | None = None,
    ) -> None:
        self._plan, self._calendar, self._time_zone = plan, calendar, time_zone
        self.channels, self.step = channels, step
        self.reach = channels  # the order of columns says nothing of which zones are near
        self.warm_up = 2 * step
        self.memory = step * max(habits.loitering_memory(plan), _IDLE_MEMORY * plan.window)
        self.least_rows = step * _LEAST_STEPS
        self.most_rows = step * _MOST_VALUES[plan.model] // len(plan.places)
        each = probes(plan)
        covers = np.zeros((len(each), channels), bool)
        for row, probe in zip(covers, each, strict=True):
            row[[column for place in probe.places for column in plan.places[place].columns]] = True
        names = np.array([probe.family for probe in each])
        # A busy day has higher scores than an empty one, so their level is no news.
        self.families: Sequence[Family] = [
            Family(name, covers[names == name], 2, plan.window, _PRIOR, steady=False)
            for name in dict.fromkeys(names.tolist())
        ]

    def structure(self) -> dict[str, Any]:
        plan, calendar = self._plan, self._calendar
        return {
            "zones": {place.name: list(place.columns) for place in plan.places},
            "neighbours": [list(place.neighbours) for place in plan.places],
            "anomalies": [str(asdict(known)) for known in plan.known],
            "tests": list(plan.tests),
            "model": plan.model,
            "cusum": plan.cusum,
            "window": plan.window,
            "step": self.step,
            "bins": plan.bins,
            "periods": [calendar.slots, *calendar.week],
            "time_zone": self._time_zone,
        }

    def fit(self, stretches: Sequence[Floats], whole: Arrays | None) -> Arrays:
        plan = self._plan
        parts = [rows[self.step - 1 :: self.step] for rows in stretches if len(rows) >= self.step]
        if not parts:
            raise CalibrationError("no stretch of the data is as long as one step")
        # A missing row between stretches, so that no transition spans a gap.
        rows = np.vstack([row for part in parts for row in (part, part[-1:])])
        rows[np.cumsum([len(part) + 1 for part in parts]) - 1, :-1] = np.nan
        readings, (days, periods) = plan.totals(rows), self._calendar.locate(rows[:, -1])
        model = fit_units(readings)
        if np.isnan(model["unit"]).all():
            raise CalibrationError("no zone had readings from all of its sensors")
        steps, profiler = (
            Steps.of(readings, periods, model),
            Profiler(self._calendar, days, periods),
        )
        model |= levels.fit(plan, steps, profiler)
        model |= flows.fit(plan, steps, profiler, model)
        model |= habits.fit(plan, steps, profiler)
        if plan.model == "empirical":
            model |= empirical.fit(plan, steps, profiler)
        # Where the time matters, too little life at a time never seen may be quite usual.
        model["seen"] = profiler.seen
        model["unsure"] = ~profiler.seen & varies(model["usual"]).any()
        return model | scale.fit(self._some_evidence(readings, periods, model), plan.window)

    def _some_evidence(self, readings: Floats, periods: Indices, model: Arrays) -> Floats:
        """The evidence at all the steps or, if they are many, in pieces spread evenly over them."""
        piece = max(_PIECE, 4 * self._plan.window)
        firsts = np.arange(0, len(readings), piece)
        most = max(2, _MOST_SCALED // (piece * readings.shape[1]))
        chosen = np.unique(np.linspace(0, len(firsts) - 1, most).astype(int))
        stream, found = Likelihoods(self._plan, model), []
        for index in chosen:
            if index - 1 not in chosen:
                stream = Likelihoods(self._plan, model)
            part = slice(firsts[index], firsts[index] + piece)
            found.append(stream.push(readings[part], periods[part]))
        return np.vstack(found)

    def scorer(self, model: Arrays) -> ZoneScorer:
        return ZoneScorer(self._plan, self._calendar, model, self.step)

    def has_habits(self, model: Arrays) -> bool:
        return bool(varies(model["usual"]).any())

    def ranges(self, model: Arrays) -> Floats:
        """From nobody to four deviations over the busiest period's mean."""
        most = model["usual"] + 4 * np.sqrt(
            1 + model["usual"] + model["usual"] ** 2 / model["shape"]
        )
        ranges = np.full(self.channels, np.nan)
        for place, size in zip(self._plan.places, most.max(axis=0) * model["unit"], strict=True):
            ranges[list(place.columns)] = np.fmin(ranges[list(place.columns)], size)
        return ranges

    def explain(self, model: Arrays) -> list[tuple[str, str]]:
        plan, calendar = self._plan, self._calendar
        groups = len(plan.places) - plan.zones
        what = formatting.count(plan.zones, "zone")
        if groups > 0:
            what += f" and {formatting.count(groups, 'group')}"
        how = "CUSUM over up to" if plan.cusum else "a moving horizon of"
        lines = [
            ("model", f"{plan.model}, of {what}; {how} {formatting.count(plan.window, 'step')}")
        ]
        if calendar.periods > 1:
            daily = [
                p.name for p, has in zip(plan.places, varies(model["usual"]), strict=True) if has
            ]
            pattern = f"a daily pattern in {', '.join(daily)}" if daily else "no daily pattern yet"
            seen = f"{np.count_nonzero(model['seen'])} of {calendar.periods} seen"
            lines.append(("periods", f"{seen}; {pattern}"))
        return lines
