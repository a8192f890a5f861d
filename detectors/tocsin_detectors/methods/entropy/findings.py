"""What the alarms of both detectors say about sensors."""

from typing import Any

import numpy as np

from tocsin_detectors.arrays import Floats
from tocsin_detectors.decisions import Finding
from tocsin_detectors.methods.entropy.plan import Plan

_MOST_NAMED = 8  # sensors in one alarm, so that a large mesh does not swamp the message


def plain(value: float) -> float:
    """Round to six significant digits, as a Python float that JSON can hold."""
    return float(f"{value:.6g}")


def finding(plan: Plan, ratios: Floats, points: Floats, details: dict[str, Any]) -> Finding:
    """Make the one finding of a decision, and name the sensors that have most part in it.

    `ratios` holds each test's score over its threshold. `points` and `details` are those of the
    strongest test.
    """
    width = plan.dimensions
    if plan.across:
        weights = np.nansum((points - (0.5 if plan.bounds else 0)) ** 2, axis=1)
        first, last = 0, plan.sensors - 1
    else:
        weights = np.where(ratios > 1, ratios, 0)
        first, last = np.flatnonzero(weights)[[0, -1]].tolist()
        details = {"sensor": plan.names[int(ratios.argmax()) * width], **details}
    named = [int(each) for each in np.argsort(-weights)[:_MOST_NAMED] if weights[each]]
    return Finding(
        (first * width, (last + 1) * width - 1),
        float(ratios.max()),
        shares={sensor * width: float(weights[sensor] / weights.sum()) for sensor in named},
        # As zones, so that a sensor that joins an open alarm is told in an update.
        zones=() if plan.across else tuple(plan.names[sensor * width] for sensor in named),
        details=details,
    )
