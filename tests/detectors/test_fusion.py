import gc
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.support import YEARLY, conditions, decisions, fitted
from tocsin_detectors.calibration.result import CalibrationError
from tocsin_detectors.guarantee.tail import Tail
from tocsin_detectors.lifecycle import Lifecycle
from tocsin_detectors.methods.fusion import goodness, learn
from tocsin_detectors.methods.fusion.detector import Fusion
from tocsin_detectors.methods.fusion.model import fourier_matrix
from tocsin_detectors.ring import Ring
from tocsin_drivers.simulate.room import Room
from tocsin_drivers.simulate.scene import Happening


def fuser(quiet=None, min_sensors=1, **options):
    quiet = Room(1).draw(60_000) if quiet is None else quiet
    return fitted(Lifecycle(Fusion(quiet.shape[1], 100, **options), YEARLY, min_sensors), quiet)


def scores(output):
    return np.array([decision.score for decision in decisions(output)])


def alarmed(output):
    return any(decision.findings for decision in decisions(output))


@pytest.mark.parametrize(
    ("dof", "step", "threshold"), [(9, 128, 67.82), (72, 128, 179.24), (72, 8, 188.11)]
)
def test_the_mended_equation_2(dof, step, threshold):
    assert Tail(dof).threshold(YEARLY.tail(100 / step)) == pytest.approx(threshold, abs=0.005)


@given(st.lists(st.integers(0, 25), max_size=20))
def test_the_ring_holds_the_last_rows(sizes):
    ring, rows = Ring(10, 1), [np.nan] * 10
    for size in sizes:
        new = list(range(len(rows), len(rows) + size))
        ring.push(np.array(new).reshape(-1, 1))
        rows += new
        np.testing.assert_array_equal(ring.last(10)[:, 0], rows[-10:])


def test_the_fourier_matrix_is_the_real_fft_as_128_numbers():
    window = np.random.default_rng(0).standard_normal(128)
    spectrum = np.fft.rfft(window)
    expected = np.concatenate([spectrum.real, spectrum.imag[1:-1]])
    np.testing.assert_allclose(np.sort(window @ fourier_matrix(128)), np.sort(expected))


def test_method_paper_is_algorithm_2():
    quiet, later = Room(1).draw(128 * 500), Room(2).draw(128 * 20)

    def coefficients(samples):
        spectrum = np.fft.rfft(samples.reshape(-1, 128).astype(float))
        return np.hstack([spectrum.real, spectrum.imag[:, 1:-1]])

    expected, dof = 0, 0
    for sensor in range(8):
        background = coefficients(quiet[:, sensor])
        _, singular, axes = np.linalg.svd(background - background.mean(axis=0))
        kept = 1 + np.argmax(np.cumsum(singular**2) >= 0.95 * (singular**2).sum())
        components = (coefficients(later[:, sensor]) - background.mean(axis=0)) @ axes[:kept].T
        expected += (components**2 / (singular[:kept] ** 2 / 499)).sum(axis=1)
        dof += kept
    detector = fuser(quiet, method="paper")
    np.testing.assert_allclose(scores(detector.push(later)), expected, rtol=1e-6)
    assert detector.judge.threshold == pytest.approx(stats.chi2.isf(YEARLY.tail(100 / 128), dof))


def test_it_decides_every_eight_samples_once_a_window_is_full():
    detector = fuser()
    detector.gap()
    assert [d.row for d in decisions(detector.push(Room(2).draw(160)))] == [127, 135, 143, 151, 159]


def test_shared_noise_is_chi_squared_under_the_joint_covariance_only():
    quiet, later = Room(1, shared=0.6).draw(120_000), Room(2, shared=0.6).draw(120_000)
    joint, separate = (scores(fuser(quiet, method=m).push(later)) for m in ("joint", "paper"))
    assert joint.var() / (2 * joint.mean()) == pytest.approx(1, abs=0.15)
    assert separate.var() / (2 * separate.mean()) > 1.8


@pytest.mark.parametrize("sensor", [0, 5])
def test_a_finding_names_the_sensor_that_moved(sensor):
    samples = Room(2).draw(400).astype(float)
    samples[200:, sensor] += 200 * np.sin(np.arange(200) / 16)
    (finding,) = decisions(fuser().push(samples))[-1].findings
    assert finding.channels == (sensor, sensor)
    assert finding.shares[sensor] > 0.95
    assert sum(finding.shares.values()) == pytest.approx(1)


@pytest.mark.parametrize("noise", ["white", "hum"])
def test_noise_that_fills_the_principal_components_does_not_deafen_it(noise):
    samples = np.random.default_rng(0).standard_normal((13_000, 8))
    if noise == "hum":
        samples += 40 * np.sin(2 * np.pi * 0.4 * np.arange(13_000))[:, None]
    detector = fuser(samples[:12_000])
    assert not alarmed(detector.push(samples[12_000:12_500]))
    assert alarmed(detector.push(samples[12_500:] + 2 * np.sin(np.arange(500) / 16)[:, None]))


def test_a_sample_or_two_is_bridged_and_a_longer_gap_leaves_the_sensor_out():
    whole = Room(2).draw(400).astype(float)
    results = {}
    for lost in (0, 2, 3):
        samples = whole.copy()
        samples[330 : 330 + lost, 4] = np.nan
        results[lost] = decisions(fuser().push(samples))[-1]
    assert results[2].threshold == results[0].threshold
    assert results[2].score == pytest.approx(results[0].score, rel=0.02)
    assert results[3].threshold == results[0].threshold and not results[3].findings
    assert results[3].score != pytest.approx(results[0].score, rel=0.02)


def test_a_bridge_across_mains_hum_is_no_signal():
    hum = 80 * np.sin(2 * np.pi * 0.4 * np.arange(90_000))[:, None]
    samples = Room(1, [Happening("walk", 890, 6, strength=0.3)]).draw(90_000) + hum
    samples[60_000:][np.random.default_rng(0).random((30_000, 8)) < 0.001] = np.nan
    detector = fuser(samples[:60_000])
    assert not alarmed(detector.push(samples[60_000:89_000]))
    assert alarmed(detector.push(samples[89_000:]))


def test_too_few_sensors_give_no_decision():
    samples = Room(2).draw(400).astype(float)
    samples[:, :3] = np.nan
    # The bands bridge the loss of a quarter of a window.
    assert len(decisions(fuser(min_sensors=6).push(samples))) == 32 / 8
    assert len(decisions(fuser(min_sensors=5).push(samples))) == 400 / 8


def test_less_data_gives_a_more_cautious_threshold_and_says_so():
    short, long = (fuser(Room(1).draw(rows)) for rows in (300, 60_000))
    assert short.judge.threshold > 5 * long.judge.threshold
    assert dict(short.explain())["guarantee"].startswith("unsupported: too little data")
    assert dict(long.explain())["guarantee"].startswith("modelled")
    assert alarmed(short.push(Room(1, [Happening("walk", 1, 6)]).draw(800)))


@pytest.mark.parametrize("strength", [0.1, 1, 5])
@pytest.mark.parametrize("start_s", [100, 500])
def test_a_walk_through_the_calibration_is_left_out(monkeypatch, strength, start_s):
    monkeypatch.setattr(learn, "CHUNK_VALUES", 8 * 30_000)  # the later walk is in the second chunk
    detector = Lifecycle(Fusion(8, 100), YEARLY)
    detector.push(Room(1, [Happening("walk", start_s, 6, strength=strength)]).draw(60_000))
    calibration = detector.fit()
    (stretch,) = calibration.disturbances
    assert (
        start_s - 6 < stretch.first_row / 100 < start_s + 1 < start_s + 5 < stretch.last_row / 100
    )
    detector.watch(calibration)
    assert detector.condition.verdict.grade == "modelled"
    assert detector.judge.threshold == pytest.approx(fuser().judge.threshold, rel=0.05)


@pytest.mark.slow
def test_a_longer_calibration_takes_no_more_memory(monkeypatch):
    monkeypatch.setattr(learn, "CHUNK_VALUES", 8 * 10_000)
    detector, room, held = Lifecycle(Fusion(8, 100), YEARLY), Room(), []
    tracemalloc.start()
    for _ in range(120):
        detector.push(room.draw(10_000))
        gc.collect(1)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[-1] - held[60] < 100_000  # of 38 MB more samples; by then the summaries are full


def test_a_calibration_that_is_mostly_people_is_refused_unless_must_catch_is_stated():
    walks = [Happening("walk", start, 8) for start in range(0, 600, 12)]
    samples = Room(1, walks).draw(60_000)
    with pytest.raises(CalibrationError, match=r"not quiet: for 6.% of the time"):
        fuser(samples)
    detector = fitted(Lifecycle(Fusion(8, 100, must_catch=100), YEARLY), samples)
    assert alarmed(detector.push(Room(2, [Happening("walk", 3, 6)]).draw(1000)))
    assert dict(detector.explain())["guarantee"].startswith("unsupported")


def test_a_sensor_that_was_absent_from_the_calibration_is_named_and_unused():
    quiet = Room(1).draw(20_000).astype(float)
    quiet[:, 3] = np.nan
    later = Room(2).draw(500)
    later[250:, 3] += 900
    output = fuser(quiet).push(later)
    assert conditions(output)[-1].flags == {"uncalibrated": ((3, 3),)}
    assert not alarmed(output)


@pytest.mark.parametrize("method", ["joint", "paper"])
@pytest.mark.parametrize("samples", [np.full((2000, 2), 7.1), np.arange(100.0).reshape(50, 2)])
def test_flat_or_too_short_data_is_refused(method, samples):
    with pytest.raises(CalibrationError):
        fuser(samples, method=method)


def test_the_papers_tests_agree_with_scipy_and_tell_laws_apart():
    rng = np.random.default_rng(0)
    values = rng.chisquare(9, 400)
    assert goodness.chi_squared_p(values, 9) == pytest.approx(
        stats.kstest(values, "chi2", (9,)).pvalue, abs=0.01
    )
    assert goodness.looks_normal(rng.standard_normal(2000))
    assert not goodness.looks_normal(rng.laplace(size=2000))
