"""A fuser's calibration, in plain words."""

import numpy as np

from tocsin_detectors import formatting
from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.guarantee import threshold
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.sensitivity import Sensitivity
from tocsin_detectors.guarantee.verdict import UNCHECKED
from tocsin_detectors.methods.fusion.goodness import TEST_LEVEL
from tocsin_detectors.methods.fusion.model import Model
from tocsin_detectors.methods.fusion.thresholds import FusionThresholds


def explain(
    calibration: Calibration,
    thresholds: FusionThresholds,
    budget: Budget,
    rate_hz: float,
    heard: Sensitivity,
    by_frequency: dict[float, float],
) -> list[tuple[str, str]]:
    """`by_frequency` is the swing that the least sensitive sensor catches at some frequencies."""
    model, facts, whole = Model.from_arrays(calibration.arrays), calibration.facts, thresholds.whole
    dofs = model.dofs
    sensors = f"{np.count_nonzero(model.counts)} of {len(model.counts)} sensors"
    components = f"{dofs[0]} kept"
    if "variance_kept" in facts:
        components += f", with {facts['variance_kept']:.0%} of the variance"
        if facts["capped"]:
            components += "; capped, since more could not be estimated well"
        if facts["shrunk"]:
            components += "; covariance shrunk for want of data"
        if thresholds.slow:
            components += f"; the {dofs[1]} slowest are also tested alone"
    lines = [
        ("data", f"{formatting.duration(facts['rows'] / rate_hz)} from {sensors}"),
        ("components", components),
    ]
    if "chi_squared_p" in facts:
        p = facts["chi_squared_p"]
        tests = (
            f"{facts['normal_components']} of {dofs[0]} components look normal (Lilliefors); "
            f"chi-squared is {'rejected' if p < TEST_LEVEL else 'not rejected'} "
            f"(Kolmogorov-Smirnov, p = {p:.2g})"
        )
        lines.append(("paper's tests", tests))
    limit = formatting.number(thresholds.for_dofs(dofs)[0])
    swings = (
        f"±{formatting.number(size)} at {hertz:.2g} Hz" for hertz, size in by_frequency.items()
    )
    lines += [("threshold", f"{limit}, for {budget}"), *heard.explain()]
    lines.append(("by frequency", ", ".join(swings)))
    if deaf := int((heard.sizes > heard.must_catch).sum()):
        lost = formatting.count(deaf, "sensor")
        lines.append(("deaf", f"{lost} would miss even a swing from rail to rail"))
    if whole is None:  # the paper's method holds nothing out, so another calibration would not help
        lines = [(label, text.partition("; calibrate again")[0]) for label, text in lines]
        return [*lines, ("guarantee", f"{UNCHECKED.grade}: {UNCHECKED.reason}")]
    return lines + threshold.explain(
        heard.conflict.regrade(whole) if heard.conflict else whole, budget
    )
