"""`markov` on counts of people. The learnt data holds events too, as a real building's does.

Settings were chosen on other seeds, and on the first 8 days of `casas`. Parts of the method and the
peer's factor were chosen on `calit2` and `robod`, so those are not held out. The paper gives few
durations for its six cases, so those and the floor's doors are Tocsin's own.
"""

import csv
import gzip
import tomllib
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from functools import partial
from itertools import pairwise, product
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from benchmarks.common import data_folder
from benchmarks.score.outcome import Outcome, Truth
from benchmarks.score.row import Part, Row
from benchmarks.score.watching import Site, cut, samples_of, seconds_of
from tests.support import ROOT
from tocsin_drivers.block import NS, Block
from tocsin_drivers.simulate.floor import KINDS, READING_S, Floor
from tocsin_drivers.simulate.scene import Happening

_HOUR_S, _DAY_S, _SLOT_S = 3600, 86_400, 1800
_MONDAY_S = 4 * _DAY_S
_LATE_S = 300  # an alarm may begin this long after its event has ended, as in the paper
_MOTION = ("Bathroom", "Bedroom", "Entry", "Kitchen", "LivingRoom", "LoungeChair", "WorkArea")
_PEER = "the total count, past median + 6 √(median + 1) for its half hour and kind of day"
_ZONE_PEER = "each zone's count, past its learnt range"
_SEEDS = {"choosing": range(8), "reporting": range(1000, 1006)}


def floor_keys() -> dict[str, Any]:
    """The example's plan of the floor, with every other key at its default."""
    example = tomllib.loads((ROOT / "config/floor.toml").read_text())["detectors"]["floor"]
    return {key: example[key] for key in ("type", "zones", "neighbours", "groups")}


def floor(seed: int) -> Site:
    """The paper's six cases come three hours apart, after 25 learnt hours that hold up to two."""
    rng = np.random.default_rng(seed)
    early = [(str(rng.choice(list(KINDS))), hour) for hour in (6, 17)[: rng.integers(3)]]
    story = [*early, *zip(KINDS, range(27, 45, 3), strict=True)]
    cases = [Happening(kind, hour * _HOUR_S, KINDS[kind]) for kind, hour in story]
    counts = Floor(seed, cases, bustle=rng.uniform(0.6, 1.2)).draw(round(2 * _DAY_S / READING_S))
    truths = [Truth(c.start_s, c.start_s + c.length_s + _LATE_S) for c in cases[len(early) :]]
    blocks = cut(Block(0, 0, Floor.rate_hz, counts), round(25 * _HOUR_S / READING_S))
    return Site(floor_keys(), *blocks, truths, Floor.names)


def door(seed: int) -> Site:
    """People in and out each half hour for 12 weeks, of which 4 are learnt, with gatherings."""
    rng, days = np.random.default_rng(seed), 84
    hours, workday = np.arange(48) / 2, np.arange(days) % 7 < 5
    peaks = rng.uniform([11, 8.5], [15, 12])  # of those who leave, and of those who come
    shape = np.exp(-(((hours[:, None] - peaks) / rng.uniform(3, 5)) ** 2))
    busy = rng.uniform(6, 25) * np.where(workday, 1, 0.1) * rng.lognormal(0, 0.15, days)
    means = (busy[:, None, None] * shape + 0.1).reshape(-1, 2)
    party = rng.uniform(0.3, 1.5)  # how many more come with each person, on average
    counts, truths = rng.negative_binomial(means / party, 1 / (1 + party)), []
    for day in np.flatnonzero(workday & (rng.random(days) < rng.uniform(0.1, 0.4))):
        first, length = 48 * day + rng.integers(17, 38), rng.integers(2, 7)
        people = rng.uniform(2, 5) * busy.max() ** 0.8
        counts[first - 1 : first + 1, 1] += rng.poisson(people / 2, 2)
        counts[first + length : first + length + 2, 0] += rng.poisson(people / 2, 2)
        truths.append(Truth(*(_MONDAY_S + _SLOT_S * np.array([first - 1, first + length + 1]))))
    learnt, watched = cut(Block(_MONDAY_S * NS, 0, 1 / _SLOT_S, counts), 28 * 48)
    later = [each for each in truths if each.first_s * NS > watched[0].start_ns]
    return Site({"type": "markov", "zones": ["out", "in"]}, learnt, watched, later)


def office(seed: int) -> Site:
    """Three rooms by the minute for three weeks, of which two are learnt, with long meetings."""
    rng, counts, truths = np.random.default_rng(seed), np.zeros((21 * 1440, 3), int), []
    for minute, come in enumerate(rng.poisson(rng.uniform(0.25, 1.5), counts.shape)):
        counts[minute] = rng.binomial(counts[minute - 1], 0.75) + come
    for day in np.flatnonzero(rng.random(21) < 0.25):
        first, length = 1440 * day + rng.integers(500, 1100), rng.integers(30, 150)
        counts[first : first + length, rng.integers(3)] += rng.integers(8, 16)
        truths += [Truth(60 * first, 60 * (first + length) + _LATE_S)] * int(day >= 14)
    keys = {"type": "markov", "zones": ["hall", "lab", "store"]}
    return Site(keys, *cut(Block(0, 0, 1 / 60, counts), 14 * 1440), truths)


def home(seed: int) -> Site:
    """One person's moves between rooms, by the minute, for two weeks. One is learnt."""
    rng, minutes = np.random.default_rng(seed), 14 * 1440
    rooms = int(rng.integers(4, 9))
    liking, stays = rng.dirichlet(np.full(rooms, 1.5)), rng.uniform(2, 25, rooms)
    restless, rates, now = rng.uniform(0.3, 4, rooms), np.zeros((minutes, rooms)), 0
    while now < minutes:
        awake, chance = 7 <= (now / 60 + rng.normal(0, 0.7)) % 24 < 23, rng.random()
        if not awake and chance < 0.1:  # up for a moment
            room, length, rate = 1, rng.exponential(3), restless[1]
        elif not awake:
            room, length, rate = 0, rng.exponential(40), 0.03
        elif chance < 0.03:  # out
            room, length, rate = 0, rng.uniform(40, 240), 0
        else:
            room = int(rng.choice(rooms, p=liking))
            length, rate = stays[room] * rng.lognormal(-0.5, 1), restless[room]
        rates[now : (now := now + 1 + int(length)), room] = rate * rng.gamma(3, 1 / 3)
    return _visited_at_night(rng.poisson(rates), _MONDAY_S, 7)


def casas(folder: Path, learnt_days: int, days: int) -> Site:
    """How often each motion sensor came on in each minute."""
    with gzip.open(folder / "events.csv.gz", "rt") as file:
        changes = [row for row in csv.reader(file) if row[1] in _MOTION and row[2] == "ON"]
    times = np.array([row[0] for row in changes], "datetime64[s]").astype(int)
    first_s, counts = int(times[0] // _DAY_S * _DAY_S), np.zeros((15 * 1440, len(_MOTION)))
    np.add.at(counts, ((times - first_s) // 60, [_MOTION.index(row[1]) for row in changes]), 1)
    return _visited_at_night(counts[: days * 1440], first_s, learnt_days)


def _visited_at_night(counts: NDArray[Any], first_s: int, learnt_days: int) -> Site:
    """On every other watched night, the busiest hour of the day before comes again at 02:30."""
    truths = []
    for day in range(learnt_days + 1, len(counts) // 1440, 2):
        hours, first = counts[1440 * (day - 1) : 1440 * day].reshape(24, 60, -1), 1440 * day + 150
        counts[first : first + 60] += hours[hours.sum(axis=(1, 2)).argmax()]
        truths.append(Truth(first_s + 60 * first, first_s + 60 * (first + 60) + _LATE_S))
    keys = {"type": "markov", "zones": [f"room{each}" for each in range(counts.shape[1])]}
    return Site(keys, *cut(Block(first_s * NS, 0, 1 / 60, counts), 1440 * learnt_days), truths)


def calit2(folder: Path) -> Site:
    """The first 28 days are learnt, and the next 77 watched."""
    zone = ZoneInfo("America/Los_Angeles")

    def second(day: str, time: str) -> float:
        clock = datetime.strptime(f"{day} {time}", "%m/%d/%y %H:%M:%S")
        return clock.replace(tzinfo=zone).timestamp()

    table = _read(folder / "CalIt2.data.csv")
    flows = np.array([[float(row[3]) for row in table if row[0] == flow] for flow in "79"]).T
    times = np.array([second(*row[1:3]) for row in table if row[0] == "7"])
    # The file has 48 rows on every day, so the day on which the clocks go back has a gap.
    edges = [0, 28 * 48, *(np.flatnonzero(np.diff(times) != _SLOT_S) + 1), len(times)]
    learnt, *watched = (
        Block(round(times[a]) * NS, 0, 1 / _SLOT_S, flows[a:b]) for a, b in pairwise(edges)
    )
    listed = _read(folder / "CalIt2.events.csv")
    events = [Truth(second(day, a), second(day, b)) for day, a, b, _ in listed]
    keys = {"type": "markov", "zones": ["out", "in"], "time_zone": zone.key}
    return Site(keys, [learnt], watched, [e for e in events if e.first_s >= times[edges[1]]])


def robod(folder: Path) -> Site:
    """Of 29 separate days, 14 are learnt. Nothing is labelled, so every alarm counts as false."""
    table = _read(folder / "occupancy.csv")
    days = [
        Block(
            round(datetime.strptime(table[first][0], "%Y-%m-%d %H:%M %z").timestamp()) * NS,
            0,
            1 / 300,
            np.array([[float(v or "nan") for v in row[1:]] for row in table[first : first + 288]]),
        )
        for first in range(0, len(table), 288)
    ]
    keys = {"type": "markov", "zones": ["1", "2", "3"], "time_zone": "Asia/Singapore"}
    # The days between are no part of the background, since nothing was recorded on them.
    between = [
        Truth(a.end_ns / NS, b.start_ns / NS, wanted=False)
        for a, b in pairwise(days[14:])
        if b.start_ns > a.end_ns + NS
    ]
    return Site(keys, days[:14], days[14:], between)


def _read(path: Path) -> list[list[str]]:
    return [row for row in csv.reader(path.read_text().splitlines()) if row][1:]


def over_median(site: Site) -> NDArray[np.bool_]:
    zone = ZoneInfo(site.keys["time_zone"]) if "time_zone" in site.keys else UTC

    def periods(blocks: Any) -> NDArray[np.int64]:
        clocks = (datetime.fromtimestamp(round(each), zone) for each in seconds_of(blocks))
        return np.array([48 * (c.weekday() > 4) + 2 * c.hour + c.minute // 30 for c in clocks])

    learnt, watched = (np.nansum(samples_of(each), axis=1) for each in (site.learnt, site.watched))
    when = periods(site.learnt)
    medians = np.array([np.median(learnt[when == p]) if p in when else 0 for p in range(96)])
    median = medians[periods(site.watched)]
    return np.asarray(watched > median + 6 * np.sqrt(median + 1))


def out_of_range(site: Site) -> NDArray[np.bool_]:
    learnt, watched = samples_of(site.learnt), samples_of(site.watched)
    return np.asarray(((watched > learnt.max(axis=0)) | (watched < learnt.min(axis=0))).any(axis=1))


def score(make: Callable[[], Site], proposed: bool) -> tuple[Outcome, Outcome]:
    site = make()
    # The floor's total hardly changes, since its crowds come from its other zones.
    peer = out_of_range if "neighbours" in site.keys else over_median
    return site.drafted() if proposed else site.tocsin(), site.peer(peer(site))


def rows(part: Part) -> Iterator[Row]:
    reporting = part == "reporting"
    sets: list[tuple[str, str, list[Callable[[], Site]], bool]] = [
        (f"simulated {make.__name__}s", peer, [partial(make, s) for s in _SEEDS[part]], reporting)
        for make, peer in ((floor, _ZONE_PEER), (door, _PEER), (office, _PEER), (home, _PEER))
    ]
    if data := data_folder():
        days = (8, 15) if reporting else (4, 8)
        sets.append(("`casas`", _PEER, [partial(casas, data / "casas", *days)], reporting))
        for real in (calit2, robod) if reporting else ():
            sets.append((f"`{real.__name__}`", _PEER, [partial(real, data / real.__name__)], False))
    for (name, peer, sites, held_out), proposed in product(sets, (False, True)):
        jobs = [partial(score, each, proposed) for each in sites]
        yield Row(f"{name}, `markov`{', as proposed' * proposed}", peer, jobs, held_out)
