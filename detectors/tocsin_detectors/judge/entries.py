"""Evidence to entries, for the audit and for the records."""

from collections.abc import Sequence

import numpy as np

from tocsin_detectors.arrays import Floats, Indices, any_of, column_means
from tocsin_detectors.evidence import Columns, Evidence, Test
from tocsin_detectors.guarantee.audit import NO_ENTRIES, AuditEntries
from tocsin_detectors.guarantee.stretches import Stretches
from tocsin_detectors.judge.limits import Limits

_LEAST_LEVEL = 0.01  # counts of nobody score zero, which has no logarithm


class Entries:
    """Cuts the evidence of each test that keeps a record into stretches of its `entry`."""

    def __init__(self, tests: Sequence[Test], columns: Columns) -> None:
        self._tests = [
            (test, place, [Stretches(test.entry) for _ in ("ratios", "levels", "pooled")])
            for test, place in zip(tests, columns.of_test, strict=True)
            if test.audit
        ]
        self._recorded = slice(self._tests[-1][1].stop if self._tests else 0)
        self._waiting: list[tuple[Indices, Floats, Floats, Floats | None]] = []
        self._lacking = 0  # decisions, until some test's stretch ends

    def push(self, evidence: Evidence, limits: Limits) -> list[AuditEntries]:
        """Each such test's entries that end among these decisions."""
        levels = evidence.values if evidence.levels is None else evidence.levels
        ratios = evidence.values[:, self._recorded] / limits.wanted[self._recorded]
        self._waiting.append((evidence.rows, ratios, levels, evidence.pooled))
        self._lacking -= len(evidence.rows)
        if self._lacking > 0:  # as for most pushes of a live stream, which bring one decision
            return []
        each_rows, each_ratios, each_levels, pooled = zip(*self._waiting, strict=True)
        rows, self._waiting = np.concatenate(each_rows), []
        entries: list[AuditEntries] = []
        for test, place, (of_ratios, of_levels, of_pooled) in self._tests:
            ends, ratios = of_ratios.push(*(each[:, place] for each in each_ratios))
            steady = []
            if test.usual is not None:
                steady.append(of_levels.push(*(each[:, place] for each in each_levels))[1])
                if evidence.pooled is not None and not entries:
                    steady.append(of_pooled.push(*pooled)[1])
            entries.append(
                _entries(test, rows[ends], ratios, steady, limits, place)
                if len(ends)
                else NO_ENTRIES
            )
        self._lacking = min((each[0].lacking for *_, each in self._tests), default=0)
        return entries


def _entries(
    test: Test, rows: Indices, ratios: Floats, steady: list[Floats], limits: Limits, place: slice
) -> AuditEntries:
    """The arrays are `[entry, decision, ...]`. `steady` has any levels, and any pooled ones."""
    assert test.audit
    tops = np.fmax.reduce(ratios, axis=(1, 2))
    known = ~np.isnan(tops) if any_of(np.isnan(tops)) else slice(None)
    rows, tops, steady = rows[known], tops[known], [each[known].swapaxes(0, 1) for each in steady]
    if test.usual is None:
        return AuditEntries(rows, np.full(len(rows), np.nan), tops)
    levels = column_means(steady[0], np.nan) / test.usual
    if len(steady) > 1:
        whole = column_means(steady[1])
        whole[:] = np.nan if limits.raised[place].any() else whole  # marks lower it
    else:
        whole = test.audit.threshold.level * column_means((levels / limits.levels[place]).T)
    by_column = np.stack([levels, np.fmax.reduce(ratios[known], axis=1)], axis=1)
    return AuditEntries(rows, np.maximum(whole, _LEAST_LEVEL), tops, by_column)
