"""`tocsin compile`."""

from pathlib import Path

from tocsin.cli.kernels import cache_is_temporary
from tocsin.cli.progress import progress
from tocsin.errors import TocsinError
from tocsin.live.precompiling import precompile
from tocsin.site.load import load_site


def compile_site(config: Path) -> None:
    site = load_site(config)
    if cache_is_temporary():
        raise TocsinError(
            "the kernels cannot be kept, since their folder is full or read-only; "
            "set NUMBA_CACHE_DIR to another"
        )
    for name in site.live_sources():
        detectors = site.detectors_of(name)
        with progress("Getting ready", 1):
            precompile(site.sources[name], detectors.values())
        print(f"ready: {', '.join(detectors)}", flush=True)
