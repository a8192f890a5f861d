"""`aca` with its defaults on simulated fibres that are drawn from seeds, fading ones included."""

import numpy as np
import pytest
from scipy import signal

from benchmarks import planting
from tests.support import ends, engine_events, of_type, seconds, starts, states, write_file_site
from tocsin_detectors.methods.aca.fading import fades
from tocsin_detectors.methods.aca.frames import FrameFormat
from tocsin_detectors.methods.aca.screen import FrameScreen
from tocsin_drivers.simulate.drawn import DrawnFence, Site
from tocsin_drivers.simulate.scene import Happening

ROADS = [site for site in map(Site.draw, range(20)) if site.vehicles_a_minute]


def watch(site, samples):
    keys = {"type": "aca", "bands_hz": site.bands_hz, "routine": site.routine}
    return engine_events(samples, site.rate_hz, spacing_m=site.spacing_m, **keys)


def draw(site, duration_s, *happenings):
    return DrawnFence(site, duration_s, happenings).draw(int(duration_s * site.rate_hz))


def spells_that_fade(site, duration_s):
    form = FrameFormat(site.channels, site.rate_hz, site.bands_hz, "log", (), site.spacing_m)
    pieces = FrameScreen(form).push(draw(site, duration_s).astype(np.float32))
    frames = np.concatenate([each.values.copy() for each in pieces if hasattr(each, "values")])
    return [fades(spell, form) for spell in np.array_split(frames, duration_s // 10)]


def test_the_simulated_intensity_wanders_and_its_energy_swings():
    site = Site.draw(0, fading=True)
    samples = draw(site, 60).astype(np.float32)
    means = samples.reshape(60, -1, site.channels).mean(axis=1)
    assert 100 < np.median(np.ptp(means, axis=0)) < 600 and 8000 < means.mean() < 8600
    band = signal.butter(2, [10, 100], "band", fs=site.rate_hz, output="sos")
    passed = signal.sosfilt(band, samples - samples[0], axis=0).reshape(120, -1, site.channels)
    levels = 20 * np.log10(passed.std(axis=1))
    assert np.median(np.ptp(levels, axis=0)) > 10
    assert abs(np.diag(np.corrcoef(levels.T), 3).mean()) < 0.15


def test_ten_seconds_tell_fading_from_traffic():
    fading = [spells_that_fade(Site.draw(seed, fading=True), 60) for seed in range(8)]
    assert np.mean(fading) >= 0.95
    assert np.mean([spells_that_fade(site, 60) for site in ROADS[:8]]) <= 0.05


@pytest.mark.parametrize("seed", range(4))
def test_a_fade_is_no_alarm_and_no_fault_and_a_dig_is_heard_through_it(seed):
    site, rng = Site.draw(seed, fading=True), np.random.default_rng(seed)
    fence, rate = DrawnFence(site, 240), int(site.rate_hz)
    ground, metres = fence.ground(240 * rate), site.length_m / 2
    ambient = ground[: 60 * rate] + fence.backscatter.noise * rng.standard_normal((60 * rate, 1))
    energy = 100 * planting.quiet_energy(ambient, rate, planting.BAND_HZ)
    blows = [(200 + second, metres) for second, _ in planting.dig(rng, metres)]
    planting.plant(ground, blows[:15], energy, rate, site.spacing_m, rng)
    events = watch(site, fence.read(ground))
    assert states(events)[:3] == ["learning", "clear", "alarm"]
    first = starts(events)[0]
    assert 200 < seconds(first) < 220 and abs(first["centre_m"] - metres) <= 20


def test_a_fading_fibre_that_loses_its_light_is_not_clear():
    site = Site.draw(0, fading=True)
    samples, rate = draw(site, 120), int(site.rate_hz)
    dark = samples[30 * rate :, site.channels // 2 :]
    dark[:] = np.random.default_rng(0).normal(8000, 16, dark.shape)
    events = watch(site, samples)
    assert of_type(events, "state")[-1]["state"] == "fault"
    assert all(each["cause"] == "cut" for each in starts(events))


def excavator(site):
    return watch(site, draw(site, 80, Happening("excavator", 20, 55, site.length_m / 2)))


def test_an_excavator_is_no_routine_traffic():
    events = excavator(ROADS[0])
    assert 20 < seconds(starts(events)[0]) < 36
    assert max(each["duration_s"] for each in ends(events)) > 20


def test_an_excavator_is_mostly_heard_although_it_saturates_a_fading_fibre():
    assert sum(bool(starts(excavator(Site.draw(seed, fading=True)))) for seed in range(8)) >= 6


def test_the_command_line_draws_a_fading_site_and_calibrate_says_that_it_fades(tocsin, tmp_path):
    site = Site.draw(3, fading=True)
    made = tocsin("simulate", "fence", "--site", 3, "--fading", "-o", "q.npy", "--duration", "20s")
    assert f"rate_hz = {site.rate_hz:g}" in made.err
    write_file_site(tmp_path, site.rate_hz, {"type": "aca", "bands_hz": site.bands_hz})
    assert "the channels fade" in tocsin("calibrate", "q.npy", "--verbose").out
    assert "for the fence" in tocsin("simulate", "room", "--fading", "-o", "q.npy").refusal
