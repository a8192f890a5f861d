"""Finding the stretches of a calibration in which somebody, or something, was there."""

from tocsin_detectors.arrays import Mask
from tocsin_detectors.guarantee.quiet import Disturbance
from tocsin_detectors.ranges import runs, widen


def find_disturbances(
    alarming: Mask,
    margin: int,
    longest_brief: float,
    *,
    raised: Mask | None = None,
    certain: Mask | None = None,
) -> list[Disturbance]:
    """Each run of alarming scores, with `margin` more on either side, by their indices.

    A run with at most `longest_brief` alarming scores could come from one bad sample. Where they
    are given, a run extends over the `raised` scores around it, and counts only if one of its
    scores is `certain`.
    """
    return [
        Disturbance(first, last, bool(alarming[first : last + 1].sum() <= longest_brief))
        for first, last in runs(widen(alarming if raised is None else raised, margin))
        if certain is None or certain[first : last + 1].any()
    ]


def join_disturbance(known: list[Disturbance], new: Disturbance, within: float) -> None:
    """Add `new` to the list, merging it with the last one if that ended `within` rows before it."""
    if known and new.first_row - known[-1].last_row <= within:
        new = Disturbance(known.pop().first_row, new.last_row, brief=False)
    known.append(new)
