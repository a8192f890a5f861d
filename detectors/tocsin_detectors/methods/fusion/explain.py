"""A fuser's calibration, in plain words."""

from typing import Any

import numpy as np

from tocsin_detectors import formatting
from tocsin_detectors.guarantee import threshold
from tocsin_detectors.methods.fusion.goodness import TEST_LEVEL
from tocsin_detectors.methods.fusion.limits import FusionLimits
from tocsin_detectors.methods.fusion.paper import UNCHECKED


def explain(limits: FusionLimits, facts: dict[str, Any]) -> list[tuple[str, str]]:
    model, dofs, budget = limits.model, limits.dofs, limits.budget
    whole, rate_hz = limits.thresholds.whole, limits.needs.rate_hz
    sensors = f"{np.count_nonzero(model.counts)} of {len(model.counts)} sensors"
    components = f"{dofs[0]} kept"
    if "variance_kept" in facts:
        components += f", with {facts['variance_kept']:.0%} of the variance"
        if facts["capped"]:
            components += "; capped, since more could not be estimated well"
        if facts["shrunk"]:
            components += "; covariance shrunk for want of data"
        if limits.thresholds.slow:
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
    lines.append(("threshold", f"{formatting.number(limits.window.limits(dofs)[0])}, for {budget}"))
    heard = limits.sensitivity
    lines += [*heard.explain(), ("by frequency", _by_frequency(limits))]
    if whole is None:  # the paper's method holds nothing out, so another calibration would not help
        lines = [(label, text.partition("; calibrate again")[0]) for label, text in lines]
    if deaf := int(limits.deaf.sum()):
        lost = formatting.count(deaf, "sensor")
        lines.append(("deaf", f"{lost} would miss even a swing from rail to rail"))
    if whole is None:
        return [*lines, ("guarantee", f"{UNCHECKED.grade}: {UNCHECKED.reason}")]
    return lines + threshold.explain(
        heard.conflict.regrade(whole) if heard.conflict else whole, budget
    )


def _by_frequency(limits: FusionLimits) -> str:
    """The swing that the least sensitive sensor catches, at the centre of each band."""
    sizes = np.nanmax(limits.sizes, axis=1)
    pairs = zip(sizes[::-2], limits.test_hz[::-2], strict=True)
    return ", ".join(f"±{formatting.number(size)} at {hertz:.2g} Hz" for size, hertz in pairs)
