"""`must_catch` on a fibre: the level that alarms whatever the budget."""

import numpy as np

from tocsin_detectors.arrays import Floats, Mask
from tocsin_detectors.methods.aca.compiled import ONE, ZERO
from tocsin_detectors.methods.aca.compiler import step
from tocsin_detectors.methods.aca.decibels import Decibels, to_deviations
from tocsin_detectors.methods.aca.frames import Frame
from tocsin_detectors.methods.aca.state import State

MUST_CATCH_DB = 20.0
_MARGIN_DB = 3.0


def floor_db(must_catch: Floats) -> Floats:
    """Where the floor lies: a little lower, since a cycle's mean scatters about its true level."""
    return must_catch - np.minimum(_MARGIN_DB, must_catch / 4)


class Floor(State):
    """The level at which each band and channel alarms, whatever its baseline and threshold."""

    over_quiet: Frame  # in dB, as the judge has set it
    shift: Frame  # the rise at which each one alarms by the budget
    quiet: Frame  # in frame deviations
    weight: Frame  # one over the rise from there to the floor
    needed: Mask  # on steady noise the budget's limit is far lower everywhere, and it is not
    ratios: Frame  # the result: how far each channel's cycle has risen towards the floor

    @staticmethod
    def of(shape: tuple[int, int]) -> "Floor":
        over_quiet, shift, quiet, weight = np.zeros((4, *shape), np.float32)
        needed, ratios = np.zeros(1, bool), np.zeros(shape[1], np.float32)
        return Floor(over_quiet, shift, quiet, weight, needed, ratios)


@step
def place_floor(f: Floor, d: Decibels, quiet: Frame, baseline: Frame) -> None:
    """`quiet` is in dB."""
    needed = False
    for b in range(len(quiet)):
        for c in range(quiet.shape[1]):
            low, origin, slope = quiet[b, c], d.origin[b, c], d.slope[b, c]
            level = to_deviations(low + f.over_quiet[b, c], origin, slope, d.linear)
            f.quiet[b, c] = to_deviations(low, origin, slope, d.linear)
            f.weight[b, c] = ONE / (level - f.quiet[b, c])
            needed |= level < baseline[b, c] + 2 * f.shift[b, c]
    f.needed[0] = needed


@step
def rise_to_floor(f: Floor, means: Frame, usable: Mask) -> None:
    """Set `ratios`. Less than half of the way is 0, so as not to hide the budget's finer scores."""
    ratios = f.ratios
    for b in range(len(means)):
        mean, quiet, weight = means[b], f.quiet[b], f.weight[b]
        for c in range(len(ratios)):
            ratio = (mean[c] - quiet[c]) * weight[c]
            ratio = ratio if (ratio >= np.float32(0.5)) & usable[c] else ZERO
            ratios[c] = max(ratios[c], ratio) if b else ratio
