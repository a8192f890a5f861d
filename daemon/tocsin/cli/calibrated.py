"""What `tocsin calibrate` and `tocsin check` say of a calibration."""

from collections.abc import Callable

from tocsin.cli.budgets import looser_lines, proposal
from tocsin.cli.plain import Assessment, Rows, assess, sentence
from tocsin.cli.results import print_section
from tocsin.engine.runner import Runner
from tocsin.reports.fitness import armed_state
from tocsin.site.model import Site
from tocsin.times import parse_timestamp, wall_clock
from tocsin_detectors.formatting import count

_SHOWN_STRETCHES = 5  # more would swamp the line; `--json` lists them all


def assess_calibration(site: Site, runner: Runner) -> Assessment:
    found = assess(armed_state(runner).to_dict(), str(runner.settings.budget))
    lines = dict(runner.lifecycle.explain())
    if constant := lines.get("constant"):
        found.facts.append(("Note", constant))
    found.facts.append(("Learnt from", lines["data"]))
    if stretches := _disturbed(runner):
        first = wall_clock(parse_timestamp(stretches[0][0]), site.time_zone)
        text = f"{count(len(stretches), 'time')} when it was not quiet, as if somebody was there"
        found.facts.append(("Left out", f"{text}, from {first} on"))
    mended = found.unwatched or "Faulty" in dict(found.excused)
    if mended and not any("calibrate again" in step for step in found.steps):
        found.steps.append("Calibrate again once it is mended.")
    if advice := lines.get("next"):
        found.steps.append(sentence(advice))
    if "`train` extra" in lines.get("network", ""):
        found.steps.append(
            "With Tocsin's `train` extra, calibrating also tries a neural predictor."
        )
    if proposal(runner):
        found.steps.append("A looser false_alarm would hear more. `--verbose` shows how much.")
    return found


def show_statistics(runner: Runner) -> None:
    """Each on a line of its own, however long, since scripts may read them."""
    unwatched = [("unwatched", runner.unwatched)] if runner.unwatched else []
    print_section(runner, [*statistics(runner), *unwatched])
    print()


def statistics(runner: Runner, when: Callable[[str], str] = str) -> Rows:
    """The calibration's own explanation, with the stretches that were left out."""
    lines = runner.lifecycle.explain()
    if stretches := _disturbed(runner):
        shown = "; ".join(f"{when(a)} to {when(b)}" for a, b in stretches[:_SHOWN_STRETCHES])
        if (more := len(stretches) - _SHOWN_STRETCHES) > 0:
            shown += f"; and {more} more"
        lines.insert(1, ("left out", f"not quiet, as if somebody was there: {shown}"))
    return lines + looser_lines(runner)


def _disturbed(runner: Runner) -> list[list[str]]:
    assert runner.calibration is not None
    return list(runner.calibration.facts["disturbed"])
