"""`tocsin.replay`."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from tocsin import playback, recordings
from tocsin.api.errors import as_usage_errors
from tocsin.engine.ledger import Ledger
from tocsin.errors import UsageError
from tocsin.events import Event, Score
from tocsin.site.load import load_site

FileName = str | os.PathLike[str]


def replay(
    config: FileName,
    files: FileName | Iterable[FileName],
    *,
    scores: bool = False,
    stored_calibration: bool = False,
) -> Iterator[Event]:
    """Run recordings through a site's detectors, and give the events that `tocsin replay` prints.

    A file may be written as `"SOURCE=FILE"`. Nothing stored is changed. A wrong site file or
    recording raises `UsageError`, at once if that can be seen from the start of the file.

        for event in tocsin.replay("tocsin.toml", ["walk.log"]):
            if event.type == "alarm":
                print(event.time, event.state)
    """
    names = [
        os.fspath(each) for each in ([files] if isinstance(files, str | os.PathLike) else files)
    ]
    if not names:
        raise UsageError("files: is empty; name the recordings to replay")
    with as_usage_errors():
        site = load_site(Path(config))
        opened = recordings.open_recordings(site, names)
        playback.load_calibrations(site, opened, stored_calibration)

    def events() -> Iterator[Event]:
        ledger = Ledger()
        with as_usage_errors():
            for event in playback.play(site, opened, lambda done: None):
                if scores or not isinstance(event, Score):
                    yield ledger.enter(event)
        playback.warn_of_undecided(opened)

    return events()
