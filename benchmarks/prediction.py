"""The prediction detector on a simulated plant, SKAB's pump rig and GOES protons."""

import csv
import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import Trial, table
from tests.support import ROOT
from tocsin.events import Event
from tocsin_detectors.arrays import Floats, Mask
from tocsin_detectors.methods.prediction import forecast
from tocsin_detectors.methods.prediction.method import Prediction
from tocsin_detectors.methods.prediction.options import PREDICTORS, Options
from tocsin_detectors.methods.prediction.scaling import scaled
from tocsin_drivers.block import NS, Block, Layout
from tocsin_drivers.simulate.plant import KINDS, Plant
from tocsin_drivers.simulate.scene import Happening

Detector = Mapping[str, Any]  # as in a site file

SKAB_LEARNS = 400  # rows of each run
SKAB_DETECTORS: dict[str, Detector] = {
    "`prediction`": {"type": "prediction"},
    "`prediction`, ten-minute budget": {
        "type": "prediction",
        "false_alarm": {"probability": 0.5, "per": "10m"},
    },
    "`divergence`, `window = 32`": {"type": "divergence", "window": 32},
}
GOES_PERIOD_S = 32.768
GOES_NAMES = tuple(f"P{number}" for number in range(2, 8))
STORMS = ("2012-03-07 05:29", "2012-03-13 18:17")  # model-labelled, from a plot
_RUNS = 10


def run(samples: Floats, layout: Layout, learn_rows: int, detector: Detector) -> list[Event]:
    """It learns from the first rows and then watches the rest, as it would live."""
    learn = f"{learn_rows / layout.rate_hz:.9f}s"
    pipeline = Trial.of(layout, **{"learn": learn, "score_interval": "1d", **detector}).pipeline
    return pipeline.push(Block(0, 0, layout.rate_hz, samples)) + pipeline.finish()


def in_alarm(events: Sequence[Event], rows: int, rate_hz: float) -> Mask:
    """The engine's state at each row."""
    alarm = np.zeros(rows, bool)
    for event in events:
        if event.type == "state":
            alarm[round(event.time_ns / NS * rate_hz) :] = event.state == "alarm"
    return alarm


def alarms(events: Sequence[Event], state: str) -> list[Event]:
    return [each for each in events if each.type == "alarm" and each.state == state]


def plant(seed: int) -> Iterator[list[object]]:
    layout, detector = Layout(len(Plant.names), 1.0, Plant.names), {"type": "prediction"}
    faults = [Happening(k, 1000 * (2 + i), s) for i, (k, s) in enumerate(KINDS.items())]
    faults = [fault for fault in faults if fault.kind != "stuck"]  # a fault of the sensor's own
    rows, quiet_from = 30_000, 1000 * (2 + len(faults))
    runs = [run(Plant(seed + n, faults).draw(rows), layout, 1000, detector) for n in range(_RUNS)]
    states = np.array([in_alarm(events, rows, 1.0) for events in runs])
    for fault in faults:
        during = states[:, int(fault.start_s) : int(fault.start_s + fault.length_s)]
        found = during[during.any(axis=1)]
        named = [
            "+".join(end.sensors)
            for events in runs
            for end in alarms(events, "end")
            if 0 <= end.time_ns / NS - fault.start_s < 1000
        ]
        yield [
            fault.kind,
            f"{len(found)} of {_RUNS}",
            f"{np.median(found.argmax(axis=1)):.0f}",
            f"{during.mean():.0%}",
            ", ".join(f"{name} ({named.count(name)})" for name in sorted(set(named))),
        ]
    false = sum(e.time_ns >= quiet_from * NS for events in runs for e in alarms(events, "start"))
    yield [f"none, for {_RUNS * (rows - quiet_from) / 3600:.0f} h", f"{false} alarms", "", "", ""]


def skab_run(path: Path) -> Floats:
    """Its rows are taken as one second apart, since the protocol counts rows."""
    with path.open() as file:
        return np.array([row[1:] for row in list(csv.reader(file, delimiter=";"))[1:]], float)


def skab(folder: Path) -> Iterator[list[object]]:
    runs = [skab_run(p) for p in sorted(folder.glob("*/*.csv")) if p.stem != "anomaly-free"]
    truth = np.concatenate([each[SKAB_LEARNS:, 8] > 0 for each in runs])
    quiet = skab_run(folder / "anomaly-free" / "anomaly-free.csv")
    # As long as a labelled run, so that the model is no older than it gets there.
    pieces = np.array_split(quiet, len(quiet) // int(np.mean([len(each) for each in runs])))

    def said(tables: Sequence[Floats], detector: Detector) -> Mask:
        events = (run(each[:, :8], Layout(8, 1.0), SKAB_LEARNS, detector) for each in tables)
        states = (in_alarm(e, len(each), 1.0) for e, each in zip(events, tables, strict=True))
        return np.concatenate([each[SKAB_LEARNS:] for each in states])

    for name, detector in SKAB_DETECTORS.items():
        alarm = said(runs, detector)
        yield [
            name,
            f"{2 * (alarm & truth).sum() / (alarm.sum() + truth.sum()):.3f}",
            f"{100 * alarm[~truth].mean():.1f}",
            f"{100 * (~alarm[truth]).mean():.1f}",
            f"{100 * said(pieces, detector).mean():.1f}",
        ]


def march(text: str) -> float:
    """Seconds since the first of the month."""
    return (datetime.fromisoformat(text) - datetime(2012, 3, 1)).total_seconds()


def goes_rates(folder: Path) -> Floats:
    """On the instrument's own beat. Readings that it flags as bad are missing."""
    records = []
    for path in sorted(folder.glob("*.csv")):
        records += csv.DictReader(path.read_text().partition("\ndata:")[2].strip().splitlines())
    rows = np.array([march(each["time_tag"]) // GOES_PERIOD_S for each in records], int)
    rates = np.full((rows.max() + 1, len(GOES_NAMES)), np.nan)
    for column, name in enumerate(GOES_NAMES):
        values, flags = (
            np.array([each[f"{name}W_{key}"] for each in records], float)
            for key in ("UNCOR_CR", "QUAL_FLAG")
        )
        rates[rows, column] = np.where((flags == 0) & (values >= 0), values, np.nan)
    return rates


def goes_alarms(rates: Floats, detector: Detector) -> list[object]:
    layout = Layout(len(GOES_NAMES), 1 / GOES_PERIOD_S, GOES_NAMES)
    events = run(rates, layout, int(march("2012-03-04") // GOES_PERIOD_S), detector)
    state = in_alarm(events, len(rates), layout.rate_hz)
    told = sorted(alarms(events, "start") + alarms(events, "update"), key=lambda e: e.time_ns)
    cells: list[object] = []
    for storm in map(march, STORMS):
        row = int(storm // GOES_PERIOD_S)
        near = [each for each in told if abs(each.time_ns / NS - storm) < 3 * 3600]
        first = next((e for e in near if e.state == "start"), near[0] if near else None)
        clock = datetime.fromtimestamp(first.time_ns / NS if first else 0, UTC)
        news = f"`{first.state}` at {clock:%H:%M}" if first else "no event"
        cells.append(f"{news}; {state[row : row + int(6 * 3600 / GOES_PERIOD_S)].mean():.0%}")
    starts = [each.time_ns / NS for each in alarms(events, "start")]
    return [*cells, sum(time < march("2012-03-05") for time in starts), len(starts)]


def goes_errors(rates: Floats) -> Iterator[list[object]]:
    """Of the logarithm of the rates, after the days learnt, as means over the channels."""
    targets = tuple(range(len(GOES_NAMES)))
    for last, minutes in itertools.product((3, 10), (10, 120)):
        split = int(march(f"2012-03-{last + 1:02}") // GOES_PERIOD_S)
        cells: list[object] = [f"1 to {last} March", minutes]
        for predictor in PREDICTORS:
            horizon = round(60 * minutes / GOES_PERIOD_S)
            options = Options(targets, predictor=predictor, horizon=horizon, log=True)
            method = Prediction(GOES_NAMES, options)
            model = method.fit([rates[:split]], None)
            values = scaled(model, rates)
            predicted = forecast.forecast(options, model, method.past([values]))
            error, correlation = forecast.quality(values[split:], predicted[split:]).mean(axis=1)
            cells.append(f"{error:.3f} ({correlation:.3f})")
        yield cells


def main(seed: int) -> None:
    table(
        "A simulated plant, with the defaults",
        ["Fault", "Found", "Median delay, s", "Of its time in alarm", "Named at the peak (alarms)"],
        plant(seed),
    )
    data = ROOT / os.environ.get("TOCSIN_DATA", "../shared/data")
    if not (data / "skab").is_dir() or not (data / "goes15").is_dir():
        print("\nSKAB and the GOES protons are not here; set TOCSIN_DATA.")
        return
    table(
        "SKAB",
        ["Detector", "F1", "False, %", "Missed, %", "False in the anomaly-free run, %"],
        skab(data / "skab"),
    )
    rates = goes_rates(data / "goes15")
    table(
        "GOES protons, learning from 1 to 3 March",
        ["Settings", *(f"Storm of {each[5:]}" for each in STORMS), "Alarms on 4 March", "In all"],
        (
            [name, *goes_alarms(rates, {"type": "prediction", **settings})]
            for name, settings in (
                ("the defaults", {}),
                ("`lasting = []`", {"lasting": []}),
            )
        ),
    )
    table("GOES error (correlation)", ["Learnt", "Minutes ahead", *PREDICTORS], goes_errors(rates))
