"""Areas: how alarms become incidents, and what arming does to that."""

import math
import random

import pytest

from tests.daemon.alarm_system import CHANNELS, NS, House
from tocsin.events import EVENT
from tocsin.mqtt.limits import forms
from tocsin.site.values import SettingError

EVERYWHERE = set(CHANNELS)
GROUNDS = '[areas.grounds]\nwatches = ["house/yard", "house/hall"]\nconfirm = "1m"\n'


def path(incident):
    return [step.place.removeprefix("house/") for step in incident.path]


def test_alarms_become_one_incident_that_a_second_place_confirms():
    house = House()
    assert house.state() == "armed_away"
    ids = house.visit("vault", "vault", "hall", "door", "yard")
    assert [(e.state, e.confirmed) for e in house.incidents] == [
        ("start", False),
        ("update", False),
        ("update", True),
        ("update", True),
    ]
    assert house.state() == "triggered"
    house.wait(300)
    *_, last, end = house.incidents
    assert (end.state, end.reason, end.time_ns - last.time_ns) == ("end", "quiet", 300 * NS)
    assert (path(end), end.place, end.alarms) == (["vault", "hall", "door"], "house/door", ids[:4])
    assert len({each.id for each in house.incidents}) == 1 and house.state() == "armed_away"
    house.visit("vault")
    assert house.incidents[-1].id != end.id and not house.incidents[-1].confirmed


def test_what_two_places_hear_at_once_confirms_nothing_however_often():
    house = House()
    for _ in range(3):
        house.visit("vault", "hall", apart_s=0.3)
        house.wait(20)
    assert not any(each.confirmed for each in house.incidents)
    house.visit("door")
    assert house.incidents[-1].confirmed


def test_an_incident_lasts_while_an_alarm_is_open():
    house = House()
    alarm = house.begin("vault")
    house.wait(3600)
    house.end(alarm)
    house.wait(299)
    assert house.state() == "triggered"
    house.wait(1)
    assert house.state() == "armed_away"


def test_whoever_disarms_within_the_entry_delay_raises_no_incident():
    house = House()
    ids = house.visit("door", "hall")
    assert house.state() == "pending"
    house.command("disarm")
    house.wait(600)
    assert not house.incidents and house.state() == "disarmed" and house.entered[0][2] == ids
    assert house.armed() == {"yard", "rest"}


def test_the_entry_delay_runs_from_the_first_alarm_and_through_a_kill():
    house = House()
    began_ns, ids = house.now_ns, house.visit("door", "hall", "door")
    house.start()
    assert house.state() == "pending"
    house.wait(15)
    (start,) = house.incidents
    assert (start.time_ns - began_ns, start.started_ns, start.alarms) == (30 * NS, began_ns, ids)
    house.command("disarm")
    assert (house.incidents[-1].reason, house.state()) == ("disarmed", "disarmed")


def test_a_clock_that_is_set_back_does_not_stretch_the_entry_delay():
    house = House()
    house.visit("door")
    house.now_ns -= 3600 * NS
    house.wait(30)
    assert house.state() == "triggered"


def test_straying_from_the_entry_route_triggers_at_once():
    house = House()
    house.visit("door", "vault", apart_s=2)
    assert path(house.incidents[0]) == ["door", "vault"] and house.incidents[0].confirmed


def test_a_mode_arms_only_its_places_and_an_exit_delay_opens_only_the_way_out():
    house = House()
    house.command("arm", mode="night", delay="0s")
    assert (house.state(), house.armed()) == ("armed_night", EVERYWHERE - {"hall"})
    house.command("arm")
    assert (house.state(), house.armed()) == ("arming", EVERYWHERE - {"hall", "door"})
    house.wait(20)
    house.start()
    house.command("arm")  # which does not begin the delay again
    house.wait(10)
    assert (house.state(), house.armed()) == ("armed_away", EVERYWHERE)
    house.command("arm")
    assert (house.state(), house.armed()) == ("armed_away", EVERYWHERE)


@pytest.mark.parametrize("keys", [None, {}, {"mode": "night", "delay": "0s"}])
def test_tampering_triggers_in_every_mode(keys):
    house = House()
    house.command("disarm")
    if keys is not None:
        house.command("arm", **keys)
    house.end(house.begin("hall", "cut"))
    house.start()
    assert (house.state(), house.incidents[0].tampered) == ("triggered", ["house/hall"])
    house.command("disarm")
    assert house.state() == "disarmed"


def test_a_shared_place_is_armed_while_either_area_is():
    house = House(GROUNDS)
    house.command("disarm")
    assert house.armed() == {"hall", "yard", "rest"}
    house.begin("hall")
    assert [each.area for each in house.incidents] == ["grounds"]
    house.command("arm", delay="0s")
    assert house.state() == "pending"  # the open alarm is now this area's too


def test_a_bypass_holds_only_for_its_own_area():
    house = House(GROUNDS)
    house.command("arm", bypass=["house/hall", "house/vault"])
    assert house.armed() == EVERYWHERE - {"vault"}
    house.visit("hall")
    assert (house.state(), house.state("grounds")) == ("armed_away", "triggered")
    house.command("disarm", "grounds")
    assert house.armed() == {"door", "rest"}


def test_a_schedule_arms_an_area_and_an_order_overrules_it_for_a_time():
    house = House('schedule = "18:00-07:00"\n')  # it is 08:00
    assert (house.state(), house.armed()) == ("disarmed", {"yard", "rest"})
    house.wait(10 * 3600)
    assert (house.state(), house.armed()) == ("armed_away", EVERYWHERE)
    house.command("arm", mode="night", delay="0s")
    house.wait(13 * 3600)
    assert house.state() == "disarmed"
    house.command("disarm")
    house.wait(11 * 3600)
    assert (house.state(), house.armed()) == ("armed_away", EVERYWHERE)


def test_a_long_incident_stays_small_and_can_be_shortened_for_a_broker():
    house = House()
    ids = house.visit(*["vault", "hall"] * 80)
    last = house.incidents[-1]
    assert (len(last.path), last.omitted, last.alarms[0], last.alarms[-1]) == (
        100,
        60,
        ids[0],
        ids[-1],
    )
    house.wait(300)
    assert house.incidents[-1].alarms == ids
    *_, least = forms(last.model_dump_json(by_alias=True))
    assert len(least) < 500 and EVENT.validate_json(least).confirmed


@pytest.mark.parametrize(
    ("table", "complaint"),
    [
        ('watches = ["hous"]', "watches: there is no detector 'hous'; did you mean 'house'"),
        ('watches = ["house/attic"]', "watches: house has no place 'attic'; use door, hall"),
        ('watches = ["house/hall\\n"]', "watches: house has no place 'hall\\n'"),
        (
            'watches = ["house/hall"]\nentry = ["house/door"]',
            "entry: house/door is not in the area",
        ),
        ('watches = ["house"]\nmodes = { night = ["shed"] }', "modes.night: shed is not in the"),
        ('watches = ["house"]\nmodes = { away = ["house"] }', "away is all that the area watches"),
        ("watches = []", "watches"),
    ],
)
def test_a_wrong_area_is_refused(table, complaint):
    with pytest.raises(SettingError) as refusal:
        House(f"[areas.other]\n{table}\n")
    assert str(refusal.value).startswith("areas.other") and complaint in str(refusal.value)


@pytest.mark.parametrize("seed", range(40))
def test_no_alarm_in_an_armed_place_is_left_without_an_incident(seed):
    """Whether a place is armed is the detector's word, which the areas never ask for."""
    rng = random.Random(seed)
    house = House(rng.choice(["", 'schedule = "08:10-08:40"\n']) + rng.choice(["", GROUNDS]))
    watched = {"door", "hall", "vault"} | ({"yard"} if "grounds" in house.site.areas else set())
    raised, disarmed_ns = {}, []
    for _ in range(300):
        area, step = rng.choice(list(house.site.areas)), rng.random()
        if step < 0.4:
            place, cause = rng.choice(list(CHANNELS)), "cut" if rng.random() < 0.05 else None
            if (alarm := house.begin(place, cause)) and place in watched:
                raised[alarm] = house.now_ns, place, cause
        elif step < 0.65:
            house.end(rng.choice([None, *house.open]))
        elif step < 0.75:
            house.command("disarm", area, **rng.choice([{}, {"duration": "40s"}]))
            disarmed_ns += [house.now_ns] * (area == "home")
        elif step < 0.9 and not house.system.panels[area].open_incident:
            mode = rng.choice(list(house.system.panels[area].area_map.modes))
            house.command("arm", area, mode=mode, **rng.choice([{}, {"delay": "0s"}]))
        elif step >= 0.9:
            house.now_ns += rng.choice([0, 10, 100]) * NS
            house.start()
        house.wait(rng.choice([0, 0.5, 3, 10, 40]))
    house.wait(31)
    told_ns = {}
    for incident in house.incidents:
        told_ns = dict.fromkeys(incident.alarms, incident.time_ns) | told_ns
    hours = house.site.areas["home"].hours
    assert len(raised) > 10
    for alarm, (time_ns, place, cause) in raised.items():
        delay_ns = 30 * NS * (place in ("door", "hall") and not cause)
        excused = any(time_ns <= each <= time_ns + delay_ns for each in disarmed_ns)
        excused |= bool(delay_ns and hours and not hours.is_armed(time_ns + delay_ns))
        assert told_ns.get(alarm, math.inf) <= time_ns + delay_ns or (delay_ns and excused)
    for name in {each.id for each in house.incidents}:
        states = [each.state for each in house.incidents if each.id == name]
        assert states[0] == "start" and "start" not in states[1:] and "end" not in states[:-1]
