"""From one frame's deviations, at every scale, to each channel's score over its limit."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.aca.limits import Limits
from tocsin_detectors.aca.scales import MAIN, WIDTHS, pooled
from tocsin_detectors.base import Mask
from tocsin_detectors.ranges import widen

Array = NDArray[Any]

_LEAST_CROWD, _CROWD = 32, 256  # channels from which to tell the mood of the whole fibre


class Evidence:
    def __init__(
        self, limits: Limits, spans: list[int], shape: tuple[int, int], reach: int
    ) -> None:
        bands, self._channels = shape
        widths = 1 + max(scale.width for scale in limits.by_scale)
        # One over each limit, as [width, span, band]; 0 for a scale that is not in use.
        self._weights = np.zeros((widths, len(spans), bands), np.float32)
        self._typical = np.ones((len(spans), bands), np.float32)
        for (span, width), limit in limits.by_scale.items():
            self._weights[width, span] = 1 / limit
            self._typical[span] = limits.factors[MAIN._replace(span=span)]
        self._main_weight = self._weights[0, 0].copy()
        self._weights[0, 0] = 0
        self._long = spans.index(max(spans))  # 0 if there is no span longer than the cycle
        self._still_raised = np.float32(0.5 * (spans[0] / max(spans)) ** 0.5)
        self._aftermath = (spans[0] // 2, max(spans))
        self._reach = reach + WIDTHS[-1]
        self.profile: Array = np.zeros(0)  # as `weigh` last gave it, or would have
        self._frame = 0
        self._flagged_at = np.full(self._channels, -max(spans))
        self._last_flag = -max(spans)

    def weigh(self, deviations: Array, usable: Mask, masked: Mask) -> tuple[float, Array | None]:
        """The top score over its limit and, if that reaches 1, the same for each channel."""
        self._frame += 1
        main = deviations[0]
        self.profile = ratios = (main * self._main_weight[:, None]).max(axis=0)
        top = float(ratios.max())
        over = []
        for width, values, weight in self._added_scales(deviations, usable, masked):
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
            return top, None
        for width, stretch_ratios in over:
            if width == 1:
                np.maximum(ratios, stretch_ratios, out=ratios)
            else:
                _mark_unexplained(ratios, stretch_ratios, width)
        self._flagged_at[widen(ratios >= 1, self._reach)] = self._last_flag = self._frame
        return top, ratios

    def _added_scales(
        self, deviations: Array, usable: Mask, masked: Mask
    ) -> list[tuple[int, Array, Array]]:
        if not self._weights.any():
            return []
        relative = self._against_the_fibre(deviations, usable)
        if masked.any():
            relative[..., masked] = 0
        soon, late = self._aftermath
        if self._long and self._frame - self._last_flag < late:
            # The long span still holds the event that ended, and must not raise it again.
            calm_for = self._frame - self._flagged_at
            relative[self._long] *= (calm_for <= soon) | (calm_for >= late)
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
            middle, low = (crowd[..., int(share * crowd.shape[2])] for share in (0.5, 0.16))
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
