"""The test for repeated strikes: each channel's latest run of them, against its usual count."""

import math

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, Indices, Mask
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.decisions import Finding
from tocsin_detectors.methods.aca.compiled import spread
from tocsin_detectors.methods.aca.compiler import kernel, step
from tocsin_detectors.methods.aca.options import Options
from tocsin_detectors.methods.aca.state import State
from tocsin_detectors.methods.aca.strikes import BLOCK_S, CHAINED_S, Counts
from tocsin_detectors.ranges import runs

SHARE = 0.03  # of the budget
# A finding is held through a pause, in case another blow comes.
_WINDOW, _PAUSE = round(40 / BLOCK_S), round(6 / BLOCK_S)  # in blocks, like all times here
_MEMORY = round(3600 / BLOCK_S)  # of the usual count
_KNOWN = round(300 / BLOCK_S)  # a usual count that rests on this much can be relied on
# Strikes come in bunches, and a short record misses rare ones, so the usual count is raised.
_BUNCHING, _UNSEEN = 1.5, 0.1
_LEAD = CHAINED_S / 2 / BLOCK_S  # a run begins about this long before its first counted strike
_LEAST_EVIDENCE = 12.0  # about four strikes, however loose the budget


class RepeatTest(State):
    """Cars strike the same manholes all day, so each place has a usual count of its own.

    At each strike it takes the run that ends there and is least likely at that rate, as a scan
    statistic does. Its evidence is the negative logarithm of Chernoff's bound on that chance.
    """

    allowed: float  # false alarms in a block, for each channel
    reach: int
    adapt: bool
    promised: Mask  # where the budget can be kept at all. Beside traffic, catching comes first
    now: Indices
    active: Mask  # whether any channel is over its limit
    window: Counts  # [block, channel]: a ring of the last counts
    strikes: Floats  # for each channel, like the rest: those that were learnt as usual
    blocks: Floats  # in which they came
    expected: Floats  # strikes in a block
    ratios: Floats  # its evidence over what the budget asks for, until its work has stopped
    struck_at: Indices
    pause: Indices  # after its last strike, for which its work is taken to go on
    high_at: Indices  # when its ratio was last a half or more
    over_at: Indices  # when it, or a channel near it, was last over
    raised: Floats  # by how much marks have raised its limit
    highest: Floats  # its highest ratio without them, since Python last looked
    over: Mask
    near: Mask  # to one that is over

    @staticmethod
    def of(calibration: Calibration, alarms_per_s: float, options: Options) -> "RepeatTest":
        channels = calibration.arrays["level"].shape[1]
        expected, ratios, pause = (
            np.ones(channels),
            np.zeros(channels),
            np.zeros(channels, np.int64),
        )
        struck_at, high_at, over_at = np.full((3, channels), -2 * _WINDOW, np.int64)
        return RepeatTest(
            SHARE * alarms_per_s * BLOCK_S / channels,
            options.reach,
            options.adapt,
            np.ones(channels, bool),
            np.zeros(1, np.int64),
            np.zeros(1, bool),
            np.zeros((_WINDOW, channels), np.uint8),
            calibration.arrays["strikes"].astype(float),
            np.full(channels, float(calibration.facts["strike_blocks"])),
            *(expected, ratios, struck_at, pause, high_at, over_at),
            np.ones(channels),
            np.zeros(channels),
            *np.zeros((2, channels), bool),
        )

    def findings(self, threshold: float) -> tuple[Finding, ...]:
        """The centre is that of the latest strikes, so that it keeps up with a walker."""
        found = []
        for first, last in runs(self.over, self.reach):
            start, place = max(0, first - self.reach), slice(first, last + 1)
            near = np.s_[start : last + self.reach + 1]
            latest = self.window[(self.now[0] - 1 - np.arange(_PAUSE)) % _WINDOW, near].sum(axis=0)
            centre = start + np.average(np.arange(len(latest)), weights=latest**2)
            ratios = self.over[place] * self.ratios[place] / self.raised[place]
            details = {"cause": "strikes", "beats_per_s": round(latest.max() / _PAUSE / BLOCK_S, 1)}
            score = threshold * float(ratios.max())
            found.append(
                Finding((first, last), score, float(centre), details=details, ratios=ratios)
            )
        return tuple(found)

    def checkpoint(self) -> Arrays:
        return {"strikes": self.strikes.copy(), "strike_blocks": self.blocks.copy()}

    def resume(self, checkpoint: Arrays) -> None:
        self.strikes[:], self.blocks[:] = checkpoint["strikes"], checkpoint["strike_blocks"]


@step
def add_block(r: RepeatTest, counts: Counts, usable: Mask, frozen: bool) -> None:
    """Take in a block.

    A `frozen` sender repeats one chance blip for ever, which would pass for regular strikes.
    """
    now, channels = r.now[0], len(counts)
    leaving = r.window[now % _WINDOW]
    if r.adapt and now >= _WINDOW and not frozen:
        for c in range(channels):
            # Strikes become usual only once they have left the window, far from any alarm.
            if usable[c] and now - max(r.over_at[c], r.high_at[c]) > _WINDOW:
                keep = 1.0 if r.blocks[c] < _MEMORY else 1 - 1 / _MEMORY
                r.strikes[c], r.blocks[c] = r.strikes[c] * keep + leaving[c], r.blocks[c] * keep + 1
        if now % _PAUSE == 0:
            expect_strikes(r)
    busy = False
    for c in range(channels):
        heard = usable[c] and not frozen
        leaving[c] = counts[c] * heard
        if leaving[c]:
            # Work has stopped once two blows at its present pace have failed to come.
            r.pause[c], r.struck_at[c] = min(2 * (now - r.struck_at[c]) + 1, _PAUSE), now
            r.ratios[c] = _weigh_run(r, c)
        elif now - r.struck_at[c] >= r.pause[c]:
            r.ratios[c] = 0
        # Work that stays just under the limit must not be learnt, once the usual count is known.
        if 2 * r.ratios[c] >= 1 and r.blocks[c] >= _KNOWN:
            r.high_at[c] = now + 1
        r.over[c] = heard and r.ratios[c] >= 1
        busy |= r.over[c]
    r.now[0] += 1
    r.active[0] = busy and _note_work(r)


@step
def _weigh_run(r: RepeatTest, c: int) -> float:
    """The ratio of a channel just struck. Each of its usual strikes is a chance to be wrong."""
    count, evidence, since = 0, 0.0, r.now[0] - r.over_at[c]
    # The strikes of an alarm that is over have had their say.
    for back in range(min(since, _WINDOW) if since > _PAUSE else _WINDOW):
        count += r.window[(r.now[0] - back) % _WINDOW, c]
        mean = r.expected[c] * (back + _LEAD)
        if count > mean:
            evidence = max(evidence, count * math.log(count / mean) - count + mean)
    return evidence / max(math.log(r.expected[c] / r.allowed), _LEAST_EVIDENCE)


@step
def _note_work(r: RepeatTest) -> bool:
    """Keep what is over from being learnt. Returns whether any of it is over its marks too."""
    spread(r.over, 2 * r.reach, r.near)
    active = False
    for c in range(len(r.over)):
        r.over_at[c] = r.now[0] if r.near[c] else r.over_at[c]
        if r.over[c]:
            r.highest[c] = max(r.highest[c], r.ratios[c])
            r.over[c] = r.ratios[c] >= r.raised[c]
        active |= r.over[c]
    return active


@kernel
def expect_strikes(r: RepeatTest) -> None:
    strikes, blocks = 0.0, 0.0
    for c in range(len(r.ratios)):
        strikes, blocks = strikes + r.strikes[c], blocks + r.blocks[c]
    # Noise strikes every channel alike, at random. Only those strikes that follow another are
    # counted, but a chance run counts in full, so under a promise the limit is for them all.
    counted = _BUNCHING * strikes * _WINDOW / max(blocks, 1.0)
    least = math.sqrt(counted * _WINDOW * BLOCK_S / CHAINED_S)
    for c in range(len(r.ratios)):
        usual = r.strikes[c] * _WINDOW / max(r.blocks[c], _WINDOW)
        r.expected[c] = max(_BUNCHING * usual + _UNSEEN, least * r.promised[c]) / _WINDOW
