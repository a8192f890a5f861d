"""Evidence to entries, for the audit and for the records."""

from collections.abc import Sequence

import numpy as np

from tocsin_detectors.arrays import Floats, Indices, column_means
from tocsin_detectors.evidence import Columns, Evidence, Test
from tocsin_detectors.guarantee.audit import NO_ENTRIES, AuditEntries
from tocsin_detectors.guarantee.stretches import Stretches
from tocsin_detectors.judge.limits import Limits

_LEAST_LEVEL = 0.01  # counts of nobody score zero, which has no logarithm


class Entries:
    """Cuts the evidence of each test that keeps a record into stretches of its `entry`."""

    def __init__(self, tests: Sequence[Test], columns: Columns) -> None:
        self._tests = [
            (test, place, Stretches(test.entry))
            for test, place in zip(tests, columns.of_test, strict=True)
            if test.audit
        ]
        self._waiting: list[tuple[Indices, Floats, Floats, Floats]] = []
        self._lacking = 0  # decisions, until some test's stretch ends

    def push(self, evidence: Evidence, limits: Limits) -> list[AuditEntries]:
        """Each such test's entries that end among these decisions."""
        levels = evidence.values if evidence.levels is None else evidence.levels
        pooled = np.zeros(0) if evidence.pooled is None else evidence.pooled
        self._waiting.append((evidence.rows, levels, evidence.values / limits.wanted, pooled))
        self._lacking -= len(evidence.rows)
        if self._lacking > 0:  # as for most pushes of a live stream, which bring one decision
            return []
        rows, levels, ratios, pooled = map(np.concatenate, zip(*self._waiting, strict=True))
        entries: list[AuditEntries] = []
        for test, place, stretches in self._tests:
            parts = [levels[:, place], ratios[:, place]]
            if len(pooled) and not entries:
                parts.append(np.broadcast_to(pooled[:, None], parts[0].shape))
            ends, stretch = stretches.push(np.stack(parts, axis=1))
            entries.append(
                _entries(test, rows[ends], stretch, limits, place) if len(ends) else NO_ENTRIES
            )
        self._waiting = []
        self._lacking = min((each.lacking for *_, each in self._tests), default=0)
        return entries


def _entries(
    test: Test, rows: Indices, stretch: Floats, limits: Limits, place: slice
) -> AuditEntries:
    """`stretch` is `[entry, decision, part, column]`, with the parts that `push` has stacked."""
    assert test.audit
    peaks = np.fmax.reduce(stretch[:, :, 1], axis=1)
    known = ~np.isnan(peaks).all(axis=1)
    rows, stretch, peaks = rows[known], stretch[known].swapaxes(0, 1), peaks[known]
    tops, calibrated = np.fmax.reduce(peaks, axis=1), test.audit.threshold.level
    if test.usual is None:
        return AuditEntries(rows, np.full(len(rows), np.nan), tops)
    unknown = np.isnan(stretch[:, :, 0]).all(axis=0)
    levels = np.where(unknown, np.nan, column_means(stretch[:, :, 0]) / test.usual)
    if stretch.shape[2] > 2:
        whole = column_means(stretch[:, :, 2, 0])
        whole[:] = np.nan if limits.raised[place].any() else whole  # marks lower it
    else:
        whole = calibrated * column_means((levels / limits.levels[place]).T)
    return AuditEntries(rows, np.maximum(whole, _LEAST_LEVEL), tops, np.stack([levels, peaks], 1))
