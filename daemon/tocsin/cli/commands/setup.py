"""Commands that set a site up."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from tocsin.cli.commands.shared import (
    DEFAULT_SITE,
    FILES,
    Config,
    Json,
    JsonResults,
    Report,
    Verbose,
)
from tocsin.errors import UsageError


class Schema(StrEnum):
    site = "site"
    events = "events"


def demo(
    duration: Annotated[
        str | None,
        typer.Option(help="How long to run. By default until Ctrl-C, or 60s if not on a terminal."),
    ] = None,
    broker: Annotated[
        str | None, typer.Option(metavar="URL", help="Use this broker instead of starting one.")
    ] = None,
    json: Json = False,
) -> None:
    """Watch a simulated museum and fence. They go through the real drivers, engine and MQTT."""
    from tocsin.cli.demo import demo

    demo(duration, broker, json)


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
    detector: Annotated[
        str | None,
        typer.Option(
            metavar="TYPE",
            help="With --from, the type of detector. By default contact for on/off sensors, aca "
            "for a fibre or over 64 unnamed channels (entropy if they come at 1 to 5 Hz), markov "
            "for head counts, fusion for PIR or unnamed signals at 20 to 1,000 Hz, and otherwise "
            "prediction.",
        ),
    ] = None,
) -> None:
    """Write a commented site file, or one that suits a recording."""
    if recording:
        from tocsin.cli.init_from import init_from

        init_from(path or config, recording, keys or [], detector)
    elif keys or detector:
        raise UsageError(f"{'--set' if keys else '--detector'} needs --from")
    else:
        from tocsin.cli.init import init

        init(path or config)


def check(
    config: Config = DEFAULT_SITE,
    notify: Annotated[
        bool, typer.Option("--notify", help="Send a test to each URL of the [notify] table.")
    ] = False,
    receivers: Annotated[
        bool, typer.Option("--receivers", help="Send a test to each address of each receiver.")
    ] = False,
    verbose: Verbose = False,
) -> None:
    """Validate a site file. Say whether the site is fit to guard, and what it would do."""
    from tocsin.cli.check import check

    check(config, notify, receivers, verbose)


def compile(config: Config = DEFAULT_SITE) -> None:
    """Compile the kernels that a site needs. Its first start is then quick."""
    from tocsin.cli.compile import compile_site

    compile_site(config)


def calibrate(
    files: Annotated[list[str] | None, typer.Argument(help=FILES)] = None,
    config: Config = DEFAULT_SITE,
    duration: Annotated[
        str | None,
        typer.Option(help="Without files: how long to listen. By default, each detector's learn."),
    ] = None,
    report: Report = None,
    json: JsonResults = False,
    verbose: Verbose = False,
) -> None:
    """Learn the quiet background, and store it. Without recordings, it listens live."""
    from tocsin.cli.calibrate import calibrate

    calibrate(config, files or [], duration, report, json, verbose)


def backup(
    folder: Annotated[Path, typer.Argument(help="A new one.")], config: Config = DEFAULT_SITE
) -> None:
    """Copy a site, even while it runs, for use on any machine."""
    from tocsin.cli.backup import backup

    backup(config, folder)


def splice(
    source: Annotated[
        str | None,
        typer.Argument(help="The fibre's source. Each site that watches a part needs the splice."),
    ] = None,
    config: Config = DEFAULT_SITE,
    at: Annotated[
        float | None,
        typer.Option(metavar="METRES", help="Where the repair begins, as events gave it before."),
    ] = None,
    add: Annotated[float, typer.Option(min=0, metavar="METRES", help="Fibre put in.")] = 0,
    remove: Annotated[float, typer.Option(min=0, metavar="METRES", help="Fibre taken out.")] = 0,
    channels: Annotated[
        int | None,
        typer.Option(min=1, help="How many are sent now, if that has not followed the length."),
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would change.")] = False,
    undo: Annotated[bool, typer.Option("--undo", help="Take the last splice back.")] = False,
) -> None:
    """After a repair of a fibre, shift all that has a place along it."""
    from tocsin.cli import splice as repair

    if undo and (source or at is not None or add or remove or channels or dry_run):
        raise UsageError("--undo takes the last splice back whole, and goes with nothing else")
    if undo:
        repair.undo(config)
    elif source is None or at is None or not (add or remove):
        raise UsageError(
            "splice needs a source, a place and a length, as in fibre --at 120 --add 30"
        )
    else:
        repair.splice(config, source, (at, remove, add), channels, dry_run=dry_run)


def schema(
    which: Annotated[Schema, typer.Argument(help="Of the site file, or of an event.")],
) -> None:
    """Print a JSON Schema."""
    from tocsin.cli.schema import schema

    schema(which)
