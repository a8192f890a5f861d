"""Both sides of `moved`, `removed` and the torch: `python -m benchmarks.modules [SEED]`.

Each of 20 simulated rooms has drawn hardware, and loses 0.1% of its frames.
"""

import sys
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from tocsin.engine.pipeline import Pipeline
from tocsin.events import Alarm
from tocsin.site.load import parse_site
from tocsin_drivers.block import NS
from tocsin_drivers.simulate.modules import Modules
from tocsin_drivers.simulate.room import module_frames
from tocsin_drivers.simulate.scene import Happening

ROOMS, TURN_S, LEARN_S = 20, 40, 600
SITE = {
    "site": "drawn",
    "sources": {"pir": {"type": "can", "dark": 100}},
    "detectors": {"room": {"type": "fusion", "source": "pir"}},
}
# For each row: the kind, and the ranges of its strength and its length in seconds.
TRIALS = {
    "turned by 6 to 60°": ("turn", (0.2, 2), (5, 20)),
    "knocked off": ("knock", (0.5, 1.5), (5, 20)),
    "silent for 6 to 20 s": ("remove", (1, 1), (6, 20)),
    "torch of 2 to 20 times `dark`, for 1 to 5 s": ("torch", (0.4, 4), (1, 5)),
    "turned by 1 to 4°": ("turn", (0.03, 0.13), (5, 20)),
    "silent for up to 4 s": ("remove", (1, 1), (0.02, 4)),
    "slam of 0.3 to 2 g": ("slam", (0.3, 2), (2, 2)),
    "lorry of 0.02 to 0.5 g": ("lorry", (0.4, 10), (5, 30)),
}
DAWN, QUIET = "dawn over 5 to 20 minutes", "anything else"


def trial(seed: int) -> list[tuple[str, Happening, list[Alarm]]]:
    """One room's happenings, each with the alarms that started while it lasted."""
    rng, plan = np.random.default_rng(seed), []
    for turn, label in enumerate(rng.permutation([*TRIALS] * 5).tolist()):
        kind, strengths, lengths = TRIALS[label]
        start_s = LEARN_S + TURN_S * turn + rng.uniform(5, 8)
        each = Happening(kind, start_s, rng.uniform(*lengths), strength=rng.uniform(*strengths))
        where = () if kind in ("slam", "lorry") else (int(rng.integers(8)),)
        plan.append((label, replace(each, sensors=where)))
    plan.append((DAWN, Happening("dawn", LEARN_S + TURN_S * len(plan), rng.uniform(300, 1200))))
    scene, site = Modules(seed, [h for _, h in plan], site_seed=seed), parse_site(SITE, Path())
    source, minutes = site.sources["pir"], int(plan[-1][1].start_s + 1200) // 60
    frames = (module_frames(scene.draw(6000), 6000 * m, 0, 200) for m in range(minutes))
    lossy = (each[rng.random(len(each)) > 0.001] for each in frames)
    pipeline = Pipeline(site, "pir", source.layout())
    events = (e for block in source.decode(lossy, Counter()) for e in pipeline.push(block))
    alarms = [e for e in events if isinstance(e, Alarm) and e.state == "start"]
    found = [
        (label, h, [a for a in alarms if 0 <= a.time_ns / NS - h.start_s <= h.length_s + 1])
        for label, h in plan
    ]
    stray = [each for each in alarms if not any(each in own for *_, own in found)]
    return [*found, (QUIET, Happening("", 0, 0), stray)]


def main(first_seed: int) -> None:
    rows = defaultdict(list)
    for seed in range(first_seed, first_seed + ROOMS):
        for label, *result in trial(seed):
            rows[label].append(result)
    for label in (*TRIALS, DAWN, QUIET):
        told = Counter(
            (alarm.cause, [*set(alarm.channels)] == [*h.sensors])
            for h, own in rows[label]
            for alarm in own
        )
        delays = [own[0].time_ns / NS - h.start_s for h, own in rows[label] if own]
        print(
            f"{label}: {len(delays)} of {len(rows[label])} alarmed, within "
            f"{max(delays, default=0):.1f} s; by cause and right place: {dict(told)}"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
