"""The numbers by which a centre knows a site's areas, zones and users.

A name keeps its number for good, and a number is never given to another name. Otherwise a change
to the site file could send the police to the wrong door.
"""

from collections.abc import Iterable
from pathlib import Path

from pydantic import Field

from tocsin.areas.area_map import known_area_maps
from tocsin.errors import UsageError
from tocsin.site.model import Site
from tocsin.state.documents import Document, read_document, write_document
from tocsin.state.operators import read_roster

_MOST = {"areas": 99, "zones": 999, "users": 999}  # Contact ID has no more digits


class Numbers(Document):
    """What has no number is sent as 0, which means the area or the system as a whole."""

    areas: dict[str, int] = Field(default_factory=dict)
    zones: dict[str, int] = Field(default_factory=dict)
    users: dict[str, int] = Field(default_factory=dict)

    def zone(self, place: str) -> int:
        return self.zones.get(place) or self.zones.get(place.partition("/")[0], 0)


def numbers_path(state_dir: Path) -> Path:
    return state_dir / "receiver-numbers.json"


def places_of(site: Site) -> dict[str, list[str]]:
    """By area."""
    return {name: area_map.places for name, area_map in known_area_maps(site).items()}


def numbers_of(site: Site) -> tuple[Numbers, OSError | None]:
    """Number the new names, and store that. Also gives the error, if it could not be stored."""
    path = numbers_path(site.state_dir)
    numbers = read_document(Numbers, path)
    before = numbers.model_dump()
    names: dict[str, Iterable[str]] = {
        "areas": site.areas,
        "zones": {place for places in places_of(site).values() for place in places},
        "users": read_roster(site.state_dir).operators,
    }
    for kind, most in _MOST.items():
        given: dict[str, int] = getattr(numbers, kind)
        new = sorted(set(names[kind]) - given.keys())
        first = max(given.values(), default=0) + 1
        if new and first + len(new) - 1 > most:
            raise UsageError(
                f"receivers: a centre can tell at most {most} {kind} apart, counting those that "
                f"the site once had; have fewer, or remove {path} to number them all afresh"
            )
        given |= {name: number for number, name in enumerate(new, first)}
    try:
        if numbers.model_dump() != before:
            write_document(numbers, path)
    except OSError as error:
        return numbers, error
    return numbers, None
