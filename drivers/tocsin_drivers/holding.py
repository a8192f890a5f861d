"""The keys `missing` and `stale`, for samples that already come in rows."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tocsin_drivers.block import Block

if TYPE_CHECKING:
    from tocsin_drivers.tables.options import TableOptions

_PIECE_VALUES = 2**20  # the most samples in one block that fills a gap, which bounds its memory


class Holder:
    """Blanks the `missing` values, and repeats the last sample in a hole until it is stale."""

    def __init__(self, options: "TableOptions", rate_hz: float) -> None:
        self._options = options
        # The small addition keeps "0.3s" at 10 Hz from rounding down to two rows.
        self._reach = math.floor((options.stale_s or 0) * rate_hz + 1e-9)
        self._previous: Block | None = None  # the last block, cut down to its last row
        self._given: NDArray[np.int64] = np.zeros(0, np.int64)  # each channel's last own row

    def apply(self, blocks: Iterable[Block]) -> Iterator[Block]:
        for block in blocks:
            if (
                self._options.missing
                and (blank := self._options.vocabulary.is_missing(block.samples)).any()
            ):
                block = replace(block, samples=np.where(blank, np.nan, block.samples))
            if self._reach and len(block.samples):
                yield from self._bridge(block)
                yield self._hold(block)
            else:
                yield block

    def _bridge(self, block: Block) -> Iterator[Block]:
        """Yield the rows that were skipped before this block, as far as they can be held."""
        last, width = self._previous, block.samples.shape[1]
        if last is None or last.origin_ns != block.origin_ns or last.end_row > block.first_row:
            self._previous = replace(block, samples=np.full((1, width), np.nan, np.float32))
            self._given = np.full(width, block.first_row - self._reach - 1)
            return
        end, step = min(block.first_row, last.end_row + self._reach), max(1, _PIECE_VALUES // width)
        for first in range(last.end_row, end, step):
            empty = np.full((min(step, end - first), width), np.nan, np.float32)
            yield self._hold(replace(block, first_row=first, samples=empty))

    def _hold(self, block: Block) -> Block:
        assert self._previous is not None
        samples: NDArray[Any] = block.samples
        if (holes := np.isnan(samples)).any():
            rows = np.arange(block.first_row, block.end_row)[:, None]
            given = np.maximum.accumulate(np.where(holes, self._given, rows))
            # Row 0 of `known` is the previous block's last row, for holes at this block's start.
            known = np.vstack([self._previous.samples, samples])
            held = np.take_along_axis(known, np.maximum(given - block.first_row + 1, 0), axis=0)
            if self._options.combine == "sum":  # repeating a count would count it twice
                held = np.where(holes, 0, held)
            block = replace(block, samples=np.where(rows - given <= self._reach, held, np.nan))
            self._given = given[-1]
        else:
            self._given = np.full(samples.shape[1], block.end_row - 1)
        self._previous = replace(
            block, first_row=block.end_row - 1, samples=block.samples[-1:].copy()
        )
        return block
