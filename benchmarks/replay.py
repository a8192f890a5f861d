"""How fast recordings replay, beside peers measured in the same run.

Tocsin is timed as a whole process, with its kernels already compiled. Starting and fitting use one
core, so a short recording gains less from a second one than a long recording does.
"""

import os
import sys
import time
import timeit
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from subprocess import PIPE, Popen

import can
import cantools
import numpy as np
from obspy.signal.trigger import recursive_sta_lta, trigger_onset
from scipy import signal

from benchmarks import watcher
from benchmarks.common import Trial, data_folder, table
from benchmarks.processes import (
    BANDS,
    CHANNELS,
    EVENT_M,
    RATE_HZ,
    FastFibre,
    Run,
    run_tocsin,
    scratch,
    write_site,
)
from benchmarks.release import release_path
from tests.support import seconds
from tocsin_detectors.methods.aca.energies import BandEnergies
from tocsin_detectors.methods.aca.frames import FrameFormat
from tocsin_drivers.block import Block, Layout
from tocsin_drivers.canbus.dbc import BUILT_IN
from tocsin_drivers.simulate.room import Room, module_frames
from tocsin_drivers.simulate.scene import Happening
from tocsin_drivers.tables import write_npy

FIBRE_S, ENERGIES_S, CAN_MINUTES = 60, 60, 360
TURNS, LEARNING_TURNS = 9, 3
ACA = '[detectors.fence]\ntype = "aca"\nsource = "fibre"\n'


def scipy_speed(path: Path, trigger: bool, length_s: int = 3) -> float:
    """In multiples of real time. In float32 and in tiles that fit the cache, its fastest."""
    samples = np.load(path, mmap_mode="r")
    sections = [signal.butter(2, b, "band", fs=RATE_HZ, output="sos").astype("f4") for b in BANDS]
    states = np.zeros((len(BANDS), 2, CHANNELS, 2), np.float32)
    began = time.perf_counter()
    for second in range(length_s):
        for first in range(0, CHANNELS, 100):
            rows = samples[second * RATE_HZ : (second + 1) * RATE_HZ, first : first + 100]
            tile = np.ascontiguousarray(rows.T, np.float32)
            for sos, state in zip(sections, states[:, :, first : first + 100], strict=True):
                filtered, state[:] = signal.sosfilt(sos, tile, zi=state)
                (filtered * filtered).reshape(100, 20, -1).mean(axis=2)
                for trace in filtered if trigger else ():
                    recursive_sta_lta(trace, 150, 1500)
    return length_s / (time.perf_counter() - began)


def write_fibre(folder: Path, seed: int) -> None:
    fibre, rows = FastFibre(seed, (40, 45)), FIBRE_S * RATE_HZ
    write_npy(folder / "a.npy", rows, (fibre.rows(first, 150) for first in range(0, rows, 150)))
    np.save(folder / "warm.npy", np.load(folder / "a.npy", mmap_mode="r")[:300])
    source = f'[sources.fibre]\ntype = "file"\nrate_hz = {RATE_HZ}'
    write_site(folder, source, f"{ACA}bands_hz = {BANDS}")
    run_tocsin(folder, "replay", "warm.npy")  # the kernels are compiled once, on first use
    os.sync()  # or writing the file back would compete with reading it


def raw_fibre(folder: Path) -> Iterator[list[object]]:
    # Turn by turn, and the best of each, since a shared machine's speed comes and goes.
    on_one, on_two, peers = [], [], []
    for _ in range(TURNS):
        on_one.append(run_tocsin(folder, "replay", "--scores", "a.npy"))
        on_two.append(run_tocsin(folder, "replay", "--scores", "a.npy", cores=2))
        peers.append([scipy_speed(folder / "a.npy", trigger) for trigger in (False, True)])
    ones, twos = (
        np.array([[FIBRE_S / run.seconds, watching_speed(run)] for run in runs])
        for runs in (on_one, on_two)
    )
    one, two = ones.max(axis=0), twos.max(axis=0)
    filters, triggers = np.max(peers, axis=0)
    (alarm,) = on_one[0].alarms("start")
    off_m = abs(alarm["centre_m"] - EVENT_M)
    same = "the same" if all(run.events == on_one[0].events for run in on_two) else "DIFFERENT"
    for name, speeds in (
        (f"Tocsin on one core, times real time; event placed {off_m:.1f} m off", one),
        (f"over SciPy's filters and energies, which make {filters:.2f}", one / filters),
        (f"over those with ObsPy's STA/LTA, which make {triggers:.2f}", one / triggers),
        (f"Tocsin on two cores, times real time, with {same} events", two),
    ):
        yield [name, *(f"{each:.1f}" for each in speeds)]
    yield ["over one core", *(f"{each:.2f}" for each in two / one)]
    spread = np.quantile(twos / ones, [0.5, 0, 1], axis=0).T
    yield [
        "the same, turn by turn: median (least to most)",
        *("{:.2f} ({:.2f} to {:.2f})".format(*each) for each in spread),
    ]


def beside_release(folder: Path) -> Iterator[list[object]]:
    """Both watch the same file on the same core, in turns. Only this checkout keeps an archive."""
    paths, core = ("", release_path(folder / "release")), str(min(os.sched_getaffinity(0)))
    for name, kind in (("read from the file", "file"), ("in live blocks of 50 ms", "live")):
        command = ["taskset", "-c", core, sys.executable, "-P", watcher.__file__, "a.npy", kind]
        with ExitStack() as stack:
            pipes = {"stdin": PIPE, "stdout": PIPE, "text": True, "cwd": folder}
            both = [
                stack.enter_context(Popen(command, env=os.environ | {"PYTHONPATH": p}, **pipes))
                for p in paths
            ]
            turns = np.zeros((FIBRE_S // watcher.TURN_S, 2))
            for number, turn in enumerate(turns):
                for which in (0, 1)[:: 1 if number % 2 else -1]:
                    print(file=both[which].stdin, flush=True)
                    turn[which] = float(both[which].stdout.readline())
        ours, theirs = watcher.TURN_S / turns[LEARNING_TURNS:].T
        ratios = "{:.2f} ({:.2f} to {:.2f})".format(*np.quantile(ours / theirs, [0.5, 0.25, 0.75]))
        yield [name, f"{np.median(ours):.1f}", f"{np.median(theirs):.1f}", ratios]


def watching_speed(run: Run) -> float:
    """From its first score to its last: what a long recording gets, after starting and learning."""
    timed = zip(run.events, run.printed_s, strict=True)
    scores = [(seconds(event), at) for event, at in timed if event["type"] == "score"]
    data_s, took_s = np.subtract(scores[-1], scores[0])
    return float(data_s / took_s)


def narrow_day(data: Path) -> Iterator[list[object]]:
    """Both are timed in this process, on samples that are in memory."""
    samples, rate_hz, band = np.load(data / "seismic-day" / "day.npy"), 100, [2, 20]
    sections = signal.butter(2, band, "band", fs=rate_hz, output="sos")

    def ours(rows: np.ndarray = samples) -> None:
        trial = Trial.of(Layout(2, rate_hz), type="aca", bands_hz=[band], score_interval="1h")
        for first in range(0, len(rows), 3600 * rate_hz):
            trial.push(Block(0, first, rate_hz, rows[first : first + 3600 * rate_hz]))

    def peer() -> None:
        for trace in samples.T:
            ratios = recursive_sta_lta(signal.sosfilt(sections, trace), 120, 3000)
            trigger_onset(ratios, 4.0, 1.5)

    ours(samples[: 1800 * rate_hz])  # loads the kernels
    turns = [[timeit.timeit(each, number=1) for each in (ours, peer)] for _ in range(3)]
    ours_s, peer_s = np.min(turns, axis=0)
    yield ["Tocsin", f"{ours_s:.2f}", f"{ours_s / peer_s:.1f}"]
    yield ["SciPy's filter with ObsPy's STA/LTA", f"{peer_s:.2f}", ""]


def dead_channels(seed: int) -> Iterator[list[object]]:
    """Filters that die away pass through denormal numbers, which can be a hundred times slower."""
    live = FastFibre(seed, (0, 0)).rows(0, 1500).astype(np.float32)
    for name, value in (("live", None), ("dead", 0), ("missing", np.nan)):
        samples, bank = live.copy(), BandEnergies(FrameFormat(CHANNELS, RATE_HZ, BANDS))
        list(bank.push(live))
        if value is not None:
            samples[:, ::2] = value
        began = time.perf_counter()
        for _ in range(12):
            list(bank.push(samples))
        yield [name, f"{6 / (time.perf_counter() - began):.1f}"]


def ready_energies(seed: int, channels: int) -> Run:
    rng = np.random.default_rng(seed)

    def second(index: int) -> np.ndarray:
        energies = rng.standard_gamma(8, (20, 3 * channels), np.float32)
        energies[:, 3 * EVENT_M : 3 * EVENT_M + 15] *= 10 if index == 40 else 1
        return energies

    with scratch() as folder:
        write_npy(folder / "a.npy", 20 * ENERGIES_S, map(second, range(ENERGIES_S)))
        write_site(
            folder, '[sources.fibre]\ntype = "file"\nrate_hz = 20', f'{ACA}bands = 3\nscale = "log"'
        )
        return run_tocsin(folder, "replay", "a.npy")


def write_candump(path: Path, room: Room, minutes: int) -> int:
    with path.open("w") as log:
        for minute in range(minutes):
            frames = module_frames(room.draw(6000), 6000 * minute, 1_700_000_000 * 10**9)
            text = frames.data.tobytes().hex().upper()
            stamps = zip(frames.stamp_ns.tolist(), frames.id.tolist(), strict=True)
            log.writelines(
                f"({ns // 10**9}.{ns // 1000 % 10**6:06}) can0 "
                f"{id_:X}#{text[16 * i : 16 * i + 16]}\n"
                for i, (ns, id_) in enumerate(stamps)
            )
    return minutes * 6000 * 8


def candump(seed: int) -> Iterator[list[object]]:
    with scratch() as folder:
        walks = [Happening("walk", 60 * minute, 6) for minute in range(30, CAN_MINUTES, 30)]
        frames = write_candump(folder / "a.log", Room(seed, walks), CAN_MINUTES)
        few = write_candump(folder / "few.log", Room(seed), 10)
        write_site(
            folder,
            '[sources.pir]\ntype = "can"',
            '[detectors.room]\ntype = "fusion"\nsource = "pir"',
        )
        run_tocsin(folder, "replay", "few.log")
        run = run_tocsin(folder, "replay", "a.log")
        found = f"{len(run.alarms('start'))} alarms for {len(walks)} walks"
        yield [f"Tocsin, from start to exit; {found}", f"{frames / run.seconds:,.0f}", ""]
        database, began = cantools.database.load_file(BUILT_IN), time.perf_counter()
        for message in can.LogReader(folder / "few.log"):
            database.decode_message(message.arbitration_id, message.data)
        peer = few / (time.perf_counter() - began)
        yield [
            "python-can and cantools, only decoding",
            f"{peer:,.0f}",
            f"{frames / run.seconds / peer:.1f}",
        ]


def main(seed: int) -> None:
    with scratch() as folder:
        write_fibre(folder, seed)
        table(
            f"Replay of {FIBRE_S} s of {CHANNELS:,} channels at {RATE_HZ} Hz, in three bands",
            ["", "From start to exit", "While watching"],
            raw_fibre(folder),
        )
        table(
            "The same while watching on one core, with the archive on, in times real time",
            ["Samples", "Tocsin", "The release", "Ratio: median (quartiles)"],
            beside_release(folder),
        )
    if data := data_folder():
        table("A real day of two seismometers", ["", "Seconds", "Times the peer"], narrow_day(data))
    table(
        "The filters alone, on float32",
        ["Every other channel", "Times real time"],
        dead_channels(seed),
    )
    runs = {channels: ready_energies(seed, channels) for channels in (20_000, 200_000)}
    table(
        f"Replay of {ENERGIES_S} s of ready energies at 20 Hz, in three bands",
        ["Channels", "Times real time", "Seconds", "MB", "Alarms for one event"],
        (
            [
                f"{n:,}",
                f"{ENERGIES_S / r.seconds:.1f}",
                f"{r.seconds:.1f}",
                f"{r.megabytes:.0f}",
                len(r.alarms("start")),
            ]
            for n, r in runs.items()
        ),
    )
    table(
        f"Replay of a candump log of {CAN_MINUTES // 60} hours",
        ["", "Frames a second", "Tocsin's ratio"],
        candump(seed),
    )
