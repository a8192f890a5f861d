"""What an area watches, as channels of its detectors, and the names of its places."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from tocsin.areas.remote import RemotePlaces
from tocsin.engine.places import Places
from tocsin.errors import UsageError
from tocsin.events import Disturbance, sensors_of
from tocsin.formatting import parse_stretch
from tocsin.site.areas import AWAY, AreaSettings, check_zone, join_place, split_place, split_site
from tocsin.site.model import Site
from tocsin.site.values import SettingError, check_name, suggest
from tocsin_detectors.arrays import Mask

Masks = dict[str, Mask]  # by detector


class AreaMap:
    """One area. A detector that does not run has no channels here, and is `absent`."""

    def __init__(self, settings: AreaSettings, detectors: Mapping[str, Places]) -> None:
        """Raises `SettingError` for a place that is unknown, or outside what the area watches."""
        self.settings = settings
        watches = [split_place(each) for each in settings.watches]
        self.detectors = {name: detectors[name] for name, _ in watches if name in detectors}
        self.absent = [each for each in settings.watches if split_place(each)[0] not in detectors]
        self.watched = self._masks("watches", settings.watches)
        self.entry = self.part("entry", settings.entry)
        self.modes = {AWAY: self.watched}
        self.modes |= {m: self.part(f"modes.{m}", each) for m, each in settings.modes.items()}
        self._named: dict[str, Masks] = {name: {} for name in self.detectors}
        for name, place in watches:
            if name in self.detectors:
                self._named[name] |= _named(name, place, self.detectors[name])

    @property
    def places(self) -> list[str]:
        """Every name that a path may hold."""
        return [*(place for named in self._named.values() for place in named), *self.absent]

    def part(self, key: str, places: Iterable[str]) -> Masks:
        """The channels of these places, each of which must be at least partly in the area."""
        watched = {split_place(each)[0] for each in self.settings.watches}
        for place in places:
            name, own = split_place(place)[0], self._masks(key, [place])
            if name not in watched or (name in own and not (own[name] & self.watched[name]).any()):
                known = ", ".join(self.settings.watches)
                raise SettingError(key, f"{place} is not in the area, which watches {known}")
        return {name: mask & self.watched[name] for name, mask in self._masks(key, places).items()}

    def channels_of(self, places: Iterable[str]) -> dict[str, Mask]:
        """The area's channels at each of these places, which are known to exist."""
        return {
            place: self._masks("", [place])[name] & self.watched[name]
            for place in places
            if (name := split_place(place)[0]) in self.detectors
        }

    def names(self, detector: str, channels: Mask) -> list[str]:
        """The places that any of these channels belongs to."""
        return [name for name, mask in self._named[detector].items() if (mask & channels).any()]

    def heard_at(self, event: Disturbance) -> Mask:
        """The channels that hear it now."""
        places = self.detectors[event.detector]
        layout, heard = places.layout, np.zeros(places.layout.channels, bool)
        first, last = (number - layout.number(0) for number in event.channels)
        if places.in_a_line or not (event.sensors or event.zones):
            heard[first : last + 1] = True
            return heard
        sensors = sensors_of(event)
        heard[:] = [layout.name(each) in sensors for each in range(len(heard))]
        heard[first : first + 1] = heard[last : last + 1] = True
        zones = dict(places.zone_masks)
        named = [zones.pop(zone) for zone in event.zones or () if zone in zones]
        for elsewhere in zones.values():  # the detector knows best which of its zones hear it
            heard &= ~elsewhere | np.any(named, axis=0)
        for zone in named:
            heard |= zone & ~(zone & heard).any()
        return heard

    def is_on_route(self, event: Disturbance, heard: Mask) -> bool:
        """Whether it lies on the entry route. Along a fibre, its loudest point decides."""
        route, layout = self.entry[event.detector], self.detectors[event.detector].layout
        if event.centre_m is None:
            return bool(route[heard].all())
        centre = round((event.centre_m - layout.metres(0)) / layout.spacing_m)
        return bool(route.take(centre, mode="clip"))

    def _masks(self, key: str, places: Iterable[str]) -> Masks:
        masks = {name: np.zeros(p.layout.channels, bool) for name, p in self.detectors.items()}
        for name, place in map(split_place, places):
            try:
                if name in masks:
                    masks[name] |= self.detectors[name].channels_at(place)
            except UsageError as error:
                raise SettingError(key, f"{name} {error}") from None
        return masks


def _named(detector: str, place: str | None, places: Places) -> Iterator[tuple[str, Mask]]:
    """A whole detector is its zones, and one more place for all the channels that are in none."""
    rest = ~places.ignored_channels
    for each in places.own_zones() if place is None else [place]:
        yield join_place(detector, each), (mask := places.channels_at(each))
        rest &= ~mask
    if place is None and rest.any():
        yield detector, rest


def area_maps(site: Site, detectors: Mapping[str, Places]) -> dict[str, AreaMap]:
    """Each area, over these of the site's detectors. Raises `SettingError` for a wrong place."""
    found, remote = {}, site.remote_detectors()
    unheard = {
        n: RemotePlaces(dict.fromkeys(own)) for n, own in remote.items() if n not in detectors
    }
    for name, settings in site.areas.items():
        try:
            for place in (each for each in settings.named if split_place(each)[0] in remote):
                _check_remote(site, place)
            for detector, _ in map(split_place, settings.watches):
                if detector not in site.detectors and detector not in remote:
                    advice = suggest(detector, site.detectors)
                    raise SettingError("watches", f"there is no detector {detector!r}; {advice}")
            found[name] = AreaMap(settings, {**unheard, **detectors})
        except SettingError as error:
            raise error.under(f"areas.{name}") from None
    return found


def _check_remote(site: Site, place: str) -> None:
    """Whether that site has it shows only once the site is heard."""
    detector, zone = split_place(place)
    other, name = split_site(detector)
    try:
        if ":" in name or detector != f"{other.strip()}:{name.strip()}":
            raise ValueError("write SITE:DETECTOR or SITE:DETECTOR/ZONE, with one colon")
        check_name(other)
        check_name(name)
        if zone is not None:
            check_zone(zone)
        if other == site.name:
            raise ValueError(f"that is this site; write {join_place(name, zone)}")
        if zone and zone.endswith("m") and parse_stretch(zone):
            raise ValueError("only zones of another site can be named; make the stretch one there")
        if not site.mqtt:
            raise ValueError("another site is heard through a broker; add [mqtt] with a url")
    except ValueError as error:
        raise SettingError("watches", f"{place}: {error}") from None


def known_area_maps(site: Site) -> dict[str, AreaMap]:
    """The same over those detectors whose channels the site file alone tells."""
    if not site.areas:
        return {}
    layouts = {name: source.layout() for name, source in site.sources.items()}
    known = {
        name: Places(each, layouts[each.source])
        for name, each in site.detectors.items()
        if layouts[each.source].channels
    }
    return area_maps(site, known)
