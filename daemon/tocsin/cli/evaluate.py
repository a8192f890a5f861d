"""`tocsin evaluate`: replay recordings, and measure each detector against labelled events."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

from tocsin.cli.options import option
from tocsin.cli.progress import progress
from tocsin.cli.reporting import check_report, write_report
from tocsin.cli.results import print_section, result_envelope
from tocsin.engine.pipeline import Pipeline
from tocsin.engine.plots import PlotBuffers
from tocsin.errors import UsageError
from tocsin.evaluation import metrics
from tocsin.evaluation.causes import Label
from tocsin.evaluation.formatting import describe, describe_causes
from tocsin.evaluation.trace import Trace
from tocsin.events import Payload, to_json
from tocsin.playback import load_calibrations, play, total_bytes, why_undecided
from tocsin.recordings import open_recordings
from tocsin.reports import fitness
from tocsin.reports.evaluation import evaluation_card
from tocsin.site.load import load_site
from tocsin.site.sources.base import check_time_format
from tocsin.site.values import check_time_zone, parse_duration
from tocsin.times import timestamp
from tocsin_drivers.block import NS
from tocsin_drivers.tables.labels import Labels, read_labels
from tocsin_drivers.tables.options import TableOptions


@dataclass(frozen=True, slots=True)
class LabelFile:
    """The file of labelled events, and the options that say how to read its times."""

    path: Path
    time_format: str | None
    time_zone: str | None


def evaluate(
    config: Path,
    files: list[str],
    labels: LabelFile,
    delay: str | None,
    stored: bool,
    report: Path | None,
    as_json: bool,
) -> None:
    site = load_site(config)
    delay_s = option("--delay", partial(parse_duration, allow_zero=True), delay) if delay else None
    form = labels.time_format and option("--time-format", check_time_format, labels.time_format)
    zone = labels.time_zone and option("--time-zone", check_time_zone, labels.time_zone)
    recordings = open_recordings(site, files)
    # Labels are most likely on the clock that the recording is on.
    zone = zone or site.sources[recordings[0].pipeline.source].time_zone
    events = read_labels(labels.path, TableOptions(time_format=form, time_zone=zone))
    check_report(report)
    load_calibrations(site, recordings, stored)
    plots = {each.pipeline: PlotBuffers(each.pipeline, whole=True) for each in recordings if report}
    traces = [
        (each.pipeline, Trace(runner)) for each in recordings for runner in each.pipeline.runners
    ]
    with progress("Evaluating", total_bytes(recordings)) as advance:
        for event in play(site, recordings, advance):
            for _, trace in traces:
                trace.add(event)

    failures, cards, parts = [], [], []
    for pipeline, trace in traces:
        runner = trace.runner
        parts.append(part := fitness.over_recording(pipeline, runner, trace.states))
        if not runner.has_decided:
            failures.append(f"cannot evaluate {runner.name!r}: {why_undecided(runner)}")
            continue
        result = result_envelope("evaluation", site.name, runner.name)
        result |= _result(pipeline, trace, _placed(events, pipeline), delay_s)
        if as_json:
            print(to_json(result))
        else:
            unfit = [] if part.fit else [("coverage", part.text)]
            print_section(runner, describe(result) + describe_causes(result) + unfit)
        if report:
            cards.append(
                evaluation_card(plots[pipeline], trace, result, site.time_zone, fit=part.fit)
            )
    if report and cards:
        cards, read = [fitness.opening(parts), *cards], [*files, str(labels.path)]
        write_report(report, f"Evaluation of {site.name}", read, cards, site.time_zone)
    if failures:
        raise UsageError("; ".join(failures))


def _result(
    pipeline: Pipeline, trace: Trace, labels: list[Label], delay_s: float | None
) -> Payload:
    """One detector's measures, over the time for which it was watching."""
    runner, timing = trace.runner, trace.runner.timing
    first_ns, last_ns = pipeline.extent_ns
    watching_ns = runner.learnt_ns or first_ns + round(timing.warm_up_s * NS)
    if delay_s is None:  # a score goes on showing an event for as long as it remembers it
        delay_s = max(timing.warm_up_s, timing.period_s)
    watched = (min(watching_ns, int(trace.decisions()[0][0])), last_ns)
    return {"guarantee": runner.verdict.grade} | metrics.evaluate(trace, labels, watched, delay_s)


def _placed(labels: Labels, pipeline: Pipeline) -> list[Label]:
    """The labels on the recording's clock. It is an error if all lie outside it."""
    first_ns, last_ns = pipeline.extent_ns
    spans, path = labels.placed(first_ns, last_ns), labels.path
    if spans and not any(start <= last_ns and first_ns <= end for start, end in spans):
        raise UsageError(
            f"{path}: no label lies in the recording: they run from {timestamp(spans[0][0])} to "
            f"{timestamp(spans[-1][1])}, and it from {timestamp(first_ns)} to {timestamp(last_ns)}"
        )
    return list(map(Label, spans, labels.causes or [""] * len(spans)))
