"""The empirical model: counts in bins, and the universal tests on their frequencies."""

import numpy as np
from scipy import special

from tocsin_detectors.arrays import Arrays, Floats, Indices
from tocsin_detectors.methods.markov.periods import Profiler
from tocsin_detectors.methods.markov.plan import Plan
from tocsin_detectors.methods.markov.steps import Steps
from tocsin_detectors.methods.markov.windows import accumulate, earlier

# This many made-up sightings are shared among all the states that might follow, so that one which
# the calibration never saw does not score infinity.
_SMOOTHING = 0.5


def divergence(
    symbols: Floats, log_chances: Floats, states: int, window: int, order: int
) -> Floats:
    """The window's length times its divergence from a model, which gave those log chances.

    At order 0 a symbol is a state, and this is equation 4. At order 1 it is `states` times the
    last state plus this one, and this is equation 6: the pairs' divergence less the marginal's.
    """
    totals = np.cumsum(symbols[..., None] == np.arange(states ** (order + 1)), axis=0)
    totals[window:] -= totals[:-window].copy()
    seen = totals.reshape(*symbols.shape, states**order, states)
    n_log_n = special.xlogy(np.arange(window + 1), np.arange(window + 1))
    own = n_log_n[totals].sum(axis=-1) - n_log_n[seen.sum(axis=-1)].sum(axis=-1)
    sums = accumulate(log_chances.reshape(len(own), -1), window, cusum=False)
    return np.asarray(own - sums.reshape(own.shape))


def fit(plan: Plan, steps: Steps, profiler: Profiler) -> Arrays:
    """Choose each place's bins, and learn the log chances of its states and of its transitions.

    The bins hold equal shares of the counts, and two more hold all that is below and above them.
    """
    edges = np.full((len(plan.places), plan.bins + 1), np.inf)
    for place, column in enumerate(steps.counts.T):
        if len(counts := column[~np.isnan(column)]):
            tops = np.unique(
                np.quantile(counts, np.linspace(0, 1, plan.bins + 1)[1:], method="lower")
            )
            edges[place, : len(tops) + 1] = [counts.min() - 1, *tops]
    model, states = {"edges": edges}, plan.bins + 2
    for order in range(2):
        tables = []
        for symbols in _symbols(steps, edges, order).T:
            known = ~np.isnan(symbols[:, None])
            sightings = np.where(
                known, symbols[:, None] == np.arange(states ** (order + 1)), np.nan
            )
            table = profiler.means(sightings) * known.sum() + _SMOOTHING / states
            table = table.reshape(len(table), -1, states)
            tables.append(np.log(table / table.sum(axis=2, keepdims=True)).reshape(len(table), -1))
        model[f"log_chances{order}"] = np.stack(tables, axis=1)
    return model


def evidence(plan: Plan, steps: Steps, model: Arrays, order: int) -> Floats:
    """The universal test of this order, as `[1, step, place]`.

    For CUSUM it is the best over the window, its half, its quarter and so on.
    """
    symbols = _symbols(steps, model["edges"], order)
    places: Indices = np.arange(len(plan.places))
    chosen = (steps.periods[:, None], places, np.nan_to_num(symbols).astype(int))
    log_chances = np.where(np.isnan(symbols), 0, model[f"log_chances{order}"][chosen])
    halvings = range(plan.window.bit_length() if plan.cusum else 1)
    each = [
        divergence(symbols, log_chances, plan.bins + 2, plan.window >> h, order) for h in halvings
    ]
    return np.asarray(np.max(each, axis=0)[None])


def _symbols(steps: Steps, edges: Floats, order: int) -> Floats:
    """Each count's bin or, at order 1, one number for the pair of the last bin and this."""
    states = np.where(np.isnan(steps.counts), np.nan, (steps.counts[..., None] > edges).sum(axis=2))
    return earlier(states, 1) * (edges.shape[1] + 1) + states if order else states
