"""`tocsin calibrate`: learn the quiet background from recordings or live, and store it."""

import asyncio
import math
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from tocsin.cli.budgets import looser_lines
from tocsin.cli.calibrated import assess_calibration, show_statistics, statistics
from tocsin.cli.options import option
from tocsin.cli.plain import show
from tocsin.cli.progress import progress
from tocsin.cli.reporting import check_report, write_report
from tocsin.cli.results import result_envelope
from tocsin.engine.contacts import LEARNS_NOTHING
from tocsin.engine.pipeline import SILENT
from tocsin.engine.runner import Runner
from tocsin.errors import TocsinError, UsageError
from tocsin.events import to_json
from tocsin.live.feed import Feed, live_pipelines
from tocsin.live.pipeline import LivePipeline
from tocsin.live.precompiling import precompile
from tocsin.playback import play, total_bytes
from tocsin.recordings import Recording, open_recordings
from tocsin.reports import fitness
from tocsin.reports.calibration import calibration_card
from tocsin.reports.spectra import Spectra
from tocsin.reports.timeline import moment
from tocsin.site.load import load_site
from tocsin.site.model import Site
from tocsin.site.values import parse_duration
from tocsin.state.calibrations import save_calibration
from tocsin.state.files import require_writable
from tocsin.state.unscaled import is_unscaled, live_source
from tocsin.times import parse_timestamp
from tocsin_detectors import formatting
from tocsin_detectors.calibration.result import CalibrationError

_GIVE_UP_S = 10.0  # how long to wait for a live source that is in fault


def calibrate(
    config: Path,
    files: list[str],
    duration: str | None,
    report: Path | None,
    as_json: bool,
    verbose: bool = False,
) -> None:
    """Calibrate every detector that can be, and only then raise an error for those that failed."""
    site = load_site(config)
    if files and duration:
        raise UsageError("--duration is for live sources; recordings are always used whole")
    seconds = option("--duration", parse_duration, duration) if duration else None
    recordings = open_recordings(site, files)
    live = [] if recordings else live_pipelines(site)
    for pipeline in [*(each.pipeline for each in recordings), *live]:
        for contact in pipeline.contacts:
            print(f"{contact.name}: {LEARNS_NOTHING}, so it is ready", file=sys.stderr)
            pipeline.runners.remove(contact)
    recordings = [each for each in recordings if each.pipeline.runners]
    live = [each for each in live if each.runners]
    if not (pipelines := [*(each.pipeline for each in recordings), *live]):
        return
    runners = [runner for pipeline in pipelines for runner in pipeline.runners]
    require_writable(site.state_dir)
    check_report(report)
    spectra = {each.source: Spectra(each) for each in pipelines if report}
    wanted_rows = {
        runner.name: math.ceil(seconds * runner.layout.rate_hz)
        if seconds
        else runner.learn_rows or 0
        for runner in runners
    }
    for runner in runners:
        # Learning must go on to the end of the data, and not stop by itself.
        runner.learn_rows = None
    # The live stream and its captures are in its units. An interrogator's files are always scaled.
    streamed = [each.pipeline for each in recordings if each.captured] or live
    unscaled = {each.source for each in streamed if is_unscaled(site, each.source)}
    faults = _gather(site, recordings, live, wanted_rows)

    tell = _print_json if as_json else partial(_show, verbose=verbose)
    failures, cards, parts = [], [], []
    for runner in runners:  # one detector's failure must not cost the others their data
        try:
            if fault := faults.get(runner.settings.source):
                got = formatting.duration(runner.lifecycle.learnt_rows / runner.layout.rate_hz)
                raise CalibrationError(f"nothing was stored, since after {got} of data: {fault}")
            runner.finish_learning()
        except CalibrationError as error:
            failures.append(f"cannot calibrate {runner.name!r}: {error}")
            parts.append(fitness.Fitness(runner.name, False, f"Not calibrated: {error}."))
            continue
        path = save_calibration(site.state_dir, runner, unscaled=runner.settings.source in unscaled)
        tell(site, runner, path)
        if report:
            lines = statistics(runner, lambda stamp: moment(parse_timestamp(stamp), site.time_zone))
            cards.append(calibration_card(runner, lines, spectra[runner.settings.source]))
            parts.append(fitness.as_it_stands(runner)[0])
    if report:
        cards = [fitness.opening(parts, fitness.FIT), *cards]
        write_report(report, f"Calibration of {site.name}", files, cards, site.time_zone)
    if failures:
        raise (UsageError if recordings else TocsinError)("; ".join(failures))


def _gather(
    site: Site,
    recordings: list[Recording],
    pipelines: list[LivePipeline],
    wanted_rows: dict[str, int],
) -> dict[str, str | None]:
    """Feed the learners with the recordings or, if there are none, from the live sources.

    Returns, for each live source, the fault that has spoilt its data.
    """
    if recordings:
        with progress("Calibrating", total_bytes(recordings)) as advance:
            for _ in play(site, recordings, advance):
                pass
        return {}
    with progress("Listening to the quiet", 1) as advance:
        for source in (pipeline.source for pipeline in pipelines):
            precompile(site.sources[source], site.detectors_of(source).values())
        return asyncio.run(_listen(site, pipelines, wanted_rows, advance))


async def _listen(
    site: Site,
    pipelines: list[LivePipeline],
    wanted_rows: dict[str, int],
    advance: Callable[[float], None],
) -> dict[str, str | None]:
    """Read each live source until it has given the wanted rows, or has been in fault too long.

    A sender at the wrong rate is in fault too, and would teach the detector a false background.
    """

    async def listen(pipeline: LivePipeline) -> str | None:
        feed = Feed(live_source(site, pipeline.source), pipeline)
        running = asyncio.create_task(feed.run())
        wanted = max(wanted_rows[runner.name] for runner in pipeline.runners)
        rows, well, fault = 0, time.monotonic(), None
        while rows < wanted and time.monotonic() - well < pipeline.silence_s + _GIVE_UP_S:
            if (await asyncio.wait([running], timeout=0.1))[0]:
                break
            fault = await feed.call(lambda: pipeline.health(0).reason)
            if more := pipeline.runners[0].lifecycle.learnt_rows - rows:
                rows, well = rows + more, well if fault else time.monotonic()
                advance(more / wanted / len(pipelines))
        feed.stop()
        await running
        return pipeline.doubted or (None if rows >= wanted else fault or SILENT)

    faults = await asyncio.gather(*map(listen, pipelines))
    return {pipeline.source: fault for pipeline, fault in zip(pipelines, faults, strict=True)}


def _show(site: Site, runner: Runner, path: Path, *, verbose: bool) -> None:
    found = assess_calibration(site, runner)
    found.facts.append(("Stored in", str(path)))
    if found.fit and site.sources[runner.settings.source].live:
        walk = f"`tocsin walk-test {runner.name}`"
        found.steps.append(f"Start or reload `tocsin run`, then prove it with {walk}.")
    elif found.fit:
        found.steps.append("Try it on a recording with `tocsin replay FILE`.")
    show(f"{runner.name} is {found.verdict}", found.rows)
    print()
    if verbose:
        show_statistics(runner)


def _print_json(site: Site, runner: Runner, path: Path) -> None:
    assert runner.calibration is not None
    payload = result_envelope("calibration", site.name, runner.name) | {
        "guarantee": runner.verdict.grade,
        "guarantee_reason": runner.verdict.reason,
        "threshold": runner.lifecycle.judge.threshold,
        "left_out": runner.calibration.facts["disturbed"],
        "unwatched": runner.unwatched,
        "path": str(path),
        "explanation": dict(runner.lifecycle.explain()),
        "looser_budgets": dict(looser_lines(runner)),
    }
    print(to_json(payload))
