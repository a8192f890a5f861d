"""`tocsin splice`: follow a repair that has added or removed fibre."""

import contextlib
import math
from pathlib import Path

from tocsin.cli.init import config_option
from tocsin.errors import UsageError
from tocsin.maintenance.journal import Journal
from tocsin.maintenance.repair import Repair
from tocsin.site.load import load_site
from tocsin.state.calibrations import require_no_splice
from tocsin.state.files import sole_daemon
from tocsin_detectors.formatting import count

_RUNNING = "the daemon is running, and would undo this; stop it first, or use --dry-run"


def splice(
    config: Path,
    source: str,
    metres: tuple[float, float, float],
    channels: int | None,
    *,
    dry_run: bool,
) -> None:
    """`metres` are where the repair begins, how much fibre it removed, and how much it added."""
    if not all(map(math.isfinite, metres)):
        raise UsageError("--at, --remove and --add take a number of metres")
    journal = Journal(config)
    require_no_splice(journal.state_dir)
    with contextlib.nullcontext() if dry_run else sole_daemon(journal.state_dir, _RUNNING):
        site = load_site(config)
        repair = Repair(config, site, source, metres, channels)
        kept = None if dry_run or not repair.files else journal.replace(repair.files)
    own = repair.splice
    print(
        f"At {own.gone_m[0]:.12g} m: {count(own.removed, 'channel')} of {own.fibre.spacing_m:g} m "
        f"removed and {own.added:,} added, so all beyond moves by {own.moved_m:+.12g} m."
    )
    for line in repair.changes:
        print(f"  {line}")
    if repair.dropped:
        print(f"The far end is no longer watched: {count(repair.dropped, 'channel')} of it.")
    if repair.new_m:
        where = " and ".join(f"{low:.12g}–{high:.12g} m" for low, high in repair.new_m)
        names = [name for name, each in site.detectors.items() if each.source == source]
        steps = " and ".join(f"`tocsin relearn {name}{config_option(config)}`" for name in names)
        print(f"Nothing has been learnt at {where}, so it is unwatched.")
        print(f"Start the daemon, and run {steps}.")
        print("Learning afresh replaces the shifted calibration, and forgets the nuisance marks.")
    if kept:
        print(f"The files as they were are in {kept}; `tocsin splice --undo` puts them back.")
    else:
        print("Nothing has been changed.")


def undo(config: Path) -> None:
    journal = Journal(config)
    with sole_daemon(journal.state_dir, "the daemon is running; stop it first"):
        paths, kept = journal.undo()
    for path in paths:
        print(f"  {path}: put back")
    print(f"The files that these have replaced are in {kept}.")
