"""One detector's decisions, gathered into rows of cells."""

import math
import operator
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tocsin.archive.cells import (
    LEVEL,
    STATUS,
    TESTS,
    Cells,
    Status,
    Strip,
    level_codes,
    score_codes,
)
from tocsin.archive.store import FOLD, Stream
from tocsin.archive.writer import Chunk
from tocsin.engine.runner import Runner
from tocsin_detectors.arrays import Indices, Mask
from tocsin_detectors.decisions import Decisions, Finding
from tocsin_detectors.evidence import Columns
from tocsin_detectors.health.flags import channels_with
from tocsin_drivers.block import NS

# The last test holds the findings that no other has made, such as a torch on a module.
OTHER = "other signs"
_FIBRE_TESTS, _CONTACT_TESTS = ("rise", "repeated strikes"), ("switch",)
_STRIKES_NS = NS // 2  # strikes are counted less often than this, so no count is missed
_ROUNDING_NS = 1000  # a decision that is meant to fall on a whole second may be just before it


class _Setting(NamedTuple):
    """How a detector stood at some of its decisions."""

    stream: Stream
    status: Cells  # of each channel
    columns: Columns | None  # its judge's
    owners: Mask | None  # [column, test]


@dataclass(slots=True)
class _Row:
    """The peaks so far, by what they are of."""

    setting: _Setting
    begun_s: float  # by the machine's clock
    status: Cells
    peaks: dict[str, NDArray[Any]] = field(default_factory=dict)
    strikes_due_ns: int = 0

    def keep(self, name: str, values: NDArray[Any], best: np.ufunc = np.fmax) -> None:
        if (peaks := self.peaks.get(name)) is None:
            self.peaks[name] = values.copy()
        else:
            best(peaks, values, peaks)

    def add(self, status: Cells, decisions: Decisions, index: int, time_ns: int) -> None:
        """This runs for every decision, so whatever can wait is left to `cells`."""
        if self.status is not status:
            self.status = self.status | status
        self.keep("unusable", decisions.unusable[index], np.logical_and)
        if decisions.profiles is not None:
            self.keep("profiles", decisions.profiles[index])
        if decisions.ratios is not None:
            self.keep("ratios", decisions.ratios[index])
        if decisions.levels is not None:
            for band in range(decisions.levels.shape[1]):
                self.keep("levels", decisions.levels[index, band])
        if decisions.findings or (decisions.strikes and time_ns >= self.strikes_due_ns):
            if (row := int(decisions.rows[index])) in decisions.strikes:
                self.strikes_due_ns = time_ns + _STRIKES_NS
                self.keep("strikes", decisions.strikes[row])
            for finding in decisions.findings.get(row, ()):
                self.keep_finding(finding, float(decisions.thresholds[index]))

    def keep_finding(self, finding: Finding, threshold: float) -> None:
        found = self.peaks.setdefault("found", np.zeros(len(self.status)))
        first, last = finding.extent if finding.ratios is not None else finding.channels
        ratios = finding.score / threshold if finding.ratios is None else finding.ratios
        found[first : last + 1] = np.fmax(found[first : last + 1], ratios)

    def cells(self) -> Cells:
        (stream, _, columns, owners), peaks = self.setting, self.peaks
        ratios = np.zeros((len(stream.tests), len(self.status)), np.float32)
        if "profiles" in peaks:
            ratios[0], ratios[1] = np.minimum(peaks["profiles"], 1e30), peaks.get("strikes", 0)
        elif columns and owners is not None and "ratios" in peaks:
            own = np.where(owners, np.minimum(peaks["ratios"], 1e30)[:, None], 0)
            ratios[:-1] = columns.by_channel(own).T
        heard = ~peaks["unusable"]
        if "found" in peaks:
            found, alone = np.minimum(peaks["found"], 1e30), ~(ratios >= 1).any(axis=0)
            np.copyto(ratios[-1], found, where=alone & (found >= 1), casting="unsafe")
            heard = heard | (found >= 1)
        cells = np.zeros((TESTS + len(ratios), len(self.status)), np.uint8)
        cells[STATUS], cells[TESTS:] = self.status, score_codes(ratios) * heard
        if "levels" in peaks:
            cells[LEVEL] = level_codes(peaks["levels"])
        return cells


class CellBuffer:
    """The detector's thread adds peaks while they are in its cache. The archive's takes them."""

    def __init__(self, runner: Runner) -> None:
        self.step_s = max(1, math.ceil(round(runner.timing.period_s, 6)))
        self._runner, self._rests_on = runner, tuple[object, ...]()
        self._setting: _Setting | None = None
        self._lock = threading.Lock()
        self._rows: dict[tuple[int, int], _Row] = {}  # by their judge and their number

    def add(self, times_ns: Indices, decisions: Decisions, now_s: float) -> int:
        """Returns the bytes of the rows that this has begun."""
        setting, size = self._present(decisions), 0
        with self._lock:
            for index, time_ns in enumerate(times_ns.tolist()):
                key = id(setting.columns), (time_ns + _ROUNDING_NS) // (self.step_s * NS)
                if new := key not in self._rows:
                    self._rows[key] = _Row(setting, now_s, setting.status)
                (row := self._rows[key]).add(setting.status, decisions, index, time_ns)
                size += sum(each.nbytes for each in row.peaks.values()) if new else 0
        return size

    def take(self, begun_by_s: float) -> Iterator[Chunk]:
        """The rows so far. The newest is still filling, and stays if it began after that time."""
        with self._lock:
            rows, self._rows = self._rows, {}
            if rows and rows[newest := next(reversed(rows))].begun_s > begun_by_s:
                self._rows[newest] = rows.pop(newest)
        runs: list[tuple[int, list[_Row]]] = []
        following = None
        for (judge, number), row in rows.items():
            if number % FOLD and (judge, number) == following:
                runs[-1][1].append(row)
            else:
                runs.append((number, [row]))
            following = judge, number + 1
        for number, run in runs:
            cells = np.stack([row.cells() for row in run], axis=1)
            yield Chunk.of(
                run[0].setting.stream, 0, Strip(number * self.step_s, self.step_s, cells)
            )

    @property
    def is_empty(self) -> bool:
        return not self._rows

    def _present(self, decisions: Decisions) -> _Setting:
        """It is worked out again only when something has changed."""
        runner = self._runner
        now = runner.lacking, runner.policy.suppressed, runner.calibration
        if self._setting is None or any(map(operator.is_not, now, self._rests_on)):
            self._rests_on, self._setting = now, self._look(decisions)
        return self._setting

    def _look(self, decisions: Decisions) -> _Setting:
        runner, columns, owners = self._runner, None, None
        layout, policy, lacking = runner.places.layout, runner.policy, runner.lacking
        tests: tuple[str, ...] = _CONTACT_TESTS
        if decisions.profiles is not None:
            tests = _FIBRE_TESTS
        elif decisions.ratios is not None:
            judge = runner.lifecycle.judge
            columns, names = judge.columns, judge.columns.each("name")
            tests = (*dict.fromkeys(names.tolist()), OTHER)
            owners = names[:, None] == np.array(tests[:-1])
        masks = {
            Status.UNWATCHED: lacking is None or channels_with(lacking, lacking, layout.channels),
            Status.SHELVED: policy.shelved,
            Status.DISARMED: policy.suppressed & ~policy.shelved,
            Status.IGNORED: runner.places.ignored_channels,
        }
        status = np.asarray(sum(bit.value * mask for bit, mask in masks.items()), np.uint8)
        stream = Stream("cells", runner.name, layout, runner.places.in_a_line, self.step_s, tests)
        return _Setting(stream, status, columns, owners)
