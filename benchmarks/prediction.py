"""The four predictors on GOES protons, as in figure 5 of Hernández, Moore and Elphic.

Quiet days teach LMS and the network to predict the mean, which fails in a storm. No fuzzy rule
fires there, so that predictor falls back on the previous value. Unlike in the paper, the fuzzy
rules are never the best.
"""

import itertools
from collections.abc import Iterator

from benchmarks.common import data_folder, table
from benchmarks.score.plants import GOES_PERIOD_S, goes_rates
from tocsin_detectors.arrays import Floats
from tocsin_detectors.constants import DAY_S
from tocsin_detectors.methods.prediction import forecast
from tocsin_detectors.methods.prediction.method import Prediction
from tocsin_detectors.methods.prediction.options import PREDICTORS, Options
from tocsin_detectors.methods.prediction.scaling import scaled


def errors(rates: Floats) -> Iterator[list[object]]:
    """Of the logarithm of the rates, after the days learnt, as means over the channels."""
    targets = tuple(range(rates.shape[1]))
    for days, minutes in itertools.product((3, 10), (10, 120)):
        split, horizon = int(days * DAY_S // GOES_PERIOD_S), round(60 * minutes / GOES_PERIOD_S)
        cells: list[object] = [f"1 to {days} March", minutes]
        for predictor in PREDICTORS:
            options = Options(targets, predictor=predictor, horizon=horizon, log=True)
            method = Prediction([str(each) for each in targets], options)
            model = method.fit([rates[:split]], None)
            values = scaled(model, rates)
            predicted = forecast.forecast(options, model, method.past([values]))
            error, correlation = forecast.quality(values[split:], predicted[split:]).mean(axis=1)
            cells.append(f"{error:.3f} ({correlation:.3f})")
        yield cells


def main(seed: int) -> None:
    if data := data_folder():
        columns = ["Learnt", "Minutes ahead", *PREDICTORS]
        table("GOES error (correlation)", columns, errors(goes_rates(data / "goes15")))
