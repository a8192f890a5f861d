"""The spans of time and stretches of fibre over which evidence is pooled."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from numpy.typing import NDArray

from tocsin_detectors.methods.aca.procedure import Procedure

# How many neighbouring channels are summed. Each further width would take a part of the budget.
WIDTHS = (1, 4, 16)
_LONGEST_SPAN = 400  # frames; it bounds the history that is kept for every band and channel


class Scale(NamedTuple):
    """Indices into the spans and the widths. The first scale is the paper's own test."""

    span: int
    width: int


MAIN = Scale(0, 0)


def spans_of(procedure: Procedure) -> list[int]:
    """The cycle, a short span for a blow, and a long one for a faint, steady source."""
    z = procedure.z
    long = min(4 * z, procedure.h // 2, _LONGEST_SPAN)
    spans = [z]
    if z >= 12:  # so that the short span holds at least two frames
        spans.append(z // 6)
    if long >= 2 * z:  # a span nearer to the cycle would only repeat its test
        spans.append(long)
    return spans


def pooled(values: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """Sums along the last axis, for each width that fits twice.

    Stretch `i` of width `w` starts at channel `i * w / 2`, so stretches overlap by half.
    """
    yield values
    sums, size = values, 1
    for width in WIDTHS[1:]:
        if values.shape[-1] < 2 * width:
            return
        while size < width // 2:
            sums, size = sums[..., :-1:2] + sums[..., 1::2], 2 * size
        yield sums[..., :-1] + sums[..., 1:]


def stretches(channels: int, width: int) -> int:
    """How many stretches of this width `pooled` gives for a fibre."""
    return channels if width == 1 else channels // (width // 2) - 1
