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
from tocsin.errors import UsageError
from tocsin.recordings import arm, open_recordings, play, total_bytes, why_undecided
from tocsin.site.load import load_site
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
    arm(site, recordings, stored)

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
            log.warning(why_undecided(runner), detector=runner.name)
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
