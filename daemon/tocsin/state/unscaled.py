"""Keeps an OptoDAS stream in the units that its stored calibrations are in.

Calibrations of format 1 were made on a stream that was not multiplied by its `dataScale`. While a
source has one, it is read that way. Whatever is learnt from it meanwhile is marked `unscaled`.
"""

import contextlib

from tocsin.errors import UsageError
from tocsin.site.model import Site
from tocsin.site.sources.base import Source
from tocsin.site.sources.fibre import OptoDasSource
from tocsin.state.arrays import unpack_arrays
from tocsin.state.calibrations import FORMAT, calibration_path, read_stored
from tocsin_drivers.errors import InputError, reading


def _calibrations(site: Site, source: str) -> dict[str, bool]:
    """Whether each of the source's calibrated detectors needs unscaled samples."""
    found = {}
    for name in (
        site.detectors_of(source) if isinstance(site.sources[source], OptoDasSource) else ()
    ):
        path = calibration_path(site.state_dir, name)
        # A file that cannot be used is reported by whoever loads it.
        with contextlib.suppress(InputError, UsageError), reading(path, "a calibration"):
            if content := read_stored(path):
                header, _ = unpack_arrays(content, FORMAT, path)
                found[name] = header["format"] == 1 or header.get("unscaled", False)
    return found


def is_unscaled(site: Site, source: str) -> bool:
    return any(_calibrations(site, source).values())


def require_one_scale(site: Site, source: str) -> None:
    """One stream cannot suit calibrations of both kinds, and the wrong one would be deaf."""
    found = _calibrations(site, source)
    if len(set(found.values())) > 1:
        old = ", ".join(name for name, unscaled in found.items() if unscaled)
        raise UsageError(
            f"sources.{source}: only some of its calibrations are for samples without their "
            f"dataScale ({old}); run `tocsin calibrate` again"
        )


def live_source(site: Site, name: str) -> Source:
    """The source as it is to be read live."""
    source = site.sources[name]
    if isinstance(source, OptoDasSource) and is_unscaled(site, name):
        return source.unscaled()
    return source
