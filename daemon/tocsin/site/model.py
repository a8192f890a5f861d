"""A site, checked and ready to use."""

from dataclasses import dataclass, field
from pathlib import Path

from tocsin.site.archive import ArchiveSettings
from tocsin.site.areas import AreaSettings, split_place
from tocsin.site.broker import Mqtt
from tocsin.site.detectors.base import DetectorSettings
from tocsin.site.notify import Notify
from tocsin.site.receivers import ReceiverSettings
from tocsin.site.route.course import Course
from tocsin.site.sources.base import Source
from tocsin.site.sources.fibre import ArraySource
from tocsin.site.values import Duration, SettingError, Settings, SitePath, Size
from tocsin.site.web import Web
from tocsin_drivers.block import Layout


class CaptureSettings(Settings):
    """Each alarm saves the signal around it."""

    before: Duration = 10.0
    """How much is kept from before an alarm, within 256 MB of memory."""
    after: Duration = 5.0
    """How much is kept from after it."""
    longest: Duration = 120.0
    """The most that is kept from an alarm's start."""
    quota: Size = 10**9
    """Past this, the oldest captures are deleted."""
    folder: SitePath | None = None
    """By default `captures` in the state folder."""


@dataclass(frozen=True, slots=True)
class Site:
    """Everything that a site file says, with its defaults filled in."""

    name: str
    state_dir: Path
    mqtt: Mqtt | None
    sources: dict[str, Source]
    detectors: dict[str, DetectorSettings]
    captures: CaptureSettings | None = None
    web: Web | None = None
    notify: Notify | None = None
    time_zone: str | None = None
    areas: dict[str, AreaSettings] = field(default_factory=dict)
    receivers: dict[str, ReceiverSettings] = field(default_factory=dict)
    archive: ArchiveSettings = field(default_factory=ArchiveSettings)

    @property
    def captures_dir(self) -> Path:
        return (self.captures and self.captures.folder) or self.state_dir / "captures"

    def detectors_of(self, source: str) -> dict[str, DetectorSettings]:
        return {name: each for name, each in self.detectors.items() if each.source == source}

    def remote_detectors(self) -> dict[str, list[str]]:
        """Those of other sites that the areas name, each with the zones that they name."""
        found: dict[str, list[str]] = {}
        for name, zone in (split_place(p) for area in self.areas.values() for p in area.named):
            if ":" in name and name not in self.detectors:
                found.setdefault(name, []).extend([zone] if zone else [])
        return found

    def course_of(self, detector: str, layout: Layout) -> Course | None:
        """Where a detector's fibre lies, if its source has a route and `layout` has its channels.

        Raises `SettingError` if the route does not fit.
        """
        settings = self.detectors[detector]
        source = self.sources[settings.source]
        if not (isinstance(source, ArraySource) and source.route):
            return None
        try:
            if not any(each.in_a_line for each in self.detectors_of(settings.source).values()):
                raise SettingError("route", "is for a fibre, and no aca detector reads this source")
            if not (settings.in_a_line and layout.channels):
                return None
            return Course(source.route, settings.channels_of(layout))
        except SettingError as error:
            raise error.under(f"sources.{settings.source}") from None

    def live_sources(self) -> list[str]:
        """The names of the sources that the daemon reads."""
        return [
            name for name, each in self.sources.items() if each.live and self.detectors_of(name)
        ]
