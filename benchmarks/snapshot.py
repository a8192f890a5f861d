"""`python -m benchmarks.snapshot FOLDER [NAME ...]`: every event of every scene and recording.

A change that should keep the events, such as a reshaping or a speed-up, is checked by taking a
snapshot before and after it, and comparing the two folders with `diff -r`. Only the command line
is used, so `PYTHONPATH` can point this at another checkout.
"""

import contextlib
import csv
import io
import os
import shlex
import sys
import tempfile
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.io import loadmat

from tocsin.cli.main import main as tocsin

ROOT = Path(__file__).resolve().parent.parent
DATA = (ROOT / os.environ.get("TOCSIN_DATA", "../shared/data")).resolve()
SLOWER = ('type = "prediction"', 'type = "entropy"', 'type = "divergence"')


class Case(NamedTuple):
    name: str
    site: str
    commands: list[str]


def site(source: str, *detectors: str) -> str:
    tables = (f'[detectors.d{n}]\nsource = "s"\n{each}\n' for n, each in enumerate(detectors))
    return f'site = "x"\nstate_dir = "state"\n[sources.s]\n{source}\n' + "".join(tables)


def table(rate_hz: float, spacing_m: float = 1.0) -> str:
    return f'type = "file"\nrate_hz = {rate_hz}\nspacing_m = {spacing_m}'


def scenes() -> Iterator[Case]:
    """Each example site, with every kind of event that its scene has."""
    fence = "--channels 1200 --rate-hz 3000 --duration 60s"
    stories = {
        "room": ("log", "--duration 10m", "--duration 3m", "walk@20s walk@90s+3s"),
        "fence": (
            "npy",
            "--duration 20s",
            fence,
            "digging@12s@420 footsteps@20s@900 chiselling@25s@100 cutting@30s@650 "
            "train@38s drain@45s@1000 generator@50s@200",
        ),
        "plant": (
            "csv",
            "--duration 1h",
            "--duration 2h",
            "leak@20m offset@30m drift@45m bearing@70m spike@80m stuck@90m",
        ),
        "floor": (
            "csv",
            "--duration 25h",
            "--duration 40h",
            "convergence@26h rush@28h divergence@30h idleness@32h loitering@35h congestion@37h",
        ),
        "radio": ("csv", "--duration 15m", "--duration 20m", "walk@11m shift@15m"),
    }
    for scene, (suffix, quiet, story, events) in stories.items():
        text = (ROOT / f"config/{scene}.toml").read_text()
        assert tomllib.loads(text)["state_dir"] == "state"
        happenings = " ".join(f"--event {each}" for each in events.split())
        yield Case(
            scene,
            text,
            [
                f"simulate {scene} -o quiet.{suffix} {quiet}",
                f"simulate {scene} -o story.{suffix} --seed 1 {story} {happenings}",
                f"replay --scores story.{suffix}",
                f"calibrate --json quiet.{suffix}",
                f"replay --scores story.{suffix}",
            ],
        )


def calibrated(name: str, text: str, quiet: Path, *others: Path) -> Case:
    replays = [f"replay --scores {path}" for path in others]
    return Case(name, text, [*replays, f"calibrate --json {quiet}", *replays])


def learning(name: str, text: str, *paths: Path) -> Case:
    return Case(name, text, [f"replay --scores {path}" for path in paths])


def recordings(scratch: Path) -> Iterator[Case]:
    def saved(name: str, samples: np.ndarray) -> Path:
        np.save(scratch / name, samples)
        return scratch / f"{name}.npy"

    fusion, aca = 'type = "fusion"', 'type = "aca"'
    walks, office, street = (DATA / name for name in ("pir-walks", "pir-office", "das-street"))
    logs = [walks / f"{name}.log" for name in ("quiet", "quiet-check", "walks")]
    yield calibrated(
        "pir-walks", site('type = "can"', fusion, f'{fusion}\nmethod = "paper"'), *logs
    )
    clips = [office / f"{name}.npy" for name in ("interference", "quiet", "person")]
    yield calibrated("pir-office", site(table(100), fusion), *clips)
    yield calibrated("pir-office-quiet", site(table(100), fusion), clips[1], clips[0], clips[2])
    quake = site(table(100), f'{aca}\nlearn = "6s"\nbands_hz = [[2, 20]]')
    yield learning("das-quake", quake, DATA / "das-quake/strain_rate.npy")
    bands = ("[[10, 100]]", "[[5, 40], [40, 150], [150, 300]]")
    road = site(table(625, 5.1065), *(f"{aca}\nbands_hz = {each}" for each in bands))
    yield learning("das-traffic", road, DATA / "das-traffic/strain_rate.npy")
    yield calibrated("das-street", road, street / "learn.npy", street / "check.npy")
    levels = np.load(DATA / "das-fence/recordings.npz")
    clips = [saved(f"fence-{name.replace('/', '-')}", levels[name]) for name in levels.files]
    yield learning("das-fence", site(table(10), f'{aca}\nlearn = "3s"'), *clips)
    brief = site('type = "file"', f'{aca}\nlearn = "300ms"')
    files = sorted(set((DATA / "das-vendors").iterdir()) - {DATA / "das-vendors/LICENSE"})
    yield learning("das-vendors", brief, *files)
    day = site(table(100), f"{aca}\nbands_hz = [[2, 20]]", fusion)
    yield learning("seismic-day", day, DATA / "seismic-day/day.npy")
    yield from slow_recordings(saved)


def slow_recordings(saved: Callable[[str, np.ndarray], Path]) -> Iterator[Case]:
    links = [
        saved(name, loadmat(DATA / f"rss-michigan/{name}.mat")[name].T.astype(float))
        for name in ("Z", "dataLinear")
    ]
    yield learning("rss-michigan", site(table(2), *SLOWER[1:]), *links)
    with (DATA / "calit2/CalIt2.data.csv").open() as file:
        flows = np.array([row[-1] for row in list(csv.reader(file))[1:] if row], float).reshape(
            -1, 2
        )
    doors = site(table(1 / 1800), 'type = "markov"\nzones = ["out", "in"]', SLOWER[0])
    yield learning("calit2", doors, saved("calit2", flows))
    rooms = site('type = "file"', 'type = "markov"\nzones = ["room1", "room2", "room3"]')
    yield learning("robod", rooms, DATA / "robod/occupancy.csv")
    rates = ", ".join(f'"P{number}W_UNCOR_CR"' for number in range(2, 8))
    days = " ".join(map(str, sorted((DATA / "goes15").glob("*.csv"))))
    goes = site(f'type = "file"\ncolumns = [{rates}]', SLOWER[0])
    yield Case("goes15", goes, [f"replay --scores {days}"])
    every = (*SLOWER, 'type = "fusion"\nwindow = 16', 'type = "aca"')
    pump = site('type = "file"\nrate_hz = 1', *(f'{each}\nlearn = "400s"' for each in every))
    yield learning("skab", pump, *sorted((DATA / "skab").glob("*/*.csv")))
    yield learning("nab", site('type = "file"', SLOWER[0]), *sorted((DATA / "nab").glob("*/*.csv")))


def record(case: Case) -> str:
    """What the commands print, with the paths of this run left out."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("tocsin.toml").write_text(case.site)
        out = io.StringIO()
        for command in case.commands:
            sys.argv = ["tocsin", *shlex.split(command)]
            with contextlib.redirect_stdout(out), contextlib.redirect_stderr(io.StringIO()):
                try:
                    tocsin()
                except SystemExit as stopped:
                    print(f"{sys.argv[1]} {Path(sys.argv[-1]).name}: exit {stopped.code}")
        return out.getvalue().replace(folder, "")


def main(folder: Path, names: list[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        for case in [*scenes(), *(recordings(Path(scratch)) if DATA.is_dir() else ())]:
            if not names or case.name in names:
                (folder / f"{case.name}.jsonl").write_text(text := record(case))
                print(f"{case.name}: {text.count(chr(10)):,} lines", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), sys.argv[2:])
