"""A whole detector, as another package would add it: each channel's distance from its mean."""

import numpy as np

from tocsin.plugin import CalibrationError, Family, Finding, SeriesSettings


class Scorer:
    def __init__(self, model):
        self.model = model

    def push(self, rows):
        """A score for each row and test, about chi-squared while quiet. NaN is no opinion."""
        return ((rows - self.model["mean"]) / self.model["deviation"]) ** 2

    def findings(self, row, ratios):
        """What to say of a row in which some test's score, over its threshold, is above 1."""
        channel = int(ratios.argmax())
        return (Finding((channel, channel), ratios[channel]),)


class Distance:
    step, warm_up, memory = 1, 1, 1  # it decides at every row, and needs no earlier one
    most_rows, can_rest = 10_000, False

    def __init__(self, channels, least_rows):
        self.channels, self.reach, self.least_rows = channels, channels, least_rows
        self.families = [Family("distance", covers=np.eye(channels, dtype=bool), dof=1, span=1)]

    def structure(self):
        return {}

    def fit(self, stretches, whole):
        if not stretches:
            raise CalibrationError("there was no data")
        rows = np.ma.masked_invalid(np.vstack(stretches))
        deviation = np.ma.masked_equal(rows.std(axis=0), 0)
        return {"mean": rows.mean(axis=0).filled(np.nan), "deviation": deviation.filled(np.nan)}

    def scorer(self, model):
        return Scorer(model)

    def explain(self, model):
        return [("noise", f"{np.nanmedian(model['deviation']):.3g} on the median channel")]


class DistanceSettings(SeriesSettings):
    least_rows: int = 20  # each field is a key of the site file

    def make_method(self, layout):
        return Distance(layout.channels, self.least_rows)
