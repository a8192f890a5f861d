"""A simulated counterpart of Table I in Timofeev's paper.

It counts 200 quiet cycles and 200 disturbed ones, with the noise running throughout. The sources'
strengths are the simulator's own, so this checks the procedure, and is no comparison with the
paper's field trial.
"""

import numpy as np

from benchmarks.common import table
from tocsin_detectors.decisions import Decisions
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.lifecycle import Lifecycle
from tocsin_detectors.methods.aca.detector import Aca
from tocsin_drivers.simulate.fence import Fence
from tocsin_drivers.simulate.scene import Happening

CHANNELS, RATE_HZ = 160, 1500
BANDS = [(5, 40), (40, 150), (150, 600)]
# Each round ends with 8 s that are not counted, in which the last blow's finding is still held.
ROUND_S, START_S, LENGTH_S, CYCLE_S = 20, 6, 6, 1.2
# The source, its distance in metres and the noise; then the paper's errors of both kinds.
CASES = [
    ("digging", 10, "drain", 0.15, 0.09),
    ("chiselling", 5, "generator", 0.18, 0.09),
    ("footsteps", 10, "generator", 0.19, 0.09),
    ("cutting", 15, "drain", 0.14, 0.1),
    ("train", 20, "generator", 0.0, 0.0),
]


def errors(kind: str, distance_m: float, noise: str, seed: int, rounds: int) -> tuple[float, float]:
    """The shares of quiet cycles that alarmed anywhere, and of disturbed cycles that did not."""
    rng = np.random.default_rng(seed)
    happenings = [Happening(noise, -1, 1e6, position_m=CHANNELS / 2)]
    for index in range(1, rounds + 1):
        place = CHANNELS / 2 + rng.uniform(-10, 10) - 60 * (kind == "train")
        happenings.append(Happening(kind, index * ROUND_S + START_S, LENGTH_S, place, distance_m))
    fence = Fence(seed, happenings, channels=CHANNELS, rate_hz=RATE_HZ, site_seed=seed)
    detector = Lifecycle(
        Aca(CHANNELS, RATE_HZ, bands=BANDS, scale="log"), Budget(0.05, 30 * 86_400)
    )
    detector.push(fence.draw(ROUND_S * RATE_HZ))
    detector.watch(detector.fit())
    quiet, disturbed = [], []
    for _ in range(rounds):
        output = detector.push(fence.draw(ROUND_S * RATE_HZ))
        over = np.hstack([item.have_findings() for item in output if isinstance(item, Decisions)])
        cycles = np.reshape(over[: 20 * (START_S + LENGTH_S)], (-1, round(20 * CYCLE_S))).any(
            axis=1
        )
        quiet += cycles[: round(START_S / CYCLE_S)].tolist()
        disturbed += cycles[round(START_S / CYCLE_S) :].tolist()
    return float(np.mean(quiet)), 1 - float(np.mean(disturbed))


def main(seed: int) -> None:
    def row(kind: str, distance_m: float, noise: str, *paper: float) -> list[object]:
        ours = errors(kind, distance_m, noise, seed, rounds=40)
        return [kind, distance_m, noise, *(f"{error:.3f}" for error in ours), *paper]

    table(
        "Simulated counterpart of Timofeev's Table I (α = 0.2, β = 0.1)",
        ["Source", "Metres", "Noise", "False", "Missed", "Paper's false", "Paper's missed"],
        (row(*case) for case in CASES),
    )
