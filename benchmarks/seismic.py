"""`aca` learning by itself through a real day of two seismometers, and beside a creeping source."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import peers
from benchmarks.common import Trial, data_folder, onsets, table
from tocsin_drivers.block import NS, Block, Layout

_RATE_HZ, _BAND_HZ, _PER_HOUR = 100, [2, 20], 0.5
_HOURS = 3  # in each row
_TREMOR_S = 27_216


def _day(data: Path) -> Iterator[list[object]]:
    samples = np.load(data / "seismic-day" / "day.npy")
    budget = {"probability": 1 - math.exp(-_PER_HOUR), "per": "1h"}
    settings = {"bands_hz": [_BAND_HZ], "false_alarm": budget, "score_interval": "1h"}
    trial = Trial.of(Layout(2, _RATE_HZ), type="aca", **settings)
    (runner,), rows = trial.pipeline.runners, _HOURS * 3600 * _RATE_HZ
    peer = peers.sta_lta(samples[: 600 * _RATE_HZ].astype(float), _RATE_HZ, 1.2, 30)
    for first in range(0, len(samples), rows):
        part, before = samples[first : first + rows], len(trial.starts)
        trial.push(Block(0, first, _RATE_HZ, part))
        heard = runner.lifecycle.judge.sensitivity
        assert heard is not None
        hour, size = first // _RATE_HZ // 3600, float(heard.sizes.max())
        yield [
            f"{hour} to {hour + _HOURS}",
            len(trial.starts) - before,
            runner.verdict.grade,
            f"`{'#' * round(size)}` {size:.1f}",
            len(onsets(peer.crossings(part.astype(float)))),
        ]
    tremor = any(abs(start - _TREMOR_S) < 30 for start in trial.starts)
    yield [
        "all",
        len(trial.starts),
        "",
        f"the large tremor is {'heard' if tremor else 'missed'}",
        "",
    ]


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
    if data := data_folder():
        table(
            f"A real day, learning alone at a budget of {_PER_HOUR} an hour",
            ["Hours", "Alarms", "Grade at the end", "Sensitivity, dB", "STA/LTA's alarms"],
            _day(data),
        )
