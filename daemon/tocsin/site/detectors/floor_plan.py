"""The ways in which a site file may write zones, neighbours and groups, each brought to one."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, model_validator

from tocsin.site.detectors.base import find_channel, require_channel
from tocsin.site.values import Name, SettingError, Settings
from tocsin_drivers.block import Layout


def _listed(value: object) -> object:
    """Let a single value stand for a list of one."""
    return value if isinstance(value, list | tuple) else [value]


def _column(value: object) -> object:
    if isinstance(value, bool) or not isinstance(value, int | str) or str(value)[:1] in "-":
        raise ValueError(f"{value!r} is not a column; give its name, or its number from 0")
    return value


def _text(value: object) -> object:
    """Let a whole number, such as a room's, stand for a name."""
    return str(value) if type(value) is int else value


def respell(table: Any, **spellings: str) -> Any:
    """Rename a table's keys from other spellings to the usual ones.

    A key is left as it is if the usual one is there too, so that validation refuses it.
    """
    if not isinstance(table, dict):
        return table
    return {
        spellings[key] if key in spellings and spellings[key] not in table else key: value
        for key, value in table.items()
    }


ZoneName = Annotated[Name, BeforeValidator(_text)]
_Several = list[Any] | dict[str, Any]
ZoneNames = Annotated[
    list[ZoneName], BeforeValidator(_listed, json_schema_input_type=str | int | list[str | int])
]
_Column = Annotated[int | str, BeforeValidator(_column)]


class Zone(Settings):
    """One zone of a building: the columns that count its people, and the zones that it adjoins."""

    # None: the column of its own name, or else the one at its place in the list.
    columns: Annotated[list[_Column], BeforeValidator(_listed), Field(min_length=1)] | None = None
    neighbours: ZoneNames = Field(default_factory=list)

    @model_validator(mode="before")
    @classmethod
    def _from_columns(cls, value: object) -> object:
        """Accept bare columns in place of a table, and other spellings of the keys."""
        table = value if isinstance(value, dict) else {"columns": value}
        others = dict.fromkeys(("column", "channel", "channels"), "columns")
        return respell(table, neighbors="neighbours", **others)


def _zones(value: object) -> object:
    """Turn a list of names, or of tables with a `name`, into a table by name."""
    if not value or not isinstance(value, dict | list | tuple):
        raise ValueError('name each zone, as in ["hall", "lab"] or { hall = 0, lab = [1, 2] }')
    if isinstance(value, dict):
        return value
    zones: dict[str, object] = {}
    for each in value:
        table = dict(each) if isinstance(each, dict) else {"name": each}
        name = table.pop("name", None)
        if not isinstance(name, str | int):
            raise ValueError(f'{each!r} is not a zone; write "hall" or {{ name = "hall", … }}')
        if str(name) in zones:
            raise ValueError(f"{name!r} is there twice")
        zones[str(name)] = table
    return zones


def _pairs(value: object) -> object:
    """Turn a table of each zone's neighbours into a list of pairs."""
    if isinstance(value, dict):
        return [
            [zone, other]
            for zone, others in value.items()
            for other in (others if isinstance(others, list) else [others])
        ]
    if not isinstance(value, list) or not all(isinstance(p, list) and len(p) == 2 for p in value):
        raise ValueError(
            'write pairs, as in [["hall", "lab"]], or a table, as in { hall = ["lab"] }'
        )
    return value


def _groups(value: object) -> object:
    """Turn a list of groups into a table, naming each group after its zones."""
    if isinstance(value, list) and all(isinstance(each, list) for each in value):
        return {" and ".join(map(str, each)): each for each in value}
    if not isinstance(value, dict):
        raise ValueError('write a table of lists, as in { east = ["hall", "lab"] }')
    return value


Zones = Annotated[dict[Name, Zone], BeforeValidator(_zones, json_schema_input_type=_Several)]
Neighbours = Annotated[
    list[tuple[ZoneName, ZoneName]], BeforeValidator(_pairs, json_schema_input_type=_Several)
]
Groups = Annotated[dict[str, ZoneNames], BeforeValidator(_groups, json_schema_input_type=_Several)]


def zone_columns(zones: dict[str, Zone], layout: Layout) -> dict[str, tuple[int, ...]]:
    """Each zone's channels. The layout must know its columns."""
    names = [layout.name(channel) for channel in range(layout.channels)]
    listing = ", ".join(names[:12]) + (", …" if len(names) > 12 else "")
    bare = [name for name, zone in zones.items() if zone.columns is None]
    # Unnamed columns go by their numbers, which zones called 1, 2 and 3 do not mean.
    by_name = [
        find_channel(name, layout) is not None
        and not (layout.names and name.isdecimal() and name not in names)
        for name in bare
    ]
    if len(bare) == len(zones) and not (any(by_name) if layout.names else all(by_name)):
        if len(zones) != len(names):
            raise SettingError(
                "zones",
                f"names {len(zones)} in order, but the source has {len(names)} columns "
                f"({listing}); name them all, or choose as in {{ {bare[0]} = [0, 1] }}",
            )
        return {name: (channel,) for channel, name in enumerate(zones)}

    return {
        name: tuple(
            sorted(
                {require_channel(f"zones.{name}", each, layout) for each in zone.columns or [name]}
            )
        )
        for name, zone in zones.items()
    }
