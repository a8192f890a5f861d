"""The values that a `type` may have: Tocsin's own kinds, and those that other packages add."""

from collections.abc import Iterator, Mapping
from importlib.metadata import entry_points
from typing import TypeVar

from tocsin.site.detectors import DETECTORS
from tocsin.site.detectors.base import DetectorSettings
from tocsin.site.sources import SOURCES
from tocsin.site.sources.base import Source
from tocsin.site.values import SettingError, Settings

S = TypeVar("S", bound=Settings)


class Kinds(Mapping[str, type[S]]):
    """Settings classes by `type`. A package is imported only when its kind is asked for.

    A broken package therefore harms no site that does not use it, and none can replace a kind
    of Tocsin's own.
    """

    def __init__(self, built_in: Mapping[str, type[S]], base: type[S], group: str) -> None:
        self._built_in, self._base, self._group = built_in, base, group

    def __iter__(self) -> Iterator[str]:
        added = entry_points(group=self._group).names - self._built_in.keys()
        return iter([*self._built_in, *sorted(added)])

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getitem__(self, kind: str) -> type[S]:
        """Raises `SettingError` if the package that adds the kind is at fault."""
        if kind in self._built_in:
            return self._built_in[kind]
        offers = {entry.value: entry for entry in entry_points(group=self._group, name=kind)}
        if not offers:
            raise KeyError(kind)
        if len(offers) > 1:
            raise SettingError("type", f"{' and '.join(offers)} both add {kind!r}; uninstall one")
        ((place, entry),) = offers.items()
        try:
            settings = entry.load()
        except Exception as error:  # importing somebody else's code can raise anything
            cause = " ".join(f"{type(error).__name__}: {error}".split())
            raise SettingError("type", f"cannot load {kind!r} from {place}: {cause}") from None
        if not (isinstance(settings, type) and issubclass(settings, self._base)):
            raise SettingError("type", f"{place} is not a settings class for {self._group}")
        return settings


DETECTOR_KINDS = Kinds(DETECTORS, DetectorSettings, "tocsin.detectors")
SOURCE_KINDS = Kinds(SOURCES, Source, "tocsin.sources")
