"""`tocsin record`: save the live sources to a capture, without running any detector."""

import asyncio
import sys
import time
from dataclasses import replace
from pathlib import Path

from tocsin.captures.live import Captures
from tocsin.captures.recorder import Limit
from tocsin.captures.rotating import RotatingCapture
from tocsin.cli.options import option
from tocsin.errors import TocsinError, UsageError
from tocsin.faults import ActiveFaults
from tocsin.live.feed import Feed
from tocsin.live.pipeline import LivePipeline
from tocsin.site.load import load_site
from tocsin.site.values import parse_duration, parse_size
from tocsin.state.unscaled import live_source
from tocsin.stopping import stop_on_signals, wait_for_any
from tocsin_detectors import formatting

_FINISH_S = 60.0  # how long a slow disk is given to take what is still queued at the end


def rotating_capture(path: Path, rotate: str | None, quota: str | None) -> RotatingCapture:
    """Make and check a capture from the texts of `--rotate` and `--quota`."""
    capture = RotatingCapture(
        path,
        option("--rotate", _limit, rotate) if rotate else None,
        option("--quota", parse_size, quota) if quota else None,
    )
    capture.check()
    return capture


def _limit(text: str) -> Limit:
    """Parse `--rotate`, which is either a size, such as 500MB, or a duration."""
    if text.strip().lower().endswith("b"):
        return Limit(size=parse_size(text))
    return Limit(seconds=parse_duration(text))


def record(
    config: Path, out: Path | None, duration: str | None, rotate: str | None, quota: str | None
) -> None:
    whole = load_site(config)
    site = replace(whole, detectors={}, captures=None)
    seconds = option("--duration", parse_duration, duration) if duration else None
    out = out or Path(f"{site.name}-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}.mcap")
    capture, faults = rotating_capture(out, rotate, quota), ActiveFaults()
    captures = Captures(capture, lambda detector: {}, faults)
    feeds = [
        Feed(
            live_source(whole, name), LivePipeline(site, name, source.layout()), record=captures.add
        )
        for name, source in site.sources.items()
        if source.live
    ]
    if not feeds:
        raise UsageError(f"{config} has no live source to record")
    for feed in feeds:
        whole.sources[feed.pipeline.source].compile()
        feed.ask_for_changes(whole.detectors_of(feed.pipeline.source).values())
    earlier = capture.numbers()
    captures.arrange(site, [feed.pipeline for feed in feeds])
    print(f"Recording to {out}. Ctrl-C stops.", file=sys.stderr, flush=True)
    asyncio.run(_listen(feeds, seconds, faults))
    finished = captures.close(_FINISH_S)

    files = sorted(capture.numbers().keys() - earlier.keys(), key=capture.numbers().__getitem__)
    problems = list(faults.now().values())
    if not finished:
        problems.append("the disk did not take it all")
    lengths = []
    for pipeline in (feed.pipeline for feed in feeds):
        samples = pipeline.counts["samples"] - pipeline.counts["unrecorded_samples"]
        length_s = max(0, samples) / pipeline.layout.channels / pipeline.layout.rate_hz
        lengths.append(
            f"{formatting.duration(length_s) if length_s else 'nothing'} of {pipeline.source}"
        )
    if not any(feed.pipeline.counts["samples"] for feed in feeds):
        problems.append("no source gave a sample")
    where = files[0] if len(files) == 1 else formatting.count(len(files), "file")
    print(f"Recorded {', '.join(lengths)} in {where}.", file=sys.stderr)
    if problems:
        raise TocsinError("; ".join(problems))


async def _listen(feeds: list[Feed], seconds: float | None, faults: ActiveFaults) -> None:
    """Run the feeds until the time is up, a signal comes, or the capture has a fault."""

    async def failure() -> None:
        while not faults.now():  # noqa: ASYNC110 (another thread sets it)
            await asyncio.sleep(0.2)

    stop = stop_on_signals()
    async with asyncio.TaskGroup() as tasks:
        for feed in feeds:
            tasks.create_task(feed.run())
        await wait_for_any(stop.wait(), failure(), timeout_s=seconds)
        for feed in feeds:
            feed.stop()
