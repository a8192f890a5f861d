"""Reading a site file. Every mistake becomes one line that names the key and the mend."""

import os
import re
import reprlib
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, Field, ValidationError
from pydantic_core import ErrorDetails

from tocsin.areas.area_map import known_area_maps
from tocsin.errors import UsageError
from tocsin.site.archive import ArchiveSettings
from tocsin.site.areas import AreaSettings, split_place
from tocsin.site.broker import Mqtt
from tocsin.site.document import check_limits, read_document
from tocsin.site.kinds import DETECTOR_KINDS, SOURCE_KINDS
from tocsin.site.model import CaptureSettings, Site
from tocsin.site.notify import Notify
from tocsin.site.receivers import ReceiverSettings
from tocsin.site.values import Name, SettingError, Settings, SitePath, TimeZone, check_name, suggest
from tocsin.site.web import Web
from tocsin_drivers.errors import InputError

S = TypeVar("S", bound=Settings)

_TOP_KEYS = ("site", "state_dir", "time_zone", "holidays")
# Pydantic's words, and TOML's for the same.
_WORDS = {
    r"^(Input|Value|String|List|Tuple|Dictionary) should": "must",
    r"^Input is not": "must be",
    r"a valid dictionary": "a table",
    r"a valid (tuple|list|frozenset|set)": "a list in [brackets]",
    r"a valid (string|path.*)": "text in quotes",
    r"a valid boolean.*": "true or false",
    r"a valid integer.*": "a whole number",
    r"a valid number.*": "a number",
    r"must be a valid date.*|Datetimes provided.*": "must be a date such as 2026-12-25",
    r"\bFalse$": "false",
    r" after validation.*": "",
}


class Top(Settings):
    """The top level of a site file. Sources and detectors are checked later, by their types."""

    site: Name
    """Its name. Topics begin `tocsin/<site>/`, so give each daemon its own."""
    state_dir: SitePath | None = None
    """Where all is stored: by default `$STATE_DIRECTORY`, or `~/.local/state/tocsin/<site>`."""
    time_zone: TimeZone | None = None
    """Such as `"Europe/Berlin"`, for schedules and times without an offset. Otherwise UTC."""
    holidays: tuple[date, ...] = ()
    """Dates that a schedule arms all day, unless it has an entry for `holidays`."""
    mqtt: Mqtt | None = None
    web: Web | None = None
    notify: Notify | None = None
    receivers: dict[Name, ReceiverSettings] = Field(default_factory=dict)
    captures: CaptureSettings | None = None
    archive: ArchiveSettings = ArchiveSettings()
    sources: dict[str, dict[str, Any]] = Field(default_factory=dict)
    detectors: dict[str, dict[str, Any]] = Field(default_factory=dict)
    areas: dict[str, dict[str, Any]] = Field(default_factory=dict)


def load_site(path: Path) -> Site:
    try:
        return parse_site(read_document(path), path.parent)
    except FileNotFoundError:
        raise UsageError(f"{path}: no such site file; `tocsin init` writes one") from None
    except OSError as error:
        raise UsageError(f"{path}: {error.strerror}") from None
    except SettingError as error:
        raise UsageError(f"{path}: {error}") from None


def parse_site(document: dict[str, Any], folder: Path) -> Site:
    check_limits(document)
    context: dict[str, object] = {"folder": folder.absolute()}
    top = validate(Top, document, "", context)
    context |= {"time_zone": top.time_zone, "holidays": top.holidays, "mqtt": top.mqtt}
    areas = {name: _area(name, table, context) for name, table in top.areas.items()}
    # A site that only joins others needs neither.
    joins = any(":" in split_place(each)[0] for area in areas.values() for each in area.watches)
    for title in (each for each in ("sources", "detectors") if not (joins or getattr(top, each))):
        lack = "there are none" if title in document else "is missing"
        raise SettingError(title, f"{lack}; add a table such as [{title}.name]")
    sources = _section("sources", top.sources, SOURCE_KINDS, context)
    detectors = _section("detectors", top.detectors, DETECTOR_KINDS, context)
    layouts = {}
    for name, source in sources.items():
        try:
            layouts[name] = source.with_scales(source.layout())
        except InputError as error:
            raise SettingError(f"sources.{name}", str(error)) from None
    for name, detector in detectors.items():
        if detector.source not in sources:
            problem = f"there is no source {detector.source!r}; {suggest(detector.source, sources)}"
            raise SettingError(f"detectors.{name}.source", problem)
        try:
            detector.check(layouts[detector.source])
        except SettingError as error:
            raise error.under(f"detectors.{name}") from None
    for name in areas.keys() & detectors.keys():
        raise SettingError(f"areas.{name}", "a detector has this name, so `arm` could mean either")
    for name in (name for name, area in areas.items() if area.siren and not top.mqtt):
        raise SettingError(f"areas.{name}.siren", "needs a broker; add an [mqtt] table with a url")
    state_dir = top.state_dir or _state_dir(top.site)
    site = Site(
        top.site,
        state_dir,
        top.mqtt,
        sources,
        detectors,
        top.captures,
        top.web,
        top.notify,
        top.time_zone,
        areas,
        top.receivers,
        top.archive,
    )
    for name, detector in detectors.items():
        site.course_of(name, layouts[detector.source])
    known_area_maps(site)
    return site


def _area(name: str, table: dict[str, Any], context: object) -> AreaSettings:
    _check_table_name("areas", name)
    return validate(AreaSettings, table, f"areas.{name}", context)


def _check_table_name(title: str, name: str) -> None:
    try:
        check_name(name)
    except ValueError as error:
        raise SettingError(title, str(error)) from None


def _state_dir(site: str) -> Path:
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd.split(":")[0])
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state", "tocsin", site)


def _section(
    title: str, tables: dict[str, dict[str, Any]], kinds: Mapping[str, type[S]], context: object
) -> dict[str, S]:
    section = {}
    for name, table in tables.items():
        key = f"{title}.{name}"
        _check_table_name(title, name)
        if "type" not in table:
            raise SettingError(f"{key}.type", f"is missing; {suggest('', kinds)}")
        try:
            model = kinds.get(kind := str(table["type"]))
        except SettingError as error:
            raise error.under(key) from None
        if model is None:
            raise SettingError(f"{key}.type", f"unknown type {kind!r}; {suggest(kind, kinds)}")
        section[name] = validate(model, table, key, context)
    return section


def validate(model: type[S], table: dict[str, Any], key: str, context: object) -> S:
    """Raises `SettingError` for the first mistake in the table, which stands under `key`."""
    try:
        return model.model_validate(table, context=context)
    except ValidationError as invalid:
        # A misspelt key is also a missing one, and the misspelling is the cause.
        errors = invalid.errors(include_url=False)
        first = min(errors, key=lambda each: each["type"] != "extra_forbidden")
        path = _keys_to(table, first)
        # A key that takes several kinds of value has an error for each. One from within the value
        # shows which kind was meant, and otherwise all are told.
        same = [first, *(each for each in errors[:9] if _keys_to(table, each) == path)]
        first = max(same, key=lambda each: len(each["loc"]))
        depth, given = len(first["loc"]), first["input"]
        alike = [each for each in same if len(each["loc"]) == depth and each["input"] is given]
        problem = _problem(model, path, alike)
        raise SettingError(".".join(filter(None, [key, *path])), problem) from None


def _keys_to(table: object, error: ErrorDetails) -> list[str]:
    """The keys that lead to an error, without the names of types that pydantic puts among them."""
    path, value = [], table
    named = error["type"] in ("missing", "extra_forbidden") and isinstance(error["loc"][-1], str)
    for part in error["loc"][: -1 if named else None]:
        if isinstance(value, Mapping) and part in value:
            path.append(str(part))
            value = value[part]
        elif isinstance(value, list | tuple) and isinstance(part, int) and part < len(value):
            value = value[part]
    path += [str(error["loc"][-1])] if named else []
    return path or [str(part) for part in error["loc"][:1]]


def _problem(model: type[BaseModel], path: list[str], errors: list[ErrorDetails]) -> str:
    error, name, keys = errors[0], "".join(path[-1:]), _keys(model, path[:-1])
    kind = error["type"]
    if kind == "extra_forbidden" and f"{name}_file" in keys and f"{name}_credential" in keys:
        return f"keep it out of the site file: use {name}_file or {name}_credential"
    if kind == "extra_forbidden" and name in _TOP_KEYS:
        # In TOML, a line that is added at the end of the file falls into the last table.
        return "belongs at the top of the site file, above the first [table]"
    if kind == "extra_forbidden":
        return f"unknown key; {suggest(name, keys)}"
    if kind == "missing" and isinstance(error["loc"][-1], int):
        return f"has too few values in {reprlib.repr(error['input'])}"
    if kind == "missing":
        return f"is missing; add {name} = …"
    if kind == "value_error":
        return error["msg"].removeprefix("Value error, ")
    if kind == "model_type":
        return f"must be a table with the keys {', '.join(_keys(model, path))}"
    if kind == "dict_type":
        return "must be a table"
    wanted = [each["msg"] for each in errors if each["type"] != "value_error"]
    for pattern, words in _WORDS.items():
        wanted = [re.sub(pattern, words, each) for each in wanted]
    kinds = " or ".join(dict.fromkeys(wanted)).replace(" or must be ", " or ")
    given = error["input"]
    return f"{kinds}, not {'the text ' * isinstance(given, str)}{reprlib.repr(given)}"


def _keys(model: type[BaseModel], path: list[str]) -> list[str]:
    for part in path:
        annotation = getattr(model.model_fields.get(part), "annotation", None)
        kinds = (annotation, *get_args(annotation))
        model = next((t for t in kinds if isinstance(t, type) and issubclass(t, Settings)), model)
    return list(model.model_fields)
