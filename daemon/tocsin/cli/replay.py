"""`tocsin replay`."""

import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import structlog

from tocsin.cli.printing import printer
from tocsin.cli.progress import progress
from tocsin.engine.events import Event, Payload
from tocsin.engine.ledger import Ledger
from tocsin.engine.runner import Runner
from tocsin.errors import UsageError
from tocsin.recordings import open_recordings, play, total_bytes
from tocsin.site.load import load_site
from tocsin.state.calibrations import load_calibration
from tocsin_detectors import words
from tocsin_drivers.block import NS

log = structlog.get_logger()


def replay(
    config: Path,
    files: list[str],
    speed: float | None,
    publish: bool,
    stored: bool,
    scores: bool,
    as_json: bool,
) -> None:
    site = load_site(config)
    if publish and not site.mqtt:
        raise UsageError(f"--publish needs an [mqtt] table with a url in {config}")
    recordings = open_recordings(site, files)
    runners = [runner for each in recordings for runner in each.pipeline.runners]
    for recording in recordings:
        for runner in recording.pipeline.runners:
            if stored or not (recording.captured and recording.captured.restore(runner)):
                load_calibration(site.state_dir, runner)

    show, ledger = printer(as_json, scores), Ledger(site.name, replay=publish)
    alarms, decided = 0, set()
    with ExitStack() as stack:
        outputs = [show]
        if publish and site.mqtt:
            from tocsin.mqtt.guest import publishing

            outputs.append(stack.enter_context(publishing(site.mqtt)))
        advance = stack.enter_context(progress("Replaying", total_bytes(recordings)))
        events = play(site, recordings, advance)
        stack.callback(
            signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler)
        )
        time_ns = 0
        try:
            for event in _paced(events, speed) if speed else events:
                time_ns = event.time_ns
                alarms += event.body.get("state") == "start"
                if event.type == "score":
                    decided.add(event.subject)
                _send(ledger.enter(event), outputs)
        except KeyboardInterrupt:
            for event in ledger.abandon("stopped", time_ns):
                _send(ledger.enter(event), outputs)
            raise
    for runner in runners:
        if runner.name not in decided:
            _warn_of_no_decision(runner)
    print(f"{words.count(alarms, 'alarm')}.", file=sys.stderr)


def _send(payload: Payload, outputs: list[Callable[[Payload], None]]) -> None:
    for output in outputs:
        output(payload)


def _paced(events: Iterator[Event], speed: float) -> Iterator[Event]:
    due, last_ns = time.monotonic(), None
    for event in events:
        due += max(0, event.time_ns - (event.time_ns if last_ns is None else last_ns)) / NS / speed
        last_ns = event.time_ns
        time.sleep(max(0.0, due - time.monotonic()))
        yield event


def _warn_of_no_decision(runner: Runner) -> None:
    if runner.calibration is not None:
        log.warning("too little usable data for a single decision", detector=runner.name)
    else:
        learn = words.duration((runner.learn_rows or 0) / runner.layout.rate_hz)
        log.warning(
            f"never armed, so it could not alarm: it has no calibration, and did not get {learn} "
            "of usable data to learn from; run `tocsin calibrate` on a quiet recording, "
            "or shorten learn",
            detector=runner.name,
        )
