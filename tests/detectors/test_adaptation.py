"""What every detector goes on learning, tried on the quickest ones. See docs/promise.md."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tests.support import ROOT, checked, engine_events, of_type, starts, states
from tocsin.engine.ledger import Ledger
from tocsin.engine.pipeline import Pipeline
from tocsin.errors import UsageError
from tocsin.site.load import parse_site
from tocsin.state import calibrations, checkpoints
from tocsin_detectors.decisions import Finding
from tocsin_detectors.evidence import Evidence, Guard, Test
from tocsin_detectors.guarantee.audit import AuditedTest
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.quiet import QuietScores
from tocsin_detectors.guarantee.sensitivity import Sensitivity
from tocsin_detectors.guarantee.threshold import set_threshold
from tocsin_detectors.judge.judge import Judge
from tocsin_detectors.judge.marks import Mark, Marks, footprint, passing
from tocsin_detectors.judge.tally import NUISANCE, REAL, Tally
from tocsin_drivers.block import Block, Layout

HOUR, DAY = 3600, 86_400
MONTHLY, HOURLY = Budget(0.05, 30 * DAY), Budget(0.5, HOUR)
PLAIN = {"type": "prediction", "predictor": "previous", "lasting": []}


class Watched:
    """A judge with one test at one place, fed with a score each second and reviewed each minute.

    This is its scorer too. Its guard hears nothing, and derives a `must_catch` of 1.
    """

    habits, expected = None, np.ones(1, bool)

    def __init__(self, draw, budget, learnt=600):
        self.draw, self.now, quiet = draw, 0, QuietScores()
        quiet.add_series(draw(learnt), 1)
        self.calibrated = own = set_threshold(quiet, 20, budget, 1.0)
        audit, usual, none = AuditedTest(own, 20, 1), np.full(1, 20.0), np.zeros((1, 1))
        self.tests = [Test(np.full(1, own.value), None, audit, 1, usual, 20), Test(usual)]
        self.guard = Guard(None, none + 1, 1.0, none, none, np.sum, str)
        self.judge = Judge(self, budget, 0.2, adapt=True)

    def adopt(self, limits):
        return limits.values[0]

    def hearing(self, limits):
        return Sensitivity("", "", limits.must_catch, limits.must_catch, True)

    def findings(self, index, ratios, columns):
        return (Finding((0, 0), ratios.max()),)

    def run(self, seconds, gain=lambda scores: scores):
        """Returns the number of scores over the threshold."""
        over, judge, well = 0, self.judge, np.zeros((60, 1), bool)
        for _ in range(seconds // 60):
            values = np.column_stack([gain(self.draw(60)), np.zeros(60)])
            judge.weigh(Evidence(np.arange(60), values, well, np.ones(60)), self.now, 1, learn=True)
            self.now, over = self.now + 60, over + np.count_nonzero(values >= judge.threshold)
            judge.history.digest(self.now, judge.limits.tuning, trusted=True)
            judge.retune(self.now, 0, well[0])
        return over

    @property
    def tuning(self):
        limits, ((record, _),) = self.judge.limits, self.judge.history.records
        return SimpleNamespace(
            factor=limits.tuning.factors[0],
            level=limits.levels[0],
            must_catch=limits.must_catch[0],
            threshold=record.tail.threshold,
        )


def normal(seed=0):
    rng = np.random.default_rng(seed)
    return lambda count: rng.chisquare(20, count)


def test_a_cautious_threshold_tightens_and_the_grade_rises_by_itself():
    watched = Watched(normal(), MONTHLY, learnt=20)
    assert watched.calibrated.verdict.grade == "unsupported"
    assert not watched.run(6 * HOUR)
    assert watched.tuning.factor < 0.8 and watched.tuning.threshold.verdict.grade == "modelled"
    assert watched.tuning.threshold.value > 87  # the exact one


def test_a_loose_budget_is_kept_on_a_long_tail_and_comes_to_be_observed():
    rng = np.random.default_rng(0)
    watched = Watched(normal(), HOURLY)
    watched.draw = lambda n: rng.chisquare(20, n) * (1 + rng.pareto(3, n))
    assert np.sum(watched.draw(HOUR) > watched.calibrated.value) > 10
    watched.run(4 * HOUR)
    assert 2 <= watched.run(24 * HOUR) <= 24 * HOUR * HOURLY.alarms_per_s
    assert watched.tuning.threshold.verdict.grade == "observed"


def test_a_louder_day_is_followed_and_from_the_second_on_is_foreseen():
    watched, alarms = Watched(normal(), MONTHLY), []
    for _ in range(2):
        watched.run(6 * HOUR + 1800)
        assert watched.tuning.level == 1
        watched.run(1800)
        alarms.append(watched.run(12 * HOUR, lambda scores: 10 * scores))
        assert watched.tuning.level == pytest.approx(10, rel=0.15)
        assert watched.tuning.must_catch == pytest.approx(10**0.5, rel=0.1)
        watched.run(5 * HOUR)
    assert 0 < alarms[0] < 600 and alarms[1] == 0


def test_a_quieter_night_is_used_only_once_the_morning_after_it_is_known():
    watched, levels = Watched(normal(), MONTHLY), []
    for _ in range(2):
        watched.run(3 * HOUR, lambda scores: scores / 10)
        levels.append(watched.tuning.level)
        assert not watched.run(3 * HOUR, lambda scores: scores / 10) + watched.run(18 * HOUR)
    assert levels == [1, pytest.approx(0.1, rel=0.2)]


def test_neither_passing_alarms_nor_somebody_who_stays_raise_the_threshold():
    rng, watched = np.random.default_rng(1), Watched(normal(), HOURLY, learnt=20_000)
    visits = np.where(np.arange(60) // 5 == 3, 1.1 * watched.calibrated.value, 0)
    watched.run(3 * HOUR, lambda scores: scores + visits)
    watched.run(3 * HOUR, lambda scores: scores * (1 + rng.lognormal(2, 2, 60)))
    assert watched.tuning.factor < 1.2 and watched.tuning.must_catch == 1


def test_the_level_and_a_derived_floor_move_only_within_their_bounds():
    watched = Watched(normal(), MONTHLY)
    watched.run(HOUR, lambda scores: 90 * scores)
    assert (watched.tuning.level, watched.tuning.must_catch) == (pytest.approx(90, rel=0.2), 4)
    watched.run(HOUR, lambda scores: 1e6 * scores)
    assert watched.tuning.level <= 100 and watched.tuning.must_catch <= 4


@pytest.mark.parametrize(
    ("hours", "raised", "left"),
    [([9], [9], [3, 12]), ([9, 11, 13, 15, 16, 17], [10, 14], [3, 22]), ([2, 9, 18], [5, 23], [])],
)
def test_a_nuisance_is_expected_at_the_times_of_day_that_its_marks_suggest(hours, raised, left):
    marks = marked((hour, [3.0]) for hour in hours)
    assert all(limits_at(marks, hour)[0] > 3 for hour in raised)
    assert not any(limits_at(marks, hour)[0] for hour in left)
    marks.lapse(40 * DAY, 60)
    assert not marks


def marked(alarms):
    marks = Marks()
    for hour, peaks in alarms:
        at = hour * HOUR
        marks.add(Mark(str(hour), at, at + 60, 0, at, footprint(np.array(peaks))))
    return marks


def limits_at(marks, hour):
    return passing(marks.due(DAY + hour * HOUR, DAY + hour * HOUR + 60), 3).tolist()


def test_a_test_that_a_nuisance_seldom_crosses_goes_by_the_timetable_of_one_that_it_often_does():
    often = [(hour, [20.0, 0, 0]) for hour in range(10, 18)]
    marks = marked([(3, [0, 0, 5.0]), (9, [22.0, 22.0, 0]), *often])
    assert limits_at(marks, 17.2) == [44, 44, 0] and limits_at(marks, 22) == [0, 0, 0]


@pytest.mark.parametrize(
    ("ratios", "mark", "withdrawn"),
    [
        ([1.1, 1.3, 1.2], 0, True),
        ([1.1, 1.3], 0, False),
        ([1.1, 1.3, 1.2], REAL, False),
        ([2.5, 2.6, 2.4, 2.5, 2.7], 0, True),
        ([50] * 20, 0, False),
        ([50], NUISANCE, True),
    ],
)
def test_only_alarms_that_look_like_the_background_count_against_the_grade(ratios, mark, withdrawn):
    tally = Tally(MONTHLY, DAY)
    tally.watched_s = DAY / 2
    for number, ratio in enumerate(ratios):
        tally.start(str(number), 600 * number)
        tally.end(str(number), 600 * number + 5, ratio)
        tally.alarms[str(number)].mark = mark
    tally.judge(DAY / 2)
    rate = tally.verdict and tally.verdict.alarms_per_s * DAY
    # One or two give no rate of their own, and are counted over the whole day.
    assert rate == (pytest.approx(2 * len(ratios) if ratios[1:] else 1) if withdrawn else None)
    tally.judge(2 * DAY)
    assert tally.verdict is None


def noise(rows, channels=2, seed=0):
    return np.random.default_rng(seed).standard_normal((rows, channels))


class Live:
    """A detector in the engine, at one row a second, which a test can give commands to."""

    def __init__(self, channels=2, rate_hz=1.0, **settings):
        detector = {"source": "s", **PLAIN, **settings}
        document = {"site": "t", "sources": {"s": {"type": "file"}}, "detectors": {"d": detector}}
        self.pipeline = Pipeline(parse_site(document, ROOT), "s", Layout(channels, rate_hz))
        (self.runner,), self.row, self._ledger = self.pipeline.runners, 0, Ledger()

    def push(self, samples):
        block = Block(0, self.row, self.pipeline.layout.rate_hz, samples)
        self.row = block.end_row
        return self.published(self.pipeline.push(block))

    def published(self, events):
        return [checked(self._ledger.enter(event).to_dict()) for event in events]

    def restarted(self, **settings):
        other = Live(self.pipeline.layout.channels, self.pipeline.layout.rate_hz, **settings)
        other.row, path = self.row, Path("stored")
        calibrations.unpack_calibration(
            calibrations.pack_calibration(self.runner), other.runner, path
        )
        checkpoints.unpack_checkpoint(checkpoints.pack_checkpoint(self.runner), other.runner, path)
        return other


def bump(size, seed):
    samples = noise(200, seed=seed)
    samples[100:103, 0] += size
    return samples


def test_a_marked_nuisance_passes_even_after_a_restart_and_must_catch_never_does():
    live = Live(must_catch=30)
    live.push(noise(1100))
    (start,) = starts(live.push(bump(20, 1)))
    told = live.published(live.runner.mark(start["id"], nuisance=True))
    assert [each["change"] for each in of_type(told, "adaptation")] == ["nuisance"]
    (state,) = of_type(told, "state")
    assert state["guarantee"] == "unsupported" and state["false_alarms_per_day"] == 1
    assert starts(live.restarted(must_catch=30, adapt=False).push(bump(20, 2)))
    live = live.restarted(must_catch=30)
    assert not starts(live.push(bump(20, 2))) and starts(live.push(bump(30, 3)))
    live.runner.mark(start["id"], nuisance=False)
    assert starts(live.push(bump(20, 4)))
    with pytest.raises(UsageError, match="no record of an alarm 'x'"):
        live.runner.mark("x", nuisance=True)


def test_learning_afresh_never_blinds():
    live = Live()
    before = live.push(noise(1100))
    live.runner.relearn()
    during = live.push(np.vstack([noise(400, seed=1), bump(200, 2), noise(500, seed=3)]) / 3)
    assert states(before + during) == ["learning", "clear", "alarm", "clear"]
    assert [each["change"] for each in of_type(during, "adaptation")] == ["relearnt"]
    old, new = (of_type(e, "state")[-1]["sensitivity"]["places"][1] for e in (before, during))
    assert new["size"] < old["size"] / 2


def test_a_far_shorter_calibration_says_that_it_may_hear_less():
    live = Live()
    live.push(noise(1100))
    warned = []
    for seed, length_s in enumerate([3000, 1000], 1):
        live.runner.relearn(length_s)
        told = of_type(live.push(noise(length_s + 10, seed=seed)), "adaptation")
        (relearnt,) = (each for each in told if each["change"] == "relearnt")
        warned.append("may hear less" in relearnt["reason"])
    assert warned == [False, True]


def test_a_failure_to_learn_afresh_keeps_the_old_calibration():
    live = Live(min_sensors=2)
    live.push(noise(1100))
    live.runner.relearn()
    events = live.push(np.vstack([noise(1000, seed=1) * [1, np.nan], bump(20, 2)]))
    (told,) = of_type(events, "adaptation")
    assert told["change"] == "kept" and "only 1 of the sensors" in told["reason"] and starts(events)


@pytest.mark.parametrize("adapt", [True, False])
def test_a_sensor_that_was_absent_is_learnt_while_the_rest_keep_watch(adapt):
    samples = np.vstack([noise(3000), bump(20, 1)])
    samples[:1500, 0] = np.nan
    events = engine_events(samples, 1, **PLAIN, adapt=adapt)
    assert [e["change"] for e in of_type(events, "adaptation")] == ["joined"] * adapt
    assert states(events) == ["learning", "fault", *["clear", "alarm", "clear"] * adapt]
    assert bool(of_type(events, "state")[-1]["faulty"]) != adapt
