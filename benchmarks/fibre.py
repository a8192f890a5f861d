"""False alarms against the budget, and detections, on 1,200 simulated, correlated channels.

The budget expects 25 false alarms in the hour after calibration, so up to 42 are within chance. The
peer is Timofeev's rule alone. Events are 10 dB on five channels for 3 s, and are sought at the
default budget after ten minutes of calibration.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import signal

from benchmarks.common import EXPECTED, MOST, Trial, budget_for, onsets, table
from tocsin_detectors.methods.aca.procedure import Procedure
from tocsin_drivers.block import NS, Block, Layout
from tocsin_drivers.simulate.scene import ColouredNoise

LAYOUT = Layout(1200, 20)
SIGMA = 0.5  # of a frame's log energy
# Measured on a real fibre beside a street: neighbours correlate at 0.69, and the variance of a
# second's mean is 3.5 times what independent frames would give.
NEIGHBOURS, CORNER_HZ = 0.69, 1.7
PIECE = 200  # frames
RISE_DB = 10


@dataclass(frozen=True)
class Background:
    shared: float = 0.0
    wander: float = 0.0  # of the amplitude, with a memory of a minute
    together: bool = True  # whether all channels wander as one
    drift_db: float = 0.0  # swinging over two hours
    loss: float = 0.0
    dies: bool = False  # a hundred channels, a third of the way through the run
    impulses: float = 0.0  # a minute


BACKGROUNDS = {
    "Gaussian": Background(),
    "shared noise at 0.3": Background(shared=0.3),
    "level wandering by 10%": Background(wander=0.1),
    "each channel wandering by 10%": Background(wander=0.1, together=False),
    "drift of ±6 dB": Background(drift_db=6),
    "0.1% loss": Background(loss=0.001),
    "100 channels dying": Background(dies=True),
    "heavy-tailed impulses": Background(impulses=30),
}


def pieces(background: Background, seed: int, dies_at: float, events: range) -> Iterator[Block]:
    """Energies, ten seconds at a time. Each piece in `events` has a rise on five channels."""
    rng = np.random.default_rng(seed)
    channels = LAYOUT.channels
    gain = rng.normal(0, 0.7, channels)
    frames = ColouredNoise(rng, channels + 20, CORNER_HZ, 20)
    level = ColouredNoise(rng, 1 if background.together else channels, 1 / (120 * np.pi), 20)
    for piece in itertools.count():
        apart = frames.draw(PIECE)
        noise = signal.lfilter([np.sqrt(1 - NEIGHBOURS**2)], [1, -NEIGHBOURS], apart)[:, 20:]
        noise = np.sqrt(1 - background.shared) * noise + np.sqrt(background.shared) * apart[:, :1]
        times = (piece * PIECE + np.arange(PIECE))[:, None] / 20
        decibels = background.drift_db * np.sin(2 * np.pi * times / 7200)
        logs = gain + SIGMA * noise + 2 * background.wander * level.draw(PIECE) + decibels / 4.343
        for _ in range(rng.poisson(background.impulses / 6)):
            row, channel = rng.integers(PIECE), rng.integers(channels)
            logs[row : row + 4, channel : channel + 3] += min(abs(rng.standard_t(2)), 30)
        if piece in events:
            channel = rng.integers(100, channels - 5)
            logs[60:120, channel : channel + 5] += RISE_DB / 4.343
        energies = np.exp(logs).astype(np.float32)
        energies[np.repeat(rng.random((PIECE, 4)) < background.loss, channels // 4, axis=1)] = (
            np.nan
        )
        if background.dies and piece >= dies_at:
            energies[:, :100] = 0
        yield Block(0, piece * PIECE, 20, energies)


class PaperAca:
    """The paper's rule alone, on log energy, with a frame's deviation as L_N."""

    def __init__(self, quiet: list[Block]) -> None:
        self._procedure = Procedure(PIECE)
        logs = [np.log(block.samples) for block in quiet]
        self._noise = np.sqrt(np.mean([np.nanvar(piece, axis=0) for piece in logs], axis=0))
        self._level = np.nanmean(logs[-1], axis=0)
        self._crossings = [np.zeros(0)]

    def push(self, block: Block) -> None:
        z = self._procedure.z
        logs = np.log(np.maximum(block.samples, 1e-9))
        logs = np.where(np.isnan(logs), self._level, logs)
        cycles = logs[: PIECE // z * z].reshape(-1, z, logs.shape[1]).mean(axis=1)
        signals = cycles - self._level >= self._procedure.least_shift * self._noise
        self._crossings.append(
            block.start_ns / NS + (1 + np.flatnonzero(signals.any(axis=1))) * z / 20
        )
        self._level = np.where(signals.any(axis=0), self._level, logs.mean(axis=0))

    @property
    def starts(self) -> list[float]:
        return onsets(np.concatenate(self._crossings))


def run(
    background: Background, seed: int, learn_s: int, run_s: int, events: bool
) -> tuple[str, Trial, PaperAca]:
    """With events, at the default budget. Without, at one that expects some false alarms."""
    settings = {} if events else {"false_alarm": budget_for(run_s)}
    tocsin = Trial.of(LAYOUT, type="aca", scale="log", **settings)
    first, count = learn_s // 10, run_s // 10
    stream = pieces(background, seed, first + count / 3, range(first, first + count * events))
    quiet = list(itertools.islice(stream, first))
    grade, paper = tocsin.calibrate(quiet), PaperAca(quiet)
    for block in itertools.islice(stream, count):
        tocsin.push(block)
        paper.push(block)
    return grade, tocsin, paper


def events_found(starts: list[float]) -> int:
    return len({time // 10 for time in starts if 3 <= time % 10 <= 7.5})


def main(seed: int) -> None:
    def row(name: str, background: Background) -> list[object]:
        cells: list[object] = [name]
        for learn_s in (10, 600):
            grade, tocsin, paper = run(background, seed, learn_s, 3600, events=False)
            cells.append(f"{tocsin.summary()}, {grade}")
        _, finder, _ = run(background, seed + 1, 600, 1000, events=True)
        return [*cells, len(paper.starts), events_found(finder.starts)]

    table(
        f"Fibre: false alarms in a simulated hour, where the budget expects {EXPECTED} "
        f"and allows {MOST}",
        [
            "Background",
            "Tocsin, after 10 s",
            "Tocsin, after 10 min",
            "paper",
            "Events found, of 100",
        ],
        itertools.starmap(row, BACKGROUNDS.items()),
    )
