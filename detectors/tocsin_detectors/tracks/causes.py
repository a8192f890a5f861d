"""The rules of docs/methods/causes.md, which name a disturbance's cause from its `Case`."""

import numpy as np

from tocsin_detectors.arrays import Floats
from tocsin_detectors.tracks import rhythm
from tocsin_detectors.tracks.case import Case, Cause
from tocsin_detectors.tracks.ridges import SLOWEST_MPS
from tocsin_detectors.tracks.traffic import APPROACH_M, Traffic
from tocsin_detectors.tracks.vehicle import Vehicle
from tocsin_detectors.tracks.waterfall import KEPT_S, LAG_S, Waterfall

DECIDE_S = 15.0  # after which a disturbance that no vehicle explains is taken not to be one
REVIEW_S = 0.5  # between two looks for vehicles
_ALONE_S = 3.0  # by then even a slow vehicle has moved, or is still growing louder
_STIRRING_DB = 5.0  # the fibre around a place is this far up while anything passes
# On a road the next vehicle is heard faintly, or at an end, before it can be seen to move.
_ROAD_S = 120.0  # after its last vehicle, for which a fibre is taken to lie along a road
_WALK_S, _LEAST_WALK_S = 15.0, 3.0
_EXPLAINS_M, _AROUND_M = 60.0, 200.0  # a vehicle this near may have made it, or may confuse it
# Something this brief is put down to any traffic around, if it is under `must_catch`, or loudest at
# an end of the fibre. It then lies beyond that end, where no track can be seen.
_BRIEF_S, _END_M = 4.0, 4.0
_RUNNING_MPS, _STEPS_HZ = 8.0, (1.5, 5.0)  # a slower track with such beats is somebody running
_STEADY_S = 10.0  # over which a machine must be steady
_WIDE_M = 500.0  # no vehicle but a train shakes this much at once
_HEARD_M = 100.0  # to each side of the centre, for a rhythm
_LONG_M = 40.0  # a vehicle is long if its core is
_LEAST_TRAVEL_M, _TRAVEL_S = 24.0, 4.0  # of a centre, for that alone to make it a vehicle
_CEASED_DB = 10.0  # under its usual level, a source has stopped and only its mean lingers


class Rules:
    """They also go by the traffic around the case."""

    def __init__(self, waterfall: Waterfall, traffic: Traffic, floor_db: Floats) -> None:
        """`floor_db` is the least level that a signal of `must_catch` may show, at each channel."""
        self._waterfall, self._traffic, self._floor_db = waterfall, traffic, floor_db
        self._spacing_m, self._length_m = waterfall.spacing_m, waterfall.length_m

    def judge(self, time_s: float, case: Case) -> None:
        live = time_s - case.seen_s <= REVIEW_S
        if not case.vehicle and not case.settled:
            if len(cycle := self._levels_of(case, 2 * LAG_S)):
                case.top_db = max(case.top_db, float(cycle.mean(axis=0).max()))
            case.alone = case.alone or self._is_alone(time_s, case)
            vehicle = None if case.alone else self.explanation(time_s, case)
            due = time_s - case.started_s >= DECIDE_S
            if vehicle and (
                due or not live or (vehicle in self._traffic.moving and not case.widespread)
            ):
                case.vehicle = vehicle
            else:
                case.settled = due or (case.alone and not live)
        if live and (speed := case.path.steady_mps()) and abs(speed) >= SLOWEST_MPS:
            self._follow_centre(time_s, case, speed)
        if case.vehicle:
            case.cause = "footsteps" if self._is_runner(case, case.vehicle) else "vehicle"
        elif live and not self._has_ceased(time_s, case):
            case.vote(self._fixed_cause(time_s, case))
            case.settled |= case.cause != "unknown" and not self._may_be_traffic(time_s, case)

    def _is_alone(self, time_s: float, case: Case) -> bool:
        """Whether nothing stirred around it beforehand, and it neither moves nor approaches."""
        age_s, waterfall = time_s - case.started_s, self._waterfall
        if age_s < _ALONE_S - REVIEW_S / 2 or case.widespread:
            return False
        # On a road, the next vehicle is heard faintly, or at an end, before it is seen to move.
        at_end = min(case.metres, self._length_m - case.metres) <= APPROACH_M
        if (at_end or self._is_faint(case)) and time_s - self._traffic.busy_s <= _ROAD_S:
            return False
        if self._traffic.near([(time_s, case.metres)], _EXPLAINS_M):
            return False
        centre, second = case.metres / self._spacing_m, max(1, round(waterfall.rate_hz))
        around = waterfall.last(
            age_s + 2 * LAG_S + _ALONE_S, waterfall.around(centre, centre, _HEARD_M)
        )
        before = around[: -round((age_s + 2 * LAG_S) * waterfall.rate_hz) or None]
        if not len(before) or np.median(before.mean(axis=0)) >= _STIRRING_DB:
            return False
        own = self._levels_of(case, min(age_s, 2 * _ALONE_S)).mean(axis=1)
        rising = (
            len(own) > second and own[-second:].mean() - own[:-second].mean() >= _STIRRING_DB / 2
        )
        return not rising and abs(case.metres - (case.first_m or 0.0)) < age_s * SLOWEST_MPS / 2

    def explanation(self, time_s: float, case: Case) -> Vehicle | None:
        """A vehicle that was near both where the case began and where it was last."""
        if case.widespread and self._length_m >= _WIDE_M:
            return None
        sightings = [(case.started_s, case.first_m or 0.0), (case.seen_s, case.metres)]
        if vehicle := self._traffic.near(
            sightings, self._length_m if case.widespread else _EXPLAINS_M
        ):
            return vehicle
        brief = case.seen_s - case.started_s <= _BRIEF_S < time_s - case.seen_s
        beyond = min(case.metres, self._length_m - case.metres) <= max(_END_M, self._spacing_m / 2)
        if brief and (self._is_faint(case) or beyond):
            return self._traffic.lately(time_s, case.metres, _AROUND_M)
        return None

    def _is_faint(self, case: Case) -> bool:
        """Whether it has stayed under the floor at its centre."""
        centre = round(case.metres / self._spacing_m)
        return bool(case.top_db < self._floor_db.take(centre, mode="clip"))

    def _follow_centre(self, time_s: float, case: Case, speed_mps: float) -> None:
        """A train is too long to make a ridge, so its middle is followed instead."""
        half_length_m = case.core_m / 2 if case.core_m >= _LONG_M else 0.0
        metres = case.metres + speed_mps * LAG_S
        if case.vehicle is None:
            pace = case.path.pace_mps(_TRAVEL_S, _TRAVEL_S / 2) or 0.0
            travelled = pace * np.sign(speed_mps) * _TRAVEL_S >= _LEAST_TRAVEL_M
            # A fixed source's centre can be dragged along by a vehicle that passes it.
            if travelled and not (case.settled and self.traffic_near(time_s, case)):
                case.vehicle = self._traffic.add(time_s, metres, speed_mps, half_length_m)
        elif case.vehicle.continues(time_s, metres, speed_mps):
            case.vehicle.sight(time_s, metres, speed_mps)
            case.vehicle.half_length_m = half_length_m

    def _is_runner(self, case: Case, vehicle: Vehicle) -> bool:
        if case.cause == "footsteps" or abs(vehicle.speed_mps) >= _RUNNING_MPS:
            return case.cause == "footsteps" and abs(vehicle.speed_mps) < 1.5 * _RUNNING_MPS
        beats = rhythm.regular_beats_per_s(self._levels_of(case, 4.0), self._waterfall.rate_hz)
        case.beats_per_s = beats
        return beats is not None and _STEPS_HZ[0] <= beats <= _STEPS_HZ[1]

    def _has_ceased(self, time_s: float, case: Case) -> bool:
        levels = self._levels_of(case, min(time_s - case.started_s, _STEADY_S)).mean(axis=1)
        last = levels[-max(1, round(REVIEW_S * self._waterfall.rate_hz)) :]
        return len(levels) > len(last) and last.max() < np.median(levels) - _CEASED_DB

    def _fixed_cause(self, time_s: float, case: Case) -> Cause:
        width_m = (case.span[1] - case.span[0]) * self._spacing_m
        if case.widespread or width_m >= max(_WIDE_M, self._length_m / 2):
            return "widespread"
        if self._waterfall.latest is None:
            return "unknown"
        levels, rate_hz = (
            self._levels_of(case, max(time_s - case.started_s, 0)),
            self._waterfall.rate_hz,
        )
        struck = time_s - case.struck_s <= REVIEW_S
        if not (struck and self.traffic_near(time_s, case)):
            case.beats_per_s = rhythm.beats_per_s(levels, rate_hz) or (
                case.beats_per_s if struck else None
            )
        case.pace = (walking := case.path.pace_mps(_WALK_S, _LEAST_WALK_S)) or case.pace
        if struck or case.beats_per_s:
            return "footsteps" if walking else "strikes"
        lately = levels[-round(_STEADY_S * rate_hz) :]
        return "machine" if not walking and rhythm.is_steady(lately, rate_hz) else "unknown"

    def _may_be_traffic(self, time_s: float, case: Case) -> bool:
        """A long vehicle can look steady or widespread for a time, and cars can knock in a row."""
        return case.cause in ("machine", "widespread") or self.traffic_near(time_s, case)

    def traffic_near(self, time_s: float, case: Case) -> bool:
        return self._traffic.lately(time_s, case.metres, _AROUND_M) is not None

    def _levels_of(self, case: Case, seconds: float) -> Floats:
        centre = case.metres / self._spacing_m
        near = self._waterfall.around(centre, centre, _HEARD_M)
        first = min(max(near.start, case.span[0]), near.stop - 1)
        stop = max(min(near.stop, case.span[1] + 1), first + 1)
        levels = self._waterfall.last(min(seconds, KEPT_S), slice(first, stop))
        return levels.astype(float)
