"""On any background, `aca` catches `must_catch` or does not say `clear`; and it finds cuts."""

import numpy as np
import pytest
from scipy import signal

from tests.support import ROOT, ends, engine_events, of_type, seconds, starts, states
from tocsin.engine.pipeline import Pipeline
from tocsin.site.load import parse_site
from tocsin_drivers.block import Block, Layout
from tocsin_drivers.simulate.fence import Fence
from tocsin_drivers.simulate.scene import Happening

RATE, CHANNELS = 20, 48


def energies(rng, duration_s, channels=CHANNELS):
    """Steady band energies, on channels of uneven gain."""
    gains = np.random.default_rng(1).lognormal(0, 0.5, channels)
    return rng.gamma(5, 0.2, (duration_s * RATE, channels)) * gains


def traffic(rng, shape):
    seconds, level = np.arange(shape[0])[:, None] / RATE, np.ones(shape)
    for passing in np.arange(0, seconds.max(), 9) + rng.uniform(0, 9):
        away = np.arange(shape[1]) - rng.choice([-3, 3]) * (seconds - passing)
        level += 10 ** rng.uniform(1, 3.2) * np.exp(-np.abs(away - shape[1] / 2) / 2)
    return level


def bursts(rng, shape):
    loud = rng.random((shape[0] // RATE, 1)) < 0.25
    return np.repeat(1 + loud * 10 ** rng.uniform(1, 4, loud.shape), RATE, axis=0)


def wander(rng, shape):
    return np.exp(signal.lfilter([0.03], [1, -0.999], rng.standard_normal(shape), axis=0))


BACKGROUNDS = {
    "steady": lambda rng, shape: 1,
    "heavy tails": lambda rng, shape: 1 + rng.pareto(1.1, shape),
    "bursts": bursts,
    "traffic": traffic,
    "wander": wander,
}


def run(table, rate_hz=RATE, **settings):
    return engine_events(table, rate_hz, type="aca", **settings)


def state_at(events, second):
    return [e for e in of_type(events, "state") if seconds(e) <= second][-1]


def named(state, kind, key="faulty"):
    return [each["channels"] for each in state[key] if each["kind"] == kind]


def tampering(events):
    return [e for e in starts(events) if e.get("cause") in ("cut", "covered", "looped")]


@pytest.mark.slow
@pytest.mark.parametrize("scale", ["log", "linear"])
@pytest.mark.parametrize("learn_s", [2, 10, 90])
@pytest.mark.parametrize("background", BACKGROUNDS)
def test_must_catch_is_caught_whatever_the_background(background, learn_s, scale):
    rng = np.random.default_rng([list(BACKGROUNDS).index(background), learn_s])
    table = energies(rng, learn_s + 55, 24)
    table *= BACKGROUNDS[background](rng, table.shape)
    cycles = table.reshape(-1, RATE, 24)
    means = np.exp(np.log(cycles).mean(axis=1)) if scale == "log" else cycles.mean(axis=1)
    planted = {learn_s + at: int(rng.integers(24)) for at in (30, 40, 50)}
    for at, channel in planted.items():
        quiet = np.quantile(means[:at, channel], 0.1)
        table[at * RATE : at * RATE + 24, channel] += 100 * quiet * rng.gamma(5, 0.2, 24)
    events = run(table, scale=scale, learn=f"{learn_s}s")
    for at, channel in planted.items():
        assert state_at(events, at + 1.2)["state"] != "clear"
        assert any(
            end["channels"][0] <= channel <= end["channels"][1] and seconds(end) >= at
            for end in ends(events)
        )
    assert not tampering(events)


@pytest.mark.slow
def test_traffic_over_must_catch_withdraws_the_guarantee_and_gives_the_rate():
    rng = np.random.default_rng(0)
    table = energies(rng, 600)
    events = run(table * traffic(rng, table.shape), scale="log", learn="5m")
    state = state_at(events, 301)
    assert state["guarantee"] == "unsupported"
    assert "must_catch" in state["guarantee_reason"]
    assert 0.4 < state["false_alarms_per_day"] / (len(starts(events)) * 288) < 2.5
    assert max(place["size"] for place in state["sensitivity"]["places"]) <= 20


def test_a_stated_must_catch_under_the_threshold_wins_over_the_budget():
    table = energies(np.random.default_rng(0), 60)
    table[800:824, 20] *= 10**0.3
    assert not starts(run(table, scale="log"))
    alarms = starts(run(table, scale="log", must_catch=3))
    (alarm,) = (e for e in alarms if 40 < seconds(e) < 42 and e["channels"] == [20, 20])
    assert alarm["guarantee"] == "unsupported"


@pytest.mark.slow
def test_a_ramp_that_the_baseline_would_follow_alarms_by_must_catch():
    table = energies(np.random.default_rng(0), 900)
    rise_db = np.clip(np.arange(len(table)) / RATE / 60 - 1, 0, None) * 2
    table[:, 20:23] *= 10 ** (rise_db[:, None] / 10)
    first = starts(run(table, scale="log", pool=False))[0]
    assert rise_db[int(seconds(first) * RATE)] <= 20


@pytest.mark.parametrize("scale", ["log", "linear"])
def test_a_worker_who_was_learnt_is_named_and_heard_on_returning(scale):
    rng = np.random.default_rng(0)
    table = energies(rng, 90)
    for present in (np.s_[: 20 * RATE], np.s_[70 * RATE :]):
        table[present, 20:26] += 20 * rng.gamma(2, 0.5, table[present, 20:26].shape)
    events = run(table, scale=scale)
    ((first, last),) = named(state_at(events, 15), "loud", "warnings")
    assert 19 <= first < last <= 26
    assert not named(state_at(events, 65), "loud", "warnings")
    assert [round(seconds(e)) for e in starts(events)] in ([70], [71])


def test_faded_channels_are_named_and_their_zone_is_not_clear():
    table = energies(np.random.default_rng(0), 200)
    table[140 * RATE :, 10:16] /= 1000
    events = run(table, scale="log", learn="2m", zones={"gate": [10, 15], "yard": [30, 40]})
    state = state_at(events, 150)
    assert named(state, "deaf") == [[10, 15]]
    assert state["zones"] == {"gate": "fault", "yard": "clear"}
    assert not starts(events)


def fence(duration_s, *happenings, seed=0):
    fibre = Fence(seed, happenings, channels=CHANNELS, rate_hz=200, spacing_m=4)
    return fibre.draw(duration_s * 200).astype(np.float32)


def run_raw(samples, **settings):
    return run(samples, 200, spacing_m=4, bands_hz=[[10, 80]], **settings)


def test_a_clipped_channel_is_named():
    samples = fence(30)
    samples[:, 7] = np.clip(samples[:, 7] * 400 - 400 * samples[:, 7].mean(), -8000, 8000)
    assert named(state_at(run_raw(samples), 25), "deaf") == [[7, 7]]


@pytest.mark.parametrize("edge", [2, 20, 43])
@pytest.mark.parametrize("deviation", [0, 3, 1000])
def test_a_cut_is_placed_and_stays_a_fault_until_it_is_mended(deviation, edge):
    samples = fence(110)
    lost = samples[30 * 200 : 80 * 200, edge:]
    lost[:] = np.random.default_rng(0).normal(0, deviation, lost.shape)
    events = run_raw(samples, mask_after="20s")
    (cut,) = tampering(events)
    assert cut["cause"] == "cut"
    assert seconds(cut) <= 40
    assert cut["centre_m"] == pytest.approx(4 * edge - 2, abs=4)
    during = [e for e in events if 45 <= seconds(e) < 80]
    assert state_at(events, 45)["state"] == "fault"
    assert set(states(during)) <= {"fault"}
    assert named(state_at(events, 79), "cut") == [[edge, CHANNELS - 1]]
    assert state_at(events, 105)["state"] == "clear"


@pytest.mark.parametrize(
    "happening",
    [
        Happening("rain", 20, 30, strength=3),
        Happening("train", 20, 25, position_m=-150),
        Happening("generator", 20, 30, position_m=188, strength=5),
        Happening("generator", 0, 30, position_m=188, strength=5),
    ],
    ids=["rain", "train", "a generator starts at the end", "a generator stops at the end"],
)
def test_what_happens_on_the_ground_is_no_cut(happening):
    assert not tampering(run_raw(fence(70, happening)))


def test_a_slow_fade_of_the_far_half_is_no_cut():
    samples = fence(200)
    samples[:, 24:] *= np.geomspace(1, 0.1, len(samples))[:, None]
    assert not tampering(run_raw(samples))


def test_a_cautious_threshold_tightens_and_a_nuisance_never_lifts_it_past_must_catch():
    rng = np.random.default_rng(0)
    site = {"site": "t", "sources": {"s": {"type": "file", "rate_hz": RATE}}}
    site["detectors"] = {"d": {"type": "aca", "source": "s", "scale": "log"}}
    pipeline = Pipeline(parse_site(site, ROOT), "s", Layout(4, RATE))
    (runner,), row = pipeline.runners, 0

    def push(table):
        nonlocal row
        row += len(table)
        return pipeline.push(Block(0, row - len(table), RATE, table))

    push(energies(rng, 20, 4))
    first = runner.lifecycle.judge.sensitivity.sizes.max()
    assert runner.verdict.grade == "unsupported"
    push(energies(rng, 1800, 4))
    assert runner.lifecycle.judge.sensitivity.sizes.max() < first
    assert runner.verdict.grade == "modelled"
    for size_db in (6, 10, 14, 18, 20, 20):
        table = energies(rng, 120, 4)
        table[1200:1260, 2] *= 10 ** (size_db / 10)
        alarms = [e for e in push(table) if e.type == "alarm" and e.state == "start"]
        assert alarms or size_db < 20
        for alarm in alarms:
            runner.mark(alarm.id, nuisance=True)
    assert first < runner.lifecycle.judge.sensitivity.sizes.max() <= 20
