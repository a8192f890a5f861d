"""A simulated room whose background changes by day, watched by a detector calibrated at night.

The calibration is ten minutes at midnight, and the default yearly budget expects no false alarm.
From the second day on a faint walk comes every ten minutes, scaled to that hour's noise. The peer
is a frozen detector that was calibrated on that hour's background. Marks cannot silence spikes that
reach the derived `must_catch`, so those go on alarming unless a higher one is stated.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.common import Trial, table
from tocsin.events import Alarm
from tocsin_detectors.judge.tally import MOST_ALARMS
from tocsin_detectors.methods.fusion.planting import swing_shape
from tocsin_drivers.block import NS, Block, Layout
from tocsin_drivers.simulate.room import MODULES, NOISE_COUNTS, Room

RATE_HZ, HOUR_S, DAY_S = 100, 3600, 86_400
LAYOUT = Layout(MODULES, RATE_HZ, rails=((0, 4095),) * MODULES)
PART_S = 600  # is drawn at once, and may have one visit
VISIT_S = 300  # into a part
_FAINT = 6.0  # noise deviations, as in the `room` benchmark

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Habit:
    """What happens to a room by day, from 08:00 to 18:00."""

    louder_db: float = 0.0
    ramp_s: float = 1.0  # over which it gets louder and quieter
    jitter_s: float = 0.0  # the most by which a day begins early or late
    spikes: float = 0.0  # their height in noise deviations, on all sensors, about every two minutes
    tone: float = 0.0  # likewise the amplitude of a 4.7 Hz tone, which sensors get unequally
    keys: dict[str, Any] = field(default_factory=dict)
    days: int = 2


HABITS = {
    "10 dB louder, at a stroke": Habit(louder_db=10, days=7),
    "10 dB louder over 30 min, ±15 min": Habit(louder_db=10, ramp_s=1800, jitter_s=900),
    "spells of spikes of 7 deviations": Habit(spikes=7),
    "spells of a tone of 4 deviations": Habit(tone=4),
    "spells of spikes of 20, `must_catch = 300`": Habit(spikes=20, keys={"must_catch": 300}),
    "spells of spikes of 20": Habit(spikes=20),
}


class Site:
    """Draws the room's samples, a part at a time. Time 0 is a midnight."""

    def __init__(self, habit: Habit, seed: int) -> None:
        self._habit, self._room, self._rng = habit, Room(seed), np.random.default_rng(seed)
        self._level = Room(seed).draw(60_000).mean(axis=0)
        self._shifts = habit.jitter_s * self._rng.uniform(-1, 1, 366)

    def gain(self, seconds: Floats) -> Floats:
        clock = seconds % DAY_S - self._shifts[(seconds // DAY_S).astype(int)]
        day = np.minimum(clock - 8 * HOUR_S, 18 * HOUR_S - clock) / self._habit.ramp_s
        return np.asarray(10 ** (self._habit.louder_db / 20 * np.clip(day, 0, 1)))

    def interfered(self, start_s: int) -> bool:
        """By day, the interference is on for one half hour in two."""
        by_day = 8 * HOUR_S <= start_s % DAY_S < 18 * HOUR_S
        return bool(self._habit.spikes or self._habit.tone) and by_day and start_s // 1800 % 2 == 0

    def part(self, start_s: int) -> Floats:
        seconds = start_s + np.arange(PART_S * RATE_HZ) / RATE_HZ
        samples = (self._room.draw(len(seconds)) - self._level) * self.gain(seconds)[:, None]
        if self.interfered(start_s):
            for row in self._rng.integers(len(seconds) - 40, size=PART_S // 120):
                height = self._habit.spikes * NOISE_COUNTS * self._rng.uniform(0.5, 1)
                samples[row : row + 40] -= height * np.hanning(40)[:, None]
            tone = self._habit.tone * NOISE_COUNTS * np.sin(2 * np.pi * 4.7 * seconds)
            samples += tone[:, None] * np.linspace(0.3, 1, MODULES)
        return np.asarray(self._level + samples)

    def faint_walk(self, start_s: int) -> Floats:
        """A 4 s swing of 0.5 to 2 Hz on four sensors, as faint beside the noise at any hour."""
        rng, walk = self._rng, np.zeros((400, MODULES))
        angles = 2 * np.pi * rng.uniform(0.5, 2) * np.arange(400)[:, None] / RATE_HZ
        walk[:, rng.permutation(MODULES)[:4]] = np.sin(angles + rng.uniform(0, 7, 4))
        size = _FAINT * NOISE_COUNTS * self.gain(np.array([start_s + VISIT_S]))
        return np.asarray(size * np.hanning(400)[:, None] * walk)


def block(start_s: float, samples: Floats) -> Block:
    counts = np.clip(np.rint(samples), 0, 4095).astype(np.int16)
    return Block(0, round(start_s * RATE_HZ), RATE_HZ, counts)


def calibrated(site: Site, start_s: int, **keys: Any) -> Trial:
    trial = Trial.of(LAYOUT, type="fusion", score_interval="1h", **keys)
    trial.calibrate([block(start_s, site.part(start_s))])
    return trial


def alarms(trial: Trial, start_s: float, samples: Floats) -> list[Alarm]:
    events = trial.pipeline.push(block(start_s, samples))
    return [event for event in events if event.type == "alarm" and event.state == "start"]


def _at_visit(alarm: Alarm, length_s: float = 4) -> bool:
    return -0.5 <= alarm.time_ns / NS % PART_S - VISIT_S <= length_s + 2.5


def _with_visit(samples: Floats, visit: Floats) -> Floats:
    samples[VISIT_S * RATE_HZ :][: len(visit)] += visit
    return samples


@dataclass
class Week:
    """What came of the days after the first."""

    first_day: int = 0  # false alarms
    later: int = 0
    promised: int = 0  # of the later ones, under a guarantee
    walks: int = 0
    found: int = 0
    peer_found: int = 0


def run(habit: Habit, seed: int, days: float) -> Week:
    """The first day's false alarms are marked as nuisances at its end, if there is interference."""
    site, week, unmarked = Site(habit, seed), Week(), []
    trial = calibrated(site, 0, **habit.keys)
    (runner,) = trial.pipeline.runners

    @functools.cache
    def peer(decibels: int, interfered: bool) -> Trial:
        """A frozen detector, calibrated on the background of that hour."""
        alike = Habit(
            louder_db=decibels, spikes=habit.spikes * interfered, tone=habit.tone * interfered
        )
        return calibrated(Site(alike, seed + 1), 12 * HOUR_S, adapt=False, **habit.keys)

    for start_s in range(PART_S, round(days * DAY_S), PART_S):
        samples, visited = site.part(start_s), start_s >= DAY_S
        if start_s == DAY_S and not habit.louder_db:
            for alarm in unmarked:
                runner.mark(alarm.id, nuisance=True)
        if visited:
            samples = _with_visit(samples, site.faint_walk(start_s))
        raised = alarms(trial, start_s, samples)
        if not visited:
            unmarked = [*unmarked, *raised][-MOST_ALARMS:]  # older ones can no longer be marked
            week.first_day += len(raised)
            continue
        false = [alarm for alarm in raised if not _at_visit(alarm)]
        week.later += len(false)
        week.promised += sum(alarm.guarantee != "unsupported" for alarm in false)
        week.walks, week.found = week.walks + 1, week.found + (len(raised) > len(false))
        gain = site.gain(np.array([start_s + VISIT_S]))[0]
        rival = peer(round(20 * np.log10(gain)), site.interfered(start_s))
        around = samples[(VISIT_S - 5) * RATE_HZ : (VISIT_S + 15) * RATE_HZ]
        week.peer_found += any(map(_at_visit, alarms(rival, start_s + VISIT_S - 5, around)))
    return week


def creep(seed: int, days: float, *, marked: bool, **keys: Any) -> tuple[float, float]:
    """An intruder who comes every 10 minutes, on one sensor, growing to 1.5 times `must_catch`.

    Returns the largest swing that was missed, and `must_catch` as it stands at the end. With
    `marked`, each of the alarms is at once marked as a nuisance.
    """
    site = Site(Habit(), seed)
    trial = calibrated(site, 0, **keys)
    (runner,) = trial.pipeline.runners

    def must_catch() -> float:
        assert runner.lifecycle.judge.sensitivity is not None
        return float(runner.lifecycle.judge.sensitivity.must_catch[0])

    starts, missed = range(PART_S, round(days * DAY_S), PART_S), 0.0
    sizes = np.geomspace(NOISE_COUNTS, 1.5 * must_catch(), len(starts))
    for start_s, size in zip(starts, sizes, strict=True):
        visit = size * swing_shape(RATE_HZ)[:, None] * (np.arange(MODULES) == 0)
        raised = alarms(trial, start_s, _with_visit(site.part(start_s), visit))
        missed = missed if any(map(_at_visit, raised)) else float(size)
        for alarm in raised if marked else ():
            runner.mark(alarm.id, nuisance=True)
    return missed, must_catch()


def week_row(name: str, seed: int, days: float) -> list[object]:
    week = run(HABITS[name], seed, days)
    later = f"{week.later}" + f" ({week.later - week.promised} unsupported)" * bool(week.later)
    found = f"{week.found} of {week.walks}"
    return [name, days, week.first_day, later, found, week.peer_found]


def creep_rows(seed: int, days: float) -> Iterator[list[object]]:
    cases: dict[str, Callable[[], tuple[float, float]]] = {
        "derived": lambda: creep(seed, days, marked=False),
        "derived, and every alarm marked": lambda: creep(seed, days, marked=True),
        "stated, and every alarm marked": lambda: creep(seed, days, marked=True, must_catch=100),
    }
    for name, case in cases.items():
        yield [name, *(f"{size:.0f}" for size in case())]


def main(seed: int) -> None:
    table(
        "A simulated room, calibrated for ten minutes at midnight",
        [
            "By day",
            "Days",
            "False alarms on day 1",
            "On the later days",
            "Faint walks found",
            "By a calibration for that hour",
        ],
        (week_row(name, seed, habit.days) for name, habit in HABITS.items()),
    )
    table(
        "A simulated intruder who comes a little stronger each time, for two days",
        ["`must_catch`", "Largest swing missed", "`must_catch` at the end"],
        creep_rows(seed, 2),
    )
