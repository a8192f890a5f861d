"""The kinds of array that detectors pass around, and small operations that several need."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[Any]  # [time, channel] of int16, float32 or float64; not finite means missing
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.int64]
Arrays = dict[str, NDArray[Any]]

_LARGEST_SAMPLE = 1e100  # no instrument reads more, and its square would come close to overflowing


def readable(samples: Samples) -> Floats:
    """A float64 copy, in which infinite and absurdly large values are missing."""
    values = samples.astype(np.float64)
    if samples.dtype.kind == "f":
        values[np.abs(values) >= _LARGEST_SAMPLE] = np.nan
    return values


def run_lengths(holds: Mask, before: Indices) -> Indices:
    """For how many rows on end something has held, as `[row, column]`.

    `before` is the last row of the previous result, so that runs carry on from push to push.
    """
    if not any_of(holds):
        return np.zeros(holds.shape, np.int64)
    row = np.arange(1, len(holds) + 1)[:, None]
    return np.asarray(row - np.maximum.accumulate(np.where(holds, -before, row), axis=0))


def carried(rows: Floats, last: Floats) -> Floats:
    """`last` and then the rows, each missing value replaced by the one before."""
    stacked = np.concatenate([last[None], rows])
    if not any_of((missing := np.isnan(stacked))[1:]):
        return stacked
    source = np.where(missing, 0, np.arange(len(stacked))[:, None])
    return np.take_along_axis(stacked, np.maximum.accumulate(source, axis=0), axis=0)


def any_of(mask: Mask) -> bool:
    """As `mask.any()`, which takes several times as long on the few values of a live push."""
    return bool(np.count_nonzero(mask))


def all_of(mask: Mask) -> bool:
    return bool(np.count_nonzero(mask) == mask.size)


def changed_rows(rows: NDArray[Any], before: NDArray[Any]) -> list[int]:
    """The rows that differ from the row above them. `before` is above the first."""
    differs = rows != np.concatenate([before[None], rows[:-1]])
    if not any_of(differs):
        return []
    changed: list[int] = np.flatnonzero(differs.any(axis=tuple(range(1, rows.ndim)))).tolist()
    return changed


def column_means(values: Floats, unknown: float = 0.0) -> Floats:
    """The mean down each column without its NaNs, or `unknown` (and no warning) if all are NaN."""
    if len(values) and not any_of(np.isnan(values)):
        return np.asarray(values.sum(axis=0) / len(values))
    known = (~np.isnan(values)).sum(axis=0)
    return np.where(known, np.nansum(values, axis=0) / np.maximum(1, known), unknown)


def sums_from_top(counts: Floats) -> Floats:
    """For each bin of a histogram, the count in that bin and all the higher ones."""
    return np.cumsum(counts[::-1])[::-1]


def windows_of(rows: NDArray[Any], length: int) -> NDArray[Any]:
    """NumPy's `sliding_window_view` down the first axis, without its slow checks."""
    rows = np.ascontiguousarray(rows)
    shape = (len(rows) - length + 1, *rows.shape[1:], length)
    return np.ndarray(shape, rows.dtype, rows, 0, (*rows.strides, rows.strides[0]))
