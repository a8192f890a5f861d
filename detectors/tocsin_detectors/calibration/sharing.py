"""Splitting one false-alarm budget among a detector's tests.

By the union bound the shares need only add up to 1, however closely the tests are related.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from tocsin_detectors.calibration.result import Calibration
from tocsin_detectors.guarantee.budget import Budget
from tocsin_detectors.guarantee.quiet import QuietScores
from tocsin_detectors.guarantee.tail import Prior
from tocsin_detectors.guarantee.threshold import Threshold, set_threshold

_MAIN_SHARE = 0.5  # halving a budget moves a threshold very little, since the tail is steep


@dataclass(frozen=True, slots=True)
class ScoreModel:
    """What is known of one test's quiet scores before they are looked at."""

    stored_as: str  # the prefix of its held-out scores in a calibration
    dof: float  # of the chi-squared law that they roughly follow
    trials_per_s: float
    prior: Prior = Prior()  # noqa: RUF009 (it is frozen)
    most_over: float = 0.0  # as `set_threshold` takes it


@dataclass(frozen=True, slots=True)
class BudgetSplit:
    """Sets the thresholds of one calibration's tests."""

    calibration: Calibration
    budget: Budget
    disturbed: float  # the share of the calibration that was left out

    def equally(self, tests: Sequence[ScoreModel]) -> list[Threshold]:
        return [self._threshold(test, 1 / len(tests)) for test in tests]

    def main_and_extras(
        self,
        main: ScoreModel,
        extras: Sequence[ScoreModel],
        worthwhile: Callable[[Threshold, Threshold], bool] | None = None,
    ) -> tuple[Threshold, dict[int, Threshold]]:
        """The main test has half of the budget, or all of it if no extra test is used.

        An extra test is used if its own data supports it, and if `worthwhile` agrees, which is
        given the main test's threshold on the whole budget and then the extra one's. The main
        threshold's verdict speaks for all. The extras are returned by their indices.
        """
        alone = self._threshold(main, 1)
        offered = (self._threshold(test, (1 - _MAIN_SHARE) / len(extras)) for test in extras)
        used = {
            index: extra
            for index, extra in enumerate(offered)
            if extra.verdict.supported and (worthwhile is None or worthwhile(alone, extra))
        }
        if not used:
            return alone, {}
        shared = self._threshold(main, _MAIN_SHARE)
        weaker = [extra.verdict for extra in used.values() if extra.verdict.grade != "observed"]
        if weaker and shared.verdict.grade == "observed":
            shared = replace(shared, verdict=weaker[0])
        return shared, used

    def _threshold(self, test: ScoreModel, share: float) -> Threshold:
        return set_threshold(
            QuietScores.from_arrays(self.calibration.arrays, test.stored_as),
            test.dof,
            self.budget.share(share),
            test.trials_per_s,
            test.prior,
            self.calibration.disturbances,
            self.disturbed,
            most_over=test.most_over,
        )
