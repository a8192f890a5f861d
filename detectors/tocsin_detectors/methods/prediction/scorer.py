"""From residuals to scores, and from scores to the channels that strayed."""

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, Mask, any_of
from tocsin_detectors.decisions import Finding
from tocsin_detectors.methods.prediction.null import Null
from tocsin_detectors.methods.prediction.options import Options
from tocsin_detectors.methods.prediction.residuals import ERRORS, Residuals
from tocsin_detectors.methods.prediction.scaling import scaled
from tocsin_detectors.methods.prediction.windows import Window

# A channel whose move from its previous value scores this much (five deviations) has strayed
# itself, whatever its companions did.
_OWN_STEP = 25.0
_PREVIOUS = ERRORS.index("previous")


class PredictionScorer:
    """The scorer of `prediction`.

    Its columns are `[test, target]`, flattened: the sudden test, then the lasting tests over the
    short span, and then those over the long span.
    """

    def __init__(self, options: Options, model: Arrays) -> None:
        self._options, self._model = options, model
        self._residuals = Residuals(options, model)
        self._tests = np.array(["sudden", *options.lasting * 2])
        self._error_nulls = [Null(laws) for laws in model["error_laws"].swapaxes(0, 1)]
        self._lasting_null = Null(model["lasting_laws"])
        self._recent_steps = Window(options.window)
        self._steps = np.zeros((0, len(options.targets), options.window))
        self._first_row = 0  # of the last push
        self._named: dict[int, int] = {}  # the last row at which each target was named

    def push(self, rows: Floats) -> Floats:
        errors, lasting = self._residuals.push(scaled(self._model, rows))
        self._first_row += len(self._steps)
        self._steps = self._recent_steps.push(errors[:, _PREVIOUS])
        sudden = np.full(errors[:, 0].shape, np.nan)
        for null, error in zip(self._error_nulls, errors.swapaxes(0, 1), strict=True):
            if any_of(wanted := np.isnan(sudden) & ~np.isnan(error)):
                np.copyto(sudden, null.score(error), where=wanted)
        return np.hstack([sudden, self._lasting_null.score(lasting).reshape(len(rows), -1)])

    def excused(self) -> Mask:
        excused = np.zeros((len(self._steps), len(self._model["centre"])), bool)
        if self._residuals.foretold is not None:
            excused[:, self._options.targets] = self._residuals.foretold
        return excused

    def findings(self, row: int, ratios: Floats) -> tuple[Finding, ...]:
        ratios = ratios.reshape(len(self._tests), -1)
        best, now = ratios.max(axis=0), self._first_row + row
        # A name stays for a window, so that it does not flicker.
        self._named = {c: at for c, at in self._named.items() if now - at < self._options.window}
        strayed = self._strayed(ratios, self._error_nulls[_PREVIOUS].score(self._steps[row].T).T)
        self._named |= dict.fromkeys(strayed, now)
        total = best[list(self._named)].sum()
        shares = {self._options.targets[c]: float(best[c] / total) for c in sorted(self._named)}
        tests = dict.fromkeys(self._tests[(ratios[:, strayed] > 1).any(axis=1)].tolist())
        finding = Finding(
            (min(shares), max(shares)),
            float(best.max()),
            shares=shares,
            skirt=(0, len(self._model["centre"]) - 1),  # all is one alarm, wherever it spreads
            details={"tests": list(tests)},
        )
        return (finding,)

    def _strayed(self, ratios: Floats, steps: Floats) -> list[int]:
        """The targets to name in the alarm, by their columns.

        A faulty channel also spoils the predictions that use it. Their targets are not named,
        unless they show a fault of their own.
        """
        best = ratios.max(axis=0)
        own = (ratios[self._tests == "level"] > 1).any(axis=0) | (steps > _OWN_STEP).any(axis=1)
        own[list(self._named)] = True
        # Of related channels, the one at fault is the furthest out of balance.
        imbalance = ratios[self._tests == "balance"].max(axis=0, initial=0)
        named = np.flatnonzero((best > 1) & own).tolist()
        suspects = {self._options.targets[column] for column in named}
        for column in sorted(
            np.flatnonzero((best > 1) & ~own).tolist(),
            key=lambda c: (-imbalance[c], -best[c]),
        ):
            if suspects.isdisjoint(self._model["sources"][column].tolist()):
                named.append(column)
                suspects.add(self._options.targets[column])
        return named
