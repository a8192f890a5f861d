"""A site, checked and ready to use."""

from dataclasses import dataclass
from pathlib import Path

from tocsin.site.detectors import DetectorSettings
from tocsin.site.sources import Source
from tocsin.site.values import BrokerUrl, Settings


class Mqtt(Settings):
    url: BrokerUrl


@dataclass(frozen=True, slots=True)
class Site:
    name: str
    state_dir: Path
    mqtt: Mqtt | None
    sources: dict[str, Source]
    detectors: dict[str, DetectorSettings]

    def detectors_of(self, source: str) -> dict[str, DetectorSettings]:
        return {name: each for name, each in self.detectors.items() if each.source == source}
