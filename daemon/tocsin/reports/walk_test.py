"""The report of a walk test."""

import time
from pathlib import Path

from tocsin.engine.runner import Runner
from tocsin.events import State
from tocsin.formatting import describe_margin, describe_walk, sensor_name, stretch
from tocsin.reports import fitness, page
from tocsin.site.model import Site
from tocsin.state.files import replace_file
from tocsin.state.operations import Order
from tocsin.times import to_datetime, wall_clock
from tocsin_detectors.formatting import forecast


def report_path(state_dir: Path, walk: Order) -> Path:
    name = f"{to_datetime(walk.since_ns):%Y%m%dT%H%M%SZ}-{walk.detector}.html"
    return state_dir / "walk-tests" / name


def write_walk_test_report(site: Site, runner: Runner, walk: Order, state: State | None) -> None:
    """`state` is the detector's at the end of the walk."""
    facts = [("Budget", str(runner.settings.budget))] if runner.settings.learns else []
    if state:
        flags = [
            f"{sensor_name(flag.sensor) if flag.sensor else stretch(flag.model_dump())} {flag.kind}"
            for flag in (*state.faulty, *state.masked, *state.drift, *state.warnings)
        ]
        facts.append(("Guarantee", f"{state.guarantee}: {state.guarantee_reason}"))
        facts.append(("To expect", forecast(*state.forecast_per_day or (0, 0))))
        facts.append(("Faults", "; ".join(filter(None, [state.reason, *flags])) or "none"))
    rows = [[sensor_name(name), describe_margin(margin)] for name, margin in walk.margins.items()]
    part, _ = fitness.as_it_stands(runner, state)
    heard, outcome = min(walk.margins.values(), default=0) >= 1, f"{describe_walk(walk.margins)}."
    if not heard:
        part = part._replace(fit=False, text=outcome if part.fit else f"{part.text} {outcome}")
    card = page.detector_card(
        runner,
        page.verdict(outcome, heard, fit=part.fit),
        page.facts(facts),
        page.table(["Zone, sensor or stretch", "Result"], rows, len(rows)),
    )
    path, ended_ns = report_path(site.state_dir, walk), min(time.time_ns(), walk.until_ns or 0)
    began, ended = (wall_clock(each, site.time_zone) for each in (walk.since_ns, ended_ns))
    about = f"From {began} to {ended}: {walk.reason}"
    cards = [fitness.opening([part], fitness.FIT), card]
    text = page.page_text(f"Walk test at {site.name}", about, cards, site.time_zone)
    replace_file(path, text.encode(errors="replace"))  # `walk-test` copies it as soon as it exists
