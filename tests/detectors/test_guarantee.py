import numpy as np
import pytest
from scipy import stats

from tests.support import YEARLY
from tocsin_detectors.guarantee.audit import Audit, AuditedTest, AuditEntries
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.quiet import Disturbance, QuietScores
from tocsin_detectors.guarantee.tail import Tail
from tocsin_detectors.guarantee.threshold import set_threshold
from tocsin_drivers.simulate.scene import ColouredNoise


def threshold(scores, dof=40, budget=YEARLY, **options):
    quiet = QuietScores()
    quiet.add_series(scores, 1)
    return set_threshold(quiet, dof, budget, 1, **options)


def clean(count=3000, dof=40, seed=0):
    return np.random.default_rng(seed).chisquare(dof, count)


def test_the_tail_is_chi_squared_times_a_log_normal():
    rng = np.random.default_rng(0)
    scores = 1.5 * rng.lognormal(0, 0.3, 10**6) * rng.chisquare(9, 10**6)
    assert Tail(9, 1.5, 0.3).threshold(1e-3) == pytest.approx(np.quantile(scores, 0.999), rel=0.015)
    for dof in (1, 9):
        plain = stats.chi2.isf(1e-14, dof)
        assert Tail(dof, 1, 1e-4).threshold(1e-14) == pytest.approx(plain, rel=1e-4)


@pytest.mark.parametrize("dof", [40, 200])
def test_clean_noise_costs_almost_nothing(dof):
    found = threshold(clean(dof=dof), dof)
    assert found.verdict.grade == "modelled"
    assert 1 < found.value / stats.chi2.isf(YEARLY.tail(1), dof) < 1.2


@pytest.mark.parametrize("memory_s", [1, 30, 200])
def test_a_wandering_level_is_covered_nearly_always(memory_s):
    exact, covered = Tail(40, 1, 0.2).threshold(YEARLY.tail(1)), 0
    for seed in range(60):
        level = ColouredNoise(np.random.default_rng(seed), 1, 1 / (2 * np.pi * memory_s), 1)
        covered += (
            threshold(np.exp(0.2 * level.draw(3000)[:, 0]) * clean(seed=seed + 99)).value > exact
        )
    assert covered >= 51  # 57 are expected; fewer than this has a chance of 0.1%


def test_observed_needs_enough_data_to_show_the_budget():
    hourly = Budget(0.5, 3600)  # three over its rate is 15,600 s
    assert threshold(clean(15_000), budget=hourly).verdict.grade == "modelled"
    assert threshold(clean(200_000), budget=hourly).verdict.grade == "observed"


def test_a_heavy_tail_fails_the_check_but_does_not_deafen():
    scores = clean()
    scores[::300] *= np.linspace(2, 10, 10)
    found = threshold(scores)
    assert found.verdict.grade == "unsupported"
    assert "tail check failed" in found.verdict.reason and found.advice
    assert threshold(clean()).value < found.value < 2 * threshold(clean()).value


@pytest.mark.parametrize(("brief", "grade"), [(False, "modelled"), (True, "unsupported")])
def test_a_spike_that_was_left_out_still_counts_against_the_guarantee(brief, grade):
    assert threshold(clean(), disturbances=[Disturbance(5, 9, brief)]).verdict.grade == grade


def test_days_of_scores_take_no_more_room_than_an_hour():
    quiet = QuietScores()
    for seed in range(100):
        quiet.add_series(clean(seed=seed), 1)
    assert quiet.count == 300_000
    assert sum(array.size for array in quiet.arrays("q").values()) < 25_000
    assert quiet.levels.mean() == pytest.approx(np.sqrt(clean(10**5)).mean(), rel=0.01)


def audited(scores, cuts=()):
    found = threshold(clean())
    audit, changes = Audit(AuditedTest(found, 40, 1)), {}
    for rows in np.split(np.arange(len(scores)), cuts):
        changes |= audit.add(AuditEntries(rows, scores[rows] / 40, scores[rows] / found.value))
    verdict = found.verdict
    return [verdict := changes.get(row, verdict) for row in range(len(scores))]


def test_the_audit_leaves_unchanged_noise_and_visitors_alone():
    scores = clean(20_000, seed=1)
    for start in range(500, 20_000, 500):
        scores[start : start + 5] *= [2, 50, 900, 50, 2]
    assert {verdict.grade for verdict in audited(scores)} == {"modelled"}


@pytest.mark.parametrize(("factor", "word"), [(1.3, "louder"), (0.5, "quieter"), (50, "too long")])
def test_the_audit_notices_a_change_and_its_end(factor, word):
    scores = clean(3000, seed=1)
    scores[500:1200] *= factor
    verdicts = audited(scores)
    assert [verdicts[i].grade for i in (499, 1199, -1)] == ["modelled", "unsupported", "modelled"]
    assert word in verdicts[1199].reason
    assert audited(scores, [*range(1, 700), 1500]) == verdicts


@pytest.mark.parametrize("height", [120, 5000])
def test_the_audit_notices_spikes_that_leave_the_level_alone(height):
    scores = clean(1000, seed=1)
    scores[100::50] = height
    assert "high peaks" in audited(scores)[-1].reason
