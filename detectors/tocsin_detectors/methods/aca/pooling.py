"""From frames' deviations, at every scale, to each channel's score over its limit."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.arrays import Floats, Mask, changed_rows
from tocsin_detectors.methods.aca.limits import ScaleLimits
from tocsin_detectors.methods.aca.scales import MAIN, WIDTHS, pooled
from tocsin_detectors.ranges import widen

Array = NDArray[Any]

# The fibre's median and spread are taken from at least the first number of channels, so that an
# event is a minority among them, and from about the second, which is plenty.
_LEAST_CROWD, _CROWD = 32, 256


class Pooling:
    """Joins the paper's test with those over other spans and widths."""

    def __init__(
        self, limits: ScaleLimits, spans: list[int], shape: tuple[int, int], reach: int
    ) -> None:
        bands, self._channels = shape
        widths = 1 + max(scale.width for scale in limits.by_scale)
        # One over each limit, as [width, span, band]; 0 for a scale that is not in use.
        self._weights = np.zeros((widths, len(spans), bands), np.float32)
        self._typical = np.ones((len(spans), bands), np.float32)
        self.set_limits(limits)
        self._long = spans.index(max(spans))  # 0 if there is no span longer than the cycle
        self._still_raised = np.float32(0.5 * (spans[0] / max(spans)) ** 0.5)
        self._aftermath = (spans[0] // 2, max(spans))
        self._reach = reach + WIDTHS[-1]
        self._frame = 0
        self._flagged_at = np.full(self._channels, -max(spans))
        self._last_flag = -max(spans)

    def set_limits(self, limits: ScaleLimits) -> None:
        for (span, width), limit in limits.by_scale.items():
            self._weights[width, span] = 1 / limit
            self._typical[span] = limits.factors[MAIN._replace(span=span)]
        self._main_weight = self._weights[0, 0].copy()
        self._weights[0, 0] = 0

    def weigh_all(self, deviations: Array, usable: Mask, masked: Mask) -> tuple[Floats, Array]:
        """Each frame's top score over its limit, and the same for each of its channels.

        The arguments are as `Scanner.push` gives them.
        """
        tops, ratios, done = np.empty(len(usable)), np.empty(usable.shape, np.float32), 0
        while done < len(usable):
            some, each = self._weigh(deviations[done:], usable[done:], masked)
            tops[done : done + len(some)], ratios[done : done + len(some)] = some, each
            done += len(some)
        return tops, ratios

    def _weigh(self, deviations: Array, usable: Mask, masked: Mask) -> tuple[Floats, Array]:
        """The same, up to a frame that may alarm, since that changes how the next are weighed."""
        alike = 1 if self._last_flag == self._frame else len(usable)
        alike = min([alike, *changed_rows(usable[:alike], usable[0])])
        deviations = deviations[:alike]
        ratios = (deviations[:, 0] * self._main_weight[:, None]).max(axis=1)
        added = self._added_scales(deviations, usable[0], masked)
        tops = ratios.max(axis=1)
        for _, values, weight in added:
            tops = np.maximum(tops, (values.max(axis=3) * weight).max(axis=(1, 2)))
        count = int(np.argmax(np.append(tops[:-1], 1) >= 1)) + 1
        self._frame += count
        if tops[count - 1] >= 1:
            scales = [(width, values[count - 1], weight) for width, values, weight in added]
            tops[count - 1] = self._mark(ratios[count - 1], scales)
        return tops[:count].astype(float), ratios[:count]

    def local(self, deviations: Array, usable: Mask, masked: Mask) -> Array:
        """One frame's scores over their limits, with even the paper's test against the fibre."""
        relative = self._against_the_fibre(deviations[None], usable)
        relative[..., masked | ~usable] = 0
        ratios = (relative[0, 0] * self._main_weight[:, None]).max(axis=0)
        # A walker's steps are brief, and the long span would keep a trail of them.
        short = self._weights.copy()
        short[:, self._long] *= not self._long
        for width, values, weight in zip(WIDTHS, pooled(relative), short, strict=False):
            stretch_ratios = (values[0] * weight[..., None]).max(axis=(0, 1))
            if width == 1:
                np.maximum(ratios, stretch_ratios, out=ratios)
            else:
                _mark_unexplained(ratios, stretch_ratios, width)
        return np.asarray(ratios)

    def _mark(self, ratios: Array, scales: list[tuple[int, Array, Array]]) -> float:
        """Raise one frame's `ratios` where an added scale alarms. Returns its top score."""
        top, over = float(ratios.max()), []
        for width, values, weight in scales:
            best = (values.max(axis=2) * weight).max()
            if best >= 1:
                if self._long:  # what has ended must not linger in the long span
                    long = values[self._long]
                    long *= values[0] >= self._still_raised * long
                stretch_ratios = (values * weight[..., None]).max(axis=(0, 1))
                over.append((width, stretch_ratios))
                best = stretch_ratios.max()
            top = max(top, float(best))
        if top < 1:
            return top
        for width, stretch_ratios in over:
            if width == 1:
                np.maximum(ratios, stretch_ratios, out=ratios)
            else:
                _mark_unexplained(ratios, stretch_ratios, width)
        self._flagged_at[widen(ratios >= 1, self._reach)] = self._last_flag = self._frame
        return top

    def _added_scales(
        self, deviations: Array, usable: Mask, masked: Mask
    ) -> list[tuple[int, Array, Array]]:
        """For each width: the sums as `[frame, span, band, stretch]`, and one over their limits."""
        if not self._weights.any():
            return []
        relative = self._against_the_fibre(deviations, usable)
        if masked.any():
            relative[..., masked] = 0
        soon, late = self._aftermath
        if self._long and self._frame + 1 - self._last_flag < late:
            # The long span still holds the event that ended, and must not raise it again.
            calm_for = self._frame + 1 + np.arange(len(relative))[:, None, None] - self._flagged_at
            relative[:, self._long] *= (calm_for <= soon) | (calm_for >= late)
        return list(zip(WIDTHS, pooled(relative), self._weights, strict=False))

    def _against_the_fibre(self, deviations: Array, usable: Mask) -> Array:
        """The added scales are so keen that a change in the weather would trip them.

        So each is measured against the fibre as a whole, by quantiles that an event leaves alone.
        The paper's test is not, and still finds what shakes all of it.
        """
        relative = deviations.copy()
        working = usable.nonzero()[0]
        if len(working) >= _LEAST_CROWD:
            crowd = np.sort(deviations[..., working[:: max(1, len(working) // _CROWD)]])
            # The median, and the quantile that lies one normal deviation under it.
            middle, low = (crowd[..., int(share * crowd.shape[-1])] for share in (0.5, 0.16))
            relative -= np.maximum(middle, 0)[..., None]
            relative /= np.maximum((middle - low) / self._typical, 1)[..., None]
        return relative


def _mark_unexplained(ratios: Array, stretch_ratios: Array, width: int) -> None:
    """A stretch that holds a narrower finding adds nothing, and would only blur its place."""
    half = width // 2
    over = np.flatnonzero(stretch_ratios >= 1)
    covered = over[:, None] * half + np.arange(width)
    alone = ratios[covered].max(axis=1) < 1
    middle = covered[alone, half // 2 : half // 2 + half]
    ratios[middle] = stretch_ratios[over[alone], None]
