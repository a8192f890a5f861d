"""A cut: every channel from some place to the far end stops telling anything about the ground.

What an interrogator gives beyond a cut depends on its make: zeros, faint noise or loud noise. Each
comes at once, starts at a sharp edge and then stays steady, as weather, trains and fading do not.
"""

import numpy as np

from tocsin_detectors.arrays import Arrays, Mask
from tocsin_detectors.methods.aca.frames import Frame

_LEAST_FIBRE, _LEAST_LOST = 16, 4  # channels; fewer are separate sensors, or an ordinary fault
_MOST_OF = 0.75  # of the channels beyond a cut must show it; the rest may have been faded before
_FAINT_DB, _LOUD_DB = 6.0, 15.0
# A smaller rise counts too, if it has wiped out the differences in level between channels.
_LEVELLED_DB = 8.0
_WHOLE_DB = 15.0  # the fall that counts without an edge, when the cut is before the first channel
_STEADY_DB = 4.0  # the most that such noise varies from cycle to cycle
_SIDE = 8  # channels that are compared on each side of the edge


class CutFinder:
    """Judges the last few cycles, in dB over each channel's quiet level."""

    def __init__(self, used: Mask) -> None:
        self._used = used
        self._enough = np.count_nonzero(used) >= _LEAST_FIBRE
        self._edge = len(used)  # the first lost channel
        self._loud = False
        self._jumped = np.zeros(len(used), bool)

    @property
    def lost(self) -> Mask:
        return np.asarray(self._used & (np.arange(len(self._used)) >= self._edge))

    def update(self, before: Frame, since: Frame, quiet: Frame, dead: Mask, missing: Mask) -> None:
        """`since` is `[cycle, channel]`, and `before` the last whole cycle before any cut in it.

        `quiet` is the absolute quiet level. Channels are `dead` if their values have not changed,
        and `missing` if they have had none, which shows neither a cut nor its repair.
        """
        if not self._enough:
            return
        least, most = since.min(axis=0), since.max(axis=0)
        if self._edge < len(dead):
            # It is mended as far as channels are back near their level.
            still = dead | (most <= -_FAINT_DB / 2) | (self._loud & (least >= _LEVELLED_DB / 2))
            mended_to = self._suffix(still | missing, self._edge)
            if mended_to - self._edge >= _LEAST_LOST or mended_to == len(dead):
                self._edge = mended_to
        steady = most - least <= _STEADY_DB
        # A jump is remembered while the level holds, since traffic may hide the edge for a time.
        self._jumped = steady & (self._jumped | (np.abs(before - least) >= _STEADY_DB))
        faint = (most <= -_FAINT_DB) & (before - most >= _STEADY_DB)
        loud = self._jumped & (least >= _LEVELLED_DB)
        # The oldest cycle may be partly from before the cut, so the later ones place the edge.
        for signs, later in (
            (dead, dead),
            (faint, since[1:].max(axis=0) <= -_FAINT_DB),
            (loud, (since[1:].min(axis=0) >= _LEVELLED_DB) & (np.ptp(since[1:], 0) <= _STEADY_DB)),
        ):
            if not signs.any():
                continue
            edge = self._suffix(later | self.lost, 0)
            if signs is loud:
                edge = _sharpest(least, edge, self._edge)
            new = signs[edge : self._edge][self._used[edge : self._edge]]
            if len(new) < _LEAST_LOST or new.mean() < _MOST_OF:
                continue
            if signs is dead or self._is_cut(edge, least, quiet, signs is loud):
                self._edge, self._loud = edge, self._loud or signs is loud
        self._loud &= self._edge < len(dead)

    def checkpoint(self) -> Arrays:
        return {"cut": np.array([self._edge, self._loud])}

    def resume(self, checkpoint: Arrays) -> None:
        if "cut" in checkpoint:  # format 1 had none
            self._edge, self._loud = int(checkpoint["cut"][0]), bool(checkpoint["cut"][1])

    def _suffix(self, signs: Mask, first: int) -> int:
        """From which channel on, `first` or later, the signs best fill the rest of the fibre."""
        votes = (np.where(signs, 1, -2) * self._used)[first:]
        tally = np.append(0, np.cumsum(votes[::-1]))
        return len(signs) - int(tally.argmax())

    def _is_cut(self, edge: int, level: Frame, quiet: Frame, loud: bool) -> bool:
        """Whether a sudden change from `edge` on is a cut, and no change on the ground."""
        known = np.flatnonzero(np.isfinite(level + quiet))
        live, lost = known[known < edge], known[(known >= edge) & (known < self._edge)]
        if not len(lost):
            return False
        change = float(np.median(level[lost]))
        if len(live) < 2:
            return change <= -_WHOLE_DB
        near, far = live[-_SIDE:], lost[:_SIDE]
        if not loud:
            # When a source near the end stops, the level falls only to that of the live side.
            beyond = np.median((level + quiet)[far])
            return bool(beyond <= np.median(quiet[near]) - _FAINT_DB / 2)
        # A source on the ground is heard on both sides of it, and fades with distance.
        jump = np.median(level[far[:3]]) - level[near[-2:]].min()
        even = abs(np.median(level[far]) - np.median(level[lost[-_SIDE:]])) < change / 2
        levelled = np.std((level + quiet)[lost]) < np.std(quiet[lost]) / 2
        return bool(jump >= 0.6 * change and even and (change >= _LOUD_DB or levelled))


def _sharpest(level: Frame, edge: int, stop: int) -> int:
    """The edge, moved past any live channels that steady traffic has made look lost."""
    steps = np.nan_to_num(np.diff(level[max(edge - 1, 0) : min(edge + _SIDE // 2, stop)]))
    return max(edge, 1) + int(steps.argmax()) if edge and len(steps) else edge
