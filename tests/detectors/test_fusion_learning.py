"""`fusion` goes on learning, and cannot be taught to ignore an intruder."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks import week
from tests.detectors.test_never_deaf_fusion import heard, named, planted, run, watching
from tests.support import ends, of_type, seconds, starts, states
from tocsin.state.checkpoints import pack_checkpoint, take_checkpoint, unpack_checkpoint
from tocsin_drivers.simulate.room import Room
from tocsin_drivers.simulate.scene import Happening


def louder(samples, gains):
    return np.rint(samples[:18_000].mean(axis=0) * (1 - gains) + gains * samples)


@pytest.fixture(scope="module")
def morning():
    """After five minutes the room is 10 dB louder, and a faint walk comes at 35."""
    samples = Room(1, [Happening("walk", 2100, 6, strength=0.07)]).draw(215_000)
    return louder(samples, np.where(np.arange(215_000) < 30_000, 1, 10**0.5)[:, None])


@pytest.mark.slow
def test_a_louder_room_is_followed_and_a_faint_walk_is_still_heard(morning):
    events = run(morning, mask_after="2m")
    late = [each for each in starts(events) if seconds(each) > 1860]
    assert len(late) == 1 and 2100 < seconds(late[0]) < 2106
    assert "level" in {each["change"] for each in of_type(events, "adaptation")}
    first, last = (of_type(events, "state", "clear")[index] for index in (0, -1))
    # Only the alarms from before the level was followed still count against the grade.
    assert "looked like the background" in last["guarantee_reason"] and not last["drift"]
    for key in ("size", "must_catch"):
        before, after = (state["sensitivity"]["places"][0][key] for state in (first, last))
        assert after / before == pytest.approx(10**0.5, rel=0.2)


def test_a_sudden_rise_stays_an_alarm_and_a_walk_over_it_is_another(morning):
    samples = morning[:80_000].copy()
    samples[70_000:71_000] = Room(1, [Happening("walk", 1, 6)]).draw(1000)
    samples[70_000:71_000] += morning[70_000:71_000] - morning[:18_000].mean(axis=0)
    events = run(samples)
    assert [seconds(start) for start in starts(events)] == pytest.approx([300, 702], abs=2)
    assert states(events) == ["learning", "clear", "alarm"]


def test_a_frozen_detector_does_not_follow(morning):
    events = run(morning[:100_000], adapt=False)
    assert not of_type(events, "adaptation")
    assert states(events)[-1] == "alarm" or seconds(ends(events)[-1]) > 990


def test_a_stated_must_catch_never_moves_and_a_conflict_with_it_is_told(morning):
    events = run(morning[:130_000], must_catch=60, mask_after="2m")
    first, last = (of_type(events, "state")[index] for index in (1, -1))
    assert first["guarantee"] == "modelled"
    assert "the background reaches must_catch" in last["guarantee_reason"]
    assert {place["must_catch"] for place in last["sensitivity"]["places"]} == {60}


@pytest.mark.parametrize("stated", [None, 80])
@pytest.mark.parametrize(("level", "floor_factor"), [(1, 1), (100, 4)])
def test_no_tuning_passes_must_catch(stated, level, floor_factor):
    detector = watching(Room(1).draw(18_000), must_catch=stated)
    judge, tuning = detector.judge, detector.judge.limits.tuning
    calibrated, huge = judge.sensitivity.must_catch[0], 1e9 * tuning.factors
    judge._adopt(replace(tuning, factors=huge, levels=level * tuning.levels, marked=huge))
    size = judge.sensitivity.must_catch[0]
    assert size == pytest.approx(calibrated * (1 if stated else floor_factor))
    for seed, hertz in enumerate(np.geomspace(0.1, 3.1, 12)):
        assert heard(detector, planted(Room(seed + 2).draw(7000), size, hertz))


@pytest.mark.slow
def test_an_intruder_who_grows_stronger_alarms_by_must_catch_even_if_marked():
    missed, must_catch = week.creep(seed=0, days=0.045, marked=True)
    assert missed < must_catch < 60


def test_a_marked_nuisance_in_one_band_passes_and_leaves_the_slow_bands_keen():
    site = week.Site(week.Habit(), 0)
    trial = week.calibrated(site, 0, must_catch=400)
    samples = site.part(600)
    for at_s in (30, 130):
        samples = planted(samples, 100, 4, at_s=at_s)
    samples = planted(samples, 20, 0.1, sensor=3, at_s=200)
    (nuisance,) = week.alarms(trial, 600, samples[:10_000])
    trial.pipeline.runners[0].mark(nuisance.id, nuisance=True)
    (alarm,) = week.alarms(trial, 700, samples[10_000:30_000])
    assert alarm.channels == [3, 3]


def test_the_shape_of_a_marked_nuisance_is_ignored_and_faint_walks_are_still_heard():
    site = week.Site(week.Habit(spikes=20), 0)
    trial = week.calibrated(site, 28_200, must_catch=300)
    (runner,) = trial.pipeline.runners
    nuisances = week.alarms(trial, 28_800, site.part(28_800))
    for alarm in nuisances:
        runner.mark(alarm.id, nuisance=True)
    assert len(nuisances) >= 4

    later = site.part(29_400)[:30_000]
    for row in (5000, 15_000, 25_000):
        later[row : row + 400] += site.faint_walk(29_400)
    restarted = week.Trial.of(week.LAYOUT, type="fusion", must_catch=300)
    restarted.pipeline.runners[0].watch(runner.calibration)
    packed, pack_later = pack_checkpoint(runner), take_checkpoint(runner)
    unpack_checkpoint(packed, restarted.pipeline.runners[0], Path())
    for each in (trial, restarted):
        raised = [alarm.time_ns // 10**9 - 29_400 for alarm in week.alarms(each, 29_400, later)]
        assert raised == pytest.approx([52, 152, 252], abs=2)
    assert runner.lifecycle.judge.sensitivity.sizes.max() < 45
    assert pack_later() == packed != pack_checkpoint(runner)

    for alarm in nuisances:
        runner.mark(alarm.id, nuisance=False)
    assert len(week.alarms(trial, 30_000, site.part(30_000))) >= 4


@pytest.mark.parametrize("gain", [None, 0.5, 2.2], ids=["absent", "quieter", "noisier"])
def test_a_new_sensor_joins_while_the_rest_keep_watch(gain):
    samples = Room(1).draw(90_000).astype(float)
    samples[23_000:, 3] = louder(samples, gain or 1)[23_000:, 3]
    samples[20_000 if gain else 0 : 23_000, 3] = np.nan
    events = run(planted(samples, 200, 1, sensor=3, at_s=880))
    (joined,) = (each for each in of_type(events, "adaptation") if each["change"] == "joined")
    (later,) = (each for each in starts(events) if seconds(each) > 300)
    assert seconds(joined) < 880 < seconds(later) and later["channels"] == [3, 3]
    assert "learning" not in states(events)[1:] and states(events)[-1] == "clear"
    assert not of_type(events, "state")[-1]["faulty"]


def test_a_visitor_at_a_sensor_that_returns_does_not_get_it_left_out():
    walks = [Happening("walk", start, 6) for start in range(230, 270, 7)]
    samples = Room(1, walks).draw(33_000).astype(float)
    samples[20_000:23_000, 3] = np.nan
    assert not any(named(state, "uncalibrated") for state in of_type(run(samples), "state"))
