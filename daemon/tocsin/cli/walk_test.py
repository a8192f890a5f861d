"""`tocsin walk-test`: start one, and tick each place off as it is heard."""

import contextlib
import shutil
import signal
import time
from pathlib import Path

from tocsin.cli.reporting import check_report
from tocsin.errors import TocsinError, UsageError
from tocsin.events import Payload
from tocsin.formatting import describe_margin
from tocsin.operation.control import ask
from tocsin.site.load import load_site

_POLL_S = 0.25
_REPORT_S = 5.0  # for the daemon to write its report


def walk_test(
    config: Path, detector: str, duration: str | None, reason: str | None, report: Path | None
) -> None:
    state_dir = load_site(config).state_dir
    check_report(report)
    command = {"action": "walk-test", "target": detector, "duration": duration, "reason": reason}
    print(ask(state_dir, command)["text"])
    print("Walk the site. Ctrl-C ends the test early.", flush=True)
    # A lost terminal leaves the test to end by itself, but a request to stop ends it now.
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        walk = _follow(state_dir, detector)
    finally:
        signal.signal(signal.SIGTERM, before)
    print()
    width = max(map(len, walk["margins"]), default=0)
    for name, margin in walk["margins"].items():
        print(f"  {name:{width}}  {describe_margin(margin)}")
    stored = Path(walk["report"])
    deadline = time.monotonic() + _REPORT_S
    while not stored.is_file():
        if time.monotonic() > deadline:
            raise TocsinError(f"the daemon has not written {stored}; `tocsin status` says why")
        time.sleep(_POLL_S)
    print(f"The report is {shutil.copyfile(stored, report) if report else stored}")


def _follow(state_dir: Path, detector: str) -> Payload:
    """Print each place when it is first heard, until the test is over. Returns how it ended."""
    heard: set[str] = set()
    while True:
        try:
            now = ask(state_dir, {"action": "status"})["status"]
            if detector not in (state["detector"] for state in now["detectors"]):
                raise TocsinError(f"{detector} is no longer in the site file, so its test is over")
            walk: Payload = now["walk_tests"][detector]
            for name, margin in walk["margins"].items():
                if margin >= 1 and name not in heard:
                    heard.add(name)
                    tally = f"{len(heard)} of {len(walk['margins'])}"
                    print(f"  ✓ {name}: {describe_margin(margin)} ({tally})", flush=True)
            if walk["over"]:
                return walk
            time.sleep(_POLL_S)
        except KeyboardInterrupt:
            with contextlib.suppress(UsageError):  # it has just ended by itself
                ask(state_dir, {"action": "walk-test", "target": detector, "undo": True})
