"""From a change in a detector's flags to the findings that raise alarms for tampering."""

import numpy as np

from tocsin_detectors.decisions import Finding
from tocsin_detectors.health.flags import TAMPERING, Flag, Flags, channels_with


def tampering(before: Flags, now: Flags, channels: int, *, in_a_line: bool) -> list[Finding]:
    """One finding for each kind of tampering that has reached new channels."""
    findings = []
    for flag in (flag for flag in TAMPERING if flag in now):
        was, has = (channels_with(flags, [flag], channels) for flags in (before, now))
        if not len(new := np.flatnonzero(has & ~was).tolist()):
            continue
        findings.append(
            Finding(
                (new[0], new[-1]),
                score=1.0,
                # A cut lies between the last channel that works and the first that does not.
                centre=max(new[0] - 0.5, 0) if flag is Flag.CUT else None,
                shares=None if in_a_line else dict.fromkeys(new, 1 / len(new)),
                details={"cause": TAMPERING[flag]},
            )
        )
    return findings
