"""The window test once more, on what is left when the shapes of marked nuisances are taken out.

A mark raises the window test's threshold over the nuisance, and so over every faint walk too. But
interference mostly keeps to a few directions among the components: one tone, or one pattern across
the sensors. This test ignores those directions, and so can keep the calibrated threshold. It only
ever adds alarms, and on the calibrated background none that the window test would not have raised.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from tocsin_detectors.arrays import Arrays, Floats, Indices, Mask, any_of
from tocsin_detectors.methods.fusion.model import Model, whitener
from tocsin_detectors.methods.fusion.window_test import WindowTest

_MOST_SHAPES = 1 / 3  # of the components; a nuisance that needs more has no shape
_CLEARLY = 1.25  # times the largest variance that noise alone would show in some direction
# This many times a shape's own variance is added to the covariance, which mutes the shape.
_DISCOUNT = 1e4
_HEADROOM = 2.0  # over what the marked nuisances still add to the score
# A spike passes through an alarm's first two windows, so each of them gives this many examples.
_EXAMPLES_AT_FIRST = 8
# From then on, one example is taken in this many windows.
_EXAMPLE_EVERY = 32
_LASTING = 96  # windows of alarm, after which the whole background may have changed
_MOST_LASTING = 32  # examples of such alarms
_RECENT = 24  # windows whose median level the threshold follows


def shapes_of(examples: Floats, model: Model) -> Floats:
    """`[component, shape]`: the directions in which the examples stand out from their own noise."""
    count, size = examples.shape
    to_white = whitener(model.covariance)
    _, singular, directions = np.linalg.svd(examples @ to_white, full_matrices=False)
    variances = singular**2 / count
    # This is the edge of the Marchenko-Pastur law. To take a little noise for a shape costs little.
    edge = (1 + math.sqrt(size / count)) ** 2
    kept = 0
    while kept < min(_MOST_SHAPES * size, count - 1):
        rest = variances[kept + 1 :].sum() / (size - kept - 1) * count / (count - kept - 1)
        if variances[kept] < _CLEARLY * edge * max(rest, 1):
            break
        kept += 1
    return np.asarray(np.linalg.solve(to_white.T, directions[:kept].T * np.sqrt(variances[:kept])))


class ResidualTest:
    """Gives examples of alarms to be marked, and makes a test from those that were.

    Attributes:
        test: None while no shape is known.
        level: The steady power of what is left, over the calibration's.
    """

    def __init__(self, window: WindowTest, span: int) -> None:
        """`span` is the number of decisions in a window."""
        self._window, self._span = window, span
        self._model, self._dofs = window.model, window.model.dofs
        self._run = 0  # the decisions for which it has been in alarm
        self._lasting: deque[Floats] = deque(maxlen=_MOST_LASTING)
        self._recent: deque[float] = deque(maxlen=_RECENT)
        self._marked_factor = self._window_level = self.level = 1.0
        self.test: WindowTest | None = None

    @property
    def keener(self) -> WindowTest | None:
        """The test, while its threshold is under the window test's."""
        return self.test if self.test and self.test.factor < self._window.factor else None

    def pick_examples(self, alarming: Mask, components: Floats) -> Indices:
        """Which of these consecutive decisions to keep as examples."""
        picked, apart = [], max(1, self._span // _EXAMPLES_AT_FIRST)
        for index, is_over in enumerate(alarming.tolist() if self._run or any_of(alarming) else ()):
            every = apart if self._run < 2 * self._span else _EXAMPLE_EVERY * self._span
            if is_over and self._run % every == 0:
                picked.append(index)
                if self._run >= _LASTING * self._span:
                    self._lasting.append(components[index].copy())
            self._run = self._run + 1 if is_over else 0
        return np.array(picked, np.int64)

    def ignore(self, examples: Floats) -> None:
        """Make the test for these marked examples."""
        self.test = None
        if len(examples) < 2 or not (shapes := shapes_of(examples, self._model)).size:
            return
        # The shapes' sizes are capped, so that a wild one cannot make the covariance singular.
        lengths = np.linalg.norm(whitener(self._model.covariance).T @ shapes, axis=0)
        shapes *= np.minimum(1, 100 / lengths)
        covariance = self._model.covariance + _DISCOUNT * shapes @ shapes.T
        self.test = self._window.with_model(replace(self._model, covariance=covariance))
        self._metric = self.test.model.metric(self._model.counts > 0)
        left = self._metric.distances(examples).max(axis=0)
        # Shapes that come from few examples fit the next one less well than they fit those. Some
        # noise then gets past them, and so does a share of the nuisance itself.
        doubt = shapes.shape[1] / len(examples)
        whole = self._model.metric(self._model.counts > 0).distances(examples).max(axis=0)
        needed = self._dofs + _HEADROOM * (left - self._dofs) + doubt**2 * whole
        self._marked_factor = max(1 + doubt, float((needed / self.test.limits(self._dofs)).max()))
        self.follow(self._window_level)

    def note(self, components: Floats) -> None:
        """Take one window in each window's length."""
        if self.test:
            self._recent.append(self._levels(components[None])[0])

    def follow(self, window_level: float) -> None:
        """Set the threshold for what is left now, or is to be expected at this time of day.

        The window test's level knows the time of day, but may be the nuisance's doing. It counts as
        far as some lasting alarm has shown that the rest can rise too.
        """
        self._window_level = window_level
        if self.test is None:
            return
        lasting = self._levels(np.array(self._lasting)) if self._lasting else np.zeros(1)
        usual = window_level if lasting.max() > _HEADROOM else 1.0
        recent = sorted(self._recent)[len(self._recent) // 2] if self._recent else 1.0
        self.level = max(1.0, min(usual, float(lasting.max())), recent)
        self.test.factor = max(self.level, self._marked_factor)
        self.test.errors = self._window.errors

    def checkpoint(self) -> Arrays:
        return {"lasting": np.reshape(self._lasting, (-1, self._dofs[0]))}

    def resume(self, checkpoint: Arrays) -> None:
        self._lasting.extend(checkpoint.get("lasting", ()))

    def _levels(self, components: Floats) -> Floats:
        return np.asarray(self._metric.distances(components)[:, 0] / self._dofs[0])
