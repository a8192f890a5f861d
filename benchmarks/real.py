"""Results on public recordings, which are in `$TOCSIN_DATA`."""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

from benchmarks.common import data_folder, table
from benchmarks.processes import run_tocsin, scratch, write_site

FIBRE = """[sources.s]\ntype = "file"\nrate_hz = {}\nspacing_m = {}
[detectors.d]\ntype = "aca"\nsource = "s"
"""


def seconds(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()


def room(data: Path) -> Iterator[list[object]]:
    with scratch() as folder:
        write_site(
            folder, '[sources.s]\ntype = "can"\n[detectors.d]\ntype = "fusion"\nsource = "s"'
        )
        run_tocsin(folder, "calibrate", "--json", data / "quiet.log")
        for name in ("quiet-check.log", "walks.log"):
            run = run_tocsin(folder, "replay", "--scores", data / name)
            scores = [event for event in run.events if event["type"] == "score"]
            peaks = [end["score"] for end in run.alarms("end")]
            nearest = min(peaks) if peaks else max(event["score"] for event in scores)
            yield [name, len(peaks), f"{scores[0]['threshold']:.0f}", f"{nearest:,.0f}"]


def fibre(path: Path, source: str, settings: str) -> list[dict[str, Any]]:
    with scratch() as folder:
        write_site(folder, source, settings)
        return run_tocsin(folder, "replay", path / "strain_rate.npy").alarms("end")


def main(seed: int) -> None:
    if not (data := data_folder()):
        return
    table(
        "A real PIR sensor, calibrated on quiet.log",
        ["Recording", "Alarms", "Threshold", "Highest quiet score, or weakest walk"],
        room(data / "pir-walks"),
    )
    quake = fibre(data / "das-quake", FIBRE.format(100, 1), 'learn = "6s"\nbands_hz = [[2, 20]]')
    print(f"\nThe earthquake first alarms at {min(seconds(e['started']) for e in quake):.1f} s.")
    for bands in ([[10, 100]], [[5, 40]], [[5, 40], [40, 150], [150, 300]]):
        ends = fibre(data / "das-traffic", FIBRE.format(625, 5.1065), f"bands_hz = {bands}")
        table(
            f"Alarms beside a street, in the bands {bands}",
            ["Start, s", "Lasted, s", "Metres", "Peak", "Direction", "m/s"],
            (
                [
                    f"{seconds(e['started']):.1f}",
                    e["duration_s"],
                    e["position_m"],
                    f"{e['score']:.0f}",
                    e.get("direction", ""),
                    e.get("speed_mps", ""),
                ]
                for e in sorted(ends, key=lambda end: end["started"])
            ),
        )
