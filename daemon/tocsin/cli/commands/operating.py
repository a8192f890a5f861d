"""Commands for whoever operates a site."""

from pathlib import Path
from typing import Annotated

import typer

from tocsin.cli.commands.shared import DEFAULT_SITE, Config, Json, JsonResults, Verbose
from tocsin.errors import UsageError

Place = Annotated[
    str,
    typer.Argument(
        metavar="DETECTOR[/PLACE]", help="A place is a zone, a sensor, or a stretch as in 120-180m."
    ),
]
AnyPlace = Annotated[
    str | None,
    typer.Argument(metavar="[AREA|DETECTOR[/PLACE]]", help="By default, the whole site."),
]
Reason = Annotated[str | None, typer.Option("--reason", "--note", metavar="TEXT", help="Why.")]
AlarmId = Annotated[str, typer.Argument(metavar="ID", help="An id, or the start of it.")]


def history(
    config: Config = DEFAULT_SITE,
    since: Annotated[
        str | None,
        typer.Option(help='Such as 12h, 2026-03-01 in UTC, or "2026-03-01 18:00 local".'),
    ] = None,
    until: Annotated[str | None, typer.Option(help="Only before this, written likewise.")] = None,
    detector: Annotated[str | None, typer.Option(help="Only this one's.")] = None,
    place: Annotated[
        str | None, typer.Option(metavar="AREA|DETECTOR[/PLACE]", help="Only what was heard there.")
    ] = None,
    cause: Annotated[str | None, typer.Option(help="Only this one, such as footsteps.")] = None,
    mark: Annotated[
        str | None, typer.Option(metavar="real|nuisance|none", help="Only what is marked so.")
    ] = None,
    last: Annotated[int | None, typer.Option(min=1, help="Only so many of the newest.")] = None,
    events: Annotated[
        bool, typer.Option("--events", help="Every event, instead of each alarm's last.")
    ] = False,
    incidents: Annotated[
        bool, typer.Option("--incidents", help="The areas' incidents, instead.")
    ] = False,
    activity: Annotated[
        bool, typer.Option("--activity", help="Activity, such as routine traffic, instead.")
    ] = False,
    adaptations: Annotated[
        bool, typer.Option("--adaptations", help="What the detectors have learnt, instead.")
    ] = False,
    actions: Annotated[
        bool, typer.Option("--actions", help="What operators have done, instead.")
    ] = False,
    labels: Annotated[
        bool, typer.Option("--labels", help="The alarms marked real, as CSV for evaluate, instead.")
    ] = False,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="Write the report for a client, instead."),
    ] = None,
    json: Json = False,
) -> None:
    """List past alarms, oldest first."""
    from tocsin.cli import history as past
    from tocsin.cli.selection import Asked

    if sum(map(bool, (events or incidents, adaptations, activity, actions, labels, report))) > 1:
        raise UsageError(
            "give one of --events or --incidents, --adaptations, --activity, --actions, --labels "
            "and --report"
        )
    asked = Asked(since, until, detector, place, cause, mark)
    if activity:
        past.activity_history(config, asked, last, json)
    elif adaptations:
        past.adaptation_history(config, asked, last, json)
    elif actions:
        past.action_history(config, asked, last, json)
    elif labels:
        past.labels(config, asked)
    elif report:
        past.summary(config, asked, report)
    else:
        past.history(config, asked, last, events, json, incidents=incidents)


def status(
    config: Config = DEFAULT_SITE, json: JsonResults = False, verbose: Verbose = False
) -> None:
    """Say whether the site is watched. List where not and why, and unacknowledged alarms."""
    from tocsin.cli.status import status

    if not status(config, json, verbose):
        raise typer.Exit(1)


def _operate(config: Path, as_json: bool, action: str, **keys: object) -> None:
    from tocsin.cli.operate import operate

    operate(config, as_json, action, **keys)


def ack(
    alarm: AlarmId, config: Config = DEFAULT_SITE, reason: Reason = None, json: JsonResults = False
) -> None:
    """Acknowledge an alarm or an incident, or `all` of them."""
    _operate(config, json, "ack", id=alarm, reason=reason)


def mark(
    alarm: AlarmId,
    what: Annotated[str, typer.Argument(metavar="real|nuisance|none", help="none undoes a mark.")],
    config: Config = DEFAULT_SITE,
    reason: Reason = None,
    json: JsonResults = False,
) -> None:
    """Say what an alarm was. The detector learns to pass over nuisances."""
    _operate(config, json, "mark", id=alarm, mark=what, reason=reason)


def shelve(
    target: Place,
    config: Config = DEFAULT_SITE,
    duration: Annotated[str | None, typer.Option("--for", help="Required; up to 30d.")] = None,
    reason: Reason = None,
    json: JsonResults = False,
) -> None:
    """Raise no alarms in a place, for a time and with a reason. Tampering still alarms."""
    if not (duration and reason):
        raise UsageError("shelve needs a time and a reason, as in --for 1h --reason gardener")
    _operate(config, json, "shelve", target=target, duration=duration, reason=reason)


def unshelve(
    target: Place, config: Config = DEFAULT_SITE, reason: Reason = None, json: JsonResults = False
) -> None:
    """End a place's shelving, or all of a detector's."""
    _operate(config, json, "unshelve", target=target, reason=reason)


def disarm(
    target: AnyPlace = None,
    config: Config = DEFAULT_SITE,
    duration: Annotated[
        str | None,
        typer.Option(
            "--for", help="By default, until its schedule arms it. A detector waits 12h at most."
        ),
    ] = None,
    reason: Reason = None,
    json: JsonResults = False,
) -> None:
    """Raise no alarms while people are about. Tampering still alarms."""
    _operate(config, json, "disarm", target=target, duration=duration, reason=reason)


def arm(
    target: AnyPlace = None,
    config: Config = DEFAULT_SITE,
    delay: Annotated[
        str | None, typer.Option(help="The time to leave. By default, exit_delay or 30s.")
    ] = None,
    mode: Annotated[str | None, typer.Option(help="One of an area's. By default, away.")] = None,
    bypass: Annotated[
        list[str] | None,
        typer.Option(metavar="DETECTOR[/PLACE]", help="Arm an area without it. May be repeated."),
    ] = None,
    reason: Reason = None,
    json: JsonResults = False,
) -> None:
    """Arm what is disarmed. An area refuses while a door is open or a place is unwatched."""
    _operate(
        config,
        json,
        "arm",
        target=target,
        delay=delay,
        mode=mode,
        bypass=bypass or None,
        reason=reason,
    )


def relearn(
    detector: str,
    config: Config = DEFAULT_SITE,
    duration: Annotated[
        str | None,
        typer.Option("--for", help="By default, as long as the present calibration took."),
    ] = None,
    undo: Annotated[
        bool, typer.Option("--undo", help="Stop that, or go back to the previous calibration.")
    ] = False,
    reason: Reason = None,
    json: JsonResults = False,
) -> None:
    """Learn the background afresh. The present calibration keeps watch meanwhile."""
    _operate(
        config,
        json,
        "relearn",
        target=detector,
        duration=duration,
        undo=undo or None,
        reason=reason,
    )


def walk_test(
    detector: str,
    config: Config = DEFAULT_SITE,
    duration: Annotated[str | None, typer.Option("--for", help="By default, 15m.")] = None,
    reason: Reason = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Copy the report here.")
    ] = None,
) -> None:
    """See which places hear you as you walk the site. The detector is shelved meanwhile."""
    from tocsin.cli.walk_test import walk_test

    walk_test(config, detector, duration, reason, report)
