"""`tocsin replay --compare`: the alarms that another site file gains and loses."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeVar

from tocsin.cli.printing import describe_past, printer
from tocsin.cli.progress import progress
from tocsin.engine.runner import Runner
from tocsin.errors import UsageError
from tocsin.events import SCHEMA, Activity, Alarm, Disturbance, Payload, sensors_of
from tocsin.excerpts import Excerpt
from tocsin.formatting import kind_of_activity
from tocsin.playback import play, total_bytes, warn_of_undecided
from tocsin.recordings import Recording
from tocsin.site.model import Site
from tocsin.state.calibrations import load_calibration, pack_calibration, unpack_calibration
from tocsin.state.history import past_alarms
from tocsin.state.operations import read_log
from tocsin_detectors import formatting
from tocsin_detectors.calibration.result import CalibrationError
from tocsin_drivers.block import NS
from tocsin_drivers.quoting import describe_names

D = TypeVar("D", bound=Disturbance)
Side = tuple[Path, Site]

_NEAR_M = 10.0  # two settings may put the edges of one disturbance this far apart


def compare_sites(own: Side, other: Side, excerpt: Excerpt, stored: bool, as_json: bool) -> None:
    """Two alarms are the same if they meet in time and place. Marks are the first site's."""
    site = own[1]
    (before, tried), (after, also) = (_replay(*side, excerpt, stored) for side in (own, other))
    noted = read_log(site.state_dir).annotated
    marked = [each for alarm, _ in past_alarms(site.state_dir) if (each := noted(alarm)).mark]
    sites, changes = (site, other[1]), []
    for change, ends, rest in (("lost", before, after), ("gained", after, before)):
        for alarm in (each for each in ends if isinstance(each, Alarm)):
            same = _meeting(alarm, rest, sites)
            if not any(isinstance(each, Alarm) for each in same):
                changes.append(_change(change, alarm, same, _meeting(alarm, marked, sites)))
    show = printer(as_json, describe=_describe, time_zone=site.time_zone)
    for line in sorted(changes, key=lambda each: each["alarm"]["started"]):
        show(line)
    counts = [sum(isinstance(each, Alarm) for each in ends) for ends in (before, after)]
    told = [_tally(change, changes) for change in ("gained", "lost")]
    # "None lost" must not be taken to hold for a detector that was never tried.
    untried = [
        n for s, ran in zip(sites, (tried, also), strict=True) for n in s.detectors if n not in ran
    ]
    names = "" if excerpt.place else describe_names([*dict.fromkeys(untried)], 12)
    print(
        f"{formatting.count(counts[0], 'alarm')} with {own[0]}, and {counts[1]:,} with {other[0]}: "
        f"{told[0]}, and {told[1]}."
        + f" Not compared, for want of usable samples: {names}."
        * bool(names),
        file=sys.stderr,
    )


def _replay(
    config: Path, site: Site, excerpt: Excerpt, stored: bool
) -> tuple[list[Disturbance], set[str]]:
    """The ends of its alarms and its activity, and the detectors that made a decision."""
    recordings = excerpt.open(site)
    lacking = [
        runner
        for each in recordings
        for runner in each.pipeline.runners
        if not _calibrate(runner, each, (site.state_dir, excerpt.state_dir), stored)
    ]
    if lacking:
        _learn_in_passing(config, site, excerpt, lacking)
    with progress(f"Replaying {config}", total_bytes(recordings)) as advance:
        events = excerpt.choose(site, recordings, play(site, recordings, advance))
        ends = [each for each in events if isinstance(each, Disturbance) and each.state == "end"]
    warn_of_undecided(recordings, site=str(config))
    return ends, {r.name for each in recordings for r in each.pipeline.runners if r.has_decided}


def _calibrate(runner: Runner, recording: Recording, folders: Iterable[Path], stored: bool) -> bool:
    """With the first calibration that fits it, if any does."""
    if not runner.settings.learns:
        return True
    if recording.captured and not stored:
        recording.captured.restore(runner)
    for folder in folders:
        try:
            if runner.calibration is None:
                load_calibration(folder, runner)
        except UsageError:
            continue
    return runner.calibration is not None


def _learn_in_passing(config: Path, site: Site, excerpt: Excerpt, runners: list[Runner]) -> None:
    """In a pass of its own, so that no alarm counts as lost for having come while it learnt."""
    wanted = {runner.name: runner for runner in runners}
    for recording in excerpt.open(site, to_learn=True):
        pipeline = recording.pipeline
        pipeline.runners = learners = [each for each in pipeline.runners if each.name in wanted]
        for _ in play(site, [recording], lambda done: None) if learners else ():
            if all(each.calibration for each in learners):
                break
        for learner in learners:
            rows = learner.learn_rows if learner.calibration else learner.lifecycle.learnt_rows
            try:
                if not learner.calibration:
                    learner.finish_learning()
            except CalibrationError as error:
                raise UsageError(
                    f"{config}: no stored calibration fits {learner.name!r}, "
                    f"and it cannot learn one from these samples: {error}"
                ) from None
            unpack_calibration(pack_calibration(learner), wanted[learner.name], config)
            length = formatting.duration((rows or 0) / learner.layout.rate_hz)
            print(
                f"{config}: no stored calibration fits {learner.name}, so it has learnt one from "
                f"the first {length}. That is not stored.",
                file=sys.stderr,
            )


def _meeting(alarm: Alarm, others: Sequence[D], sites: tuple[Site, Site]) -> list[D]:
    """Those at its time and place, of its detector or of one that only one site has."""
    detectors = sites[0].detectors | sites[1].detectors
    shared = sites[0].detectors.keys() & sites[1].detectors.keys()
    settings = detectors[alarm.detector]
    alike = {
        name
        for name, each in detectors.items()
        if name == alarm.detector
        or (each.source == settings.source and not {name, alarm.detector} <= shared)
    }
    hold_ns, (first_ns, last_ns) = round(settings.hold * NS), _span(alarm)
    return [
        each
        for each in others
        if each.time_ns >= first_ns - hold_ns and each.detector in alike
        if _span(each)[0] <= last_ns + hold_ns and _span(each)[1] >= first_ns - hold_ns
        if _same_place(alarm, each)
    ]


def _span(event: Disturbance) -> tuple[int, int]:
    started_ns = event.time_ns if event.started_ns is None else event.started_ns
    return started_ns, started_ns + round((event.duration_s or 0) * NS)


def _same_place(one: Disturbance, other: Disturbance) -> bool:
    if one.position_m and other.position_m:
        (a, b), (c, d) = one.position_m, other.position_m
        return a - _NEAR_M <= d and c - _NEAR_M <= b
    if one.sensors and other.sensors:
        zones = set(one.zones or ()) & set(other.zones or ())
        return bool(zones or sensors_of(one) & sensors_of(other))
    return one.channels[0] <= other.channels[1] and other.channels[0] <= one.channels[1]


def _change(change: str, alarm: Alarm, same: list[Disturbance], marked: list[Alarm]) -> Payload:
    """If operators have marked it both ways, the real one is told."""
    line: Payload = {"schema": SCHEMA, "type": "comparison", "change": change}
    line |= {"site": alarm.site, "detector": alarm.detector, "alarm": alarm.to_dict()}
    del line["alarm"]["seq"]
    if activity := next((each for each in same if isinstance(each, Activity)), None):
        line["otherwise"] = kind_of_activity(activity)
    if past := max(marked, key=lambda each: each.mark == "real", default=None):
        line |= {"mark": past.mark, "marked": past.id} | ({"note": past.note} if past.note else {})
    return line


def _describe(line: Payload, colour: bool, time_zone: str | None) -> str:
    other = "otherwise" in line and f"otherwise activity ({line['otherwise']})"
    mark = "mark" in line and f"marked {line['mark']} as {line['marked'][:8]}"
    details = [describe_past(line["alarm"], colour, time_zone), other, mark, line.get("note")]
    return f"{line['change']:6}  {'; '.join(each for each in details if each)}"


def _tally(change: str, changes: list[Payload]) -> str:
    marks = [each.get("mark") for each in changes if each["change"] == change]
    parts = [f"{marks.count(mark)} marked {mark}" for mark in ("real", "nuisance") if mark in marks]
    return f"{len(marks):,} {change}" + (f" ({', '.join(parts)})" if parts else "")
