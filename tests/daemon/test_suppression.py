"""Schedules, shelves and disarming, in the engine."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.support import ROOT, checked, ends, of_type, seconds, starts, states
from tocsin.engine.ledger import Ledger
from tocsin.engine.pipeline import Pipeline
from tocsin.engine.policy import Overrides
from tocsin.events import Suppression
from tocsin.site.load import parse_site
from tocsin.site.values import SettingError
from tocsin_drivers.block import NS, Block, Layout
from tocsin_drivers.simulate import send
from tocsin_drivers.simulate.fence import Fence
from tocsin_drivers.simulate.room import Room
from tocsin_drivers.simulate.scene import Happening

OFFICE = ["mon-fri 18:00-07:00", "sat-sun"]
FENCE = {"type": "aca", "bands_hz": [[20, 150]], "learn": "5s"}
FENCE["zones"] = {"garden": [0, 49], "gate": [50, 99]}
ROOM = {"type": "fusion", "learn": "60s"}


def at(text, fold=0):
    local = datetime.fromisoformat(text).replace(tzinfo=ZoneInfo("Europe/Berlin"), fold=fold)
    return int(local.timestamp()) * NS


def site_with(detector, rate_hz=400, **top):
    sources = {"rig": {"type": "file", "rate_hz": rate_hz}}
    document = {"site": "lab", "time_zone": "Europe/Berlin", "sources": sources} | top
    return parse_site(document | {"detectors": {"d": {"source": "rig", **detector}}}, ROOT)


def schedule(periods, **top):
    return site_with(FENCE | {"schedule": periods}, **top).detectors["d"].schedule[None]


def shelf(place=None):
    return Overrides((Suppression(state="shelved", place=place, reason="gardener"),))


def play(scene, detector, length_s, orders=(), start="2026-06-01 12:00", block_s=0.25):
    """`orders` are overrides, by the second at which they are given."""
    blocks = list(send.scene_blocks(scene, length_s, at(start), block_s))
    layout = Layout(blocks[0].samples.shape[1], blocks[0].rate_hz)
    pipeline = Pipeline(site_with(detector, layout.rate_hz), "rig", layout)
    events, orders = [], dict(orders)
    for block in blocks:
        if order := orders.pop((block.start_ns - at(start)) // NS, None):
            events += pipeline.runners[0].override(block.start_ns, order)
        events += pipeline.push(block)
    play.runner = pipeline.runners[0]
    return [checked(event.to_dict()) for event in map(Ledger().enter, events)]


def fence(*cuts):
    return Fence(0, [Happening("cutting", *cut) for cut in cuts], channels=100, rate_hz=400)


@pytest.mark.parametrize(
    ("moment", "armed"),
    [
        ("2026-12-21 03:00", True),  # a Monday's small hours follow on from the weekend
        ("2026-12-21 07:00", False),
        ("2026-12-21 17:59", False),
        ("2026-12-21 18:00", True),
        ("2026-12-22 00:00", True),
        ("2026-12-22 06:59", True),
        ("2026-12-23 12:00", True),  # a holiday
        ("2026-12-24 05:00", True),
        ("2026-12-24 12:00", False),
        ("2026-12-26 12:00", True),
    ],
)
def test_an_office_week(moment, armed):
    assert schedule(OFFICE, holidays=["2026-12-23"]).is_armed(at(moment)) == armed


def test_a_single_night_and_a_holidays_own_hours():
    night = schedule(["Friday 22.10 – 6:00", "holidays 12:00-13:00"], holidays=["2026-12-28"])
    changes = [at("2026-12-21 00:00")]
    while change := night.next_change(changes[-1]) if len(changes) < 5 else None:
        changes.append(change)
    days = ("25 22:10", "26 06:00", "28 12:00", "28 13:00")
    assert changes[1:] == [at(f"2026-12-{each}") for each in days]


@pytest.mark.parametrize(("evening", "hours"), [("2026-03-28", 8), ("2026-10-24", 10)])
def test_a_night_in_which_the_clocks_change(evening, hours):
    start = at(f"{evening} 22:00")
    assert schedule("22:00-07:00").next_change(start) == start + hours * 3600 * NS


def test_a_time_that_the_clocks_skip():
    assert schedule("02:30-05:00").next_change(at("2026-03-29 01:00")) == at("2026-03-29 03:00")


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (["mon-fry"], "neither days nor hours"),
        (["mon 18-7"], "neither days nor hours"),
        (["mon 25:00-07:00"], "two different times"),
        ([], "must list"),
        ({"yard": OFFICE}, "schedule.yard: is no zone"),
    ],
)
def test_a_wrong_schedule_is_refused(given, words):
    with pytest.raises(SettingError, match=words):
        schedule(given)


def test_a_schedule_needs_a_time_zone():
    with pytest.raises(SettingError, match="needs time_zone"):
        schedule(OFFICE, time_zone=None)


def test_a_disturbance_that_outlasts_the_working_day_alarms_however_the_stream_is_cut():
    detector = FENCE | {"schedule": {"garden": OFFICE}}
    fine, coarse = (
        play(fence((15, 10, 25)), detector, 32, start="2026-06-01 17:59:40", block_s=size)
        for size in (0.25, 7)
    )
    assert fine == coarse
    assert states(fine) == ["learning", "disarmed", "alarm", "clear"]
    (alarm,), activity = starts(fine), of_type(fine, "activity")
    assert 0 <= seconds(alarm) - at("2026-06-01 18:00") / NS < 1
    assert (activity[0]["suppressed"], activity[-1]["reason"]) == ("disarmed", "alarm")
    disarmed = of_type(fine, "state", "disarmed")[0]
    assert disarmed["zones"] == {"garden": "disarmed", "gate": "clear"}
    assert disarmed["suppressed"][0]["until"] == "2026-06-01T16:00:00.000Z"


@pytest.mark.parametrize("place", ["garden", "5-45m"])
def test_the_rest_of_a_fence_alarms_while_a_part_is_shelved(place):
    events = play(fence((10, 15, 25), (15, 2, 80)), FENCE, 32, {7: shelf(place)})
    assert [alarm["zones"] for alarm in starts(events)] == [["gate"]]
    assert of_type(events, "activity", "start")[0]["zones"] == ["garden"]
    assert states(events) == ["learning", "clear", "shelved", "alarm", "shelved"]


def test_shelving_ends_an_alarm_and_what_is_over_in_time_raises_none():
    events = play(fence((8, 4, 25)), FENCE, 20, {10: shelf(), 13: Overrides()})
    assert [alarm["reason"] for alarm in ends(events)] == ["shelved"]
    assert [each["reason"] for each in of_type(events, "activity", "end")] == ["quiet"]


def test_a_shelved_sensor_that_has_gone_wrong_does_not_hide_a_walker():
    blocks = list(send.scene_blocks(Room(0, [Happening("walk", 80, 8)]), 90, 0, 1))
    rate_hz, events = blocks[0].rate_hz, []
    pipeline = Pipeline(site_with(ROOM, rate_hz), "rig", Layout(8, rate_hz))
    swing = 30 * blocks[0].samples[:, 3].std() * np.sin(2 * np.pi * np.arange(rate_hz) / rate_hz)
    for second, block in enumerate(blocks):
        if second == 65:
            pipeline.runners[0].override(block.start_ns, shelf("3"))
        samples = block.samples.astype(np.float32)
        samples[:, 3] += swing * (second >= 70)
        events += pipeline.push(Block(0, block.first_row, rate_hz, samples))
    begun = [each for each in events if getattr(each, "state", None) == "start"]
    assert [(each.type, each.time_ns >= 80 * NS) for each in begun] == [
        ("activity", False),
        ("alarm", True),
    ]


def test_an_occupied_room_is_not_learnt():
    scene = Room(0, [Happening("walk", 10, 8), Happening("walk", 40, 8), Happening("walk", 130, 8)])
    events = play(scene, ROOM | {"schedule": OFFICE}, 145, start="2026-06-01 17:59")
    assert seconds(of_type(events, "state", "clear")[0]) >= at("2026-06-01 18:01") / NS
    assert not play.runner.calibration.disturbances
    assert starts(events)


@pytest.mark.parametrize(("armed", "followed"), [("daily", True), ("18:00-07:00", False)])
def test_a_louder_day_is_followed_only_while_armed(armed, followed):
    noise = np.random.default_rng(0).normal(size=(4 * 3600, 2))
    noise[3600:] *= 1.5  # from 07:00 on
    detector = {"type": "prediction", "learn": "30m", "schedule": armed}
    pipeline = Pipeline(site_with(detector, 1), "rig", Layout(2, 1))
    events = pipeline.push(Block(at("2026-06-01 06:00"), 0, 1, noise))
    assert any(each.type == "adaptation" and each.change == "level" for each in events) == followed
