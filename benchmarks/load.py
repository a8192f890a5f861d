"""The full fibre, live: what it loses, and what it costs, with the console open and overloaded.

An overrun is what the daemon drops itself, when a detector is too far behind. Lost samples are
those that reached no detector, so the overrun is higher if only some detectors went without.
"""

import time

from benchmarks.common import table
from benchmarks.processes import CHANNELS, EVENT_M, RATE_HZ
from benchmarks.stage import stage

TITLE = f"{CHANNELS:,} channels at {RATE_HZ} Hz over loopback UDP"
COLUMNS = [
    "",
    "Samples lost",
    "Reported as overrun",
    "Cores",
    "Peak MB half-way, at the end",
    "Alarms, metres off",
]


def fibre_row(
    name: str, seed: int, seconds: int, fibres: int = 1, console: bool = False
) -> list[object]:
    """Cores are of the second half, when it watches."""
    with stage(seed, fibres=fibres, console=console) as live:
        with live.fibre(seed, seconds, event_s=seconds * 2 / 3) as sender:
            time.sleep(seconds / 2)
            half_way, cores = live.peak_megabytes(), live.cores(sender.join)
        time.sleep(2)  # for the backlog
        peak = live.peak_megabytes()
        lost, overrun = live.stop_and_count(seconds)
        alarms = live.events(type="alarm", state="start", detector="f0")
    return [
        name,
        f"{lost:,}",
        f"{overrun:,}",
        f"{cores:.2f}",
        f"{half_way:.0f}, {peak:.0f}",
        ", ".join(f"{abs(alarm['centre_m'] - EVENT_M):.1f}" for alarm in alarms) or "none",
    ]


def main(seed: int) -> None:
    cases = {"with the console open": {"console": True}, "overloaded: twelve": {"fibres": 12}}
    rows = (fibre_row(name, seed, 60, **keys) for name, keys in cases.items())
    table(f"A minute of {TITLE}", COLUMNS, rows)
