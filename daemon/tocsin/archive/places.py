"""The place that a user asks about, and whether an event was there."""

import contextlib
import re
from dataclasses import dataclass

import numpy as np

from tocsin.archive.reading import read_layouts
from tocsin.engine.places import Places
from tocsin.errors import UsageError
from tocsin.events import Disturbance, Payload, sensors_of
from tocsin.site.areas import join_place, split_place
from tocsin.site.detectors.base import DetectorSettings
from tocsin.site.model import Site
from tocsin.site.values import suggest
from tocsin_detectors.arrays import Mask
from tocsin_drivers.block import Layout

_NUMBER = r"(-?\d+(?:\.\d+)?)"
_METRES = re.compile(rf"{_NUMBER} ?(?:k?m)?(?: ?[-–] ?{_NUMBER})? ?(k?m)?")
_AROUND_M = 10.0  # to either side of a single position: about as far as a fibre hears a walker


@dataclass(frozen=True, slots=True)
class Spot:
    """Some channels of one detector."""

    detector: str
    place: str | None
    places: Places
    channels: Mask

    def __str__(self) -> str:
        return join_place(self.detector, self.place)

    @staticmethod
    def named(site: Site, target: str, layout: Layout | None = None) -> "Spot":
        """From `DETECTOR[/PLACE]`. `layout` is its source's, if the site file may not tell that.

        A place is a zone, a sensor, a stretch or a position. It may be one that has gone since.
        """
        name, place = split_place(target)
        settings = detector_named(site, name)
        source = site.sources[settings.source]
        if not (layout or source.live):
            raise UsageError(f"{name} reads only recordings, so nothing of it is archived")
        places = Places(settings, layout or source.layout())
        try:
            return Spot(name, place, places, _channels(places, place))
        except UsageError as error:
            for places.layout in read_layouts(site.state_dir, name):
                with contextlib.suppress(UsageError):
                    return Spot(name, place, places, _channels(places, place))
            raise UsageError(f"{name} {error}") from None

    def holds(self, event: Disturbance) -> bool:
        """By its metres and its names, which outlast a change in the channels' numbers."""
        if event.detector != self.detector or self.place is None:
            return event.detector == self.detector
        if event.position_m is None and event.zones and self.place in self.places.zones:
            return self.place in event.zones or self._names_any(sensors_of(event), zoneless=True)
        if event.position_m is None and (sensors := sensors_of(event)):
            return self._names_any(sensors)
        return self.reaches(event.to_dict())

    def reaches(self, entry: Payload) -> bool:
        """Whether anything with `channels`, such as an entry of `unwatched`, has some of it."""
        layout, own = self.places.layout, np.flatnonzero(self.channels)
        if entry.get("sensor") and "kind" in entry:
            return self._names_any({entry["sensor"]})
        if entry.get("position_m"):
            (low, high), near = entry["position_m"], layout.spacing_m / 2
            metres = layout.metres(0) + own * layout.spacing_m
            return bool(((low - near < metres) & (metres < high + near)).any())
        low, high = entry["channels"]
        return bool(((low <= layout.number(0) + own) & (layout.number(0) + own <= high)).any())

    def overlaps(self, place: str | None) -> bool:
        """A place that is known no more may have."""
        with contextlib.suppress(UsageError):
            return bool((self.places.channels_at(place) & self.channels).any())
        return True

    def _names_any(self, sensors: set[str], *, zoneless: bool = False) -> bool:
        """The detector knows best which zones hear, but may leave out a zone of one sensor."""
        own = {self.places.layout.name(each) for each in np.flatnonzero(self.channels).tolist()}
        return bool(own & sensors) and not (zoneless and own != {self.place})


def detector_named(site: Site, name: str) -> DetectorSettings:
    if name not in site.detectors:
        raise UsageError(f"there is no detector {name!r}; {suggest(name, site.detectors)}")
    return site.detectors[name]


def metres_of(place: str, spacing_m: float = 0) -> tuple[float, float] | None:
    """The ends of a stretch, or of the ground around a position. None if it is neither."""
    if not (found := _METRES.fullmatch(place)):
        return None
    unit = 1000 if "km" in place else 1
    around_m = 0 if found[2] else max(_AROUND_M, spacing_m / 2)
    return unit * float(found[1]) - around_m, unit * float(found[2] or found[1]) + around_m


def _channels(places: Places, place: str | None) -> Mask:
    along = places.in_a_line and place not in places.zones
    if along and place and (ends := metres_of(place, places.layout.spacing_m)):
        with contextlib.suppress(UsageError):  # it is refused below, in the user's own words
            return places.channels_at("{:f}-{:f}m".format(*ends))
    return places.channels_at(place)
