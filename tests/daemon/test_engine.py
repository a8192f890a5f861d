import json
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import ends, engine_events, of_type, seconds, starts, states
from tocsin_drivers.block import NS, Block
from tocsin_drivers.simulate.fence import Fence
from tocsin_drivers.simulate.room import Room
from tocsin_drivers.simulate.scene import Happening

FUSION = {"type": "fusion", "learn": "40s"}
RAW = {"type": "aca", "bands_hz": [[5, 40], [40, 150]], "learn": "6s"}


def room(length_s, *walks):
    return Room(0, [Happening("walk", *walk) for walk in walks]).draw(100 * length_s).astype(float)


def energies(length_s, channels=400):
    return np.random.default_rng(0).standard_normal((20 * length_s, channels))


@cache
def rough_stream(kind):
    """Events, losses, a stuck channel and a silence, with the events of one single push."""
    if kind == "fusion":
        samples, rate, detector = room(90, (45, 5), (72, 9)), 100, FUSION
    else:
        happenings = [Happening("digging", 9, 4, 20), Happening("footsteps", 17, 6, 50)]
        samples = Fence(0, happenings, channels=70, rate_hz=625).draw(625 * 24).astype(np.float32)
        rate, detector = 625, RAW
    rng, rows = np.random.default_rng(1), len(samples)
    samples[rng.random(samples.shape) < 2e-4] = np.nan
    samples[rng.integers(rows, size=6)] = np.nan
    samples[rows // 2 : rows * 3 // 4, 3] = 2000
    samples[rows * 5 // 6 :][: 2 * rate] = np.nan
    return samples, rate, detector, engine_events(samples, rate, **detector)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fusion", "aca"])
@settings(max_examples=15)
@given(seed=st.integers(0, 2**32), cuts=st.sampled_from([1, 5, 100, 3000]))
def test_the_events_are_the_same_however_the_stream_is_cut(kind, seed, cuts):
    samples, rate, detector, expected = rough_stream(kind)
    assert {event["reason"] for event in ends(expected)} >= {"quiet", "silent"}
    edges = np.random.default_rng(seed).integers(len(samples), size=cuts).tolist()
    assert engine_events(samples, rate, edges, **detector) == expected


def test_one_walk_is_one_alarm():
    events = engine_events(room(70, (50, 6)), 100, **FUSION)
    start, *updates, end = of_type(events, "alarm")
    assert states(events) == ["learning", "clear", "alarm", "clear"]
    assert (start["state"], end["state"], end["reason"]) == ("start", "end", "quiet")
    assert updates and {update["state"] for update in updates} == {"update"}
    assert {event["id"] for event in (*updates, end)} == {start["id"]}
    assert [event["seq"] for event in (start, *updates, end)] == list(range(1, len(updates) + 3))
    assert 50 < seconds(start) < 51 and 57 < seconds(end) < 60
    assert end["score"] >= max(event["score"] for event in (start, *updates))
    assert max(start["sensors"], key=start["sensors"].get) == "0"
    json.dumps(events, allow_nan=False)


@pytest.mark.parametrize(("hold", "alarms"), [("2s", 2), ("6s", 1)])
def test_the_hold_time_joins_walks(hold, alarms):
    events = engine_events(room(75, (45, 4), (54, 4)), 100, hold=hold, **FUSION)
    assert len({event["id"] for event in starts(events)}) == len(ends(events)) == alarms


def test_a_slow_source_holds_for_five_decisions():
    samples = np.random.default_rng(0).standard_normal((900, 2))
    samples[700] += 500
    events = engine_events(samples, 1, type="fusion", learn="600s", window=16, step=1)
    assert (seconds(starts(events)[0]), seconds(ends(events)[0])) == (700, 715 + 5)


def test_the_state_holds_the_open_alarms_and_the_latest():
    events = engine_events(room(70, (50, 6)), 100, **FUSION)
    during, after = of_type(events, "state")[-2:]
    assert during["open_alarms"] == starts(events)
    assert (after["open_alarms"], after["latest_alarm"]) == ([], ends(events)[0])


def test_scores_are_the_peak_of_each_second():
    events = engine_events(room(70, (50, 6)), 100, **FUSION)
    scores = of_type(events, "score")
    assert {int(seconds(score)) for score in scores} == set(range(40, 70))
    assert len(scores) == 31  # and what was left at the end
    assert max(score["score"] for score in scores) == ends(events)[0]["score"]


def test_input_that_ends_ends_the_alarm():
    (end,) = ends(engine_events(room(53, (50, 6)), 100, **FUSION))
    assert (end["reason"], seconds(end)) == ("end_of_input", 52.99)


@pytest.mark.parametrize("as_rows", [False, True])
def test_silence_ends_the_alarm_and_is_a_fault_until_a_window_is_full(as_rows):
    samples = room(70, (50, 6))
    samples[5300:6000] = np.nan
    whole = Block(0, 0, 100, samples)
    events = engine_events(
        [whole] if as_rows else [whole.rows(0, 5300), whole.rows(6000, 7000)], 100, **FUSION
    )
    (end,) = ends(events)
    assert (end["reason"], seconds(end)) == ("silent", 53.99)
    assert [(e["state"], seconds(e)) for e in of_type(events, "state")[-2:]] == [
        ("fault", 53.99),
        ("clear", 61.27),
    ]
    assert [event["state"] for event in of_type(events, "health")] == ["ok", "fault", "ok", "ok"]


def test_a_brief_dropout_does_not_split_an_alarm():
    samples = room(70, (50, 8))
    samples[5300:5310] = np.nan
    assert len(starts(engine_events(samples, 100, **FUSION))) == 1


def test_a_source_that_keeps_restarting_is_never_clear():
    samples = room(60)
    pieces = [
        Block(row * NS // 100, 0, 100, samples[row : row + 50]) for row in range(4500, 6000, 50)
    ]
    events = engine_events([Block(0, 0, 100, samples[:4500]), *pieces], 100, **FUSION)
    assert states(events) == ["learning", "clear", "fault"]


@pytest.mark.parametrize("hours", [1, -1])
def test_a_step_in_time_raises_no_alarm_and_later_samples_count(hours):
    samples = room(70, (60, 5))
    samples[5000:] += 500
    origin = 10**18
    later = Block(origin + (50 + 3600 * hours) * NS, 0, 100, samples[5000:])
    (start,) = starts(engine_events([Block(origin, 0, 100, samples[:5000]), later], 100, **FUSION))
    assert seconds(start) - 1e9 - 3600 * hours == pytest.approx(60.5, abs=0.5)


def test_a_stuck_sensor_is_named_left_out_and_taken_back():
    samples = room(110, (70, 5))
    samples[5000:9000, 2] = samples[5000, 2]
    events = engine_events(samples, 100, **FUSION)
    health = of_type(events, "health")
    assert [event["state"] for event in health] == ["ok", "degraded", "ok", "ok"]
    assert health[1]["faulty"] == [{"kind": "stuck", "sensor": "2", "channels": [2, 2]}]
    limits = {int(seconds(event)): event["threshold"] for event in of_type(events, "score")}
    assert limits[60] == limits[45] == limits[100]
    (start,) = starts(events)
    assert "2" not in start["sensors"]


def test_too_few_good_sensors_is_a_fault():
    samples = room(80)
    samples[5000:7000, 1:] = samples[5000, 1:]
    events = engine_events(samples, 100, min_sensors=2, **FUSION)
    assert states(events) == ["learning", "clear", "fault", "clear"]


def test_a_person_who_holds_a_sensor_at_its_rail_is_one_alarm():
    samples = room(70)[:, :1]
    samples[5000:5450] = 4095
    events = engine_events(samples, 100, **FUSION)
    assert states(events) == ["learning", "clear", "alarm", "clear"]
    assert seconds(ends(events)[0]) > 55


def test_a_drifting_level_is_published_and_raises_no_alarm():
    samples = room(400) + np.linspace(0, 200, 40_000)[:, None]
    events = engine_events(samples, 100, type="fusion", learn="200s")
    assert not starts(events)
    assert {entry["kind"] for entry in of_type(events, "state")[-1]["drift"]} == {"level"}


@pytest.mark.parametrize(
    ("sensors", "gain", "word"), [(slice(8), 1.15, "louder"), (4, 0.3, "quieter")]
)
def test_noise_that_leaves_its_calibration_changes_the_guarantee(sensors, gain, word):
    samples = room(900, (880, 5))
    samples -= samples[:60_000].mean(axis=0)
    samples[65_000:, sensors] *= gain
    events = engine_events(samples, 100, type="fusion")
    assert of_type(events, "state", "clear")[0]["guarantee"] == "modelled"
    assert starts(events)[-1]["guarantee"] == "unsupported"
    assert word in starts(events)[-1]["guarantee_reason"]


def test_data_that_cannot_be_learnt_is_a_fault_until_some_can():
    samples = room(100)
    samples[:4000] = 7
    assert states(engine_events(samples, 100, **FUSION)) == ["learning", "fault", "clear"]


@pytest.mark.parametrize("learn", ["1ms", "3s"])
@pytest.mark.parametrize("detector", [FUSION, FUSION | {"method": "paper"}, {"type": "aca"}])
def test_it_arms_however_short_the_learning(learn, detector):
    events = engine_events(room(20), 100, **detector | {"learn": learn})
    assert states(events)[0] == "learning" and states(events)[1] in ("clear", "alarm")


@pytest.mark.slow
def test_learning_lasts_until_a_slow_band_has_settled_and_been_seen():
    samples = np.random.default_rng(0).standard_normal((200 * 60, 8))
    events = engine_events(samples, 200, type="aca", bands_hz=[[0.1, 1], [20, 80]])
    armed = of_type(events, "state", "clear")[0]
    assert seconds(armed) > 30 and not armed["faulty"]


def test_two_places_are_two_alarms_in_metres_and_zones():
    samples = energies(30)
    samples[300:400, 50:55] += 6
    samples[340:380, 300:303] += 6
    events = engine_events(samples, 20, spacing_m=2.5, type="aca", zones={"gate": [100, 200]})
    assert len(starts(events)) == 2
    assert [(e["channels"], e["position_m"], e["zones"]) for e in ends(events)] == [
        ([300, 302], [750, 755], []),
        ([50, 54], [125, 135], ["gate"]),
    ]
    assert states(events) == ["learning", "clear", "alarm", "clear"]


@pytest.mark.parametrize(
    ("speed", "direction"), [(12, "increasing"), (-2, "decreasing"), (0, None)]
)
def test_a_moving_source_is_one_alarm_with_its_speed(speed, direction):
    samples = energies(40)
    centre = 150 + speed * np.arange(300)[:, None] / 20
    samples[300:600] += 8 * np.exp(-(((np.arange(400) - centre) / 5) ** 2))
    (end,) = ends(engine_events(samples, 20, type="aca"))
    assert end.get("direction") == direction
    assert end.get("speed_mps", 0) == pytest.approx(abs(speed), rel=0.1)


def test_a_train_over_half_of_the_fibre_keeps_its_place_and_leaves_no_trail():
    samples = energies(45)
    centre = 100 + 12 * np.arange(300)[:, None] / 20
    samples[300:600] += 20 * np.exp(-(((np.arange(400) - centre) / 85) ** 8))
    _, *updates, end = of_type(engine_events(samples, 20, type="aca"), "alarm")
    assert all(update["channels"][1] - update["channels"][0] < 240 for update in updates)
    assert seconds(end) < 30 + 1.2 + 2 + 0.2  # a cycle and the hold


def test_two_who_set_out_together_become_two_alarms():
    samples = energies(40)
    for speed in (8, -8):
        centre = 200 + speed * np.arange(300)[:, None] / 20
        samples[300:600] += 8 * np.exp(-(((np.arange(400) - centre) / 4) ** 2))
    directions = [end["direction"] for end in ends(engine_events(samples, 20, type="aca"))]
    assert sorted(directions) == ["decreasing", "increasing"]


def test_alarms_that_meet_become_one():
    samples = energies(40)
    for start, speed in ((170, 3), (230, -3)):
        centre = start + speed * np.arange(220)[:, None] / 20
        samples[300:520] += 8 * np.exp(-(((np.arange(400) - centre) / 5) ** 2))
    merged, last = ends(engine_events(samples, 20, type="aca"))
    assert (merged["reason"], merged["merged_into"]) == ("merged", last["id"])


@pytest.mark.parametrize("rise", [1.5, 3, 20])
def test_a_shake_of_the_whole_fibre_is_one_alarm(rise):
    samples = energies(25, 5000)
    samples[300:360] += rise * np.random.default_rng(1).uniform(0.5, 1.5, 5000)
    (start,) = starts(engine_events(samples, 20, type="aca"))
    assert 15 <= seconds(start) < 16.3


def test_a_generator_ends_as_masked_and_is_published():
    samples = energies(80)
    samples[300:, 60:70] += 8
    events = engine_events(samples, 20, type="aca", mask_after="30s")
    (end,) = ends(events)
    assert end["reason"] == "masked"
    assert of_type(events, "state")[-1]["masked"][0]["channels"] == [60, 69]
    assert of_type(events, "health")[-1]["masked"][0]["position_m"] == [60, 69]


def test_a_frozen_sender_is_a_fault():
    samples = energies(60)
    samples[300:900] = np.tile(samples[280:300], (30, 1))
    events = engine_events(samples, 20, type="aca")
    assert states(events) == ["learning", "clear", "alarm", "fault", "clear"]
    assert [(end["cause"], end["reason"]) for end in ends(events)] == [("looped", "fault")]
    assert of_type(events, "health", "degraded")[0]["faulty"][0]["kind"] == "repeating"


@pytest.mark.parametrize("value", [50, np.nan])
def test_an_alarm_whose_channels_fail_does_not_end_as_quiet(value):
    samples = energies(40)
    samples[300:, 60] += 9
    samples[360:, 60] = value
    assert [end["reason"] for end in ends(engine_events(samples, 20, type="aca"))] == ["fault"]
