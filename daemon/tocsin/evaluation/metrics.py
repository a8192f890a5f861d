"""Measures of a detector's alarms and scores against labelled events."""

import statistics
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tocsin.evaluation import intervals
from tocsin.evaluation.causes import Label, confusion, is_routine
from tocsin.evaluation.trace import Heard, Span, Trace
from tocsin.events import Payload, rounded
from tocsin.times import timestamp
from tocsin_drivers.block import NS

Times = NDArray[np.int64]

_CURVE_POINTS = 200  # about the most in a ROC curve: smooth to draw, and still small as JSON
# Events' times are rounded to milliseconds, so they may be off by half of one.
_ROUNDING_NS = 500_000


def evaluate(trace: Trace, labels: Sequence[Label], watched: Span, delay_s: float) -> Payload:
    """Measure a detector against the labels, allowing it `delay_s` after each event.

    `watched` runs from when the detector began to watch until the end. An event in that time counts
    as missed even if a fault hid it. A routine event needs no alarm, and excuses none.
    """
    times, ratios, alarmed = trace.decisions()
    delay_ns = round(delay_s * NS) + _ROUNDING_NS
    scored = [e for e in labels if e.span[1] + delay_ns >= watched[0] and e.span[0] <= watched[1]]
    routine = {e for e in labels if is_routine(e, trace.runner.settings, trace.heard, delay_ns)}
    wanted = [each.span for each in labels if each not in routine]
    allowed = [(start, end + delay_ns) for start, end in wanted]
    inside, excused = _within(times, wanted), _within(times, allowed)
    # A routine event raises the score as any other does, so its scores are not false ones.
    quiet = ~excused & ~_within(times, [(e.span[0], e.span[1] + delay_ns) for e in routine])
    period_s = trace.runner.timing.period_s
    alarms = [each for each in trace.heard if each.is_alarm]
    false = [a.span for a in alarms if not any(_overlap(a.span, each) for each in allowed)]
    result = {
        "allowed_delay_s": delay_s,
        "watched_s": rounded(len(times) * period_s),
        "blind_s": rounded(max(0.0, (watched[1] - watched[0]) / NS - len(times) * period_s)),
        **_events(alarms, [e.span for e in scored if e not in routine], delay_ns, watched[0]),
        "unscored_events": len(labels) - len(scored),
        "false_alarms": _false_alarms(false, int(np.count_nonzero(~excused)) * period_s / 3600),
        "roc": roc(_recent_peaks(times, ratios, inside, delay_ns), ratios[quiet]),
        "pointwise": pointwise(alarmed, inside),
    }
    if trace.runner.settings.in_a_line and (table := confusion(scored, trace.heard, delay_ns)):
        result |= {"causes": table, "routine_events": len(routine.intersection(scored))}
    return result


def _overlap(one: Span, other: Span) -> bool:
    return one[0] <= other[1] and other[0] <= one[1] + _ROUNDING_NS


def _within(times: Times, spans: Sequence[Span]) -> NDArray[np.bool_]:
    """Which of the sorted times lie in any of the spans."""
    mask = np.zeros(len(times), bool)
    for start, end in spans:
        mask[times.searchsorted(start) : times.searchsorted(end, "right")] = True
    return mask


def _pair(interval: tuple[float, float] | None, scale: float = 1.0) -> list[float] | None:
    """An interval as rounded JSON, with both ends multiplied by `scale`."""
    return [rounded(end * scale) for end in interval] if interval else None


def _events(
    alarms: Sequence[Heard], labels: Sequence[Span], delay_ns: int, watching_ns: int
) -> Payload:
    """Which labelled events an alarm overlapped, and how long after their start it came."""
    each, delays = [], []
    for start, end in labels:
        overlapping = (a for a in alarms if _overlap(a.span, (start, end + delay_ns)))
        first = min((alarm.told_ns for alarm in overlapping), default=None)
        delay = None if first is None else round(max(0, first - max(start, watching_ns)) / NS, 3)
        each.append({"start": timestamp(start), "end": timestamp(end), "delay_s": delay})
        delays += [] if delay is None else [delay]
    found, total = len(delays), len(labels)
    return {
        "events": {
            "total": total,
            "found": found,
            "missed": total - found,
            "share_found": rounded(found / total) if total else None,
            "interval": _pair(intervals.of_share(found, total)),
            "each": each,
        },
        "delay_s": {
            "median": rounded(statistics.median(delays)) if delays else None,
            "interval": _pair(intervals.of_median(delays)),
            "longest": max(delays, default=None),
        },
    }


def _false_alarms(alarms: Sequence[Span], hours: float) -> Payload:
    return {
        "count": len(alarms),
        "quiet_hours": rounded(hours),
        "per_hour": rounded(len(alarms) / hours) if hours else None,
        "interval": _pair(intervals.of_count(len(alarms)), 1 / hours) if hours else None,
        "starts": [timestamp(start) for start, _ in sorted(alarms)],
    }


def _recent_peaks(
    times: Times, ratios: NDArray[np.float32], wanted: NDArray[np.bool_], delay_ns: int
) -> NDArray[np.float32]:
    """For each `wanted` decision, the highest ratio in the allowed delay up to it.

    This is Meyn's rule: a moment of an event is missed only if no score in that time is over.
    """
    lasts = np.flatnonzero(wanted)
    if not len(lasts):
        return ratios[:0]
    edges = np.column_stack([times.searchsorted(times[lasts] - delay_ns), lasts + 1]).ravel()
    return np.maximum.reduceat(np.append(ratios, np.float32(0)), edges)[::2]


def roc(positives: NDArray[np.float32], negatives: NDArray[np.float32]) -> Payload | None:
    """The ROC curve and its area, from the score ratios inside and outside the events.

    It is None if either kind is lacking. The area is exact, with ties counted as a half. The curve
    is sampled, most densely where false alarms are rare, and includes the threshold in use.
    """
    if not len(positives) or not len(negatives):
        return None
    positives, negatives = np.sort(positives), np.sort(negatives)
    below = negatives.searchsorted(positives, "left") + negatives.searchsorted(positives, "right")
    shares = np.linspace(0, 1, _CURVE_POINTS // 4)
    rare = 1 - np.geomspace(1 / len(negatives), 1, _CURVE_POINTS // 2)
    picks = [
        np.quantile(s, q, method="higher")
        for s, q in ((positives, shares), (negatives, shares), (negatives, rare))
    ]
    limits = np.unique(np.concatenate([*picks, [1.0]]))[::-1]

    def over(scores: NDArray[np.float32]) -> list[float]:
        return [*(rounded(1 - n / len(scores)) for n in scores.searchsorted(limits, "right")), 1.0]

    return {
        "area": rounded(float(below.mean()) / 2 / len(negatives)),
        "threshold_ratio": [*map(rounded, limits.tolist()), 0.0],
        "false": over(negatives),
        "found": over(positives),
    }


def pointwise(alarmed: NDArray[np.bool_], inside: NDArray[np.bool_]) -> Payload:
    """Precision, recall and the like, judging each decision by whether an alarm was open.

    No delay is allowed.
    """
    hits, raised, wanted = (
        int(np.count_nonzero(each)) for each in (alarmed & inside, alarmed, inside)
    )

    def share(part: int, whole: int) -> float | None:
        return rounded(part / whole) if whole else None

    return {
        "f1": share(2 * hits, raised + wanted),
        "precision": share(hits, raised),
        "recall": share(hits, wanted),
        "false": share(raised - hits, len(inside) - wanted),
    }
