"""What every report opens with: whether the site was fit to guard, and where not."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tocsin.engine.pipeline import Pipeline
from tocsin.engine.policy import Policy
from tocsin.engine.runner import Runner
from tocsin.engine.states import StateEvents
from tocsin.events import State, StateName
from tocsin.reports import page
from tocsin.reports.availability import Seconds, added, lost_s, percentage
from tocsin.state.coverage import (
    BLIND,
    DISARMED,
    WATCHED,
    WHOLE,
    Period,
    standings,
    unhearing,
)
from tocsin_detectors.arrays import Mask
from tocsin_detectors.formatting import duration
from tocsin_detectors.guarantee.verdict import without_statistics
from tocsin_detectors.health.flags import Flag, Flags
from tocsin_detectors.judge.forecast import Forecast
from tocsin_drivers.block import NS
from tocsin_drivers.quoting import describe_names

# Being fit takes both promises. A look back at a period vouches only for what was watched.
FIT, FULLY_WATCHED = "fit to guard", "fully watched"
_NAMED = 3  # reasons in one line


class Fitness(NamedTuple):
    """One detector's part of the verdict."""

    detector: str
    fit: bool
    text: str
    at_times: bool = False  # it was fit for most of the time, though not for all


def headline(parts: Sequence[Fitness], claim: str = FULLY_WATCHED) -> str:
    unfit = [each for each in parts if not each.fit]
    names = describe_names([each.detector for each in unfit or parts], 8)
    if not unfit:
        return f"{claim.capitalize()}: {names}." if parts else f"Not {claim}: no detector watched."
    return f"Not {'always ' * all(each.at_times for each in unfit)}{claim}: {names}."


def opening(parts: Sequence[Fitness], claim: str = FULLY_WATCHED) -> str:
    """The first card of a page. The detectors that were unfit come first."""
    lines = [(each.detector, each.text) for each in sorted(parts, key=lambda each: each.fit)]
    told = page.verdict(headline(parts, claim), bool(parts) and all(each.fit for each in parts))
    return f'<section class="card opening">{told}{page.facts(lines)}</section>\n'


def armed_state(runner: Runner, state: State | None = None) -> State:
    """The state that it would publish now, with nothing shelved or disarmed.

    A running detector's `state` adds what only that knows: a silent source, or a dead contact.
    """
    places, lifecycle, first = runner.places, runner.lifecycle, runner.layout.number(0)
    events = StateEvents("", runner.name, runner.settings, places, Policy(places, runner.settings))
    condition, expected = lifecycle.condition, Forecast()
    flags: Flags = condition.flags
    if runner.settings.learns:
        events.expect(lifecycle.judge.scorer.expected)
        expected = runner.forecast
    elif state:
        lost = [(Flag(each.kind), each.channels[0] - first) for each in state.faulty]
        flags = {kind: tuple((c, c) for k, c in lost if k is kind) for kind, _ in lost}
    events.cover(flags)
    reason = events.reason or (state.reason if state else None)
    told: StateName = "fault" if reason else "clear"
    return events.make(0, told, reason, condition, set(), expected, hearing=True)


def as_it_stands(runner: Runner, state: State | None = None) -> tuple[Fitness, Mask]:
    """Whether it would keep both promises if it were armed, and the channels that cannot hear."""
    own, places = armed_state(runner, state), runner.places
    lacking = unhearing(own, places)
    zones = [zone for zone in places.own_zones() if (places.channels_at(zone) & lacking).any()]
    text = "Every place hears what must be caught."
    if own.reason:
        text = f"Unwatched: {own.reason}.{_in_zones(zones)}"
    if noisy := own.guarantee == "unsupported":
        text += f" False alarms may pass the limit: {without_statistics(own.guarantee_reason)}."
    return Fitness(runner.name, not (own.reason or noisy), text), lacking


def timed(pipeline: Pipeline, states: Sequence[State]) -> Iterator[tuple[int, int, State]]:
    """Each of a recording's states, with the time from which and until which it held."""
    ends = [*(state.time_ns for state in states[1:]), pipeline.extent_ns[1]]
    return ((s.time_ns, end, s) for s, end in zip(states, ends, strict=False) if s.time_ns < end)


def over_recording(pipeline: Pipeline, runner: Runner, states: Sequence[State]) -> Fitness:
    """The time that its first window takes to fill is left out, if a decision came of it."""
    if not runner.has_decided:
        return Fitness(runner.name, False, "It made no decision, so it could not alarm.")
    periods, zones = [], dict[str, None]()
    first_ns = pipeline.extent_ns[0]
    if states and states[0].state == "fault":
        periods.append(Period(first_ns, states[0].time_ns, BLIND, states[0].reason or ""))
    for start_ns, end_ns, state in timed(pipeline, states):
        own = standings(state, runner.places)
        periods.append(Period(start_ns, end_ns, *own.pop(WHOLE)))
        zones |= {zone: None for zone, each in own.items() if each.state not in (WATCHED, DISARMED)}
    seconds = added((each.state, (each.end_ns - each.start_ns) / NS) for each in periods)
    outages = [each for each in periods if each.state not in (WATCHED, DISARMED)]
    return over_time(runner.name, seconds, outages, list(zones))


def over_time(name: str, seconds: Seconds, outages: Sequence[Period], zones: list[str]) -> Fitness:
    """`zones` are those that had an outage."""
    wanted_s, lost = seconds[WATCHED] + lost_s(seconds), lost_s(seconds)
    off = f" It was disarmed for {duration(seconds[DISARMED])}, wholly or in part."
    off *= bool(seconds[DISARMED])
    if not lost:
        text = (
            f"Every place was watched for {duration(wanted_s)}."
            if wanted_s
            else "Never wholly armed."
        )
        return Fitness(name, bool(wanted_s), text + off)
    causes = added(
        (": ".join(filter(None, [each.state, each.why])), (each.end_ns - each.start_ns) / NS)
        for each in outages
    )
    longest = sorted(causes, key=causes.__getitem__, reverse=True)[:_NAMED]
    why = "".join(f" For {duration(causes[each])}, {each}." for each in longest)
    text = (
        f"Not wholly watched for {duration(lost)} of {duration(wanted_s)}, "
        f"so {percentage(seconds)} available.{why}{_in_zones(zones)}{off}"
    )
    return Fitness(name, False, text, seconds[WATCHED] > lost)


def _in_zones(zones: list[str]) -> str:
    return f" The zones affected: {describe_names(zones, 12)}." if zones else ""
