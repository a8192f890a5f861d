"""Each fibre alarm's cause, routine traffic, and what must still alarm beside it. All simulated."""

import numpy as np
import pytest

from tests.support import ends, engine_events, of_type, seconds, starts, states
from tocsin.site.values import SettingError
from tocsin_drivers.simulate.fence import Fence
from tocsin_drivers.simulate.scene import Happening

RATE, SPACING = 20, 4
METRES = np.arange(80) * SPACING


class Road:
    """Band energies along 320 m of fibre, to which sources are added in dB over the noise."""

    def __init__(self, duration_s, seed=0):
        self.rng = np.random.default_rng(seed)
        self.seconds = np.arange(duration_s * RATE)[:, None] / RATE
        self.energy = np.ones((len(self.seconds), len(METRES)))

    def add(self, db, metres, envelope=1, reach_m=5):
        self.energy += 10 ** (db / 10) * envelope * np.exp(-np.abs(METRES - metres) / reach_m)
        return self

    def between(self, first, last):
        return (self.seconds >= first) & (self.seconds < last)

    def car(self, enters_s, mps=14, db=28):
        return self.add(db, (mps < 0) * METRES[-1] + mps * (self.seconds - enters_s))

    def blows(self, moments, metres, db):
        since = self.seconds - np.asarray(moments)
        rings = np.where(since >= 0, np.exp(-np.abs(since) / 0.03), 0).sum(axis=1, keepdims=True)
        return self.add(db, metres, rings)

    def events(self, cuts=(), **settings):
        table = self.energy * np.random.default_rng(1).gamma(5, 0.2, self.energy.shape)
        return engine_events(table, RATE, cuts, SPACING, type="aca", scale="log", **settings)


def activity(events, state="end"):
    return of_type(events, "activity", state)


def fence(*happenings, duration_s=30, **settings):
    samples = Fence(0, happenings, channels=64, rate_hz=600, spacing_m=4).draw(duration_s * 600)
    bands = [[10, 90], [90, 270]]
    return engine_events(samples, 600, spacing_m=4, type="aca", bands_hz=bands, **settings)


@pytest.mark.parametrize(
    ("kind", "cause", "measured"),
    [
        ("footsteps", "footsteps", {"beats_per_s": 1.9, "speed_mps": 1.4, "band_hz": [10, 90]}),
        ("digging", "strikes", {"beats_per_s": 0.9}),
        ("chiselling", "strikes", {"beats_per_s": 2.5, "band_hz": [90, 270]}),
        ("cutting", "machine", {"band_hz": [90, 270]}),
        ("generator", "machine", {"band_hz": [10, 90]}),
        ("vehicle", "vehicle", {"speed_mps": 14}),
    ],
)
def test_each_source_gets_its_cause_and_the_measurements_behind_it(kind, cause, measured):
    events = fence(Happening(kind, 12, 14, position_m=30))
    (start,), (end,) = starts(events), ends(events)
    assert (start["cause"], end["cause"]) == ("unknown", cause)
    assert seconds(start) < 13, "without `routine` nothing waits for its cause"
    assert cause in {each["cause"] for each in of_type(events, "alarm", "update")}
    assert end["width_m"] > 0
    assert {key: end[key] for key in measured} == {
        key: pytest.approx(value, rel=0.2) for key, value in measured.items()
    }


def test_vehicles_that_follow_and_cross_keep_their_own_tracks():
    events = Road(65).car(15, 14).car(22, 14).car(18, -11).events()
    long = [end for end in ends(events) if end["duration_s"] > 10]
    assert sorted((end["direction"], round(end["speed_mps"] / 3)) for end in long) == [
        ("decreasing", 4),
        ("increasing", 5),
        ("increasing", 5),
    ]
    assert {end["cause"] for end in long} == {"vehicle"}


@pytest.mark.slow
def test_routine_vehicles_are_activity_however_the_stream_is_cut():
    road = Road(60).car(15).car(25, -12)
    events = road.events(routine=["vehicle"])
    assert not starts(events)
    assert states(events) == ["learning", "clear"]
    assert [each["cause"] for each in activity(events)] == ["vehicle", "vehicle"]
    assert all("seq" not in each for each in activity(events, None))
    assert road.events(range(0, 1200, 7), routine=["vehicle"]) == events


def test_what_is_not_known_alarms_within_the_stated_delay():
    road = Road(45)
    events = road.add(25, 100, road.between(15, 16)).events(routine=["vehicle", "machine"])
    (start,), (end,) = starts(events), ends(events)
    assert seconds({"time": start["started"]}) == pytest.approx(15, abs=0.5)
    assert seconds(start) <= 31
    assert end["cause"] == "unknown"


def test_what_is_still_undecided_when_the_input_ends_is_not_lost():
    road = Road(17)
    events = road.add(25, 100, road.between(15, 17)).events(routine=["vehicle"])
    assert [end["reason"] for end in ends(events)] == ["end_of_input"]


def test_a_vehicle_that_stops_becomes_an_alarm():
    road = Road(60)
    events = road.add(28, np.minimum(14 * (road.seconds - 15), 200)).events(routine=["vehicle"])
    (start,) = starts(events)
    assert activity(events)
    assert 29 < seconds(start) < 50
    assert start["centre_m"] == pytest.approx(200, abs=8)


def test_footsteps_that_leave_a_vehicle_alarm():
    road = Road(60).car(15)
    road.blows(np.arange(25, 50, 0.55), 140 + 1.4 * (road.seconds - 25), 25)
    events = road.events(routine=["vehicle"])
    assert seconds(starts(events)[0]) < 33
    assert ends(events)[-1]["cause"] == "footsteps"


def test_a_runner_is_no_vehicle():
    road = Road(45)
    road.blows(np.arange(15, 42, 1 / 3), 40 + 6 * (road.seconds - 15), 35)
    events = road.events(routine=["vehicle"])
    assert starts(events)
    assert not activity(events)


def test_routine_by_zone_alarms_for_a_vehicle_that_drives_on_into_the_yard():
    zones = {"road": [0, 200], "yard": [201, 316]}
    events = Road(45).car(15).events(zones=zones, routine={"road": ["vehicle"]})
    (passing,), (start,) = activity(events), starts(events)
    assert (passing["reason"], passing["id"]) == ("alarm", start["id"])
    assert 195 < start["centre_m"] < 215


@pytest.mark.parametrize(
    ("routine", "problem"), [(["unknown"], "routine"), (["cut"], "routine"), ({"x": []}, "no zone")]
)
def test_what_cannot_be_routine_is_refused(routine, problem):
    with pytest.raises(SettingError, match=problem):
        Road(1).events(routine=routine)


def busy_road(duration_s):
    road = Road(duration_s)
    for enters in np.arange(-20, duration_s, 7) + road.rng.uniform(0, 3):
        road.car(enters, db=road.rng.uniform(22, 32)).blows([enters + 160 / 14], 160, 35)
    return road


@pytest.mark.slow
def test_digging_weaker_than_the_traffic_alarms_and_a_manhole_does_not():
    road = busy_road(150)
    road.blows(100 + np.cumsum(road.rng.uniform(1.2, 2.5, 22)), 240, 22)
    events = road.events(routine=["vehicle"], learn="60s")
    (start,) = (each for each in starts(events) if seconds(each) < 149)
    assert (start["cause"], start["centre_m"]) == ("strikes", pytest.approx(240, abs=8))
    assert 100 < seconds(start) < 145


@pytest.mark.slow
def test_a_machine_alarms_although_vehicles_keep_passing_over_it():
    road = busy_road(130)
    events = road.add(25, 240, road.between(90, 130)).events(routine=["vehicle"], learn="60s")
    assert 90 < seconds(starts(events)[0]) < 110
    assert starts(events)[0]["centre_m"] == pytest.approx(240, abs=12)


def test_rain_is_one_disturbance_that_masks_nothing_and_hides_no_walker():
    scene = Happening("rain", 12, 45), Happening("footsteps", 35, 12, position_m=100)
    events = fence(*scene, duration_s=62, mask_after="15s", routine=["widespread"])
    assert [each["cause"] for each in activity(events)] == ["widespread"]
    (walker,) = starts(events)
    assert walker["centre_m"] == pytest.approx(100 + 1.4 * (seconds(walker) - 35), abs=10)
    assert not any(each["masked"] for each in of_type(events, "state"))


@pytest.mark.parametrize("mps", [1.4, 3])
def test_a_loud_source_at_walking_pace_is_no_vehicle(mps):
    road = Road(45)
    road.add(40, 60 + mps * (road.seconds - 15), road.between(15, 40))
    events = road.events(routine=["vehicle"])
    assert len(starts(events)) == 1
    assert not activity(events)


def test_a_digger_keeps_place_and_cause_when_a_car_passes():
    road = Road(75).car(35)
    events = road.blows(np.arange(15, 50, 1.1), 120, 35).events(routine=["vehicle"])
    (end,) = ends(events)
    assert (end["cause"], end["centre_m"]) == ("strikes", pytest.approx(120, abs=5))
    assert "speed_mps" not in end


@pytest.mark.parametrize(("enters_s", "reach_m"), [(24, 5), (28, 5), (28, 15)])
def test_a_car_does_not_carry_off_the_alarm_of_work_that_has_stopped(enters_s, reach_m):
    road = Road(65).blows(np.arange(15, 33, 0.55), 140, 25)
    road.add(28, 14 * (road.seconds - enters_s), reach_m=reach_m)
    events = road.events(routine=["vehicle"])
    assert len(starts(events)) == 1
    assert max(abs(each["centre_m"] - 140) for each in of_type(events, "alarm")) <= 12
