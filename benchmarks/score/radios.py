"""`entropy` and `divergence` on radio links. People walk about while they learn, too.

Settings were chosen on other seeds. The trend, the window, each sensor's scale and the degrees of
freedom were chosen on the Michigan data, so that is not held out.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from scipy import io, signal

from benchmarks.common import data_folder
from benchmarks.score.outcome import Outcome, Truth
from benchmarks.score.row import Part, Row
from benchmarks.score.watching import Site, cut, samples_of
from tocsin_detectors.ranges import runs
from tocsin_drivers.block import Block
from tocsin_drivers.simulate.radio import RATE_HZ, Radio
from tocsin_drivers.simulate.scene import Happening

LEARNT = 1000  # rows: the default
_LATE_S = 5.0  # an alarm may begin this long after its event has ended
_PEER = "the mean step of all links over 5 samples, past its largest learnt value"
_SEEDS = {"choosing": range(16), "reporting": range(1000, 1012)}


def drawn(kind: str, seed: int) -> Site:
    """Up to three walks fall in the learnt data, and eight in the half hour after it."""
    rng = np.random.default_rng(seed)
    learnt_s, strength = LEARNT / RATE_HZ, np.exp(rng.uniform(np.log(0.25), 0))
    early = rng.choice(np.arange(20, learnt_s - 60, 80), rng.integers(4), replace=False)
    walks = [
        Happening("walk", start_s, rng.uniform(8, 40), strength=strength * rng.uniform(0.7, 1.3))
        for start_s in (*early, *(learnt_s + 100 + 220 * np.arange(8)))
    ]
    scene = Radio(seed, walks, site_seed=seed, wander=rng.uniform(0, 0.12))
    links = rng.permutation(len(Radio.names))[: rng.integers(40, len(Radio.names))]
    block = Block(0, 0, RATE_HZ, scene.draw(LEARNT + 3600)[:, links])
    truths = [Truth(w.start_s, w.start_s + w.length_s + _LATE_S) for w in walks[len(early) :]]
    return Site({"type": kind}, *cut(block, LEARNT), truths)


def michigan(kind: str, folder: Path) -> Site:
    """The raw strengths, replayed at 2 Hz."""
    samples, codes = (io.loadmat(folder / f"{n}.mat")[n] for n in ("dataLinear", "motionCode"))
    truths = [
        Truth(first / RATE_HZ, last / RATE_HZ + _LATE_S)
        for first, last in runs(codes.ravel() > 0)
        if first >= LEARNT
    ]
    return Site({"type": kind}, *cut(Block(0, 0, RATE_HZ, samples.T.astype(float)), LEARNT), truths)


def score(make: Callable[[], Site], proposed: bool) -> tuple[Outcome, Outcome]:
    site = make()
    samples = samples_of([*site.learnt, *site.watched])
    steps = np.abs(np.diff(samples, axis=0, prepend=samples[:1])).mean(axis=1)
    means = signal.lfilter(np.ones(5) / 5, 1, steps)
    ours = site.drafted() if proposed else site.tocsin()
    return ours, site.peer(means[LEARNT:] > means[:LEARNT].max())


def rows(part: Part) -> Iterator[Row]:
    reporting = part == "reporting"
    sets: list[tuple[str, list[Callable[[], Site]], bool]] = [
        (f"simulated radio links, `{k}`", [partial(drawn, k, s) for s in _SEEDS[part]], reporting)
        for k in ("entropy", "divergence")
    ]
    if reporting and (data := data_folder()):
        real = partial(michigan, "entropy", data / "rss-michigan")
        sets.append(("`rss-michigan`, `entropy`", [real], False))
    for (name, sites, held_out), proposed in product(sets, (False, True)):
        jobs = [partial(score, each, proposed) for each in sites]
        yield Row(name + ", as proposed" * proposed, _PEER, jobs, held_out)
