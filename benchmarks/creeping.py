"""Whether an intruder can teach `aca` to pass them over, by coming a little louder each time.

They come for two days, and every alarm is marked as a nuisance.
"""

import numpy as np

from benchmarks.common import Trial, table
from tocsin_drivers.block import NS, Block, Layout


def _creeping(rng: np.random.Generator, visits: int = 48) -> list[object]:
    """Somebody comes every hour for a minute, from 1 dB over the noise up to 25 dB."""
    trial = Trial.of(Layout(16, 2), type="aca", scale="log", learn="30m", score_interval="1h")
    (runner,), rows, missed = trial.pipeline.runners, 3600 * 2, []
    for visit, size in enumerate(np.linspace(1, 25, visits)):
        energies = rng.gamma(5, 0.2, (rows, 16))
        energies[-600:-480, 6:9] *= 10 ** (size / 10)
        events = trial.pipeline.push(Block(0, visit * rows, 2, energies))
        starts = [e for e in events if e.type == "alarm" and e.state == "start"]
        if not any(-300 <= e.time_ns / NS - 3600 * (visit + 1) <= -230 for e in starts):
            missed.append(size)
        for each in starts:  # the worst case: every alarm is taught to it as a nuisance
            runner.mark(each.id, nuisance=True)
    return [visits, len(missed), f"{max(missed, default=0):.1f}"]


def main(seed: int) -> None:
    table(
        "A simulated intruder who is louder each hour, with each alarm marked as a nuisance",
        ["Visits", "Missed", "Largest missed, dB"],
        [_creeping(np.random.default_rng(seed))],
    )
