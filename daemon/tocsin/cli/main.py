"""The commands and their options. Each one's work is in the module of its name."""

import gc
import io
import math
import os
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from tocsin import __version__
from tocsin.errors import TocsinError, UsageError

app = typer.Typer(
    help="Alarms from PIR and fibre sensor buses, under a stated false-alarm budget.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Config = Annotated[Path, typer.Option("--config", "-c", metavar="SITE", help="The site file.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON Lines on a terminal too.")]
Scores = Annotated[bool, typer.Option("--scores", help="Print scores as well.")]
Rotate = Annotated[
    str | None,
    typer.Option(metavar="TIME|SIZE", help="Start a new capture file every 1h, say, or 500MB."),
]
Quota = Annotated[
    str | None,
    typer.Option(metavar="SIZE", help="Delete the oldest of these capture files to stay under it."),
]
AllowRealBus = Annotated[
    bool,
    typer.Option("--allow-real-bus", help="Let --to send on a CAN interface that is not virtual."),
]
StoredCalibration = Annotated[
    bool,
    typer.Option(
        "--stored-calibration", help="Use today's calibration, not the one in a run's capture."
    ),
]
Report = Annotated[
    Path | None, typer.Option(metavar="FILE.html", help="Write a page of charts as well.")
]
JsonResults = Annotated[bool, typer.Option("--json", help="Print the results as JSON Lines.")]
Place = Annotated[
    str,
    typer.Argument(
        metavar="DETECTOR[/PLACE]", help="A place is a zone, a sensor, or a stretch as in 120-180m."
    ),
]
AnyPlace = Annotated[
    str | None, typer.Argument(metavar="[DETECTOR[/PLACE]]", help="By default, every detector.")
]
Reason = Annotated[str | None, typer.Option("--reason", "--note", metavar="TEXT", help="Why.")]
AlarmId = Annotated[str, typer.Argument(metavar="ID", help="An alarm's id, or the start of it.")]
_FILES = "Recordings or folders. Write SOURCE=FILE where a file could belong to several sources."
DEFAULT_SITE = Path("tocsin.toml")


class Scene(StrEnum):
    room = "room"
    fence = "fence"
    plant = "plant"
    floor = "floor"
    radio = "radio"


class Schema(StrEnum):
    site = "site"
    events = "events"


def _version(wanted: bool) -> None:
    if wanted:
        print(f"tocsin {__version__}")
        raise typer.Exit


@app.callback()
def _start(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Print the version.")
    ] = False,
) -> None:
    # The matrices are small: a pool of BLAS threads would only spin, and take a core from a fibre.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # Imports make many objects and free none, so frequent collections only slow the start.
    gc.set_threshold(50_000)
    from tocsin.cli.kernels import place_kernel_cache
    from tocsin.cli.logs import configure_logs

    configure_logs()
    place_kernel_cache()


@app.command()
def demo(
    duration: Annotated[str, typer.Option(help="How long to run.")] = "60s",
    broker: Annotated[
        str | None, typer.Option(metavar="URL", help="Use this broker instead of starting one.")
    ] = None,
    json: Json = False,
) -> None:
    """Run a simulated room and fence through the real drivers, engine and MQTT."""
    from tocsin.cli.demo import demo

    demo(duration, broker, json)


@app.command()
def init(
    path: Annotated[Path | None, typer.Argument(help="Where to write it.")] = None,
    config: Config = DEFAULT_SITE,
    recording: Annotated[
        Path | None,
        typer.Option(
            "--from", metavar="FILE", help="Write one that reads this recording or folder."
        ),
    ] = None,
    keys: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="With --from, a key for its source."),
    ] = None,
) -> None:
    """Write a commented site file, or one that suits a recording."""
    if recording:
        from tocsin.cli.init_from import init_from

        init_from(path or config, recording, keys or [])
    elif keys:
        raise UsageError("--set needs --from")
    else:
        from tocsin.cli.init import init

        init(path or config)


@app.command()
def check(
    config: Config = DEFAULT_SITE,
    notify: Annotated[
        bool, typer.Option("--notify", help="Send a test to each URL of the [notify] table.")
    ] = False,
) -> None:
    """Validate a site file, and say what it would do."""
    from tocsin.cli.check import check

    check(config, notify)


@app.command()
def calibrate(
    files: Annotated[list[str] | None, typer.Argument(help=_FILES)] = None,
    config: Config = DEFAULT_SITE,
    duration: Annotated[
        str | None,
        typer.Option(help="Without files: how long to listen. By default, each detector's learn."),
    ] = None,
    report: Report = None,
    json: JsonResults = False,
) -> None:
    """Learn the quiet background, from recordings or live, and store it."""
    from tocsin.cli.calibrate import calibrate

    calibrate(config, files or [], duration, report, json)


@app.command()
def run(
    config: Config = DEFAULT_SITE,
    record: Annotated[
        Path | None, typer.Option(metavar="FILE.mcap", help="Capture the run, for replay.")
    ] = None,
    rotate: Rotate = None,
    quota: Quota = None,
    scores: Scores = False,
    json: Json = False,
) -> None:
    """Watch the live sources and raise alarms, until stopped. SIGHUP reloads."""
    if (rotate or quota) and not record:
        raise UsageError("--rotate and --quota are for --record")
    from tocsin.stopping import signals_while_starting

    with signals_while_starting() as hangup:
        from tocsin.cli.record import rotating_capture
        from tocsin.cli.run import run

        run(
            config,
            rotating_capture(record, rotate, quota) if record else None,
            hangup,
            scores,
            json,
        )


@app.command()
def record(
    path: Annotated[Path | None, typer.Argument(help="The same as --out.")] = None,
    config: Config = DEFAULT_SITE,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            "-o",
            metavar="FILE.mcap",
            help="By default, named after the site and the time.",
        ),
    ] = None,
    duration: Annotated[str | None, typer.Option(help="By default, until stopped.")] = None,
    rotate: Rotate = None,
    quota: Quota = None,
) -> None:
    """Write every live source to a capture, without detecting."""
    from tocsin.cli.record import record

    record(config, out or path, duration, rotate, quota)


@app.command()
def replay(
    files: Annotated[list[str], typer.Argument(help=_FILES)],
    config: Config = DEFAULT_SITE,
    speed: Annotated[
        float | None,
        typer.Option(help="A multiple of real time. By default, flat out; with --to, 1."),
    ] = None,
    publish: Annotated[bool, typer.Option("--publish", help="Send to MQTT as well.")] = False,
    console: Annotated[
        bool,
        typer.Option("--console", help="Serve the console, even without [web]. Implies --speed 1."),
    ] = False,
    report: Report = None,
    stored_calibration: StoredCalibration = False,
    to: Annotated[
        str | None,
        typer.Option(metavar="BUS", help="Play the CAN frames onto vcan0, say, instead."),
    ] = None,
    allow_real_bus: AllowRealBus = False,
    scores: Scores = False,
    json: Json = False,
) -> None:
    """Run recordings through the detectors. Nothing stored is changed."""
    if speed is not None and not 0 < speed < math.inf:
        raise UsageError("--speed must be above 0; leave it out to go flat out")
    if to is None:
        from tocsin.cli.replay import Wanted, replay

        wanted = Wanted(scores, json, publish, console, report)
        replay(config, files, speed or (1.0 if console else None), stored_calibration, wanted)
    elif publish or scores or console or report:
        raise UsageError("--to runs no detector, so there is nothing to publish or show")
    else:
        from tocsin.cli.play import play

        play(config, files, to, speed or 1.0, allow_real_bus)


@app.command()
def evaluate(
    files: Annotated[list[str], typer.Argument(help=_FILES)],
    labels: Annotated[Path, typer.Option(metavar="CSV", help="The true events, as start and end.")],
    config: Config = DEFAULT_SITE,
    delay: Annotated[
        str | None,
        typer.Option(help="How long after an event an alarm still counts. By default, one window."),
    ] = None,
    time_format: Annotated[
        str | None, typer.Option(help="Of the labels, as in a site file.")
    ] = None,
    time_zone: Annotated[
        str | None, typer.Option(help="Of the labels. By default, the source's.")
    ] = None,
    stored_calibration: StoredCalibration = False,
    report: Report = None,
    json: JsonResults = False,
) -> None:
    """Score the detectors on recordings against labels, with 95% confidence intervals."""
    from tocsin.cli.evaluate import LabelFile, evaluate

    evaluate(
        config,
        files,
        LabelFile(labels, time_format, time_zone),
        delay,
        stored_calibration,
        report,
        json,
    )


@app.command()
def history(
    config: Config = DEFAULT_SITE,
    since: Annotated[str | None, typer.Option(help="Such as 12h, or 2026-03-01 in UTC.")] = None,
    detector: Annotated[str | None, typer.Option(help="Only this one's.")] = None,
    last: Annotated[int | None, typer.Option(min=1, help="Only so many of the newest.")] = None,
    events: Annotated[
        bool, typer.Option("--events", help="Every event, instead of each alarm's last.")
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
        typer.Option(metavar="FILE.html", help="Sum up alarms and unwatched time, instead."),
    ] = None,
    json: Json = False,
) -> None:
    """List past alarms, oldest first."""
    from tocsin.cli import history as past

    if sum(map(bool, (events, adaptations, activity, actions, labels, report))) > 1:
        raise UsageError(
            "give one of --events, --adaptations, --activity, --actions, --labels and --report"
        )
    if activity:
        past.activity_history(config, since, detector, last, json)
    elif adaptations:
        past.adaptation_history(config, since, detector, last, json)
    elif actions:
        past.action_history(config, since, detector, last, json)
    elif labels:
        past.labels(config, since, detector)
    elif report:
        past.summary(config, since, detector, report)
    else:
        past.history(config, since, detector, last, events, json)


@app.command()
def simulate(
    scene: Annotated[
        Scene,
        typer.Argument(
            help="Eight PIR modules, a fibre, a pump's sensors, people in zones, or radio links."
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            "-o",
            help="A .npy table; for the room a CAN log, such as .log; for the last three a .csv.",
        ),
    ] = None,
    to: Annotated[
        str | None,
        typer.Option(help="A live bus: vcan0, udp://HOST:PORT, a serial device or mqtt://HOST."),
    ] = None,
    labels: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Write the events' times too, for evaluate.")
    ] = None,
    duration: Annotated[str, typer.Option(help="How much to make.")] = "60s",
    event: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KIND@START[+LENGTH][@METRES]",
            help="Such as walk@20s or digging@20s+10s@400. Repeat it for more; without any, all "
            "is quiet. An unknown kind lists the scene's kinds.",
        ),
    ] = None,
    seed: Annotated[
        int, typer.Option(min=0, help="Of the noise. The hardware stays the same.")
    ] = 0,
    channels: Annotated[int, typer.Option(min=1, help="Of the fence, a metre apart.")] = 1200,
    rate_hz: Annotated[float, typer.Option(min=1, help="Of the fence.")] = 3000,
    baud: Annotated[int, typer.Option(min=1, help="Of a serial device.")] = 921_600,
    allow_real_bus: AllowRealBus = False,
) -> None:
    """Make test signals, in a file or on a live bus."""
    from tocsin.cli.simulate import Fibre, Target, simulate

    target = Target(out, labels, to, baud, allow_real_bus)
    simulate(scene, target, duration, event or [], seed, Fibre(channels, rate_hz))


@app.command()
def watch(
    config: Config = DEFAULT_SITE,
    broker: Annotated[
        str | None,
        typer.Option(metavar="URL", help="Watch every site on this broker, without a site file."),
    ] = None,
    client_id: Annotated[
        str | None,
        typer.Option(help="Names the session that the broker keeps. Each watcher needs its own."),
    ] = None,
    scores: Scores = False,
    activity: Annotated[
        bool, typer.Option("--activity", help="Print activity, such as routine traffic, as well.")
    ] = False,
    json: Json = False,
) -> None:
    """Print a site's alarms and states, with the alarms that came while you were away."""
    from tocsin.cli.watch import watch

    watch(config, broker, client_id, scores, activity, json)


@app.command()
def status(config: Config = DEFAULT_SITE, json: JsonResults = False) -> None:
    """Say whether the site is watched, and what is wrong, shelved or unacknowledged."""
    from tocsin.cli.status import status

    if not status(config, json):
        raise typer.Exit(1)


def _operate(config: Path, as_json: bool, action: str, **keys: object) -> None:
    from tocsin.cli.operate import operate

    operate(config, as_json, action, **keys)


@app.command()
def ack(
    alarm: AlarmId, config: Config = DEFAULT_SITE, reason: Reason = None, json: JsonResults = False
) -> None:
    """Acknowledge an alarm or, with the id `all`, every one."""
    _operate(config, json, "ack", id=alarm, reason=reason)


@app.command()
def mark(
    alarm: AlarmId,
    what: Annotated[str, typer.Argument(metavar="real|nuisance|none", help="none undoes a mark.")],
    config: Config = DEFAULT_SITE,
    reason: Reason = None,
    json: JsonResults = False,
) -> None:
    """Say what an alarm was. The detector learns to pass over nuisances."""
    _operate(config, json, "mark", id=alarm, mark=what, reason=reason)


@app.command()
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


@app.command()
def unshelve(
    target: Place, config: Config = DEFAULT_SITE, reason: Reason = None, json: JsonResults = False
) -> None:
    """End a place's shelving, or all of a detector's."""
    _operate(config, json, "unshelve", target=target, reason=reason)


@app.command()
def disarm(
    target: AnyPlace = None,
    config: Config = DEFAULT_SITE,
    duration: Annotated[
        str | None,
        typer.Option("--for", help="By default 12h, or until its schedule arms it if sooner."),
    ] = None,
    reason: Reason = None,
    json: JsonResults = False,
) -> None:
    """Raise no alarms while people are about. Tampering still alarms."""
    _operate(config, json, "disarm", target=target, duration=duration, reason=reason)


@app.command()
def arm(
    target: AnyPlace = None,
    config: Config = DEFAULT_SITE,
    delay: Annotated[str | None, typer.Option(help="The time to leave. By default, 30s.")] = None,
    reason: Reason = None,
    json: JsonResults = False,
) -> None:
    """Arm what is disarmed, by hand or by its schedule."""
    _operate(config, json, "arm", target=target, delay=delay, reason=reason)


@app.command()
def relearn(
    detector: str,
    config: Config = DEFAULT_SITE,
    undo: Annotated[
        bool, typer.Option("--undo", help="Stop that, or go back to the previous calibration.")
    ] = False,
    reason: Reason = None,
    json: JsonResults = False,
) -> None:
    """Learn the background afresh, while the present calibration keeps watch."""
    _operate(config, json, "relearn", target=detector, undo=undo or None, reason=reason)


@app.command("walk-test")
def walk_test(
    detector: str,
    config: Config = DEFAULT_SITE,
    duration: Annotated[str | None, typer.Option("--for", help="By default, 15m.")] = None,
    reason: Reason = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Copy the report here.")
    ] = None,
) -> None:
    """Shelve a detector while you walk the site, and see which places hear you."""
    from tocsin.cli.walk_test import walk_test

    walk_test(config, detector, duration, reason, report)


@app.command()
def schema(
    which: Annotated[Schema, typer.Argument(help="Of the site file, or of an event.")],
) -> None:
    """Print a JSON Schema."""
    from tocsin.cli.schema import schema

    schema(which)


def main() -> None:
    from tocsin_drivers.errors import InputError

    if isinstance(sys.stdout, io.TextIOWrapper):  # a sensor's name may not fit the locale
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        try:
            app(prog_name="tocsin")
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(
            os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno()
        )  # or leaving would flush again
        sys.exit(1)
    except (TocsinError, InputError, OSError) as error:
        from tocsin.cli.logs import error_prefix

        print(f"{error_prefix()}tocsin: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError | InputError) else 1)
