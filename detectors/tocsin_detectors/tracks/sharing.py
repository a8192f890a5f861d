"""Dividing one long finding among the vehicles, and the fixed places, that it covers."""

from collections.abc import Collection

import numpy as np

from tocsin_detectors.decisions import Finding
from tocsin_detectors.parts import within
from tocsin_detectors.ranges import Range
from tocsin_detectors.tracks.case import Case
from tocsin_detectors.tracks.vehicle import Vehicle

_NEAR_M = 30.0  # a vehicle is over the limit this near to its track, if anywhere
_OWN_M = 15.0  # to each side of a fixed place
STANDS_OUT = 1.1  # a source's score is at least this many times that of its sides


class Sharing:
    """How things stand at one decision. `positions` are those of the vehicles, in channels."""

    def __init__(
        self,
        positions: dict[Vehicle, float],
        cases: Collection[Case],
        spacing_m: float,
    ) -> None:
        self._positions, self._spacing_m = positions, spacing_m
        self._fixed = [each for each in cases if not each.vehicle and not each.widespread]
        self._known = {each.vehicle for each in cases}

    def share(self, finding: Finding) -> list[tuple[Vehicle | None, Finding]]:
        """Each part with its vehicle, or with None if no vehicle accounts for it."""
        if finding.cause or not (owners := self._owners(finding)):
            return [(None, finding)]
        places = [self._positions[each] for each in owners]
        edges = [
            -1,
            *np.convolve(places, [0.5, 0.5])[1:-1].astype(int).tolist(),
            finding.channels[1],
        ]
        shares: list[tuple[Vehicle | None, Finding | None]] = [
            (vehicle, within(finding, (edges[i], edges[i + 1]))) for i, vehicle in enumerate(owners)
        ]
        shares += [(None, within(finding, each)) for each in self._kept(finding)]
        return [(vehicle, part) for vehicle, part in shares if part]

    def _owners(self, finding: Finding) -> list[Vehicle]:
        """The vehicles in it, in order. One without an alarm must be over the limit itself."""
        first, last = finding.channels
        owners = []
        for vehicle, at in sorted(self._positions.items(), key=lambda item: item[1]):
            reach = (_NEAR_M + vehicle.half_length_m) / self._spacing_m
            if first - reach <= at <= last + reach and (
                vehicle in self._known or within(finding, (round(at - reach), round(at + reach)))
            ):
                owners.append(vehicle)
        return owners

    def _kept(self, finding: Finding) -> list[Range]:
        """The places that keep their own alarms while a vehicle passes over them."""
        assert finding.ratios is not None and finding.skirt is not None
        own = max(1, round(_OWN_M / self._spacing_m))
        ratios, start = np.pad(finding.ratios, 2 * own), finding.skirt[0] - 2 * own
        kept = []
        for case in self._fixed:
            centre = round(case.metres / self._spacing_m)
            if not finding.skirt[0] <= centre <= finding.skirt[1]:
                continue
            at = centre - start
            sides = max(ratios[at - 2 * own], ratios[at + 2 * own])
            if case.settled or ratios[at] >= STANDS_OUT * sides:
                kept.append((centre - own, centre + own))
        return kept
