"""`aca` on simulated fibres that are drawn from seeds: an hour of each, between planted digs.

A dig is a blow every 1.2 to 2.5 s for 40 s, at 20 dB over the quiet level. Where a fibre fades,
that is the level at a median gain. Vehicles and showers are routine where the site has them.
"""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from benchmarks import planting
from benchmarks.common import Trial
from benchmarks.score.energy_limit import EnergyLimit
from benchmarks.score.outcome import Outcome, Truth, of_events
from benchmarks.score.row import Part, Row
from tocsin_drivers.block import Block, Layout
from tocsin_drivers.simulate.drawn import DrawnFence, Site
from tocsin_drivers.simulate.scene import Happening

_SEEDS = {"choosing": range(100), "reporting": range(1000, 1100)}
_SITES = 8  # of each family
_LEARN_S, _BACKGROUND_S = 10, 3600
_DIGS, _PIECE_S, _DIG_DB = 4, 70, 20  # before the background, and again after it
_AFTER_S = 5.0  # an alarm may begin so long after the last blow

Piece = tuple[np.ndarray, Truth | None]


def stream(site: Site) -> Iterator[Piece]:
    """The samples to learn from, and then the rest in pieces, each with the dig that it holds."""
    pieces, rate_hz = 2 * _DIGS + _BACKGROUND_S // _PIECE_S + 1, int(site.rate_hz)
    fence = DrawnFence(site, _LEARN_S + pieces * _PIECE_S)
    rng, energy = np.random.default_rng(site.seed), _quiet_energy(site) * 10 ** (_DIG_DB / 10)
    yield fence.deliver(fence.draw(_LEARN_S * rate_hz)), None
    for piece in range(pieces):
        ground, truth = fence.ground(_PIECE_S * rate_hz), None
        if not _DIGS <= piece < pieces - _DIGS:
            start_s, metres = rng.uniform(5, 20), rng.uniform(0.05, 0.95) * site.length_m
            blows = [(start_s + second, metres) for second, _ in planting.dig(rng, metres)]
            planting.plant(ground, blows, energy, rate_hz, site.spacing_m, rng)
            first_s = _LEARN_S + piece * _PIECE_S + start_s
            truth = Truth(first_s, first_s + planting.WORK_S + _AFTER_S, metres)
        yield fence.deliver(fence.read(ground)), truth


def _quiet_energy(site: Site) -> np.ndarray:
    """Of the ground. Where channels fade, the receiver's noise at a median gain is part of it."""
    fence = DrawnFence(site, 0)
    ground = fence.ground(60 * int(site.rate_hz))
    if fence.backscatter:
        ground += fence.backscatter.noise * np.random.default_rng(0).standard_normal(ground.shape)
    return planting.quiet_energy(ground, site.rate_hz, planting.BAND_HZ)


def run(site: Site, pieces: Iterable[Piece] | None = None) -> tuple[Outcome, Outcome]:
    layout = Layout(site.channels, site.rate_hz, spacing_m=site.spacing_m)
    keys = {"bands_hz": site.bands_hz, "routine": site.routine, "score_interval": "1h"}
    pipeline, events, truths, row = Trial.of(layout, type="aca", **keys).pipeline, [], [], 0
    peer = EnergyLimit(layout, site.bands_hz)
    for samples, truth in pieces or stream(site):
        events += pipeline.push(Block(0, row, site.rate_hz, samples))
        peer.push(samples, learn=not row)
        row, truths = row + len(samples), [*truths, *filter(None, [truth])]
    watched = _LEARN_S, row / site.rate_hz
    return of_events(events, truths, watched), peer.outcome(truths, watched)


def excavator(site: Site) -> tuple[Outcome, Outcome]:
    """A minute of it, 3 m from the middle of the fibre."""
    work = Happening("excavator", 2 * _LEARN_S, 60, site.length_m / 2)
    fence, rate_hz = DrawnFence(site, 90, [work]), int(site.rate_hz)
    truth = Truth(work.start_s, work.start_s + work.length_s + _AFTER_S)
    pieces = [(fence.draw(_LEARN_S * rate_hz), None), (fence.draw(80 * rate_hz), truth)]
    return run(site, [(fence.deliver(samples), each) for samples, each in pieces])


def sites(part: Part) -> dict[str, list[Site]]:
    steady = [Site.draw(seed) for seed in _SEEDS[part]]
    return {
        "Drawn fibres without traffic": [s for s in steady if not s.vehicles_a_minute][:_SITES],
        "Drawn fibres beside a road": [s for s in steady if s.vehicles_a_minute][:_SITES],
        "Drawn fibres that fade": [Site.draw(s, fading=True) for s in _SEEDS[part][:_SITES]],
    }


def rows(part: Part) -> Iterator[Row]:
    for name, family in sites(part).items():
        jobs = [partial(run, site) for site in family]
        yield Row(f"{name}, simulated: `aca`", EnergyLimit.NAME, jobs, part == "reporting")
    jobs = [partial(excavator, site) for site in sites(part)["Drawn fibres that fade"]]
    name = "Drawn fibres that fade, with an excavator, simulated: `aca`"
    yield Row(name, EnergyLimit.NAME, jobs, part == "reporting")
