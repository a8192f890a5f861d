"""The machinery that the slower detectors share, around the plainest of methods."""

import numpy as np
import pytest

from tests.support import MONTHLY, conditions, decisions, fitted
from tocsin_detectors.calibration.result import CalibrationError
from tocsin_detectors.decisions import Finding
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.lifecycle import Lifecycle
from tocsin_detectors.series.detector import SeriesDetector
from tocsin_detectors.series.method import Family


class Squares:
    """Each channel's squared distance from its mean."""

    channels, warm_up, memory, least_rows, reach, can_rest = 3, 1, 1, 20, 3, False
    families = (Family("squares", np.eye(3, dtype=bool), 1, 1),)

    def __init__(self, step=1, most_rows=10_000):
        self.step, self.most_rows = step, most_rows

    def fit(self, stretches, whole):
        rows = np.ma.masked_invalid(np.vstack(stretches))
        return {"mean": rows.mean(axis=0).filled(np.nan), "sd": rows.std(axis=0).filled(np.nan)}

    def scorer(self, model):
        class Scorer:
            def push(self, rows):
                return ((rows - model["mean"]) / model["sd"]) ** 2

            def findings(self, row, ratios):
                return (Finding((int(ratios.argmax()),) * 2, ratios.max()),)

        return Scorer()

    def explain(self, model):
        return []


def noise(rows, seed=0):
    return np.random.default_rng(seed).standard_normal((rows, 3))


def detector(**method):
    return Lifecycle(SeriesDetector(Squares(**method), 1.0), MONTHLY)


def test_the_threshold_is_near_the_exact_one_and_more_cautious_on_less_data():
    exact = 33.7  # chi-squared at one degree, for 3 tests a second
    long, short = (fitted(detector(), noise(rows)) for rows in (50_000, 60))
    assert exact < long.judge.threshold < 1.5 * exact < short.judge.threshold
    assert dict(long.explain())["guarantee"].startswith("modelled")
    assert dict(short.explain())["guarantee"].startswith("unsupported: too little")
    output = long.push(noise(20_000, 1))
    assert not conditions(output) and not any(each.findings for each in decisions(output))
    assert "louder" in conditions(long.push(1.5 * noise(3000, 2)))[0].verdict.reason


@pytest.mark.parametrize("most_rows", [1000, 10_000])
def test_a_visit_is_left_out_and_a_spike_withdraws_the_guarantee(most_rows):
    rows = noise(3000)
    rows[2000:2020, 1] += 40
    learning = detector(most_rows=most_rows)
    learning.push(rows)
    calibration = learning.fit()
    ((first, last, brief),) = [(d.first_row, d.last_row, d.brief) for d in calibration.disturbances]
    assert (first, last, brief) == (1999, 2020, False)
    learning.watch(calibration)
    assert learning.condition.verdict.grade == "modelled" and learning.judge.threshold < 100
    rows[500, 0] = 60
    assert (
        "1 brief spike" in dict(fitted(detector(most_rows=most_rows), rows).explain())["guarantee"]
    )


def test_faulty_channels_are_named_and_taken_back():
    quiet, rows = noise(1000), noise(400, 1)
    quiet[:, 2] = np.nan
    rows[10:30, 0], rows[100:300, 1] = np.nan, 0.5
    found = [(c.row, c.flags) for c in conditions(fitted(detector(), quiet).push(rows))]
    unused = {"uncalibrated": ((2, 2),)}
    assert found == [
        (0, unused),
        (14, {"silent": ((0, 0),)} | unused),
        (30, unused),
        (180, {"stuck": ((1, 1),)} | unused),
        (300, unused),
    ]


def test_the_beat_of_decisions_carries_on_through_arming():
    ready = fitted(detector(step=4), noise(102))
    assert [each.row for each in decisions(ready.push(noise(10)))] == [1, 5, 9]


@pytest.mark.parametrize(("per_s", "least", "most"), [(300, 0, 0.0023), (10, 0.01, 0.03)])
def test_a_loose_budget_is_used_but_never_so_that_the_alarm_stays_on(per_s, least, most):
    rows = np.random.default_rng(0).uniform(-1, 1, (60_000, 3))  # far from the model's tail
    ready = fitted(Lifecycle(SeriesDetector(Squares(), 1.0), Budget(0.5, per_s)), rows[:30_000])
    over = np.mean([bool(each.findings) for each in decisions(ready.push(rows[30_000:]))])
    assert least < over < most


def test_too_little_data_is_refused():
    with pytest.raises(CalibrationError, match="needs 20 samples, and got 19"):
        fitted(detector(), noise(19))
