"""A cut: every channel from some place to the far end stops telling anything about the ground.

What an interrogator gives beyond a cut depends on its make: zeros, faint noise or loud noise. Each
comes at once, starts at a sharp edge and then stays steady, as weather, trains and fading do not.
"""

import numpy as np

from tocsin_detectors.arrays import Arrays, Indices, Mask
from tocsin_detectors.methods.aca.compiler import step
from tocsin_detectors.methods.aca.frames import Frame
from tocsin_detectors.methods.aca.state import State

_LEAST_FIBRE, _LEAST_LOST = 16, 4  # channels; fewer are separate sensors, or an ordinary fault
_MOST_OF = 0.75  # of the channels beyond a cut must show it; the rest may have been faded before
_FAINT_DB, _LOUD_DB = 6.0, 15.0
# A smaller rise counts too, if it has wiped out the differences in level between channels.
_LEVELLED_DB = 8.0
_WHOLE_DB = 15.0  # the fall that counts without an edge, when the cut is before the first channel
_STEADY_DB = 4.0  # the most that such noise varies from cycle to cycle
_SIDE = 8  # channels that are compared on each side of the edge


class CutFinder(State):
    """Judges the last few cycles, in dB over each channel's quiet level."""

    used: Mask
    enough: bool  # channels for a fibre
    cut: Indices  # the first lost channel, and whether what lies beyond it is loud
    lost: Mask
    # [cycle, channel]: the last whole cycle before any cut, the one that it may have happened in,
    # and the cycles that are judged.
    over: Frame
    dead: Mask  # its values have not changed
    faint: Mask  # it has dropped, and stayed down
    jumped: Mask  # it has changed at once, and stayed steady
    loud: Mask  # it has jumped up

    @staticmethod
    def of(used: Mask, cycles: int) -> "CutFinder":
        lost, dead, faint, jumped, loud = np.zeros((5, len(used)), bool)
        enough, cut = bool(used.sum() >= _LEAST_FIBRE), np.array([len(used), 0], np.int64)
        over = np.zeros((cycles, len(used)), np.float32)
        return CutFinder(used, enough, cut, lost, over, dead, faint, jumped, loud)

    def update(self, quiet: Frame, missing: Mask) -> None:
        """Look for a cut or its repair, after `suspect` has found reason to.

        `quiet` is the absolute quiet level. Channels are `missing` if they have had no values,
        which shows neither a cut nor its repair.
        """
        since, dead, (known, was_loud) = self.over[2:], self.dead, self.cut.tolist()
        least, most = since.min(axis=0), since.max(axis=0)
        if known < len(dead):
            # It is mended as far as channels are back near their level.
            still = dead | (most <= -_FAINT_DB / 2) | (bool(was_loud) & (least >= _LEVELLED_DB / 2))
            mended_to = self._suffix(still | missing, known)
            if mended_to - known >= _LEAST_LOST or mended_to == len(dead):
                self._place(known := mended_to, was_loud)
        # The oldest cycle may be partly from before the cut, so the later ones place the edge.
        later = since[1:]
        for signs, placing in (
            (dead, dead),
            (self.faint, later.max(axis=0) <= -_FAINT_DB),
            (self.loud, (later.min(axis=0) >= _LEVELLED_DB) & (np.ptp(later, 0) <= _STEADY_DB)),
        ):
            if not signs.any():
                continue
            edge, loud = self._suffix(placing | self.lost, 0), signs is self.loud
            if loud:
                edge = _sharpest(least, edge, known)
            new = signs[edge:known][self.used[edge:known]]
            if len(new) < _LEAST_LOST or new.mean() < _MOST_OF:
                continue
            if signs is dead or self._is_cut(edge, least, quiet, loud):
                self._place(known := edge, was_loud := was_loud or loud)
        self._place(known, was_loud and known < len(dead))

    def checkpoint(self) -> Arrays:
        return {"cut": self.cut.copy()}

    def resume(self, checkpoint: Arrays) -> None:
        self._place(*checkpoint["cut"])

    def _place(self, edge: int, loud: bool) -> None:
        self.cut[:] = edge, loud
        self.lost[:] = self.used & (np.arange(len(self.used)) >= edge)

    def _suffix(self, signs: Mask, first: int) -> int:
        """From which channel on, `first` or later, the signs best fill the rest of the fibre."""
        votes = (np.where(signs, 1, -2) * self.used)[first:]
        tally = np.append(0, np.cumsum(votes[::-1]))
        return len(signs) - int(tally.argmax())

    def _is_cut(self, edge: int, level: Frame, quiet: Frame, loud: bool) -> bool:
        """Whether a sudden change from `edge` on is a cut, and no change on the ground."""
        known = np.flatnonzero(np.isfinite(level + quiet))
        live, lost = known[known < edge], known[(known >= edge) & (known < self.cut[0])]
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


@step
def suspect(f: CutFinder) -> bool:
    """Mark the signs of a cut in `over`. Returns whether `update` has anything to judge."""
    signs = 0
    for c in range(len(f.used)):
        before, least, most = f.over[0, c], f.over[2, c], f.over[2, c]
        for cycle in range(3, len(f.over)):
            least, most = np.minimum(least, f.over[cycle, c]), np.maximum(most, f.over[cycle, c])
        # A jump is remembered while the level holds, since traffic may hide the edge for a time.
        steady = most - least <= _STEADY_DB
        f.jumped[c] = steady and (f.jumped[c] or abs(before - least) >= _STEADY_DB)
        f.faint[c] = most <= -_FAINT_DB and before - most >= _STEADY_DB
        f.loud[c] = f.jumped[c] and least >= _LEVELLED_DB
        signs += f.used[c] and (f.dead[c] or f.faint[c] or f.loud[c])
    return signs >= _MOST_OF * _LEAST_LOST or f.cut[0] < len(f.used)


def _sharpest(level: Frame, edge: int, stop: int) -> int:
    """The edge, moved past any live channels that steady traffic has made look lost."""
    steps = np.nan_to_num(np.diff(level[max(edge - 1, 0) : min(edge + _SIDE // 2, stop)]))
    return max(edge, 1) + int(steps.argmax()) if edge and len(steps) else edge
