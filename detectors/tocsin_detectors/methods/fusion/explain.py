"""A fuser's calibration, in plain words."""

from typing import Any

import numpy as np

from tocsin_detectors import formatting
from tocsin_detectors.guarantee import threshold
from tocsin_detectors.methods.fusion.model import Model
from tocsin_detectors.methods.fusion.paper import TEST_LEVEL, UNCHECKED
from tocsin_detectors.methods.fusion.thresholds import FusionThresholds

_TEST_CYCLES = 1.28  # in a window: 1 Hz at the usual settings


def explain(
    model: Model, facts: dict[str, Any], limits: FusionThresholds, rate_hz: float
) -> list[tuple[str, str]]:
    dofs = (len(model.slow), int(model.slow.sum()))
    budget = limits.budget
    sensors = f"{np.count_nonzero(model.counts)} of {len(model.counts)} sensors"
    components = f"{dofs[0]} kept"
    if "variance_kept" in facts:
        components += f", with {facts['variance_kept']:.0%} of the variance"
        if facts["capped"]:
            components += "; capped, since more could not be estimated well"
        if facts["shrunk"]:
            components += "; covariance shrunk for want of data"
        if limits.slow:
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
    lines.append(("threshold", f"{formatting.number(limits.for_dofs(dofs)[0])}, for {budget}"))
    lines.append(("should catch", _smallest_signal(model, limits, rate_hz)))
    if limits.whole is None:
        return [*lines, ("guarantee", f"{UNCHECKED.grade}: {UNCHECKED.reason}")]
    return lines + threshold.explain(limits.whole, budget)


def _smallest_signal(model: Model, limits: FusionThresholds, rate_hz: float) -> str:
    """The sine that the least sensitive sensor catches about 19 times in 20."""
    metric, window = model.metric(model.counts > 0), model.basis.shape[1]
    angles = 2 * np.pi * _TEST_CYCLES * np.arange(window) / window
    waves = np.array([np.sin(angles), np.cos(angles)])
    excess = np.maximum(np.subtract(limits.for_dofs(metric.dofs), metric.dofs), 0)
    amplitudes = np.zeros(len(model.counts))
    for sensor in np.flatnonzero(model.counts):
        components = np.zeros((2, len(model.slow)))
        components[:, model.owners == sensor] = (
            waves @ model.basis[sensor, :, : model.counts[sensor]]
        )
        gains = metric.distances(components).mean(axis=0)
        amplitudes[sensor] = np.min((np.sqrt(excess) + 2) / np.sqrt(np.maximum(gains, 1e-300)))
    worst = amplitudes.argmax()
    swing = formatting.number(amplitudes[worst])
    return (
        f"a {_TEST_CYCLES * rate_hz / window:.2g} Hz swing of ±{swing} "
        f"on any one sensor, or {amplitudes[worst] / model.noise[worst]:,.1f} times its noise"
    )
