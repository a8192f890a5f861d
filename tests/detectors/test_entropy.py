"""The `entropy` and `divergence` detectors, and the estimates behind them."""

import numpy as np
import pytest
from scipy import io, signal, stats

from benchmarks.common import data_folder
from tests.detectors.contract import Contract
from tests.support import (
    MONTHLY,
    ROOT,
    decisions,
    ends,
    engine_events,
    fitted,
    of_type,
    seconds,
    starts,
    states,
)
from tocsin.site.detectors import DETECTORS
from tocsin.site.values import SettingError
from tocsin_detectors.lifecycle import Lifecycle
from tocsin_detectors.methods.entropy import density, distances, neighbours, readings
from tocsin_detectors.methods.entropy.trailing import Trailing
from tocsin_detectors.series.learn import MODEL
from tocsin_drivers.block import Block, Layout
from tocsin_drivers.simulate.radio import Radio
from tocsin_drivers.simulate.room import Room
from tocsin_drivers.simulate.scene import Happening

UNIT = np.array([[0.0], [1.0]])


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def run(samples, kind, **settings):
    return engine_events(samples, 1.0, type=kind, **settings)


def settings_of(kind, **settings):
    return DETECTORS[kind](type=kind, source="rig", **settings)


class TestEntropyAcross(Contract):
    settings, rate_hz, learn_rows, budget_rows = {"type": "entropy"}, 2.0, 700, 2000
    happening = "walk"

    def quiet(self, rows, seed):
        return Radio(seed).draw(rows)[:, :40]

    def disturbed(self, rows, seed):
        happening = Happening(self.happening, 0.2 * rows, 0.05 * rows, strength=2)
        return Radio(seed, [happening]).draw(rows)[:, :40]


class TestDivergenceAcross(TestEntropyAcross):
    settings, learn_rows, happening = {"type": "divergence"}, 400, "shift"


class TestEntropyAlong(Contract):
    settings, rate_hz, learn_rows, budget_rows = (
        {"type": "entropy", "window": 32, "step": 16},
        1.0,
        3600,
        4000,
    )

    def quiet(self, rows, seed):
        return np.rint(noise(rows, 2, seed=seed) * [2, 30])

    def disturbed(self, rows, seed):
        samples = self.quiet(rows, seed)
        samples[int(0.4 * rows) : rows // 2, 1] *= 10
        return samples


class TestDivergenceAlong(TestEntropyAlong):
    settings = TestEntropyAlong.settings | {"type": "divergence", "measure": "bhattacharyya"}

    def disturbed(self, rows, seed):
        samples = self.quiet(rows, seed)
        samples[int(0.4 * rows) : rows // 2, 1] += 120
        return samples


@pytest.mark.parametrize(("points", "dimensions"), [(5, 1), (33, 1), (40, 2), (200, 3)])
def test_neighbours_are_those_that_trying_every_pair_finds(points, dimensions):
    queries, sets, k = (
        2 * noise(4, 20, dimensions),
        noise(4, points, dimensions, seed=1),
        np.array([1, 5, 3, 2]),
    )
    sets[2, ::3] = sets[3, 1:] = queries[0, 7] = np.nan
    pairs = np.sort(np.linalg.norm(queries[:, :, None] - sets[:, None], axis=3))
    np.testing.assert_allclose(neighbours.radii(queries, sets, k), pairs[np.arange(4), :, k - 1])


@pytest.mark.parametrize(
    ("law", "dimensions", "truth"),
    [
        (stats.norm(), 1, 1.4189),
        (stats.norm(scale=2**0.5), 1, 1.7655),
        (stats.beta(4, 4), 1, -0.3845),
        (stats.beta(4, 4), 2, -0.7690),
    ],
)
def test_reference_entropies(law, dimensions, truth):
    sets = law.rvs((1, 20_000, dimensions), np.random.default_rng(0))
    value, low, high = density.entropy_interval(sets)[:, 0]
    assert value == pytest.approx(truth, abs=0.02 * dimensions) and low < truth < high < low + 0.1


def test_the_bias_correction_is_not_the_printed_one():
    sets = np.random.default_rng(0).random((20, 5000, 1))
    mended = density.entropy(sets, k=5, bounds=UNIT).mean()
    assert mended == pytest.approx(0, abs=0.005)
    # Equation 6 has psi(k - 1) for psi(k), and so gives 1 / (k - 1) more.
    queries, others, k, points = sets[:, ::2], sets[:, 1::2], np.full(20, 5), np.full(20, 2500)
    plain = -density.log_density(queries, neighbours.radii(queries, others, k), points, k, UNIT)
    assert plain.mean() + np.log(4) - (11 / 6 - np.euler_gamma) == pytest.approx(0.25, abs=0.005)


def test_boundary_correction_removes_most_of_the_bias():
    square = np.random.default_rng(0).random((10, 2000, 2))
    assert density.entropy(square).mean() > 0.1
    assert abs(density.entropy(square, bounds=UNIT).mean()) < 0.02


@pytest.mark.parametrize(
    ("law", "points", "dimensions"),
    [(stats.norm(), 64, 1), (stats.laplace(), 182, 1), (stats.beta(4, 4), 182, 2)],
)
def test_the_interval_covers(law, points, dimensions):
    sets, truth = (
        law.rvs((600, points, dimensions), np.random.default_rng(0)),
        dimensions * law.entropy(),
    )
    value, low, high = density.entropy_interval(sets)
    assert np.mean((low < truth) & (truth < high)) >= 0.93
    assert np.mean(high - low) < 2 * 3.92 * value.std()  # and not by being vast


def test_reference_distances_between_shifted_normals():
    quiet, shifted = noise(1, 20_000, 1), noise(1, 1, 20_000, 1, seed=1) + 2
    assert density.entropy(shifted[0]) == pytest.approx(density.entropy(quiet), abs=0.03)
    assert distances.normal_bhattacharyya(quiet[0], shifted[0, 0]) == pytest.approx(0.5, abs=0.02)
    wider = distances.normal_bhattacharyya(3 * quiet[0], quiet[0])  # where the missing root shows
    assert wider == pytest.approx(np.log(5 / 3) / 2, abs=0.001)
    edges = distances.window_edges(quiet, 20_000)
    # Counting in windows loses a little of the distance, and the sparse ones make it noisy.
    many = noise(1, 16, 20_000, 1, seed=2) + 2
    shares = [distances.window_shares(each, edges) for each in (many, quiet[None])]
    assert distances.bhattacharyya(*shares).mean() == pytest.approx(0.485, abs=0.015)
    near = distances.kl_neighbours(quiet, shifted.shape[2])
    assert distances.kullback_leibler(shifted - 1, near) == pytest.approx(0.5, abs=0.04)
    assert distances.kullback_leibler(shifted - 2, near) == pytest.approx(0, abs=0.02)


def test_the_step_of_quantised_readings_is_found():
    values = np.rint(4 * noise(500)) / 2
    values[:3] = np.nan, 0.123, 0.124
    assert readings.resolution(values) == 0.5
    assert readings.resolution(noise(500)) < 0.001


@pytest.mark.parametrize("length", [1, 4, 13])
def test_the_trend_is_the_mean_of_earlier_readings(length):
    rows = noise(40, 2)
    means, _ = Trailing(length, 2).push(rows)
    np.testing.assert_allclose(means[30], rows[30 - length : 30].mean(axis=0))


def test_an_alarm_gives_the_entropy_of_tied_readings_with_an_interval():
    samples = 2 * noise(1100, 200)
    samples[1050:] *= 3
    (start,) = starts(run(np.rint(samples), "entropy", detrend=False, window=1))
    low, high = start["entropy_interval"]
    assert low < 1.4189 + np.log(6) < high and low < start["entropy"] < high < low + 0.6
    assert start["usual_entropy"] == pytest.approx(1.4189 + np.log(2), abs=0.08)


@pytest.mark.parametrize(("measure", "detrend"), [("bhattacharyya", True), ("kl", False)])
def test_a_pure_shift_is_found_by_divergence_alone_for_as_long_as_it_lasts(measure, detrend):
    samples = 10 + noise(700, 100)
    samples[400:650] += 2
    assert not starts(run(samples, "entropy", detrend=detrend, learn="350s"))
    events = run(samples, "divergence", measure=measure, detrend=detrend, learn="350s")
    (start,), (end,) = starts(events), ends(events)
    assert 400 <= seconds(start) <= 402 and 650 <= seconds(end) <= 660
    assert 10.5 < end["changed_range"][0] < 12.6 < end["changed_range"][1] < 16
    assert 5 < end["emptied_range"][0] < 9 < end["emptied_range"][1] < 11.5
    assert 0.4 < end["bhattacharyya_normal"] < 0.8 and end["bhattacharyya"] > 0.3 and end["kl"] > 1


@pytest.mark.parametrize(("kind", "gain", "shift"), [("entropy", 8, 0), ("divergence", 1, 3)])
def test_along_time_an_alarm_names_each_sensor_that_joins_it(kind, gain, shift):
    samples = noise(1600, 5)
    for sensor, first in ((3, 1100), (1, 1300)):
        samples[first:1450, sensor] = gain * samples[first:1450, sensor] + shift
    events = run(samples, kind)
    (start,) = starts(events)
    assert (start["sensor"], start["sensors"], start["channels"]) == ("3", {"3": 1.0}, [3, 3])
    assert any(each["sensors"].keys() == {"1", "3"} for each in of_type(events, "alarm", "update"))


@pytest.mark.parametrize("kind", ["entropy", "divergence"])
def test_a_short_calibration_on_slow_noise_leaves_it_able_to_alarm(kind):
    samples = Room(0, [Happening("walk", 15, 6)]).draw(2200)
    assert 15 <= seconds(starts(engine_events(samples, 100.0, type=kind))[0]) <= 17


@pytest.mark.parametrize("seed", range(3))
def test_walks_in_the_learnt_data_do_not_hide_the_next(seed):
    samples = noise(1300, 90, seed=seed)
    for first in (150, 450, 750, 1200):
        samples[first : first + 50] *= 1.5
    assert [1200 <= seconds(each) < 1250 for each in starts(run(samples, "entropy"))] == [True]


@pytest.mark.parametrize("seed", range(3))
def test_what_lasts_counts_for_more_and_ends_with_its_cause(seed):
    samples = noise(1400, 90, seed=seed)
    samples[1100:1300] *= 1.3
    events = run(samples, "entropy", score_interval="1ms")
    scores = {seconds(each): each["score"] for each in of_type(events, "score")}
    early, late = (
        np.mean([scores[t] for t in range(a, b)]) for a, b in ((1102, 1105), (1120, 1300))
    )
    assert late > 1.3 * early and 1300 <= seconds(ends(events)[-1]) <= 1315


def test_the_mode_follows_the_number_of_sensors():
    def across(channels, **settings):
        return settings_of("entropy", **settings).plan(Layout(channels, 1.0)).across

    assert across(32) and across(16, mode="across")
    assert not (across(31) or across(32, mode="along") or across(62, dimensions=2))


@pytest.mark.parametrize("kind", ["entropy", "divergence"])
def test_drift_alarms_only_without_detrending(kind):
    samples = noise(3000, 40)
    samples[1000:] += np.arange(2000)[:, None] * np.linspace(-0.002, 0.002, 40)
    samples[:1000] += np.arange(-1000, 0)[:, None] * np.linspace(-0.0005, 0.0005, 40)
    assert not starts(run(samples, kind, step=4))
    assert starts(run(samples, kind, step=4, detrend=False))


def test_a_lasting_shift_is_absorbed_in_the_end():
    samples = noise(1600, 40)
    samples[1100:] += 3
    (end,) = ends(run(samples, "divergence", mask_after="200s", step=4))
    assert 196 <= end["duration_s"] <= 204 and end["reason"] == "masked"


@pytest.mark.parametrize("channels", [2, 40])
def test_scoring_ahead_of_the_level_gives_the_scores_of_a_row_at_a_time(channels):
    samples = noise(1700, channels)
    for first in (1150, 1400):  # each holds the level still, so that the scorer must go back
        samples[first : first + 90] += 3
    detector = settings_of("divergence").build(Layout(channels, 1.0))
    arrays = fitted(Lifecycle(detector, MONTHLY), samples[:1000]).calibration.arrays
    model = {name.removeprefix(MODEL): each for name, each in arrays.items()}
    whole, cut = (detector.method.scorer(model) for _ in range(2))
    scores = whole.push(samples[1000:])
    assert np.nanmax(scores) > 100
    np.testing.assert_array_equal(scores, np.vstack([cut.push(r[None]) for r in samples[1000:]]))


def test_the_level_outlives_a_gap_and_a_restart_and_a_shift_in_the_gap_is_seen():
    samples = noise(3200, 40) + 0.001 * np.arange(3200)[:, None]
    before = Block(0, 0, 1.0, samples[:3000])
    for shift, alarms in ((0, 0), (3, 1)):
        after = Block(0, 4000, 1.0, samples[3000:] + shift)
        assert len(starts(run([before, after], "divergence", step=4))) == alarms
    old, new, stale = (
        fitted(
            Lifecycle(settings_of("divergence", step=4).build(Layout(40, 1.0)), MONTHLY),
            samples[:1000],
        )
        for _ in range(3)
    )
    old.push(samples[1000:3000])
    new.resume(old.checkpoint())
    assert not any(each.findings for each in decisions(new.push(samples[3000:])))
    assert any(each.findings for each in decisions(stale.push(samples[3000:])))


def test_a_fall_in_entropy_alarms_if_asked():
    samples = noise(1200, 64)
    samples[1100:] /= 4
    found = [len(starts(run(samples, "entropy", change=d))) for d in ("rise", "fall", "either")]
    assert found == [0, 1, 1]


@pytest.mark.parametrize(
    ("kind", "settings"), [("entropy", {"change": "fall"}), ("divergence", {})]
)
def test_two_dimensions_show_what_neither_channel_does(kind, settings):
    samples = noise(3400, 2)
    samples[3100:, 1] = samples[3100:, 0]
    settings = settings | {"window": 128, "step": 32, "learn": "3000s"}
    assert not starts(run(samples, kind, **settings))
    (start,) = starts(run(samples, kind, dimensions=2, **settings))
    assert start["channels"] == [0, 1]


def test_bounds_reach_the_alarm():
    rng = np.random.default_rng(0)
    samples = 5 + 10 * np.vstack([rng.beta(8, 8, (200, 1200)), rng.random((5, 1200))])
    (end,) = ends(run(samples, "entropy", bounds=[[5, 15]], detrend=False, learn="200s"))
    assert end["entropy"] == pytest.approx(np.log(10), abs=0.03)


@pytest.mark.parametrize("kind", ["entropy", "divergence"])
def test_many_missing_readings_neither_alarm_nor_hide_a_change(kind):
    samples = signal.lfilter([1], [1, -0.5], noise(2000, 90), axis=0) * np.geomspace(0.01, 100, 90)
    samples[1900:] *= 6
    samples[1200:][np.random.default_rng(1).random((800, 90)) < 0.3] = np.nan
    samples[1400:, :20] = np.nan
    events = run(samples, kind, step=2, min_sensors=45)
    assert 1900 <= seconds(starts(events)[0]) <= 1906 and "fault" not in states(events)


@pytest.mark.parametrize("kind", ["entropy", "divergence"])
@pytest.mark.parametrize(("channels", "missing"), [(20, 0.8), (100, 0.95)])
def test_it_says_so_when_there_is_nothing_to_learn_from(kind, channels, missing):
    samples = noise(400, channels)
    samples[np.random.default_rng(0).random(samples.shape) < missing] = np.nan
    events = run(samples, kind, learn="1s")
    assert "too many readings are missing" in of_type(events, "state")[-1]["reason"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"mode": "across"}, "needs 16 sensors"),
        ({"window": 8}, "needs 16 readings"),
        ({"step": 65}, "would skip samples"),
        ({"dimensions": 3}, "no multiple of 3"),
        ({"k": 33}, "at most 32"),
        ({"bounds": [[0, 1]]}, "set detrend = false"),
        ({"bounds": [[0, 1]] * 2, "detrend": False}, "one pair"),
        ({"trend": 5, "detrend": False}, "no effect"),
    ],
)
def test_what_cannot_work_is_refused(settings, cause):
    with pytest.raises(SettingError, match=cause):
        settings_of("divergence", **settings).check(Layout(8, 100.0))


def test_the_scene_does_not_depend_on_how_it_is_drawn():
    whole, cut = (Radio(3, [Happening("walk", 5, 30), Happening("shift", 20, 30)]) for _ in "ab")
    assert (whole.draw(120) == np.vstack([cut.draw(rows) for rows in (1, 30, 89)])).all()


def test_the_example_tells_a_walk_from_a_shift(tocsin, tmp_path):
    (tmp_path / "tocsin.toml").write_text((ROOT / "config/radio.toml").read_text())
    np.save("quiet.npy", Radio().draw(1000))
    np.save(
        "day.npy", Radio(1, [Happening("walk", 120, 30), Happening("shift", 360, 60)]).draw(1000)
    )
    tocsin("calibrate", "quiet.npy")
    found = [(e["detector"], seconds(e) // 120) for e in starts(tocsin("replay", "day.npy").events)]
    assert sorted(found) == [("change", 1), ("change", 3), ("motion", 1)]


@pytest.mark.skipif(not data_folder(), reason="the Michigan radio data is not here")
@pytest.mark.parametrize(
    ("name", "labels", "least"), [("Z", "motion", 0.97), ("dataLinear", "motionCode", 0.965)]
)
def test_people_stand_out_in_the_michigan_data(name, labels, least):
    samples, codes = (
        io.loadmat(data_folder() / f"rss-michigan/{n}.mat")[n] for n in (name, labels)
    )
    events = engine_events(samples.T.astype(float), 2.0, type="entropy", score_interval="1ms")
    rows, scores = np.transpose([(2 * seconds(e), e["score"]) for e in of_type(events, "score")])
    moving = codes.ravel()[rows.round().astype(int)] > 0
    pairs = stats.mannwhitneyu(scores[moving], scores[~moving]).statistic
    assert pairs / moving.sum() / (~moving).sum() >= least  # the area under the ROC curve
