"""Stories in which `clear` would be false. The property behind them is in detectors/promise.py."""

import numpy as np
import pytest

from tests.detectors.test_never_deaf_fusion import planted
from tests.support import Rig, ends, engine_events, of_type, seconds, starts, states
from tocsin.engine.policy import Overrides
from tocsin.events import Suppression
from tocsin_drivers.simulate.fence import Fence
from tocsin_drivers.simulate.room import Room
from tocsin_drivers.simulate.scene import Happening

FENCE = {"type": "aca", "bands_hz": [[10, 90]], "learn": "30s"}
RATE, CHANNELS, SPACING = 200, 100, 4.0


def fence(length_s, *happenings, seed=0):
    scene = Fence(seed, happenings, channels=CHANNELS, rate_hz=RATE, spacing_m=SPACING)
    return scene.draw(length_s * RATE).astype(float)


def rumble(samples, first_s, last_s, channel, decibels):
    """Add noise like the fibre's own on three channels, and so much stronger."""
    own = fence(last_s - first_s, seed=first_s)[:, channel - 1 : channel + 2]
    part = samples[first_s * RATE : last_s * RATE, channel - 1 : channel + 2]
    part += 10 ** (decibels / 20) * (own - own.mean(axis=0))


def watch(samples, **settings):
    return engine_events(samples, RATE, spacing_m=SPACING, **FENCE | settings)


def state_at(events, second):
    return [each for each in of_type(events, "state") if seconds(each) <= second][-1]


def unwatched(state):
    return [(flag["kind"], *flag["channels"]) for flag in state["unwatched"]]


def sizes(state, key="size"):
    return np.array([place[key] for place in state["sensitivity"]["places"]])


@pytest.mark.slow
def test_twenty_minutes_of_digging_are_one_alarm():
    events = watch(fence(1300, Happening("digging", 50, 1200, 200)))
    assert states(events) == ["learning", "clear", "alarm", "clear"]
    assert ends(events)[-1]["reason"] == "quiet" and ends(events)[-1]["duration_s"] > 1190


def test_where_an_accepted_machine_drowns_must_catch_the_place_is_unwatched_until_it_stops():
    samples = fence(260)
    rumble(samples, 40, 130, 50, 30)
    rumble(samples, 110, 114, 20, 20)
    events = watch(samples, mask_after="30s")
    assert [each["reason"] for each in ends(events)] == ["masked", "quiet"]
    state = state_at(events, 100)
    ((kind, first, last),) = unwatched(state)
    assert (state["state"], kind) == ("fault", "masked") and 46 <= first <= 50 <= last <= 54
    assert sizes(state).max() > 25 and sizes(state)[0] < 10
    assert starts(events)[1]["centre_m"] == pytest.approx(80, abs=4)
    assert states(events)[-1] == "clear"


def test_a_mark_on_a_fibre_acts_at_its_place_alone_and_its_cost_is_told():
    samples, rig = fence(140), Rig(CHANNELS, RATE, SPACING, **FENCE)
    for first_s, channel, decibels in ((40, 50, 12), (80, 50, 12), (100, 20, 8), (120, 50, 20)):
        rumble(samples, first_s, first_s + 4, channel, decibels)
    (nuisance,) = starts(rig.push(0, samples[: 70 * RATE]))
    before, cost = state_at(rig.events, 70), rig.runner.cost(nuisance["id"])
    (after,) = of_type(rig.enter(rig.runner.mark(nuisance["id"], nuisance=True)), "state")
    assert " m" in cost and "dB" in cost
    assert 1 <= np.count_nonzero(sizes(after) > 1.2 * sizes(before)) <= 3
    assert after.get("false_alarms_per_day", 0) <= 1
    later = starts(rig.push(70 * RATE, samples[70 * RATE :]))
    assert [round(seconds(each), -1) for each in later] == [100, 120]


@pytest.mark.parametrize("decibels", [20, 40])
def test_with_nothing_moving_nearby_routine_traffic_delays_no_alarm_past_four_seconds(decibels):
    samples = fence(70)
    rumble(samples, 50, 51, 50, decibels)
    events = watch(samples, routine=["vehicle"])
    (start,) = starts(events)
    assert 50 < seconds(start) <= 54 and states(events)[-2:] == ["alarm", "clear"]


@pytest.mark.parametrize("length_s", [5, 10])
@pytest.mark.parametrize("kind", ["digging", "cutting"])
def test_a_car_does_not_hide_the_work_that_it_passes(kind, length_s):
    car = Happening("vehicle", 45, 36, -50, 10, 0.5)
    work = Happening(kind, 63 - length_s / 2, length_s, 200, 1, 2)
    assert not starts(watch(fence(100, car), routine=["vehicle"]))
    alarms = starts(watch(fence(100, car, work), routine=["vehicle"]))
    assert alarms and all(abs(each["centre_m"] - 200) <= 20 for each in alarms)


def test_a_dead_zone_is_a_fault_that_says_how_to_excuse_it_and_the_rest_still_alarms():
    samples = fence(70)
    samples[40 * RATE :, 60:70] = np.nan
    rumble(samples, 60, 63, 20, 20)
    events = watch(samples, zones={"gate": [240, 276], "yard": [0, 236]})
    state = state_at(events, 59)
    assert (state["state"], state["zones"]) == ("fault", {"gate": "fault", "yard": "clear"})
    assert "240–276 m" in state["reason"] and "ignore_m = [[238, 278]]" in state["reason"]
    assert state["partly_watched"] and len(starts(events)) == 1
    assert state_at(watch(samples, ignore_m=[[238, 278]]), 59)["state"] == "clear"


def test_calibrate_offers_the_ignore_m_for_a_fibres_dead_ends(tocsin, tmp_path):
    samples = fence(40)
    samples[:, :6] = samples[:, 90:] = 0
    np.save("quiet.npy", samples)
    site = tmp_path / "tocsin.toml"
    site.write_text(
        'site = "t"\nstate_dir = "state"\n'
        'sources.s = { type = "file", rate_hz = 200, spacing_m = 4 }\n'
        '[detectors.d]\ntype = "aca"\nsource = "s"\nbands_hz = [[10, 90]]\n'
    )
    offered = "ignore_m = [[-2, 22], [358, 398]]"
    assert offered in tocsin("calibrate", "quiet.npy").out
    site.write_text(site.read_text() + offered)
    assert "FIT to guard, but for the places below" in tocsin("calibrate", "quiet.npy").out


def room(length_s):
    return Room(1).draw(100 * length_s).astype(float)


def fuse(samples, **settings):
    return engine_events(samples, 100, type="fusion", learn="180s", **settings)


def names(events, sensor, first_s):
    later = (each for each in of_type(events, "alarm") if seconds(each) >= first_s)
    return any(max(each["sensors"], key=each["sensors"].get) == str(sensor) for each in later)


def test_three_stuck_sensors_of_eight_are_a_fault_unless_min_sensors_excuses_them():
    samples = room(230)
    samples[19_000:, :3] = samples[19_000, :3]
    state = state_at(fuse(samples), 229)
    assert state["state"] == "fault" and unwatched(state) == [("stuck", n, n) for n in range(3)]
    assert state_at(fuse(samples, min_sensors=5), 229)["state"] == "clear"


def test_a_sensor_that_returns_noisier_still_hears_must_catch():
    samples = room(330)
    level, size = samples[:, 3].mean(), sizes(state_at(fuse(room(190)), 189), "must_catch")[3]
    samples[20_000:, 3] = np.rint(level + 1.7 * (samples[20_000:, 3] - level))
    samples[20_000:21_200, 3] = np.nan
    assert names(fuse(planted(samples, size, 1, sensor=3, at_s=300)), 3, 300)


def test_the_slow_bands_hear_through_regular_losses():
    samples = room(300)
    size = sizes(state_at(fuse(samples[:19_000]), 189), "must_catch")[2]
    samples[18_500:][np.arange(11_500) % 300 < 12] = np.nan
    assert not starts(fuse(samples))
    assert names(fuse(planted(samples, size, 0.1, sensor=2, at_s=240)), 2, 240)


def test_a_busy_shelved_sensor_hides_nothing_on_the_others():
    samples, rig = room(260), Rig(8, 100, type="fusion", learn="180s")
    rig.push(0, samples[:19_000])
    size = sizes(state_at(rig.events, 190), "must_catch")[5]
    shelf = Suppression(state="shelved", place="0", reason="works")
    rig.enter(rig.runner.override(190 * 10**9, Overrides((shelf,))))
    samples[19_000:, 0] += 1000 * np.sin(np.arange(7000) / 20)
    (start,) = starts(rig.push(19_000, planted(samples, size, 1, sensor=5, at_s=230)[19_000:]))
    assert start["channels"] == [5, 5] and 230 < seconds(start) < 233


@pytest.mark.slow
def test_somebody_who_stays_before_one_sensor_changes_nothing_at_the_others():
    samples = room(1300)
    samples[20_000:92_000, 0] += 300 * np.sin(np.arange(72_000) / 15)
    events = fuse(samples)
    before, after = (sizes(state_at(events, at), "must_catch") for at in (190, 1299))
    assert after == pytest.approx(before, rel=0.01)
    assert states(events) == ["learning", "clear", "alarm", "clear"]


def test_while_somebody_walks_about_it_does_not_finish_learning():
    walks = [Happening("walk", start, 6) for start in range(0, 175, 7)]
    events = fuse(Room(1, [*walks, Happening("walk", 380, 6)]).draw(40_000))
    assert states(events) == ["learning", "fault", "clear", "alarm", "clear"]
    assert "it was not quiet" in state_at(events, 200)["reason"]
    assert not any(state["faulty"] for state in of_type(events, "state"))
