"""A caller's array or data frame, checked and made into samples."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tocsin.errors import UsageError
from tocsin_detectors.arrays import Samples
from tocsin_drivers.block import as_samples


def column_names(table: ArrayLike) -> tuple[str, ...] | None:
    """A data frame's column names. A plain array has none."""
    names: Any = getattr(table, "columns", None)
    return None if names is None else tuple(map(str, names))


def read_array(table: ArrayLike, names: Sequence[str] | None) -> Samples:
    """As `[time, channel]`. A data frame's columns are taken by these `names`, if there are any."""
    given = column_names(table)
    chosen = [_position(name, given) for name in names] if names and given else None
    try:
        values = table if isinstance(table, np.ma.MaskedArray) else np.asarray(table)
        if chosen:
            values = values[:, chosen]
        if values.dtype.kind == "O":
            values = values.astype(float)
    except (TypeError, ValueError) as error:
        raise UsageError(f"samples: must be a table of numbers; {error}") from None
    if values.dtype.kind not in "biuf":
        raise UsageError(f"samples: must be real numbers, not {values.dtype}")
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or not values.shape[1]:
        raise UsageError(f"samples: must have the shape [time, channel], not {list(values.shape)}")
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    return as_samples(values)


def _position(name: str, given: Sequence[str]) -> int:
    if name not in given:
        raise UsageError(f"samples: there is no column {name!r}; there are {', '.join(given)}")
    return given.index(name)
