"""What `aca` says made each disturbance, and what it finds beside traffic that is routine."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import planting, street
from benchmarks.common import Trial, data_folder, table
from benchmarks.street import BAND_HZ, RATE_HZ, SPACING_M, Street
from tocsin.events import Alarm, Event
from tocsin_drivers.block import NS, Block, Layout
from tocsin_drivers.simulate.fence import CAUSES, Fence
from tocsin_drivers.simulate.scene import Happening

LEVELS_DB = (10, 15, 20, 25, 30)
_WITHIN_S, _BURST_WITHIN_S, _WITHIN_M = 45.0, 18.0, 20.0
_EVERY_S, _RUNS = 70.0, 3  # between plantings in one copy of the recording, and the copies
RIGHT = {kind: cause for kind, cause in CAUSES.items() if kind not in ("vehicle", "rain")}
Work = Callable[[np.random.Generator, float], list[tuple[float, float]]]


def alarms(events: Sequence[Event], state: str | None = None) -> list[Alarm]:
    return [e for e in events if isinstance(e, Alarm) and state in (None, e.state)]


def planted(
    recording: Street, work: Work, level_db: float, rng: np.random.Generator, runs: int = _RUNS
) -> list[Any]:
    """How many are found, how soon, and how many other alarms there are."""
    energy = planting.quiet_energy(recording.learn, RATE_HZ, BAND_HZ) * 10 ** (level_db / 10)
    delays, count, others = [], 0, 0
    for _ in range(runs):
        samples, jobs = recording.check.copy(), []
        for start in np.arange(rng.uniform(5, 50), 550, _EVERY_S):
            strikes = [(start + s, metres) for s, metres in work(rng, rng.uniform(30, 230))]
            planting.plant(samples, strikes, energy, RATE_HZ, SPACING_M, rng)
            jobs.append(np.array(strikes).T)
        found = alarms(street.watch(recording.learn, samples, routine=["vehicle"]))
        explained = set()
        for seconds, metres in jobs:
            hits = [
                each
                for each in found
                if 0 <= each.time_ns / NS - seconds[0] <= _WITHIN_S
                and each.centre_m is not None
                and abs(each.centre_m - np.interp(each.time_ns / NS, seconds, metres)) <= _WITHIN_M
            ]
            delays += [hits[0].time_ns / NS - seconds[0]] if hits else []
            explained |= {e.id for e in found if 0 <= e.time_ns / NS - seconds[0] <= _EVERY_S - 10}
        count, others = count + len(jobs), others + len({each.id for each in found} - explained)
    return [f"{len(delays)} of {count}", f"{np.median(delays):.0f}" if delays else "", others]


def bursts(recording: Street, rng: np.random.Generator, runs: int = _RUNS) -> list[Any]:
    """The same for stationary bursts of 3 s at 30 dB, with the other alarms in each copy."""
    energy = planting.quiet_energy(recording.learn, RATE_HZ, BAND_HZ) * 1000
    delays, count, others = [], 0, []
    for _ in range(runs):
        samples = recording.check.copy()
        jobs = [(at, rng.uniform(10, 250)) for at in np.arange(rng.uniform(5, 25), 580, 25)]
        for second, metres in jobs:
            planting.burst(samples, second, metres, energy, RATE_HZ, SPACING_M, rng)
        found = alarms(street.watch(recording.learn, samples, routine=["vehicle"]), "start")
        explained = set()
        for second, metres in jobs:
            hits = [
                each
                for each in found
                if 0 <= each.time_ns / NS - second <= _BURST_WITHIN_S
                and abs((each.centre_m or 0) - metres) <= _WITHIN_M
            ]
            delays += [hits[0].time_ns / NS - second] if hits else []
            explained |= {each.id for each in hits}
        count, others = count + len(jobs), [*others, len(found) - len(explained)]
    return [f"{len(delays)} of {count}", f"{np.median(delays):.1f}", others]


def _traffic(recording: Street) -> Iterator[list[object]]:
    for name, lead, samples, calibrate in (
        ("check.npy, calibrated on learn.npy", recording.learn, recording.check, True),
        ("check.npy, learning alone from learn.npy", recording.learn, recording.check, False),
        ("learn.npy, calibrated on check.npy", recording.check, recording.learn, True),
    ):
        events = street.watch(lead, samples, calibrate=calibrate, routine=["vehicle"])
        activity = sum(e.type == "activity" and e.state == "start" for e in events)
        yield [name, activity, len(alarms(events, "start"))]


def run(samples: np.ndarray, rate_hz: float, spacing_m: float, **settings: Any) -> list[Event]:
    layout = Layout(samples.shape[1], rate_hz, spacing_m=spacing_m)
    pipeline = Trial.of(layout, type="aca", score_interval="1h", **settings).pipeline
    return pipeline.push(Block(0, 0, rate_hz, samples)) + pipeline.finish()


def main_cause(events: Sequence[Event]) -> str:
    """That of the longest alarm."""
    ends = alarms(events, "end")
    return str(max(ends, key=lambda end: end.duration_s or 0).cause) if ends else "missed"


def fence(data: Path, spacing_m: float) -> Iterator[list[object]]:
    """Every 30 s of each recording, pasted in turn into the quiet part of each background."""
    recordings = np.load(data / "das-fence" / "recordings.npz")
    backgrounds = [recordings[key] for key in recordings if key.startswith("background")]
    counts: dict[str, Counter[str]] = {}
    for key in (key for key in recordings if not key.startswith("background")):
        for index, first in enumerate(range(0, len(recordings[key]) - 300, 600)):
            event = recordings[key][first : first + 300]
            samples = backgrounds[index % len(backgrounds)][:, 300:].astype(np.float32)
            samples[150:450, 100 : 100 + event.shape[1]] = event
            cause = main_cause(run(samples, 10, spacing_m))
            counts.setdefault(key.split("_")[0], Counter())[cause] += 1
    for kind, count in counts.items():
        yield [kind, ", ".join(f"{cause} {n}" for cause, n in count.most_common())]


def simulated(rng: np.random.Generator, trials: int = 12) -> Iterator[list[object]]:
    for kind, right in RIGHT.items():
        causes: Counter[str] = Counter()
        for trial in range(trials):
            spacing_m, strength = (1, 2, 5, 10)[trial % 4], float(2 ** rng.uniform(-1, 2))
            length_m = 700 if kind == "train" else 200
            place = rng.uniform(0.1, 0.5) * length_m
            happening = Happening(kind, 12, 15, place, strength=strength)
            seed, channels = int(rng.integers(2**31)), length_m // spacing_m
            fibre = Fence(
                seed,
                [happening],
                channels=channels,
                rate_hz=1200,
                spacing_m=spacing_m,
                site_seed=seed,
            )
            bands = [[10, 80], [80, 250], [250, 550]]
            causes[main_cause(run(fibre.draw(31 * 1200), 1200, spacing_m, bands_hz=bands))] += 1
        wrong = ", ".join(f"{cause} {n}" for cause, n in causes.items() if cause != right)
        yield [kind, right, f"{causes[right]} of {trials}", wrong]


def rain(rng: np.random.Generator, trials: int = 8) -> list[object]:
    errors, showers, others = [], 0, 0
    for _ in range(trials):
        place, seed = rng.uniform(50, 500), int(rng.integers(2**31))
        scene = [Happening("rain", 12, 40), Happening("footsteps", 25, 15, place)]
        samples = Fence(seed, scene, channels=300, rate_hz=400, spacing_m=2).draw(56 * 400)
        found = alarms(run(samples, 400, 2, bands_hz=[[15, 150]]), "start")
        showers += sum(each.cause == "widespread" for each in found)
        walker = [e for e in found if e.centre_m is not None and 25 <= e.time_ns / NS <= 40]
        errors += [abs(e.centre_m - place - 1.4 * (e.time_ns / NS - 25)) for e in walker[:1]]
        others += sum(each.cause != "widespread" for each in found) - len(walker[:1])
    return [f"{len(errors)} of {trials}", f"{max(errors, default=np.nan):.1f}", showers, others]


def main(seed: int) -> None:
    rng = np.random.default_rng(seed)
    columns = ["Source", "Right cause", "Given it", "Otherwise"]
    table("Simulated sources, at 0.5 to 4 times their strength", columns, simulated(rng))
    columns = ["Walker has an alarm", "Largest error, m", "`widespread` alarms", "Other alarms"]
    table("A simulated walker in rain of +10 dB", columns, [rain(rng)])
    if not (data := data_folder()):
        return
    for spacing_m in (1, 5):
        title = f"A real fence, with its positions taken as {spacing_m} m apart"
        table(title, ["Recording", "Causes"], fence(data, spacing_m))
    recording = Street.load(data)
    columns = ["Recording", "Activity", "Alarms"]
    table('A real street, with `routine = ["vehicle"]`', columns, _traffic(recording))
    swapped = Street(recording.check, recording.learn)
    table(
        "Simulated bursts of 3 s at 30 dB",
        ["Planted in", "Found", "Median delay, s", "Other alarms in each copy"],
        [["check.npy", *bursts(recording, rng, 6)], ["learn.npy", *bursts(swapped, rng, 6)]],
    )
    columns = ["Level, dB", "Found", "Median delay, s", "Other alarms"]
    for name, work in (("digs", planting.dig), ("walks", planting.walk)):
        table(
            f"Simulated {name}, planted in check.npy",
            columns,
            ([level, *planted(recording, work, level, rng)] for level in LEVELS_DB),
        )
    row = planted(recording, planting.dig, 20, np.random.default_rng(seed), runs=12)
    table("More digs, at the level where chance matters most", columns, [[20, *row]])
