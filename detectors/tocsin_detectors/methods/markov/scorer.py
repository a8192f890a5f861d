"""Scores through one stretch of rows, and what an alarm says of them."""

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.arrays import Arrays, Floats, Indices
from tocsin_detectors.decisions import Finding
from tocsin_detectors.methods.markov.likelihoods import Likelihoods, probes
from tocsin_detectors.methods.markov.periods import Calendar
from tocsin_detectors.methods.markov.plan import Plan

_MEDIAN = 2 * np.log(2)  # of chi-squared with two degrees of freedom


class ZoneScorer:
    """The scorer of `markov`. It reads every `step`th row, and has a column for each probe."""

    def __init__(self, plan: Plan, calendar: Calendar, model: Arrays, step: int) -> None:
        self._plan, self._calendar, self._model, self._step = plan, calendar, model, step
        self._probes = probes(plan)
        self._likelihoods = Likelihoods(plan, model)
        self._rows = 0

    def push(self, rows: Floats) -> Floats:
        due = slice((-1 - self._rows) % self._step, None, self._step)
        self._rows += len(rows)
        scores = np.full((len(rows), len(self._probes)), np.nan)
        if len(rows := rows[due]):
            self._readings = self._plan.totals(rows)
            _, self._periods = self._calendar.locate(rows[:, -1])
            scores[due] = self._likelihoods.push(self._readings, self._periods)
        if "standard" not in self._model:
            return scores
        middle, spread = self._model["standard"]
        scores -= middle
        scores /= spread / 2
        return np.asarray(_MEDIAN + np.maximum(scores, -1))

    def doubts(self, rows: Indices) -> NDArray[np.str_]:
        periods, unseen = (
            self._periods[rows // self._step],
            "the calibration has not seen this time",
        )
        reasons = np.array([f"{unseen} on this kind of day ({k})" for k in self._calendar.kinds])
        return np.where(self._model["seen"][periods], "", reasons[periods // self._calendar.slots])

    def findings(self, row: int, ratios: Floats) -> tuple[Finding, ...]:
        """One finding for the whole building, since people who leave one zone enter another.

        Its zones and anomalies are listed with the strongest first.
        """
        step, model, places = row // self._step, self._model, self._plan.places
        period, likeliest = int(self._periods[step]), self._likelihoods.likeliest(step)
        over = [int(test) for test in np.argsort(-ratios, kind="stable") if ratios[test] > 1]
        odd: dict[int, dict[str, None]] = {}
        for test in over:
            probe = self._probes[test]
            for place in probe.places:
                odd.setdefault(place, {})[probe.kinds[likeliest[test]]] = None
        usual = model["origin"] + model["unit"] * model["usual"][period]
        details = {
            "anomaly": next(iter(next(iter(odd.values())))),
            "odd": {
                places[place].name: {
                    "anomalies": list(kinds),
                    "count": float(f"{self._readings[step, place]:.6g}"),
                    "usual": float(f"{usual[place]:.4g}"),
                }
                for place, kinds in odd.items()
            },
        }
        if self._calendar.periods > 1:
            details["slot"] = self._calendar.name(period)
        # A group stands for its zones only when none of them is odd by itself.
        alone = {places[place].name for place in odd}
        zones: dict[str, None] = {}
        for place in odd:
            members = places[place].zones
            zones |= dict.fromkeys([zone for zone in members if zone in alone] or members)
        columns = [c for place in places if place.name in zones for c in place.columns]
        extent = (min(columns), max(columns))
        return (Finding(extent, float(ratios[over[0]]), zones=tuple(zones), details=details),)
