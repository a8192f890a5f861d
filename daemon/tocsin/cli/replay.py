"""`tocsin replay`."""

import signal
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from tocsin.cli.printing import printer
from tocsin.cli.progress import progress
from tocsin.cli.reporting import check_report, write_report
from tocsin.console.board import Board
from tocsin.engine.events import Event, Payload, to_json
from tocsin.engine.ledger import Ledger
from tocsin.engine.strips import Scope
from tocsin.errors import UsageError
from tocsin.recordings import Recording, arm, open_recordings, play, total_bytes, why_undecided
from tocsin.reports.timeline import replay_card
from tocsin.site.broker import Mqtt
from tocsin.site.load import load_site
from tocsin.site.model import Site
from tocsin.site.values import Address
from tocsin.site.web import Web
from tocsin_detectors import words
from tocsin_drivers.logs import log

Output = Callable[[Payload], None]


@dataclass(frozen=True, slots=True)
class Wanted:
    """Besides the alarms and states on standard output."""

    scores: bool
    as_json: bool
    publish: bool
    console: bool
    report: Path | None


def replay(
    config: Path, files: list[str], speed: float | None, stored: bool, wanted: Wanted
) -> None:
    site = load_site(config)
    if wanted.publish and not site.mqtt:
        raise UsageError(f"--publish needs an [mqtt] table with a url in {config}")
    check_report(wanted.report)
    recordings = open_recordings(site, files)
    arm(site, recordings, stored)
    scopes = [Scope(each.pipeline, whole=True) for each in recordings if wanted.report]
    reported: dict[str, list[Payload]] = defaultdict(list)

    def keep(event: Payload) -> None:
        if event["type"] == "state" or event.get("state") == "end":
            reported[event["detector"]].append(event)

    with ExitStack() as stack:
        outputs = [printer(wanted.as_json, wanted.scores), *[keep] * bool(wanted.report)]
        if wanted.publish and site.mqtt:
            outputs.append(stack.enter_context(_publisher(site.mqtt)))
        if wanted.console or (speed and site.web):
            outputs.append(stack.enter_context(_console(site, recordings)))
        advance = stack.enter_context(progress("Replaying", total_bytes(recordings)))
        stack.callback(
            signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler)
        )
        ledger = Ledger(site.name, replay=wanted.publish)
        alarms, decided = _pass_on(play(site, recordings, advance, speed), ledger, outputs)
    for runner in (runner for each in recordings for runner in each.pipeline.runners):
        if runner.name not in decided:
            log.warning(why_undecided(runner), detector=runner.name)
    print(f"{words.count(alarms, 'alarm')}.", file=sys.stderr)
    if wanted.report:
        cards = (replay_card(s, each, reported[each.name]) for s in scopes for each in s.runners)
        write_report(wanted.report, f"Replay of {site.name}", files, cards)


def _pass_on(
    events: Iterator[Event], ledger: Ledger, outputs: list[Output]
) -> tuple[int, set[str]]:
    """Returns how many alarms there were, and which detectors made a decision."""

    def send(event: Event) -> None:
        payload = ledger.enter(event)
        for output in outputs:
            output(payload)

    alarms, decided, time_ns = 0, set(), 0
    try:
        for event in events:
            time_ns = event.time_ns
            alarms += event.body.get("state") == "start"
            if event.type == "score":
                decided.add(event.subject)
            send(event)
    except KeyboardInterrupt:
        for event in ledger.abandon("stopped", time_ns):
            send(event)
        raise
    return alarms, decided


@contextmanager
def _publisher(broker: Mqtt) -> Iterator[Output]:
    """Alarms and scores only: the retained topics belong to the site's daemon."""
    from tocsin.mqtt.guest import publishing
    from tocsin.mqtt.publisher import topic_of

    with publishing(broker) as publish:

        def send(event: Payload) -> None:
            if event["type"] in ("alarm", "score"):
                publish(topic_of(event), to_json(event), event["type"] == "alarm")

        yield send


@contextmanager
def _console(site: Site, recordings: list[Recording]) -> Iterator[Output]:
    from tocsin.console.server import Console

    board, settings = Board(site, replay=True), site.web or Web()
    board.arrange(site, [each.pipeline for each in recordings], pictures=True)
    try:
        console = Console(board, settings)
    except OSError:  # most likely the site's own daemon is there
        console = Console(board, Web.model_construct(listen=Address("127.0.0.1", 0)))
    print(f"Watch it in a browser: {console.url}", file=sys.stderr, flush=True)
    with closing(console):
        yield board.show
