"""`aca` beside a real street whose traffic is routine: as it is, altered, and with work in it.

The reporting part is calibrated on learn.npy, and watches check.npy. The rules were chosen on
learn.npy and the drawn sites, but check.npy prompted one: that an edge must be loudest at its own
place. So no row is held out.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import planting
from benchmarks.common import data_folder
from benchmarks.score.energy_limit import EnergyLimit
from benchmarks.score.outcome import Outcome, Truth, of_crossings, of_events
from benchmarks.score.row import Part, Row
from benchmarks.street import BAND_HZ, HEAVY, RATE_HZ, SPACING_M, Samples, Street, watch
from tocsin_drivers.block import NS, Layout

_DIG_DB, _BURST_DB = 20, 30
_DIGS_EVERY_S, _BURSTS_EVERY_S = 70, 25
_AFTER_DIG_S, _AFTER_BURST_S = 5.0, 15.0  # an alarm may begin so long after the end

Planter = Callable[[Samples, np.ndarray, np.random.Generator], list[Truth]]


@dataclass(frozen=True)
class Variant:
    """The same recording, as another site might have given it."""

    bands_hz: list[list[int]] = field(default_factory=lambda: [BAND_HZ])
    channels: range = range(52)
    pace: float = 1.0

    @property
    def layout(self) -> Layout:
        spacing_m = SPACING_M * self.channels.step
        return Layout(len(self.channels), RATE_HZ * self.pace, spacing_m=spacing_m)


VARIANTS = {
    "as recorded": Variant(),
    "in three bands": Variant(bands_hz=[[5, 40], [40, 150], [150, 300]]),
    "every second channel": Variant(channels=range(0, 52, 2)),
    "its near half": Variant(channels=range(26)),
    "its far half": Variant(channels=range(26, 52)),
    "30% slower": Variant(pace=0.7),
}


def digs(samples: Samples, quiet: np.ndarray, rng: np.random.Generator) -> list[Truth]:
    truths = []
    for start_s in np.arange(rng.uniform(5, 50), 550, _DIGS_EVERY_S):
        metres = rng.uniform(30, 230)
        blows = [(start_s + second, metres) for second, _ in planting.dig(rng, metres)]
        planting.plant(samples, blows, quiet * 10 ** (_DIG_DB / 10), RATE_HZ, SPACING_M, rng)
        truths.append(Truth(start_s, start_s + planting.WORK_S + _AFTER_DIG_S, metres))
    return truths


def bursts(samples: Samples, quiet: np.ndarray, rng: np.random.Generator) -> list[Truth]:
    truths, energy = [], quiet * 10 ** (_BURST_DB / 10)
    for start_s in np.arange(rng.uniform(5, 25), 580, _BURSTS_EVERY_S):
        metres = rng.uniform(10, 250)
        planting.burst(samples, start_s, metres, energy, RATE_HZ, SPACING_M, rng)
        truths.append(Truth(start_s, start_s + planting.BURST_S + _AFTER_BURST_S, metres))
    return truths


def prepare(
    data: Path, part: Part, variant: Variant, plant: Planter | None, seed: int
) -> tuple[Street, list[Truth]]:
    """The choosing part watches learn.npy, and learns from the other half."""
    street = Street.load(data)
    if part == "choosing":
        street = Street(street.check, street.learn)
    quiet = planting.quiet_energy(street.learn, RATE_HZ, BAND_HZ)
    rng = np.random.default_rng([seed, part == "reporting"])
    truths = plant(street.check, quiet, rng) if plant else []
    kept = variant.channels
    return replace(street, learn=street.learn[:, kept], check=street.check[:, kept]), truths


def run(
    data: Path, part: Part, variant: Variant, plant: Planter | None = None, seed: int = 0
) -> tuple[Outcome, Outcome]:
    (street, truths), layout = prepare(data, part, variant, plant, seed), variant.layout
    keys = {"bands_hz": variant.bands_hz, "routine": ["vehicle"], "score_interval": "1h"}
    events = watch(street.learn, street.check, layout=layout, **keys)
    peer, watched = EnergyLimit(layout, variant.bands_hz), (0, len(street.check) / layout.rate_hz)
    peer.push(street.learn, learn=True)
    peer.push(street.check, learn=False)
    return of_events(events, truths, watched), peer.outcome(truths, watched)


def _heavy(data: Path) -> tuple[Outcome, Outcome]:
    """With nothing routine. Lighter traffic alarms too, so no alarm is false."""
    street, layout = Street.load(data), Variant().layout
    events = watch(street.learn, street.check, score_interval="0.5s")
    over = [e.time_ns / NS for e in events if e.type == "score" and e.score >= e.threshold]
    truths = [Truth(0, 600, wanted=False), *(Truth(each - 3, each + 3) for each in HEAVY)]
    peer = EnergyLimit(layout, [BAND_HZ])
    peer.push(street.learn, learn=True)
    peer.push(street.check, learn=False)
    return of_crossings(np.array(over), truths, (0, 600), 0), peer.outcome(truths, (0, 600))


def rows(part: Part) -> Iterator[Row]:
    if not (data := data_folder()):
        return
    job, peer = partial(run, data, part), EnergyLimit.NAME
    for name, variant in VARIANTS.items():
        yield Row(f"`das-street`, {name}: `aca`", peer, [partial(job, variant)], held_out=False)
    for name, plant, copies in (("digs", digs, 6), ("bursts", bursts, 4)):
        jobs = [partial(job, Variant(), plant, seed) for seed in range(copies)]
        yield Row(f"`das-street` with simulated {name}: `aca`", peer, jobs, held_out=False)
    if part == "reporting":
        yield Row("`das-street`, heavy vehicles: `aca`", peer, [partial(_heavy, data)], False)
