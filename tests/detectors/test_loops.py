"""A replayed signal is tampering, for every detector. A sensor that rests or cycles is not."""

import numpy as np
import pytest

from tests.support import ends, engine_events, of_type, seconds, starts, states
from tocsin_detectors.health.loops import Loops


def noise(rows, channels, seed=0):
    return np.rint(20 * np.random.default_rng(seed).standard_normal((rows, channels)))


def loop(samples, first, stop, period, columns=slice(None)):
    source = first - period + np.arange(stop - first) % period
    samples[first:stop, columns] = samples[source][:, columns]
    return samples


def changes(samples, rate_hz=100, cuts=()):
    loops, found, first = Loops(samples.shape[1], samples.shape[1], rate_hz), [], 0
    for part in np.split(samples, cuts):
        found += [(first + row, np.flatnonzero(mask).tolist()) for row, mask in loops.push(part)]
        first += len(part)
    return found


@pytest.mark.parametrize("period_s", [0.2, 7, 61.37, 3600])
def test_a_loop_of_any_length_is_named_in_seconds_and_cleared_afterwards(period_s):
    period = round(100 * period_s)
    first = period + 1000
    samples = loop(noise(first + 9000, 2), first, first + 6000, period, [1])
    (named_at, named), (cleared_at, cleared) = changes(samples)
    assert (named, cleared) == ([1], [])
    assert 400 < named_at - first < 1500 and 0 < cleared_at - first - 6000 < 2000


def test_a_loop_is_found_through_lost_samples_however_the_stream_is_cut():
    samples, rng = loop(noise(20_000, 3), 10_000, 20_000, 3000), np.random.default_rng(1)
    samples[rng.random(samples.shape) < 0.005] = np.nan
    found = changes(samples)
    assert found[-1][1] == [0, 1, 2] and found[-1][0] < 13_000
    assert changes(samples, cuts=np.sort(rng.integers(20_000, size=200))) == found


@pytest.mark.parametrize("rate_hz", [1, 100])
def test_sensors_that_rest_flicker_or_count_are_no_loop(rate_hz):
    rows, rng = np.arange(100_000), np.random.default_rng(0)
    flickers = [rng.random(len(rows)) < chance for chance in (0.01, 0.05, 0.1, 0.5)]
    for column in (*flickers, rows * 0, rows % 2, rows % 256, rows // 50 % 2):
        assert not changes(column[:, None].astype(float), rate_hz)


@pytest.mark.parametrize(
    ("rate_hz", "channels", "settings"),
    [
        (100, 3, {"type": "fusion"}),
        (20, 100, {"type": "aca"}),
        (1, 3, {"type": "prediction"}),
        (1, 3, {"type": "markov", "zones": ["0", "1", "2"], "daily": False}),
        (2, 40, {"type": "entropy"}),
        (2, 40, {"type": "divergence"}),
    ],
    ids=lambda value: value["type"] if isinstance(value, dict) else "",
)
def test_every_detector_alarms_on_a_loop_and_is_then_in_fault(rate_hz, channels, settings):
    rows = max(400, 30 * rate_hz)
    samples = np.random.default_rng(0).poisson(100, (3 * rows, channels)).astype(float)
    loop(samples, 2 * rows, 3 * rows, rows // 2 + 7)
    events = engine_events(samples, rate_hz, learn=f"{rows / rate_hz}s", **settings)
    (start,) = starts(events)
    assert start["cause"] == "looped" and seconds(start) > 2 * rows / rate_hz
    assert states(events) == ["learning", "clear", "alarm", "fault"]
    assert "replayed" in of_type(events, "state")[-1]["reason"]
    assert ends(events)[0]["reason"] == "fault"


def test_a_slow_channel_that_was_periodic_while_it_learnt_is_left_alone():
    samples = noise(2000, 2)
    samples[:, 0] = np.resize([3, 9, 1, 7, 7, 2, 8, 4, 6, 0, 5], 2000)
    events = engine_events(samples, 1, type="prediction")
    assert states(events) == ["learning", "clear"] and not of_type(events, "state")[-1]["faulty"]
