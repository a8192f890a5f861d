"""The Markov detector: the contract, the paper's mathematics, and what a site file can ask for."""

import tomllib
from datetime import UTC, datetime
from typing import ClassVar
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from scipy import stats

from benchmarks.common import Trial
from benchmarks.score import buildings
from benchmarks.score.watching import cut, samples_of
from tests.detectors.contract import Contract
from tests.support import ROOT, engine_events, of_type, seconds, starts, states
from tocsin.site.load import parse_site
from tocsin.site.values import SettingError
from tocsin_detectors.methods.markov import empirical, flows, levels
from tocsin_detectors.methods.markov.periods import Calendar, Profiler
from tocsin_detectors.methods.markov.plan import Plan
from tocsin_detectors.methods.markov.steps import Steps
from tocsin_detectors.methods.markov.windows import accumulate
from tocsin_drivers.block import NS, Block, Layout
from tocsin_drivers.simulate.floor import KINDS, Floor
from tocsin_drivers.simulate.room import Room
from tocsin_drivers.simulate.scene import Happening

THREE = {"type": "markov", "zones": ["hall", "lab", "store"]}
MONDAY_S = 4 * 86_400


def queues(rows, seed, mean=3.0):
    """Three zones that people enter at random, and stay in for four readings on average."""
    rng, counts = np.random.default_rng(seed), np.zeros((rows, 3))
    now = rng.poisson(mean, 3)
    for row in range(rows):
        counts[row] = now = rng.binomial(now, 0.75) + rng.poisson(mean / 4, 3)
    return counts


def watch(samples, **more):
    return engine_events(samples, 1 / 60, **THREE | {"learn": "1500m", "daily": False} | more)


def settings(top=(), **keys):
    detector = {"type": "markov", "source": "s", **keys}
    site = {"site": "x", "sources": {"s": {"type": "file"}}, "detectors": {"d": detector}}
    return parse_site(site | dict(top), ROOT).detectors["d"]


class TestSemiEmpirical(Contract):
    may_rest = True
    settings: ClassVar = THREE | {"neighbours": [["hall", "lab"]]}
    rate_hz, learn_rows, budget_rows = 1 / 60, 1500, 6000

    def quiet(self, rows, seed):
        return queues(rows, seed)

    def disturbed(self, rows, seed):
        counts = queues(rows, seed)
        counts[int(0.4 * rows) :, 1][:20] += 15
        return counts


class TestEmpirical(TestSemiEmpirical):
    settings: ClassVar = THREE | {"model": "empirical", "window": "10m", "daily": False}
    # These do not reach the model.
    test_a_stored_calibration_arms_it_at_once = test_a_gap_in_time_raises_no_alarm = None


def test_the_iid_divergence_has_the_known_bias_and_variance():
    chances, window = np.array([0.4, 0.3, 0.15, 0.1, 0.05]), 400
    states = np.random.default_rng(0).choice(5, (window, 2000), p=chances)
    scaled = empirical.divergence(states, np.log(chances)[states], 5, window, 0)[-1]
    assert scaled.mean() == pytest.approx((5 - 1) / 2, rel=0.06)
    assert scaled.var() == pytest.approx((5 - 1) / 2, rel=0.15)


def test_the_transition_score_is_equation_6_and_has_the_known_bias():
    chain = np.array([[0.6, 0.4, 0], [0.3, 0.4, 0.3], [0, 0.5, 0.5]])  # seven transitions
    rng, window = np.random.default_rng(0), 400
    states = np.ones((window + 1, 1000), int)
    for row in range(window):
        states[row + 1] = (rng.random((1000, 1)) > chain[states[row]].cumsum(axis=1)).sum(axis=1)
    pairs = 3 * states[:-1] + states[1:]
    scaled = empirical.divergence(pairs, np.log(chain.ravel()[pairs]), 3, window, 1)[-1]
    assert scaled.mean() == pytest.approx((7 - 3) / 2, rel=0.08)
    seen = np.bincount(pairs[:, 0], minlength=9).reshape(3, 3) / window
    steady = np.linalg.matrix_power(chain, 200)[0]
    rate = stats.entropy(seen.ravel(), (steady[:, None] * chain).ravel())
    assert scaled[0] / window == pytest.approx(rate - stats.entropy(seen.sum(axis=1), steady))


def test_a_net_flow_is_the_difference_of_two_geometric_counts():
    people = np.arange(2000)

    def chances(*means):
        arrive, leave = (stats.geom.pmf(people + 1, 1 / (1 + mean)) for mean in means)
        return np.convolve(arrive, leave[::-1])[1989:2010]

    changes, usual = np.arange(-10.0, 11)[:, None], np.array([0.7, 2.0])
    steps, plan = Steps(changes, changes, changes, np.zeros(21, int)), Plan((), window=1)
    found = flows.evidence(plan, steps, *(np.full(changes.shape, mean) for mean in usual))
    refits = [*((m, 0) for m in flows._MORE), *((0, m) for m in flows._MORE), (1, 1), (4, 4)]
    for ratios, more in zip(found[..., 0], refits, strict=True):
        refitted = chances(*usual + more * np.sqrt(usual * (1 + usual) + 0.01))
        assert ratios == pytest.approx(np.log(refitted / chances(*usual)), abs=1e-4)
    assert levels.log_chance(people, 3.0, 2.0) == pytest.approx(stats.nbinom.logpmf(people, 2, 0.4))


def test_the_flows_are_recovered_from_net_changes():
    rng = np.random.default_rng(0)
    next_door, here = rng.poisson(4, (2, 20_000)).astype(float)
    arrive, leave = (rng.geometric(1 / (1 + m)) - 1 for m in (0.01 + 0.2 * next_door, 0.1 * here))
    inflow, outflow = flows._most_likely(arrive - leave, [next_door[None], here[None]], 0.001)
    assert (inflow[0], outflow[0]) == pytest.approx((0.2, 0.1), rel=0.06)


@pytest.mark.parametrize("window", [1, 5, 8, 50])
def test_the_windows_are_equations_9_and_10(window):
    ratios = np.random.default_rng(0).normal(size=40)
    sums = [np.cumsum(ratios[: row + 1][::-1][:window]) for row in range(40)]
    assert accumulate(ratios[:, None], window, cusum=False)[:, 0] == pytest.approx(
        [s[-1] for s in sums]
    )
    assert accumulate(ratios[:, None], window, cusum=True)[:, 0] == pytest.approx(
        [s.max() for s in sums]
    )


def test_a_transition_never_seen_scores_high_but_not_infinite():
    counts = queues(1600, 0)
    counts[1550:1570, 2] = 40
    events = watch(counts, model="empirical", statistic="moving-horizon", window="10m")
    assert starts(events)[0]["zones"] == ["store"]
    assert max(each["score"] for each in of_type(events, "score")) < 500


def test_an_alarm_says_where_and_what_and_each_zone_has_a_state():
    counts = queues(1700, 0)
    counts[1550:1560, 1] = 25
    counts[1600:, 2] = np.nan
    events = watch(counts, tests=["occupancy"])
    (start,) = starts(events)
    assert (start["zones"], start["anomaly"], start["channels"]) == (["lab"], "crowding", [1, 1])
    usual = pytest.approx(3, abs=0.3)
    assert start["odd"] == {"lab": {"anomalies": ["crowding"], "count": 25, "usual": usual}}
    zones = [list(each["zones"].values()) for each in of_type(events, "state")]
    assert ["clear", "alarm", "clear"] in zones and zones[-1] == ["clear", "clear", "fault"]


def test_a_group_is_crowded_when_none_of_its_zones_is():
    counts = queues(1600, 0)
    counts[:, 1] = np.maximum(0, 12 - counts[:, 0] - counts[:, 2]) + queues(1600, 1, 0.2)[:, 0]
    counts[1550:1560] = [6, 10, 6]
    assert not starts(watch(counts, tests=["occupancy"]))
    (start,) = starts(watch(counts, tests=["occupancy"], groups={"wing": THREE["zones"]}))
    assert start["zones"] == THREE["zones"] and list(start["odd"]) == ["wing"]


@pytest.mark.parametrize(
    "model", [{"occupancy": 14}, {"extra": 10}, {"distribution": [0] * 13 + [1, 1]}]
)
def test_a_known_anomaly_is_found_by_name_and_only_where_it_is_sought(model):
    counts = queues(1700, 0)
    counts[1550:1560, 0] = counts[1650:1660, 1] = 14
    known = {"meeting": {"zone": "lab", **model}}
    (start,) = starts(watch(counts, tests=[], anomalies=known, window="10m"))
    assert (start["anomaly"], start["zones"]) == ("meeting", ["lab"])


@pytest.mark.parametrize(("kind", "pattern"), [("idleness", [3, 3]), ("loitering", [3, 4])])
def test_idleness_and_loitering_need_more_than_the_papers_tests(kind, pattern):
    counts = queues(1700, 0)
    counts[1550:1630, 2] = pattern * 40
    (start,) = starts(watch(counts))
    assert (start["anomaly"], start["zones"]) == (kind, ["store"])
    assert not starts(watch(counts, tests=["transitions", "occupancy"]))


def office(first_s, days, zone="UTC"):
    """Half-hourly counts: 20 from nine to five on weekdays, and otherwise hardly anyone."""
    clock = [datetime.fromtimestamp(first_s + 1800 * r, ZoneInfo(zone)) for r in range(48 * days)]
    busy = np.array([at.weekday() < 5 and 9 <= at.hour < 17 for at in clock])
    counts = np.random.default_rng(0).poisson(np.where(busy, 20, 0.1))
    return Block(first_s * NS, 0, 1 / 1800, counts[:, None].astype(float))


def watch_office(block, **more):
    return engine_events([block], 1 / 1800, type="markov", zones=["office"], **more)


def test_what_is_usual_by_day_is_an_alarm_by_night_and_at_the_weekend():
    block = office(MONDAY_S, 28)
    for day, hour in ((22, 2), (26, 12)):
        block.samples[48 * day + 2 * hour :][:3] = 20
    found = starts(watch_office(block, learn="21d"))
    assert [each["slot"][:10] for each in found] == ["weekday 02", "weekend 12"]


def test_periods_follow_the_wall_clock_through_daylight_saving():
    block = office(int(datetime(2026, 3, 2, tzinfo=UTC).timestamp()), 35, "Europe/Berlin")
    assert not starts(watch_office(block, learn="21d", time_zone="Europe/Berlin"))
    assert len(starts(watch_office(block, learn="21d"))) == 10  # each dawn and dusk after it
    assert (
        settings({"time_zone": "Asia/Tokyo"}, zones=["a"]).inputs(block)[0, -1] % 86_400 == 32_400
    )


def test_a_holiday_and_a_week_of_ones_own():
    block = office(MONDAY_S, 28)
    block.samples[48 * 23 :][:48] = 0
    assert starts(watch_office(block, learn="21d"))
    assert not starts(watch_office(block, learn="21d", holidays=["1970-01-28"]))
    block = office(MONDAY_S, 28)
    block.samples[np.arange(48 * 28) // 48 % 7 == 4] = 0
    days = {"closed": ["fri", "sat", "sun"]}
    block.samples[48 * 25 + 24 :][:3] = 20
    assert starts(watch_office(block, learn="21d", days=days))[0]["slot"][:9] == "closed 12"


def test_a_kind_of_day_never_seen_withdraws_the_guarantee_but_is_still_watched():
    block = office(MONDAY_S, 9)
    block.samples[48 * 6 + 4 :][:3] = 60
    events = watch_office(block, learn="5d", window="1h")
    (start,) = starts(events)  # and none for the empty Saturday
    assert start["slot"] == "weekend 02:00" and "has not seen" in start["guarantee_reason"]
    assert "5 days, of the 100 days" in of_type(events, "state")[-1]["guarantee_reason"]


@pytest.mark.parametrize("seed", range(3))
def test_people_who_live_there_are_learnt_and_a_room_that_none_enters_is_watched(seed):
    site = buildings.home(seed)
    counts = np.pad(samples_of([*site.learnt, *site.watched]), ((0, 0), (0, 1)))[: 9 * 1440]
    counts[-100:-95, -1] = [1, 2, 1, 1, 2]
    zones = [*site.keys["zones"], "vault"]
    trial = Trial.of(Layout(len(zones), 1 / 60), type="markov", zones=zones)
    learnt, (watched,) = cut(Block(MONDAY_S * NS, 0, 1 / 60, counts), 7 * 1440)
    trial.calibrate(learnt)
    left_out = trial.pipeline.runners[0].calibration.disturbances
    motion = sum(counts[each.first_row : each.last_row + 1].sum() for each in left_out)
    assert motion < 0.2 * counts[: 7 * 1440].sum()
    alarms = starts([event.to_dict() for event in trial.pipeline.push(watched)])
    assert alarms[-1]["zones"] == ["vault"] and len(alarms) <= 3


@pytest.mark.parametrize("seed", range(3))
def test_gatherings_in_the_learnt_data_do_not_hide_the_next(seed):
    counts, firsts = queues(9 * 1440, seed), 1440 * np.array([1, 4, 6, 8]) + 600
    for first in firsts:
        counts[first : first + 90, 1] += 12
    (start,) = starts(watch(counts, learn="8d", tests=["occupancy"]))
    assert 0 <= seconds(start) / 60 - firsts[-1] < 10


def test_chance_is_not_taken_for_a_daily_pattern():
    calendar = Calendar()
    profiler = Profiler(calendar, *calendar.locate(60.0 * np.arange(6000)))
    assert np.ptp(profiler.means(queues(6000, 0)), axis=0).max() < 1e-6


def test_it_works_on_fast_analog_sensors_however_they_are_cut():
    samples = Room(0, [Happening("walk", 40, 6)]).draw(5000)
    keys = {"type": "markov", "zones": {"door": [0, 1], "window": 7}, "learn": "30s"}
    events = engine_events(samples, 100, **keys)
    assert starts(events)[0]["zones"] == ["door"] and 40 < seconds(starts(events)[0]) < 42
    assert states(events)[:3] == ["learning", "clear", "alarm"]
    assert engine_events(samples, 100, range(7, 5000, 193), **keys) == events


@pytest.mark.parametrize(
    ("zones", "names", "channels"),
    [
        (["a", "b", "c"], None, [(0, 0), (1, 1), (2, 2)]),
        ([1, 2, 3], None, [(0, 0), (1, 1), (2, 2)]),
        (["a", "b", "c"], ("x", "y", "z"), [(0, 0), (1, 1), (2, 2)]),
        (["z", "x"], ("x", "y", "z"), [(2, 2), (0, 0)]),
        ({"a": "z", "b": [0, "y"]}, ("x", "y", "z"), [(2, 2), (0, 1)]),
        ({"y": {"neighbors": "b"}, "b": {"column": 0}}, ("x", "y", "z"), [(1, 1), (0, 0)]),
        ([{"name": "a", "channels": [1, 2]}, "x"], ("x", "y", "z"), [(1, 2), (0, 0)]),
    ],
)
def test_the_ways_to_write_zones(zones, names, channels):
    found = settings(zones=zones).zone_channels(Layout(3, 1, names)).values()
    assert [(parts[0][0], parts[-1][1]) for parts in found] == channels


def test_the_ways_to_write_neighbours_are_one():
    forms = [
        {"zones": ["a", "b"], "neighbours": [["b", "a"]]},
        {"zones": ["a", "b"], "neighbors": {"a": ["b"]}},
        {"zones": {"a": {"neighbours": ["b"]}, "b": {}}},
    ]
    for form in forms:
        assert settings(**form).build(Layout(2, 1)).structure()["neighbours"] == [[1], [0]]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"zones": []}, "zones: name each zone"),
        ({"zones": ["x", "x"]}, "twice"),
        ({"zones": ["a", "b"]}, "names 2 in order, but the source has 3"),
        ({"zones": ["x", "y", "zz"]}, "zones.zz: the source has no channel 'zz'"),
        ({"zones": {"a": 1.5}}, "is not a column"),
        ({"neighbours": [["x", "q"]]}, "no zone 'q'"),
        ({"neighbours": ["x", "y"]}, "write pairs"),
        ({"groups": {"x": ["x", "y"]}}, "its own name"),
        ({"anomalies": {"crowd": {"zone": "x"}}}, "give one of"),
        ({"tests": []}, "is empty"),
        ({"slot": "7h"}, "divide a day"),
        ({"days": {"a": ["sun"], "b": ["sun"]}}, "twice"),
        ({"window": "1d"}, "86,400 steps"),
    ],
)
def test_what_cannot_work_is_refused(keys, cause):
    with pytest.raises(SettingError, match=cause):
        settings(**{"zones": ["x", "y"]} | keys).check(Layout(3, 1, ("x", "y", "z")))


def floor(kind, seed=0):
    return Floor(seed, [Happening(kind, 600, KINDS[kind])]).draw(120).astype(int)


def test_the_floors_cases_have_the_papers_sizes():
    assert np.median(floor("convergence")[32:50, 5]) == 13
    assert np.median(floor("congestion")[32:50, 4:6].sum(axis=1)) == 21
    # Other people come and go meanwhile, so these are the sizes on a typical floor.
    rush = [np.ptp(floor("rush", seed)[20:32, 4]) for seed in range(9)]
    exodus = [np.ptp(floor("divergence", seed)[19:26, 8]) for seed in range(9)]
    assert np.median(rush) == pytest.approx(10, abs=2) and 16 <= np.median(exodus) <= 21
    assert np.ptp(floor("idleness")[20:96, 6]) == 0
    five, six = np.diff(floor("loitering")[20:37, 4:6], axis=0).T
    crossings = (six - five) / 2 * (-1) ** np.arange(16)  # other people blur single ones
    assert abs(crossings.mean()) == pytest.approx(1, abs=0.3)
    cut = Floor(0, [Happening("rush", 600, 600)])
    assert (np.vstack([cut.draw(rows) for rows in (1, 22, 0, 97)]) == floor("rush")).all()


@pytest.mark.parametrize(
    ("kind", "zones"),
    [
        ("convergence", {"zone6"}),
        ("rush", {"zone5"}),
        ("divergence", {"zone9"}),
        ("loitering", {"zone5", "zone6"}),
    ],
)
def test_the_example_finds_a_case_in_its_zone(kind, zones):
    keys = tomllib.loads((ROOT / "config/floor.toml").read_text())["detectors"]["floor"]
    del keys["source"]
    case = Happening(kind, 3600, KINDS[kind])
    counts = np.vstack([Floor(0).draw(3000), Floor(1, [case]).draw(240)])
    keys["zones"] = dict(zip(keys["zones"], range(11), strict=True))
    alarms = of_type(engine_events(counts, Floor.rate_hz, **keys), "alarm")
    told = [(seconds(each) - 25 * 3600 - case.start_s, set(each["zones"])) for each in alarms]
    assert any(0 <= after <= case.length_s + 300 and zones & named for after, named in told)
    assert not any(-3000 < after < 0 for after, _ in told)
