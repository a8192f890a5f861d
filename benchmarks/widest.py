"""The widest raw fibre that this machine holds live, and what each width needs.

The fibre is there from the daemon's start. It is learnt, a reload saves a checkpoint, and then an
intruder comes. Cores are those of the last part, in which it watches.
"""

import signal
import time
from collections.abc import Iterator

import psutil

from benchmarks.common import table
from benchmarks.processes import EVENT_M, RATE_HZ
from benchmarks.stage import stage
from tests.support import seconds
from tocsin.state.checkpoints import checkpoint_path

WIDTHS = range(20_000, 120_001, 20_000)
RELOAD_S, WATCH_S, EVENT_S, END_S = 17, 21, 25, 33
MOST_LATE_S = 1.0  # a later alarm shows that the daemon, or the sender, did not keep up
COLUMNS = [
    "Channels",
    "Samples lost",
    "Reported as overrun",
    "Cores",
    "The sender's cores",
    "MB while watching",
    "Peak MB",
    "The alarm's delay, s",
    "Held",
]


def width_row(seed: int, channels: int) -> list[object]:
    with stage(seed, fibres=1, channels=channels, online=False) as live:
        with live.fibre(seed, END_S, EVENT_S) as process:
            sender = psutil.Process(process.pid)
            time.sleep(RELOAD_S)
            live.process.send_signal(signal.SIGHUP)
            time.sleep(WATCH_S - RELOAD_S)
            sender.cpu_percent()
            cores = live.cores(lambda: time.sleep(END_S - WATCH_S - 1))
            sending, resident = sender.cpu_percent() / 100, live.process.memory_info().rss / 1e6
            process.join()
        time.sleep(1)  # for the backlog
        peak, saved = live.peak_megabytes(), checkpoint_path(live.folder / "state", "f0").exists()
        lost, overrun = live.stop_and_count(END_S)
        starts = live.events(type="alarm", state="start")
    # From the deciding sample's time, by the sender's schedule, to the subscriber.
    delays = [
        start["heard"] + time.time() - time.monotonic() - seconds(start)
        for start in starts
        if abs(start["centre_m"] - EVENT_M) < 5
    ]
    held = saved and delays and delays[0] < MOST_LATE_S and not (lost or overrun)
    return [
        *(f"{count:,}" for count in (channels, lost, overrun)),
        *(f"{each:.2f}" for each in (cores, sending)),
        *(f"{each:,.0f}" for each in (resident, peak)),
        f"{delays[0]:.2f}" if delays else "none",
        "yes" if held else "no",
    ]


def rows(seed: int) -> Iterator[list[object]]:
    for channels in WIDTHS:
        yield (row := width_row(seed, channels))
        if row[-1] == "no":
            break


def main(seed: int) -> None:
    table(f"Raw int16 at {RATE_HZ} Hz in three bands, over loopback UDP", COLUMNS, rows(seed))
