import numpy as np
import pytest
from scipy import stats

from tests.support import MONTHLY, conditions, decisions, fitted
from tocsin_detectors.calibration.result import CalibrationError
from tocsin_detectors.decisions import Decisions
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.lifecycle import Lifecycle
from tocsin_detectors.methods.aca.detector import Aca
from tocsin_detectors.methods.aca.procedure import Procedure

# Each has a mean of 0 and a deviation of 1, which is L_N.
NOISES = {
    "gaussian": lambda rng, shape: rng.standard_normal(shape),
    "poisson": lambda rng, shape: (rng.poisson(3, shape) - 3) / np.sqrt(3),
    "heavy-tailed": lambda rng, shape: rng.standard_t(3, shape) / np.sqrt(3),
}


def gaussian(seconds, channels=200, seed=0):
    return np.random.default_rng(seed).standard_normal((20 * seconds, channels)).astype(np.float32)


def aca(channels, budget=MONTHLY, **options):
    return Lifecycle(Aca(channels, 20, **options), budget)


def watch(frames, **options):
    """Learn from the first ten seconds. The output's rows count from the first frame."""
    detector = fitted(aca(frames.shape[1], **options), frames[:200])
    return detector.push(frames[200:])


def found(output):
    """When, in seconds from the first frame, and where."""
    return [(10 + d.row / 20, f.channels) for d in decisions(output) for f in d.findings]


def ever(output, kind):
    return {run for condition in conditions(output) for run in condition.flags.get(kind, ())}


def test_the_reference_values():
    narrow, default = Procedure(200, margin=1), Procedure(200)
    assert (narrow.delta, narrow.b) == pytest.approx((0.6325, 0.6116), abs=5e-5)
    assert (narrow.H, narrow.z) == pytest.approx((47.27, 95), abs=5e-3)
    assert (default.b, default.z) == pytest.approx((0.5183, 24), abs=5e-5)


@pytest.mark.parametrize("margin", [1, 2])
@pytest.mark.parametrize("law", NOISES)
def test_alpha_and_beta_hold(law, margin):
    """With a budget that binds nothing, so that b alone decides, on 1,000 lone channels."""
    rng, procedure = np.random.default_rng(1), Procedure(200, margin=margin)
    channels, apart = 1000, 8  # far enough apart to be separate findings
    options = {"theorem": {"margin": margin}, "pool": False, "reach": 1}
    frames = NOISES[law](rng, (200 + 2 * procedure.z, channels * apart))
    signal = 2 * procedure.delta + margin + NOISES[law](rng, (procedure.z, channels))
    frames[-procedure.z :, ::apart] += signal
    detector = fitted(aca(channels * apart, Budget(0.999, 1e-3), **options), frames[:200])
    assert detector.judge.threshold == pytest.approx(
        procedure.least_shift / procedure.error(procedure.z)
    )

    def flagged(cycle):
        last = [item for item in detector.push(cycle) if isinstance(item, Decisions)][-1]
        return last.profiles[-1] >= 1

    assert flagged(frames[200 : -procedure.z]).mean() <= procedure.alpha
    assert 1 - flagged(frames[-procedure.z :])[::apart].mean() <= procedure.beta


@pytest.mark.parametrize("law", ["gaussian", "poisson"])
def test_a_whole_quiet_fibre_stays_quiet(law):
    output = watch(NOISES[law](np.random.default_rng(2), (6000, 1200)))
    assert not found(output)
    assert not conditions(output)


def test_the_threshold_rises_with_the_number_of_channels():
    few, many = (fitted(aca(n), gaussian(120, n)).judge.threshold for n in (300, 3000))
    assert few < many


def test_correlated_frames_raise_the_limit_and_no_alarm():
    white = gaussian(300)
    assert not found(watch(sum(np.roll(white, lag, axis=0) for lag in range(6))))


def test_it_catches_the_rise_that_it_says_it_will():
    frames = gaussian(40, 1200)
    detector = fitted(aca(1200), frames[:200])
    rise = detector.judge.sensitivity.sizes
    channels = range(20, 1200, 40)
    for index, channel in enumerate(channels):
        frames[220 + 18 * index : 244 + 18 * index, channel] += rise[channel]
    caught = {place[0] for _, place in found(detector.push(frames[200:]))}
    assert len(caught & set(channels)) >= stats.binom.ppf(0.01, len(channels), 0.9)


def test_neighbours_are_one_finding_and_distant_channels_two():
    frames = gaussian(15)
    frames[240:, [40, 41, 45, 150]] += 6
    assert [f.channels for f in decisions(watch(frames))[-1].findings] == [(40, 45), (150, 150)]


@pytest.mark.parametrize(
    ("frames_hit", "channels", "rise"),
    [(np.s_[400:], np.s_[500:560], 0.9), (np.s_[400:403], np.s_[530:531], 8.5)],
    ids=["wide and faint", "sharp and brief"],
)
def test_pooling_finds_what_the_papers_test_alone_misses(frames_hit, channels, rise):
    frames = gaussian(30, 1200)
    frames[frames_hit, channels] += rise
    assert not found(watch(frames, pool=False))
    places = {place for _, place in found(watch(frames))}
    assert places
    assert all(490 <= first <= last <= 570 for first, last in places)


def test_the_baseline_follows_a_fibre_that_grows_quieter():
    frames = gaussian(90)
    frames[300:] -= 5
    frames[1500:1560, 70] += 4  # still below the calibrated level
    assert {place for _, place in found(watch(frames))} == {(70, 70)}


def test_an_event_is_not_learnt_as_background():
    frames = gaussian(120)
    frames[400:, 70] += 4
    times = [time for time, _ in found(watch(frames))]
    assert len(times) >= 20 * 99


def test_a_generator_is_found_for_as_long_as_it_runs():
    frames = gaussian(600)
    frames[400:10_000, 60:70] += 8 * np.hanning(10)
    times = np.array([time for time, _ in found(watch(frames))])
    assert times[0] < 22 and 500 <= times[-1] < 510 and np.diff(times).max() < 1


def test_a_quick_ramp_alarms_and_a_slow_one_is_published_as_drift():
    frames = gaussian(400)
    detector = fitted(aca(200), frames[:200])
    slowest = float(dict(detector.explain())["slowest ramp"].split()[0])
    minutes = np.arange(len(frames) - 200) / 1200
    frames[200:, 30] += 1.2 * slowest * minutes
    frames[200:, 130] += 0.1 * slowest * minutes
    output = detector.push(frames[200:])
    assert {place for _, place in found(output)} == {(30, 30)}
    assert (130, 130) in ever(output, "louder")
    assert conditions(output)[-1].verdict.grade == "unsupported"


@pytest.mark.parametrize(
    ("kind", "spoil"),
    [("silent", lambda x: np.nan), ("stuck", lambda x: 0), ("quieter", lambda x: x / 100)],
)
def test_dead_and_fading_channels_are_named_and_return_without_an_alarm(kind, spoil):
    frames = np.exp(0.3 * gaussian(150))
    frames[400:1600, 50:55] = spoil(frames[400:1600, 50:55])
    output = watch(frames, scale="log")
    assert (50, 54) in ever(output, kind)
    assert not conditions(output)[-1].flags
    assert not found(output)


def test_an_event_during_learning_does_not_deafen_its_channels():
    frames = gaussian(20)
    frames[40:140, 80:90] += 20
    frames[300:, 80:90] += 3
    detector = aca(200)
    detector.push(frames[:200])
    calibration = detector.fit()
    (stretch,) = calibration.disturbances
    assert stretch.first_row <= 48 and stretch.last_row >= 139
    detector.watch(calibration)
    assert min(found(detector.push(frames[200:])))[0] == pytest.approx(15.6, abs=0.6)


@pytest.mark.parametrize("dip", [np.s_[100:120], np.s_[77:78]])
def test_a_fade_during_learning_does_not_deafen_its_channel(dip):
    frames = gaussian(20)
    frames[dip, 80] -= 200
    frames[300:, 80] += 3
    assert {place for _, place in found(watch(frames))} == {(80, 80)}


def test_one_blind_band_is_named():
    frames = gaussian(30, 600)
    frames[:200, 31] = frames[300:, 62] = np.nan
    flags = conditions(watch(frames, bands=3))[-1].flags
    assert flags == {"uncalibrated": ((10, 10),), "silent": ((20, 20),)}


def test_channels_that_lose_many_frames_are_named():
    frames = gaussian(40)
    frames[200:, :50][np.random.default_rng(1).random(600) < 0.45] = np.nan
    assert conditions(watch(frames))[-1].flags == {"lossy": ((0, 49),)}


def test_a_wide_faint_source_is_never_absorbed_silently():
    frames = gaussian(400, 128)
    frames[400:, 40:72] += 1
    output = watch(frames)
    named = [*conditions(output)[-1].flags.get("louder", ())]
    named += [each.channels for last in decisions(output)[-400:] for each in last.findings]
    channels = {channel for first, last in named for channel in range(first, last + 1)}
    assert len(channels & set(range(40, 72))) >= 24 and channels <= set(range(24, 88))


def test_dead_channels_do_not_make_the_weather_an_event():
    frames = gaussian(30, 256)
    frames[200:, :140] = np.nan
    frames[400:] += 0.8
    assert not found(watch(frames))


def test_heavy_tailed_frames_are_not_vouched_for():
    detector = fitted(aca(64), np.random.default_rng(0).standard_t(3, (200, 64)))
    assert dict(detector.explain())["guarantee"].startswith("unsupported")


def test_ignored_channels_raise_nothing():
    frames = gaussian(20)
    frames[300:, [30, 150]] += 9
    output = watch(frames, ignore=[(20, 40)])
    assert {place for _, place in found(output)} == {(150, 150)}
    assert not conditions(output)


def test_a_checkpoint_carries_the_adapted_baselines_over():
    frames = gaussian(300) + np.linspace(0, 4, 6000, dtype=np.float32)[:, None]
    first = aca(200)
    first.push(frames[:200])
    calibration = first.fit()
    first.watch(calibration)
    assert not found(first.push(frames[200:5800]))
    for checkpoint, alarms in ((first.checkpoint(), False), (None, True)):
        second = aca(200)
        second.watch(calibration)
        if checkpoint:
            second.resume(checkpoint)
        assert bool(found(second.push(frames[5800:]))) == alarms


def test_flat_data_is_refused():
    with pytest.raises(CalibrationError):
        watch(np.ones((300, 5)))
