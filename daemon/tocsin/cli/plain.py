"""A detector in an installer's words: whether it is fit, where not, what it hears, what to do.

`calibrate`, `check` and `status` all read these from a state event's JSON, so they cannot differ
from each other, or from what subscribers are told.
"""

import shutil
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field

from tocsin.cli.printing import printable
from tocsin.engine.states import advice_in, how_to_mend, why_unwatched
from tocsin.events import Payload
from tocsin.formatting import sensor_name, stretch
from tocsin_detectors.formatting import count, forecast, number
from tocsin_detectors.guarantee.verdict import without_statistics
from tocsin_detectors.health.flags import Flag
from tocsin_drivers.quoting import describe_names

Rows = list[tuple[str, str]]  # each a label and its text

NOISY = "false alarms may pass your limit"
_MOST_NAMED = 8  # places in one row
_LABEL_WIDTH = 13
_WIDEST = 100  # columns, since longer lines are hard to read
_ALIKE = 2.0  # sensors whose sizes differ by more than this factor may not even share a unit
# What deserves a look, though the place is still watched.
_NOTES = {
    Flag.PARTIAL_REPEATS: "some readings come twice, so check the link",
    Flag.LOUD: "much louder than its neighbours while it learnt; was somebody at work there?",
    Flag.LOUDER: "noisier than at calibration",
    Flag.QUIETER: "quieter than at calibration, so see that nothing covers it",
    Flag.LEVEL: "its resting level has moved since calibration",
    Flag.MASKED: "hears less while an accepted disturbance lasts",
}


@dataclass(slots=True)
class Assessment:
    """What to say of one detector. Each step is something for the user to do."""

    unwatched: Rows = field(default_factory=list)  # and not excused by the site file
    excused: Rows = field(default_factory=list)
    facts: Rows = field(default_factory=list)
    steps: list[str] = field(default_factory=list)
    nowhere: bool = False  # no place at all is watched
    noisy: bool = False  # its false-alarm budget cannot be promised
    advised: bool = False  # a step says what to do about that

    @property
    def fit(self) -> bool:
        return not (self.unwatched or self.noisy)

    @property
    def verdict(self) -> str:
        if self.fit:
            return "FIT to guard" + ", but for the places below" * bool(self.excused)
        extent = "nothing is watched" if self.nowhere else "part of it is not watched"
        faults = [extent] * bool(self.unwatched) + [NOISY] * self.noisy
        return f"NOT FIT to guard: {', and '.join(faults)}"

    @property
    def rows(self) -> Rows:
        return [*self.unwatched, *self.excused, *self.facts, *(("Next", s) for s in self.steps)]


def assess(state: Payload, limit: str = "") -> Assessment:
    """`limit` is its false-alarm budget in words, where that is known."""
    found, reason = Assessment(), state.get("reason")
    if state["state"] == "learning":
        found.unwatched = [("Not watched", "anywhere: it is still learning what quiet is like")]
        found.steps, found.nowhere = ["Keep the place quiet until it has learnt."], True
        return found
    if reason and not advice_in(reason):  # it makes no decisions, or none that can be trusted
        broken = _first_faults(state["faulty"], set())
        found.unwatched = [("Not watched", each) for each in (f"anywhere: {reason}", *_why(broken))]
        found.steps = _mends(broken) or ["Once that is put right, it carries on by itself."]
        found.nowhere = True
        return found
    _coverage(state, found)
    if not found.nowhere and (heard := _hearing(state)):
        found.facts.append(("Hears", heard))
    if "sensitivity" in state or state["guarantee"] == "unsupported":  # a contact has no noise
        _false_alarms(state, limit, found)
    flags = _by_kind([*state["masked"], *state["drift"], *state["warnings"]])
    found.facts += [("Note", f"{places}: {_NOTES[kind]}") for kind, places in flags.items()]
    return found


def sentence(advice: str) -> str:
    return f"{advice[0].upper()}{advice[1:]}."


def show(heading: str, rows: Iterable[tuple[str, str]] = ()) -> None:
    """Print a heading and the rows under it. A label that repeats is given once."""
    print(wrapped(heading))
    last = None
    for label, text in rows:
        lead = f"  {'' if label == last else printable(label):{_LABEL_WIDTH}} "
        print(wrapped(text, lead, _LABEL_WIDTH + 3))
        last = label


def wrapped(text: str, lead: str = "", indent: int = 2) -> str:
    """Folded to the terminal's width, but never inside `backquotes`, which are for pasting."""
    parts = printable(text).split("`")
    parts[1::2] = (part.replace(" ", "\0") for part in parts[1::2])
    return textwrap.fill(
        "`".join(parts),
        min(shutil.get_terminal_size().columns, _WIDEST),
        initial_indent=lead,
        subsequent_indent=" " * indent,
        break_long_words=False,
        break_on_hyphens=False,
    ).replace("\0", " ")


def _coverage(state: Payload, found: Assessment) -> None:
    holes, ignored = state.get("unwatched", []), state.get("ignored", [])
    spared = _first_faults(state["faulty"], _channels([*holes, *ignored]))
    found.nowhere = bool(holes) and not state.get("partly_watched")
    found.unwatched += [("Not watched", each) for each in _why(holes)]
    found.excused += [
        ("Faulty", f"{each} (covered by others, or excused)") for each in _why(spared)
    ]
    # The sensors that a contact detector passes over are mostly another detector's.
    for places in _by_kind(each for each in ignored if "position_m" in each).values():
        found.excused.insert(0, ("Not watched", f"{places}: left out by ignore_m"))
    named = {each.get("sensor") for each in (*holes, *spared)}  # a sensor may be a zone by itself
    zones = [z for z, own in state.get("zones", {}).items() if own == "fault" and z not in named]
    if zones and not found.nowhere:
        gaps = found.unwatched if holes else found.excused
        gaps.append(("Gaps in", describe_names(zones, _MOST_NAMED)))
    found.steps += _mends([*holes, *spared])
    if excuse := advice_in(state.get("reason", "")).partition(". ")[2]:
        before, _, setting = excuse.partition("state ")
        found.steps.append(f"{before}state `{setting}`." if setting else f"{excuse}.")


def _first_faults(faulty: list[Payload], told: set[int]) -> list[Payload]:
    """Without those whose channels have been told of, since one cause often raises two flags."""
    found = []
    for each in faulty:
        if not _channels([each]) <= told:
            found.append(each)
            told = told | _channels([each])
    return found


def _why(flags: list[Payload]) -> list[str]:
    return [f"{places}: {why_unwatched(kind)}" for kind, places in _by_kind(flags).items()]


def _mends(flags: list[Payload]) -> list[str]:
    kinds = _by_kind(flags)
    if len(kinds) == 1:
        return [sentence(how_to_mend(kind)) for kind in kinds]
    return [f"At {places}: {how_to_mend(kind)}." for kind, places in kinds.items()]


def _hearing(state: Payload) -> str:
    """The smallest signal that every watched place catches, or else each sensor's own."""
    if not (heard := state.get("sensitivity")):
        return ""
    lacking = _channels([*state.get("unwatched", ()), *state["faulty"]])
    places = [each for each in heard["places"] if not _channels([each]) <= lacking]
    if not places:
        return ""
    # A stretch gives its worst channel's size. If that is over must_catch, it is no watched one's.
    sizes = [min(each["size"], each["must_catch"]) for each in places]
    unit = f" {heard['unit']}" if "unit" in heard else ""
    own_units = "" if unit else ", in the sensors' own units"
    text = f"{heard['signal']}, of {number(max(sizes))}{unit} or more{own_units}"
    if max(sizes) > _ALIKE * min(sizes) and all("sensor" in each for each in places):
        ranked = sorted(zip(sizes, map(_place, places), strict=True), reverse=True)
        each = describe_names([f"{number(size)}{unit} at {at}" for size, at in ranked], _MOST_NAMED)
        text = f"{heard['signal']}{own_units}: {each}"
    return text if heard["measured"] else f"{text}. That is an estimate"


def _false_alarms(state: Payload, limit: str, found: Assessment) -> None:
    limit = f"your limit of {limit}" if limit else "your limit"
    text = f"should stay within {limit}, while the noise stays as it was"
    if state["guarantee"] == "observed":
        text = f"within {limit}, as its quiet data shows"
    elif state["guarantee"] == "unsupported":
        why, _, advice = without_statistics(state["guarantee_reason"]).partition("; ")
        found.noisy, found.advised = True, bool(advice)
        found.steps += [sentence(advice)] if advice else []
        text = f"{limit} cannot be promised: {why}"
        expected = state.get("forecast_per_day")
        if expected and "false_alarms_per_day" not in state:  # which the reason would have given
            text += f". For now, expect {forecast(*expected)}"
    found.facts.append(("False alarms", text))


def _by_kind(flags: Iterable[Payload]) -> dict[Flag, str]:
    """The places that have each flag, in words."""
    places: dict[Flag, list[str]] = {}
    for each in flags:
        places.setdefault(Flag(each["kind"]), []).append(_place(each))
    return {kind: describe_names(own, _MOST_NAMED) for kind, own in places.items()}


def _place(entry: Payload) -> str:
    if "sensor" in entry:
        return sensor_name(entry["sensor"])
    within = f"{count(entry['stretches'], 'stretch')} within " if "stretches" in entry else ""
    return within + stretch(entry)


def _channels(entries: Iterable[Payload]) -> set[int]:
    ranges = (each["channels"] for each in entries)
    return {channel for first, last in ranges for channel in range(first, last + 1)}
