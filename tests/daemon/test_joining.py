"""An area that watches other sites: what it makes of their events, without a broker."""

import tomllib
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.daemon.alarm_system import NS, House
from tests.daemon.sites import ORIGIN_NS, alarm_event
from tests.support import checked
from tocsin.areas.open_incident import OpenIncident
from tocsin.areas.system import AlarmSystem
from tocsin.console.sites.findings import findings_in
from tocsin.events import Incident, Score
from tocsin.mqtt.presence import Presence
from tocsin.site.load import parse_site
from tocsin.site.values import SettingError
from tocsin.state.operations import Order
from tocsin.times import timestamp

HEAD = 'site = "hub"\ntime_zone = "UTC"\n[mqtt]\nurl = "mqtt://127.0.0.1"\n[areas.line]\n'
BOTH = 'watches = ["north:fence", "south:fence"]\nconfirm = "5m"\n'
CLEAR = {"type": "state", "state": "clear", "unwatched": [], "open_alarms": []}
DISARMED = {"kind": "disarmed", "detector": "line"}
HOLE = {"state": "fault", "reason": "at 5 m it is cut", "unwatched": [{}], "partly_watched": True}


def site_of(text):
    return parse_site(tomllib.loads(text), Path())


class Hub:
    def __init__(self, area=BOTH):
        self.now_ns, self.events, self._orders, self._seq = ORIGIN_NS, [], [], 0
        self.system, self._stored = AlarmSystem(), {}
        self.reload(area)

    def reload(self, area):
        self._area = area
        self.system.arrange(site_of(HEAD + area), [], self.now_ns)
        self.system.follow(self._orders)
        self.wait(0)

    def restart(self):
        self._stored, self.system = self.system.unstored() or self._stored, AlarmSystem()
        self.system.resume(self._stored, self.now_ns)
        self.reload(self._area)

    def wait(self, seconds):
        self.now_ns += round(seconds * NS)
        self.events += self.system.advance(self.now_ns)

    def order(self, *orders):
        self._orders = [Order(since_ns=self.now_ns, **each) for each in orders]
        self.system.follow(self._orders)
        self.wait(0)

    def state(self, site, told=CLEAR, *, complete=True, **keys):
        detector = self.system.readiness.remote[f"{site}:fence"]
        told = told if isinstance(told, str) else told | keys
        alarms = detector.take_state(told, self.now_ns, complete=complete)
        self.events += self.system.take_remote(alarms, self.now_ns)

    def alarm(self, site, name, state="start", ago_s=0, **keys):
        self._seq += 1
        time = timestamp(self.now_ns - round(ago_s * NS))
        event = {"id": name, "state": state, "seq": self._seq, "time": time} | keys
        alarms = self.system.readiness.remote[f"{site}:fence"].take_alarm(event, self.now_ns)
        self.events += self.system.take_remote(alarms, self.now_ns)
        return event

    @property
    def area(self):
        return self.system.panels["line"].latest

    @property
    def incidents(self):
        return [each for each in self.events if isinstance(each, Incident)]

    @property
    def path(self):
        return [step.place for step in self.incidents[-1].path]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (HEAD + 'watches = ["hub:fence"]', "that is this site; write fence"),
        (HEAD + 'watches = ["a:b:c"]', "with one colon"),
        (HEAD + 'watches = ["north: fence"]', "write SITE:DETECTOR"),
        (HEAD + 'watches = ["+:fence"]', "cannot hold '\\+'"),
        (HEAD + 'watches = [":fence"]', "cannot be a name"),
        (HEAD + 'watches = ["north:fence/"]', "cannot be a name"),
        (HEAD + 'watches = ["north:fence/10-20m"]', "only zones"),
        (HEAD + BOTH + 'entry = ["west:fence"]', "is not in the area"),
        (HEAD + 'watches = ["north:fence", "fence"]', "there is no detector 'fence'"),
        (HEAD + 'watches = ["fence"]', "sources: is missing"),
        ('site = "hub"\n[areas.line]\n' + BOTH, "through a broker"),
    ],
)
def test_a_wrong_place_of_another_site_is_refused(text, words):
    with pytest.raises(SettingError, match=words):
        site_of(text)


@pytest.mark.parametrize(
    ("told", "unwatched", "why"),
    [
        (CLEAR, [], None),
        ("the daemon is offline", ["", "/gate", "/yard"], "fence unwatched: the daemon is offline"),
        (CLEAR | {"open_alarms": 3}, ["", "/gate", "/yard"], "cannot be read"),
        (CLEAR | {"state": "odd"}, ["", "/gate", "/yard"], "reports a fault"),
        (CLEAR | {"state": "fault", "reason": "no\x1b data"}, ["", "/gate", "/yard"], "no data"),
        (CLEAR | HOLE | {"zones": {"gate": "clear", "yard": "fault"}}, ["", "/yard"], "is cut"),
        (CLEAR | HOLE | {"zones": {"gate": "alarm", "yard": "clear"}}, ["", "/gate"], "is cut"),
        (CLEAR | {"zones": {"yard": "clear"}}, ["/gate"], "no such zone"),
        (CLEAR | {"zones": {"gate": "learning"}, "state": "learning"}, ["", "/gate"], "learning"),
        (CLEAR | {"unwatched": None, "faulty": [{}]}, ["", "/gate", "/yard"], "reports a fault"),
    ],
)
def test_what_another_site_cannot_vouch_for_is_unwatched(told, unwatched, why):
    hub, zones = (
        Hub('watches = ["north:fence"]\nentry = ["north:fence/gate"]'),
        {"zones": {"gate": "clear", "yard": "clear"}},
    )
    assert "yet to be heard" in hub.area.reason
    hub.state("north", **zones)
    hub.state("north", told if isinstance(told, str) else zones | told)
    assert hub.area.unwatched == [f"north:fence{each}" for each in unwatched]
    assert why in hub.area.reason if why else hub.area.reason is None
    checked(hub.area.to_dict())


def test_a_contact_is_a_zone_whatever_its_sensor_is_called():
    hub = Hub('watches = ["north:fence/door #1/a"]')
    hub.state("north", zones={"door #1/a": "clear"})
    hub.alarm("north", "a", zones=["door #1/a"])
    assert (hub.area.unwatched, hub.path) == ([], ["north:fence/door #1/a"])


def test_a_subscriber_does_not_believe_a_partial_fault_of_a_dead_daemon():
    presence = Presence("north")
    presence.take("state/fence", CLEAR | HOLE | {"zones": {"gate": "clear"}})
    presence.take_status("offline", live=True)
    (shown,) = presence.news()
    assert (shown["reason"], shown["zones"]) == ("the daemon is offline", {"gate": "fault"})
    assert "partly_watched" not in shown


def test_what_its_own_site_has_shelved_is_bypassed():
    hub = Hub()
    hub.state("north", state="shelved", suppressed=[{"place": "10-20m"}])
    hub.state("south", state="disarmed", suppressed=[{}])
    assert (hub.area.state, hub.area.unwatched) == ("armed_away", [])
    assert hub.area.bypassed == ["north:fence/10-20m", "south:fence"]


@pytest.mark.parametrize(("watched", "shelved"), [("door", "ground"), ("ground", "door")])
def test_so_is_a_zone_that_shares_a_sensor_with_what_is_shelved(watched, shelved):
    hub = Hub(f'watches = ["north:fence/{watched}", "north:fence/loft"]')
    zones = {"door": "shelved", "ground": "shelved", "loft": "clear"}
    hub.state("north", state="shelved", zones=zones, suppressed=[{"place": shelved}])
    assert hub.area.bypassed == [f"north:fence/{watched}"]
    (finding,) = findings_in(hub.area.to_dict(), {}, hub.now_ns)
    assert finding.text == f"without north:fence/{watched}"


def test_only_the_watched_zones_count_unless_an_alarm_does_not_say_where():
    for keys, counts in [
        ({"zones": []}, False),
        ({"zones": ["yard"]}, False),
        ({"zones": ["yard", "gate"]}, True),
        ({"zones": ["ground"], "sensors": {"gate": 1}}, True),
        ({"shortened": True}, True),
        ({"zones": [3], "cause": "new", "time": "soon", "position_m": "x"}, True),
    ]:
        hub = Hub('watches = ["north:fence/gate"]')
        hub.alarm("north", "a", **keys)
        assert [each.place for each in hub.incidents] == ["north:fence/gate"] * counts


@pytest.mark.parametrize("later_s", [0, 5])
def test_one_thing_on_a_seam_is_one_place(later_s):
    hub = Hub()
    for round_ in range(3):
        for site, metres in (("north", [985, 999]), ("south", [1000, 1012])):
            hub.alarm(site, f"{site}{round_}", position_m=metres)
            hub.wait(later_s)
        hub.alarm("north", f"north{round_}", "end")
        hub.alarm("south", f"south{round_}", "end")
        hub.wait(5)
    last = hub.incidents[-1]
    assert (hub.path, last.confirmed, len(last.alarms)) == (["north:fence"], False, 6)
    assert last.site == "hub"
    hub.alarm("north", "far", position_m=[300, 310], zones=["gate"])
    assert hub.incidents[-1].confirmed


def test_two_things_far_apart_confirm_each_other():
    hub = Hub()
    hub.alarm("north", "a", position_m=[500, 510])
    hub.wait(5)
    hub.alarm("south", "b", position_m=[1500, 1510])
    assert hub.incidents[-1].confirmed and hub.path == ["north:fence", "south:fence"]


@pytest.mark.parametrize("caught_up", [False, True])
def test_a_walker_over_a_seam_is_one_incident_as_on_a_whole_fibre(caught_up):
    hub = Hub()
    heard = [
        (site, metres)
        for metres in range(900, 1110, 10)
        for site in ("north", "south")
        if (metres <= 1050 if site == "north" else metres >= 950)
    ]
    for site, metres in sorted(heard) if caught_up else heard:
        hub.wait(0 if caught_up else 3)
        ago_s = (1110 - metres) * caught_up
        hub.alarm(site, site, "update", ago_s, position_m=[metres - 8, metres + 8])
    assert [each.state for each in hub.incidents].count("start") == 1
    assert hub.path == ["north:fence", "south:fence"] and not hub.incidents[-1].confirmed


def test_an_alarm_that_outlasts_its_sites_silence_is_told_once():
    hub = Hub()
    first = hub.alarm("north", "a", zones=["gate"])
    second = hub.alarm("north", "b", zones=["yard"])
    told = len(hub.incidents)
    hub.state("north", "the daemon is offline")
    hub.wait(60)
    hub.state("north", state="alarm", open_alarms=[first, second], latest_alarm=second)
    hub.wait(1000)
    assert len(hub.incidents) == told and hub.area.state == "triggered"
    hub.state("north", "the daemon is offline")
    hub.wait(301)
    assert hub.incidents[-1].reason == "quiet"


def test_a_state_opens_an_alarm_only_if_it_is_up_to_date():
    hub = Hub()
    hub.order(DISARMED)
    hub.state("north")
    start = hub.alarm("north", "a")
    hub.alarm("north", "a", "end")
    hub.order()
    hub.state("north", state="alarm", open_alarms=[start], latest_alarm=start)
    assert not hub.incidents
    later = start | {"id": "b", "seq": 9}
    hub.state("north", state="alarm", open_alarms=[later], latest_alarm=later)
    assert hub.incidents[-1].alarms == ["b"]


def test_tampering_counts_while_disarmed_but_only_once():
    hub = Hub()
    hub.order(DISARMED)
    cut = hub.alarm("north", "a", cause="cut")
    assert hub.incidents[-1].tampered == ["north:fence"]
    hub.wait(1)
    hub.order(DISARMED)
    hub.state("north", "the daemon is offline")
    hub.state("north", state="alarm", open_alarms=[cut], latest_alarm=cut)
    assert [each.state for each in hub.incidents] == ["start", "end"]


@pytest.mark.parametrize("restarted", [False, True])
def test_disarming_does_not_undo_an_alarm_that_was_held_up(restarted):
    hub = Hub()
    hub.state("south")
    hub.state("north", "the connection to the broker is lost")
    hub.wait(100)
    hub.order(DISARMED)
    hub.wait(100)
    if restarted:
        hub.restart()
        hub.state("south")
    hub.alarm("south", "slow-clock", ago_s=150)
    hub.alarm("north", "after", ago_s=50)
    assert not hub.incidents
    hub.alarm("north", "before", ago_s=150)
    assert hub.incidents[-1].alarms == ["before"]


def test_the_held_up_rest_of_an_alarm_that_was_answered_is_no_second_incident():
    hub = Hub()
    hub.state("north")
    hub.alarm("north", "a")
    hub.state("north", "the daemon is offline")
    hub.wait(100)
    hub.order(DISARMED)
    hub.restart()
    hub.alarm("north", "a", "update", ago_s=90)
    assert [each.state for each in hub.incidents] == ["start", "end"]
    hub.alarm("north", "b", ago_s=80)
    assert hub.incidents[-1].alarms == ["b"]


def test_damaged_armings_are_forgotten():
    system = AlarmSystem()
    system.resume({"past/": '{"ended": 3}'}, ORIGIN_NS)
    assert system.readiness.past.orders_at("line", 0) is None


def test_disarming_before_an_outage_is_noticed_does_not_undo_its_alarm():
    hub = Hub()
    hub.state("north")
    hub.wait(5)
    hub.order(DISARMED)
    hub.state("north")
    hub.wait(25)
    hub.state("north", "the daemon's heartbeat is missing")
    hub.alarm("north", "a", ago_s=28)
    assert hub.incidents


@pytest.mark.parametrize(("disarmed_after_s", "counts"), [(20, False), (3600, True)])
def test_a_held_up_entry_is_excused_only_by_disarming_in_time(disarmed_after_s, counts):
    hub = Hub(BOTH + 'entry = ["north:fence/gate"]\nentry_delay = "30s"')
    hub.wait(disarmed_after_s)
    hub.order(DISARMED)
    hub.wait(100)
    hub.alarm("north", "a", ago_s=disarmed_after_s + 100, zones=["gate"])
    hub.wait(60)
    assert bool(hub.incidents) == counts


def test_a_held_up_alarm_goes_by_the_bypasses_and_the_orders_of_its_time():
    hub = Hub()
    bypass = {"kind": "bypassed", "area": "line", "detector": "north:fence"}
    hub.order(bypass | {"place": "gate"}, bypass | {"place": "yard", "until_ns": ORIGIN_NS + NS})
    hub.wait(100)
    hub.order(DISARMED)
    hub.restart()
    hub.alarm("north", "bypassed", ago_s=50, zones=["gate"])
    hub.restart()  # after which it knows no zone of that name
    hub.alarm("north", "no-longer", ago_s=50, zones=["yard"])
    assert hub.incidents[-1].alarms == ["no-longer"]


def test_a_slow_clock_does_not_hide_an_alarm_just_after_the_schedule_has_armed():
    hub = Hub(BOTH + 'schedule = ["daily 18:00-07:00"]')
    hub.state("north")
    hub.wait(-hub.now_ns // NS % 86400 + 18 * 3600 + 20)
    hub.alarm("north", "a", ago_s=60)
    assert hub.incidents


@pytest.mark.parametrize("ago_s", [-3, 3, -(10**8), 10**8])
def test_another_clock_does_not_change_how_long_an_incident_lasts(ago_s):
    hub = Hub()
    hub.alarm("north", "a", ago_s=ago_s)
    hub.alarm("north", "a", "end", ago_s)
    hub.wait(299)
    assert hub.area.state == "triggered"
    hub.wait(2)
    assert hub.area.state == "armed_away"


def test_a_site_cannot_end_the_alarm_of_another():
    hub = Hub()
    hub.alarm("north", "a")
    hub.alarm("south", "a", "end")
    hub.wait(1000)
    assert hub.area.state == "triggered"


def test_a_replay_says_that_other_sites_are_unwatched():
    house = House(
        '[areas.far]\nwatches = ["house", "north:fence"]\n[mqtt]\nurl = "mqtt://127.0.0.1"'
    )
    events = list(house.system.replay([alarm_event(1, detector="house")]))
    (area,) = (each for each in events if each.type == "area" and each.area == "far")
    assert area.state == "triggered" and "a replay hears no other site" in area.reason


def test_an_open_incident_is_turned_into_json_only_when_it_changes():
    house = House()
    alarm = house.begin("vault")
    with mock.patch.object(OpenIncident, "model_dump_json", side_effect=AssertionError):
        score = Score(site="lab", detector="house", time_ns=house.now_ns, score=1, threshold=2)
        house.system.take(score, house.now_ns)
        house.wait(5)
    house.end(alarm)
    house.start()
    house.wait(301)
    assert house.incidents[-1].reason == "quiet"


_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=8),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner, max_size=2)
    ),
    max_leaves=3,
)
_DETAILS = ("time", "zones", "sensors", "position_m", "cause")
_STATE_KEYS = ("state", "reason", "zones", "unwatched", "suppressed", "open_alarms", "latest_alarm")


@given(
    st.dictionaries(st.sampled_from(_DETAILS), _JSON),
    st.dictionaries(st.sampled_from(_STATE_KEYS), _JSON),
)
def test_no_odd_detail_loses_an_alarm_or_spoils_an_event(details, state):
    hub = Hub()
    hub.alarm("north", "a", **details)
    hub.state("north", CLEAR | state)
    assert hub.incidents[0].alarms == ["a"]
    assert OpenIncident.model_validate_json(hub.system.unstored()["line"])
    assert all(each.model_dump_json() for each in hub.events)
