"""What earlier formats stored, brought up to the present one as it is loaded.

The files themselves stay as they are, since a checkpoint knows its calibration by a hash. Each step
goes by what the arrays lack, because a capture holds an old calibration under a new header.
"""

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.guarantee.quiet import BIN_SCORES
from tocsin_detectors.judge.history import PREFIX
from tocsin_detectors.judge.judge import Judge
from tocsin_detectors.judge.marks import Mark, Marks, footprint, packed
from tocsin_detectors.judge.tally import NUISANCE
from tocsin_detectors.methods.fusion.background import modelled_background
from tocsin_detectors.methods.fusion.model import Model
from tocsin_detectors.methods.fusion.sensors import CALM, CALM_SHARE
from tocsin_detectors.methods.markov.plan import Plan
from tocsin_detectors.protocols import Detector


def calibration(stored: Calibration, detector: Detector) -> Calibration:
    """Format 1 kept no background, so what its model implies stands in."""
    arrays, facts = stored.arrays, stored.facts
    if "basis" in arrays:
        filled = {} if "trial_components" in arrays else _fusion(arrays)
        facts = {"measured": not filled} | facts
    elif "level_frames" in arrays:
        filled, known = _fibre(arrays), facts["frames"] * ("quiet" in arrays)
        facts = {"strike_blocks": 0, "cycle_frames": 1, "quiet_frames": known} | facts
        facts = {"fades": False} | facts
    else:
        filled = _series(arrays, getattr(detector, "method", None))
    return Calibration(
        filled | arrays, facts, stored.disturbances, frozenset(filled.keys() - arrays)
    )


def checkpoint(stored: Arrays, judge: Judge) -> Arrays:
    """Format 2 knew levels and marks by test, and not by place. They hold at each of its places."""
    if f"{PREFIX}marks/ids" in stored:
        return stored
    arrays, marks = dict(stored), Marks()
    tally = _named(stored, f"{PREFIX}tally/") or judge.history.tally.checkpoint()
    tests = zip(judge.scorer.tests, judge.columns.of_test, strict=True)
    records = []
    for number, (test, place) in enumerate((t, p) for t, p in tests if t.audit):
        old = _named(stored, prefix := f"{PREFIX}{number}/")
        if not (old and test.audit and old["test"][0] == test.audit.threshold.tail.dof):
            continue
        each = np.ones(len(test.limits))
        arrays[f"{prefix}blocks"] = np.hstack([old["blocks"][:, :1], old["blocks"][:, 1:] * each])
        for name in ("recent", "profile"):
            arrays[prefix + name] = old[name][..., None] * each
        # Its peaks are multiples of the threshold that the test had then.
        unit = np.where(np.isfinite(test.limits), test.limits, 0) * old["test"][1]
        records.append((old, place, unit / test.audit.threshold.value))

    def heard(kind: str, first_s: float, last_s: float) -> Floats:
        peaks = np.zeros(judge.columns.count)
        for old, place, unit in records:
            firsts, lasts, sizes, _ = old[kind].T
            peaks[place] = unit * sizes[(firsts <= last_s) & (first_s <= lasts)].max(initial=0)
        return footprint(peaks)

    alarms = list(zip(tally["ids"].tolist(), tally["alarms"].tolist(), strict=True))
    for first_s, last_s, _, offset_s in (
        row for old, *_ in records for row in old["marks"].tolist()
    ):
        if not any(each.first_s <= last_s and first_s <= each.last_s for each in marks.nuisances):
            own = (
                n for n, (a, b, _, m) in alarms if m == NUISANCE and a <= last_s and first_s <= b
            )
            seen_s = max(float(old["last_seen"]) for old, *_ in records)
            runs = heard("marks", first_s, last_s)
            marks.add(Mark(next(own, ""), first_s, last_s, offset_s, seen_s, runs))
    if "masked" in stored and stored["masked"].any():
        marks.accepted.append(_masked_channels(arrays, judge))
    tally |= packed([heard("episodes", first_s, last_s) for _, (first_s, last_s, *_) in alarms])
    for label, part in (("tally", tally), ("marks", marks.checkpoint())):
        arrays |= {f"{PREFIX}{label}/{name}": array for name, array in part.items()}
    return arrays


def _masked_channels(arrays: Arrays, judge: Judge) -> Mark:
    """A fibre's baselines were raised over a lasting source. Now it is an accepted disturbance."""
    masked, raised = arrays["masked"], arrays["level"]
    for name in ("level", "seen"):
        arrays[name] = np.where(masked, arrays["before_mask"], arrays[name])
    peaks = np.zeros(judge.columns.count)
    peaks[: raised.size] = (raised - arrays["level"]).ravel() ** 2
    return Mark("", 0.0, 0.0, 0.0, np.nan, footprint(peaks))


def _fusion(arrays: Arrays) -> Arrays:
    model, share = Model.from_arrays(arrays), CALM_SHARE
    counts = arrays.get("quiet_scores", np.zeros(1))
    if total := counts.sum():  # spikes raise the mean variance, and the scores show by how much
        calm_score = BIN_SCORES[np.cumsum(counts).searchsorted(CALM * total)]
        share = min(share, calm_score * total / (counts @ BIN_SCORES))
    return modelled_background(model) | {"calm": share * model.noise**2}


def _series(arrays: Arrays, method: object) -> Arrays:
    # These bring in parts of SciPy, on which a site without such a detector would spend 4 MB.
    from tocsin_detectors.methods.markov.method import Markov
    from tocsin_detectors.series.jumps import unmeasured
    from tocsin_detectors.series.learn import MODEL
    from tocsin_detectors.series.method import Ranged

    own, unknown = _named(arrays, MODEL), np.full(len(arrays["seen"]), np.nan)
    filled = unmeasured(method.ranges(own) if isinstance(method, Ranged) else unknown)
    if isinstance(method, Markov) and "knots" in own:
        filled[f"{MODEL}standard"] = _markov_standard(own, method.plan)
    if "dither" in own:  # `entropy` or `divergence`: an endless spread leaves long means unused
        nulls = (name for name in own if name.startswith("null"))
        filled |= {f"{MODEL}long_{n}": np.full_like(own[n][0], np.inf) for n in nulls}
    return filled


def _markov_standard(model: Arrays, plan: Plan) -> Floats:
    """Each test's evidence was scaled between quantiles, and along a line past the last of them.

    That line, which holds every threshold, now serves throughout. The last quantile had a chance of
    e⁻³, and the score's half was never more than 1.5 over the evidence. The tests on a model of the
    count divided their evidence by an `inflation`, which now goes into the scale.
    """
    from tocsin_detectors.methods.markov.likelihoods import probes

    divided = {"emptiness", "known"} | ({"occupancy"} if plan.model != "empirical" else set())
    units = [model["inflation"][p.places[0]] if p.family in divided else 1 for p in probes(plan)]
    spread = model["decays"]
    middle = model["knots"][:, -1] - (3 - np.log(2)) * spread
    return np.multiply([np.maximum(middle, (np.log(2) - 1.5) * spread), spread], units)


def _fibre(arrays: Arrays) -> Arrays:
    level = arrays["level"]
    return {
        "quiet": level,
        "quiet_noise": arrays["noise"],
        "dips": np.full_like(level, np.nan),
        "peaks": np.zeros((0, 1)),
        "strikes": np.zeros(level.shape[1]),
    }


def _named(arrays: Arrays, prefix: str) -> Arrays:
    return {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}
