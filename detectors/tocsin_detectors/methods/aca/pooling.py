"""From a frame's deviations, at every scale, to each channel's score over its limit."""

import numpy as np

from tocsin_detectors.arrays import Indices, Mask
from tocsin_detectors.methods.aca.compiled import ONE, ZERO, Array, highest, select, spread
from tocsin_detectors.methods.aca.compiler import kernel, step
from tocsin_detectors.methods.aca.frames import LEAST_FIBRE
from tocsin_detectors.methods.aca.limits import ScaleLimits
from tocsin_detectors.methods.aca.scales import MAIN, WIDTHS
from tocsin_detectors.methods.aca.state import State

# The fibre's median and spread are taken from at least the first number of channels, so that an
# event is a minority among them, and from about the second, which is plenty.
_LEAST_CROWD, _CROWD = 32, 256


class Pooling(State):
    """Joins the paper's test with those over other spans and widths."""

    main_weight: Array  # one over the limit of the paper's test, for each band and channel
    marked: Mask  # where that passes over a nuisance, which the added scales must not hear either
    weights: Array  # the same for the added scales, as [width, span, band]; 0 for one not in use
    local_weights: Array  # the same for `local_ratios`
    typical: Array  # [span, band]: the spread of the deviations in the calibration
    long: int  # which span is the longest; 0 if none is longer than the cycle
    still_raised: np.float32  # the least that a cycle shows of what raises the long span
    soon: int  # between so many frames after a finding, the long span has no say
    late: int
    reach: int
    frame: Indices  # how many have been weighed
    last_flag: Indices  # the latest frame with a finding
    flagged_at: Indices  # the same, near each channel
    ratios: Array  # the result: each channel's score over its limit
    # The rest is room to work in.
    relative: Array  # [span, band, channel]
    sums: Array
    crowd: Indices
    room: Array
    marks: Mask

    @staticmethod
    def of(limits: ScaleLimits, spans: list[int], shape: tuple[int, int], reach: int) -> "Pooling":
        (bands, channels), longest = shape, max(spans)
        widths = 1 + max(scale.width for scale in limits.by_scale)
        return Pooling(
            main_weight=np.zeros(shape, np.float32),
            marked=np.zeros(shape, bool),
            weights=np.zeros((widths, len(spans), bands), np.float32),
            local_weights=np.zeros((widths, len(spans), bands), np.float32),
            typical=np.ones((len(spans), bands), np.float32),
            long=spans.index(longest),
            still_raised=np.float32(0.5 * (spans[0] / longest) ** 0.5),
            soon=spans[0] // 2,
            late=longest,
            reach=reach + WIDTHS[-1],
            frame=np.zeros(1, np.int64),
            last_flag=np.full(1, -longest),
            flagged_at=np.full(channels, -longest),
            ratios=np.zeros(channels, np.float32),
            relative=np.zeros((len(spans), *shape), np.float32),
            sums=np.zeros((2, len(spans), *shape), np.float32),
            crowd=np.zeros(channels, np.int64),
            room=np.zeros(channels, np.float32),
            marks=np.zeros((2, channels), bool),
        )

    def set_limits(self, limits: ScaleLimits, gains: Array, marked: Mask) -> None:
        """`gains` are what the marks leave of each band and channel's score."""
        for (span, width), limit in limits.by_scale.items():
            self.weights[width, span] = 1 / limit
            self.typical[span] = limits.factors[MAIN._replace(span=span)]
        self.main_weight[:], self.marked[:] = self.weights[0, 0, :, None] * gains, marked
        self.local_weights[:] = self.weights
        self.weights[0, 0] = 0
        # A walker's steps are brief, and the long span would keep a trail of them.
        self.local_weights[:, self.long] *= not self.long


@step
def weigh(p: Pooling, deviations: Array, usable: Mask) -> float:
    """Set `ratios` from a frame's `Scanner.deviations`. Returns its top score over its limit."""
    ratios = p.ratios
    for b in range(len(p.main_weight)):
        values, weight = deviations[0, b], p.main_weight[b]
        for c in range(len(ratios)):
            ratios[c] = max(ratios[c], values[c] * weight[c]) if b else values[c] * weight[c]
    top = highest(ratios, len(ratios))
    p.frame[0] += 1
    now, soon, late = p.frame[0], p.soon, p.late
    _against_the_fibre(p, deviations, usable, _LEAST_CROWD)
    if p.long and now - p.last_flag[0] < late:
        # The long span still holds the event that ended, and must not raise it again.
        for c in range(len(ratios)):
            if soon < now - p.flagged_at[c] < late:
                for b in range(len(p.main_weight)):
                    p.relative[p.long, b, c] = 0
    top = max(top, _add_scales(p, p.weights, ONE, ratios))
    if top >= 1:
        over, near = p.marks[0], p.marks[1]
        for c in range(len(ratios)):
            over[c] = ratios[c] >= 1
        spread(over, p.reach, near)
        for c in range(len(ratios)):
            p.flagged_at[c] = now if near[c] else p.flagged_at[c]
        p.last_flag[0] = now
    return top


@kernel
def local_ratios(p: Pooling, deviations: Array, usable: Mask, ratios: Array) -> None:
    """Raise `ratios` to a frame's scores, with even the paper's test taken against the fibre."""
    _against_the_fibre(p, deviations, usable, LEAST_FIBRE)
    _add_scales(p, p.local_weights, ZERO, ratios)


@step
def _against_the_fibre(p: Pooling, deviations: Array, usable: Mask, least: int) -> None:
    """The added scales are so keen that a change in the weather would trip them.

    So each is measured against the fibre as a whole, by quantiles that an event leaves alone.
    The paper's test is not, and still finds what shakes all of it.
    """
    working = 0
    for c in range(len(usable)):
        p.crowd[working] = c
        working += usable[c]
    for s in range(deviations.shape[0]):
        for b in range(deviations.shape[1]):
            values, relative, shift, scale = deviations[s, b], p.relative[s, b], ZERO, ONE
            if working >= least:
                count = 0
                for i in range(0, working, max(1, working // _CROWD)):
                    p.room[count] = values[p.crowd[i]]
                    count += 1
                # The median, and the quantile that lies one normal deviation under it.
                middle = select(p.room, count, count // 2)
                low = select(p.room, count // 2, int(0.16 * count))
                shift = np.fmax(middle, ZERO)
                scale = ONE / max((middle - low) / p.typical[s, b], ONE)
            marked = p.marked[b]
            for c in range(len(values)):
                relative[c] = ZERO if marked[c] else (values[c] - shift) * scale


@step
def _add_scales(p: Pooling, weights: Array, least: np.float32, ratios: Array) -> float:
    """Raise `ratios` by each width whose top score reaches `least`. Returns the highest of all.

    The stretches are those of `scales.pooled`: each is the sum of two neighbouring halves.
    """
    top, size, halves, turn = ZERO, 1, p.relative, 0
    for w in range(len(weights)):
        width, sums, count = WIDTHS[w], p.relative, len(ratios)
        if w:
            while size < width // 2:
                # The two buffers take turns, since adding in place is not vectorised.
                _add_neighbours(halves, 2, len(ratios) // (2 * size), p.sums[turn])
                size, halves, turn = 2 * size, p.sums[turn], 1 - turn
            sums, count = p.sums[turn], len(ratios) // size - 1
            _add_neighbours(halves, 1, count, sums)
        best = ZERO
        for s in range(sums.shape[0]):
            for b in range(sums.shape[1]):
                if weights[w, s, b]:
                    best = max(best, highest(sums[s, b], count) * weights[w, s, b])
        if best >= least:
            _score_stretches(p, sums, weights[w], count, p.room)
            best = highest(p.room, count)
            _mark(p.room, count, width, p.marks[0], ratios)
        top = max(top, best)
    return top  # type: ignore[return-value]


@step
def _add_neighbours(values: Array, stride: int, count: int, sums: Array) -> None:
    for s in range(values.shape[0]):
        for b in range(values.shape[1]):
            row, into = values[s, b], sums[s, b]
            if stride == 1:  # spelt out, since only a constant stride is vectorised
                for i in range(count):
                    into[i] = row[i] + row[i + 1]
            else:
                for i in range(count):
                    into[i] = row[2 * i] + row[2 * i + 1]


@step
def _score_stretches(p: Pooling, sums: Array, weights: Array, count: int, scores: Array) -> None:
    """Each stretch's best score. What has ended must not linger in the long span."""
    for i in range(count):
        scores[i] = 0
    for s in range(sums.shape[0]):
        for b in range(sums.shape[1]):
            values, cycle, weight, is_long = sums[s, b], sums[0, b], weights[s, b], 0 < s == p.long
            for i in range(count):
                ended = is_long & (cycle[i] < p.still_raised * values[i])
                scores[i] = max(scores[i], ZERO if ended else values[i] * weight)


@step
def _mark(scores: Array, count: int, width: int, alone: Mask, ratios: Array) -> None:
    """A stretch that holds a narrower finding adds nothing, and would only blur its place."""
    half = width // 2
    if not half:
        for c in range(count):
            ratios[c] = max(ratios[c], scores[c])
        return
    for i in range(count):
        alone[i] = scores[i] >= 1 and highest(ratios[i * half :], width) < 1
    for i in range(count):
        if alone[i]:
            for c in range(i * half + half // 2, i * half + half // 2 + half):
                ratios[c] = scores[i]
