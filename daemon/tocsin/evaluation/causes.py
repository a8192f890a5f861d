"""The labels' causes against those that a detector gave."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from tocsin.evaluation.trace import Heard, Span
from tocsin.events import Payload
from tocsin.site.detectors.base import DetectorSettings

NOT_HEARD = "not heard"


class Label(NamedTuple):
    """A true event. Its cause is empty if the labels do not give it."""

    span: Span
    cause: str = ""


def best_match(span: Span, heard: Sequence[Heard], delay_ns: int) -> Heard | None:
    """Of what overlaps the span and the allowed delay, that whose time agrees best with it.

    Labels have no place, so time alone tells a digger from the cars that pass meanwhile. The cause
    has no say in the choice, which would flatter the detector.
    """
    start, end = span[0], span[1] + delay_ns

    def agreement(each: Heard) -> float:
        (first, last) = each.span
        return (min(end, last) - max(start, first)) / (max(end, last) - min(start, first) + 1)

    overlapping = (each for each in heard if each.span[0] <= end and start <= each.span[1])
    return max(overlapping, key=agreement, default=None)


def is_routine(
    label: Label, settings: DetectorSettings, heard: Sequence[Heard], delay_ns: int
) -> bool:
    """Whether the site wants no alarm for it.

    Where that depends on the zone, only its being heard as activity shows that it was in one.
    """
    if label.cause in settings.routine_causes(()):
        return True
    if not any(label.cause in settings.routine_causes([zone]) for zone in settings.zone_names()):
        return False
    match = best_match(label.span, heard, delay_ns)
    return match is not None and not match.is_alarm and match.cause == label.cause


def confusion(labels: Sequence[Label], heard: Sequence[Heard], delay_ns: int) -> Payload | None:
    """For each true cause, how often each cause was given. None if no label has a cause."""
    table: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for span, cause in labels:
        if cause:
            match = best_match(span, heard, delay_ns)
            table[cause][match.cause if match else NOT_HEARD] += 1
    return {cause: dict(table[cause].most_common()) for cause in sorted(table)} or None
