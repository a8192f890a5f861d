"""What `aca` says made each disturbance.

The rules were chosen while looking at the real fence and at the simulator, so none of this is held
out. The fence's wind covers only 12 positions, which is too few to be `widespread`.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import Trial, data_folder, table
from tocsin.events import Alarm, Event
from tocsin_drivers.block import NS, Block, Layout
from tocsin_drivers.simulate.fence import CAUSES, Fence
from tocsin_drivers.simulate.scene import Happening

RIGHT = {kind: cause for kind, cause in CAUSES.items() if kind not in ("vehicle", "rain", "knock")}


def alarms(events: Sequence[Event], state: str | None = None) -> list[Alarm]:
    return [e for e in events if isinstance(e, Alarm) and state in (None, e.state)]


def run(samples: np.ndarray, rate_hz: float, spacing_m: float, **settings: Any) -> list[Event]:
    layout = Layout(samples.shape[1], rate_hz, spacing_m=spacing_m)
    pipeline = Trial.of(layout, type="aca", score_interval="1h", **settings).pipeline
    return pipeline.push(Block(0, 0, rate_hz, samples)) + pipeline.finish()


def main_cause(events: Sequence[Event]) -> str:
    """That of the longest alarm."""
    ends = alarms(events, "end")
    return str(max(ends, key=lambda end: end.duration_s or 0).cause) if ends else "missed"


def fence_pieces(data: Path) -> Iterator[tuple[str, np.ndarray]]:
    """Every other 30 s of each recording, pasted into the quiet part of each background in turn."""
    recordings = np.load(data / "das-fence" / "recordings.npz")
    backgrounds = [recordings[key] for key in recordings if key.startswith("background")]
    for key in (key for key in recordings if not key.startswith("background")):
        for index, first in enumerate(range(0, len(recordings[key]) - 300, 600)):
            event = recordings[key][first : first + 300]
            samples = backgrounds[index % len(backgrounds)][:, 300:].astype(np.float32)
            samples[150:450, 100 : 100 + event.shape[1]] = event
            yield key.split("_")[0], samples


def fence(data: Path, spacing_m: float) -> Iterator[list[object]]:
    counts: dict[str, Counter[str]] = {}
    for kind, samples in fence_pieces(data):
        counts.setdefault(kind, Counter())[main_cause(run(samples, 10, spacing_m))] += 1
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
