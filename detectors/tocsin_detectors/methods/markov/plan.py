"""The building, and what to look for in it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from tocsin_detectors.arrays import Floats

Test = Literal["transitions", "occupancy", "emptiness", "idleness", "loitering"]
# Emptiness became a test of its own, and `Known` got its `extra`, after seeing results on CalIt2.
TESTS: tuple[Test, ...] = ("transitions", "occupancy", "emptiness", "idleness", "loitering")


@dataclass(frozen=True, slots=True)
class Place:
    """A zone, or a group of zones that is counted as one."""

    name: str
    zones: tuple[str, ...]
    columns: tuple[int, ...]  # its count is their sum
    neighbours: tuple[int, ...] = ()  # the places of the zones that open onto it


@dataclass(frozen=True, slots=True)
class Known:
    """An anomaly that the user has described, by exactly one of the last three fields."""

    name: str
    place: int
    occupancy: float | None = None  # the mean count
    extra: float | None = None  # people, on top of the usual ones
    distribution: tuple[float, ...] = ()  # the chance of each count, from nobody up


@dataclass(frozen=True, slots=True)
class Plan:
    """The resolved settings: the places, and the tests to run on each."""

    places: tuple[Place, ...]  # the zones, and then the groups
    known: tuple[Known, ...] = ()
    tests: tuple[Test, ...] = TESTS
    model: Literal["semi-empirical", "empirical"] = "semi-empirical"
    cusum: bool = True  # or else a moving horizon
    window: int = 10  # steps: the paper's δ₀
    bins: int = 4

    def totals(self, rows: Floats) -> Floats:
        """Each place's count as `[row, place]`. It is missing where any of its columns is."""
        columns = [column for place in self.places for column in place.columns]
        if len(columns) == len(self.places):
            return rows.take(columns, axis=1)
        firsts = np.cumsum([0, *(len(place.columns) for place in self.places[:-1])])
        return np.add.reduceat(rows.take(columns, axis=1), firsts, axis=1)

    @property
    def zones(self) -> int:
        """How many of the places are zones rather than groups."""
        return sum(place.zones == (place.name,) for place in self.places)

    def doors(self) -> list[tuple[int, int]]:
        """Each pair of neighbours. A zone that has none is paired with itself."""
        return [
            (index, other)
            for index, place in enumerate(self.places[: self.zones])
            for other in place.neighbours or (index,)
            if other >= index
        ]
