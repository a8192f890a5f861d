"""Cross-validation in time: each part of the data is scored by a model fitted to the others."""

from itertools import pairwise

import numpy as np

# Each model is fitted to four fifths of the data, which is close to the whole, at five times the
# cost of one fit.
FOLDS = 5


def contiguous_folds(count: int, *, longest_first: bool = False) -> list[slice]:
    """Split `count` items into runs. Scattered folds would share samples with their models.

    The items left over are spread among the folds or, with `longest_first`, go to the first ones.
    """
    edges = np.linspace(0, count, FOLDS + 1).astype(int)
    if longest_first:
        folds = np.arange(FOLDS + 1)
        edges = folds * (count // FOLDS) + np.minimum(folds, count % FOLDS)
    return [slice(first, stop) for first, stop in pairwise(edges.tolist()) if first < stop]
