"""`tocsin calibrate`."""

import asyncio
import math
import time
from collections.abc import Callable
from pathlib import Path

from tocsin.cli.options import option
from tocsin.cli.printing import print_section
from tocsin.cli.progress import progress
from tocsin.engine.events import SCHEMA, to_json
from tocsin.engine.pipeline import Pipeline
from tocsin.engine.runner import Runner
from tocsin.errors import TocsinError, UsageError
from tocsin.live.feed import Feed, live_pipelines
from tocsin.recordings import open_recordings, play, total_bytes
from tocsin.site.load import load_site
from tocsin.site.model import Site
from tocsin.site.values import parse_duration
from tocsin.state.calibrations import save_calibration
from tocsin.state.files import require_writable
from tocsin_detectors import words
from tocsin_detectors.base import CalibrationError

_GIVE_UP_S = 10.0  # on a live source, beyond its silence
_SHOWN_STRETCHES = 5


def calibrate(config: Path, files: list[str], duration: str | None, as_json: bool) -> None:
    site = load_site(config)
    if files and duration:
        raise UsageError("--duration is for live sources; recordings are always used whole")
    seconds = option("--duration", parse_duration, duration) if duration else None
    recordings = open_recordings(site, files)
    pipelines = [each.pipeline for each in recordings] or live_pipelines(site)
    runners = [runner for pipeline in pipelines for runner in pipeline.runners]
    require_writable(site.state_dir)
    wanted_rows = {
        runner.name: math.ceil(seconds * runner.layout.rate_hz)
        if seconds
        else runner.learn_rows or 0
        for runner in runners
    }
    for runner in runners:
        runner.learn_rows = None
    if recordings:
        with progress("Calibrating", total_bytes(recordings)) as advance:
            for _ in play(site, recordings, advance):
                pass
    else:
        with progress("Listening to the quiet", 1) as advance:
            asyncio.run(_listen(site, pipelines, wanted_rows, advance))

    failures = []
    for runner in runners:  # one detector's failure must not cost the others their data
        try:
            if not recordings and runner.learnt_rows < wanted_rows[runner.name]:
                got = words.duration(runner.learnt_rows / runner.layout.rate_hz)
                raise CalibrationError(f"its source was silent after {got}; nothing was stored")
            runner.finish_learning()
        except CalibrationError as error:
            failures.append(f"cannot calibrate {runner.name!r}: {error}")
            continue
        _report(site, runner, save_calibration(site.state_dir, runner), as_json)
    if failures:
        raise (UsageError if recordings else TocsinError)("; ".join(failures))


async def _listen(
    site: Site,
    pipelines: list[Pipeline],
    wanted_rows: dict[str, int],
    advance: Callable[[float], None],
) -> None:
    async def listen(pipeline: Pipeline) -> None:
        feed = Feed(site.sources[pipeline.source], pipeline)
        running = asyncio.create_task(feed.run())
        wanted = max(wanted_rows[runner.name] for runner in pipeline.runners)
        rows, heard = 0, time.monotonic()
        while rows < wanted and time.monotonic() - heard < pipeline.silence_s + _GIVE_UP_S:
            if (await asyncio.wait([running], timeout=0.1))[0]:
                break
            if more := pipeline.runners[0].learnt_rows - rows:
                rows, heard = rows + more, time.monotonic()
                advance(more / wanted / len(pipelines))
        feed.stop()
        await running

    await asyncio.gather(*map(listen, pipelines))


def _report(site: Site, runner: Runner, path: Path, as_json: bool) -> None:
    assert runner.calibration is not None
    lines = runner.detector.explain()
    stretches = runner.calibration.facts["disturbed"]
    if as_json:
        payload = {
            "schema": SCHEMA,
            "type": "calibration",
            "site": site.name,
            "detector": runner.name,
        }
        verdict = runner.verdict
        payload |= {"guarantee": verdict.grade, "guarantee_reason": verdict.reason}
        details = {"threshold": runner.detector.threshold(), "left_out": stretches}
        print(to_json(payload | details | {"path": str(path), "explanation": dict(lines)}))
        return
    if stretches:
        shown = "; ".join(f"{start} to {end}" for start, end in stretches[:_SHOWN_STRETCHES])
        more = f"; and {len(stretches) - _SHOWN_STRETCHES} more" * (
            len(stretches) > _SHOWN_STRETCHES
        )
        lines.insert(1, ("left out", f"not quiet, as if somebody was there: {shown}{more}"))
    print_section(runner, [*lines, ("stored", str(path))])
