"""Everything that a running daemon records."""

import functools
import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path

from tocsin.captures.clips import Clips, clip_quota
from tocsin.captures.recorder import Recorder
from tocsin.captures.rotating import RotatingCapture
from tocsin.engine.pipeline import Pipeline
from tocsin.events import Event
from tocsin.faults import ActiveFaults
from tocsin.site.model import CaptureSettings, Site
from tocsin_drivers.capture.messages import Item, Preface


class Captures:
    """Owns the daemon's recorders: the continuous capture, if any, and each source's clips.

    `state_of` gives a detector's stored files, which go into each capture so that a replay can
    start as the live run did.
    """

    def __init__(
        self,
        capture: RotatingCapture | None,
        state_of: Callable[[str], Mapping[str, bytes]],
        faults: ActiveFaults,
    ) -> None:
        self._capture, self._state_of, self._faults = capture, state_of, faults
        self._recorder: Recorder | None = None
        self._clips: dict[Pipeline, Clips] = {}
        self._closing: list[Recorder] = []
        self._site: Site | None = None
        self._pipelines: list[Pipeline] = []
        self._lock = threading.Lock()

    def arrange(self, site: Site, pipelines: list[Pipeline]) -> None:
        """Start, rotate or close recorders to suit the site, at the start and after a reload."""
        with self._lock:
            before, self._site = self._site, site
            changed, self._pipelines = pipelines != self._pipelines, pipelines
            if self._recorder and changed:
                self._recorder.rotate()
            elif self._capture and not self._recorder:
                self._recorder = self._capture.start(
                    lambda: self._preface(self._pipelines), self._faults
                )
            same = before is not None and before.captures == site.captures
            for pipeline in list(self._clips):
                if not same or pipeline not in pipelines:
                    self._closing += self._clips.pop(pipeline).close()
            self._closing = [each for each in self._closing if not each.wait(0)]
            if site.captures:
                self._start_clips(site.captures, site.captures_dir, same)

    def add(self, pipeline: Pipeline, item: Item | None, events: list[Event]) -> dict[str, Path]:
        """Record an input, from its source's engine thread. Returns its alarms' files, by id."""
        with self._lock:
            if self._recorder and item is not None:
                self._recorder.put(pipeline.source, item, pipeline.counts)
            clips = self._clips.get(pipeline)
            return clips.add(item, events) if clips else {}

    def close(self, wait_s: float) -> bool:
        """Stop recording, and return whether everything was written within `wait_s`.

        A file that is not finished in time can still be replayed.
        """
        recorders = self._closing + [
            each for clips in self._clips.values() for each in clips.close()
        ]
        if self._recorder:
            self._recorder.close()
            recorders.append(self._recorder)
        deadline = time.monotonic() + wait_s
        return all(each.wait(max(0.0, deadline - time.monotonic())) for each in recorders)

    def _start_clips(self, settings: CaptureSettings, folder: Path, same_quota: bool) -> None:
        if not same_quota:
            self._quota = clip_quota(folder, settings.quota)
        for pipeline in self._pipelines:
            if pipeline not in self._clips:
                preface = functools.partial(self._preface, [pipeline])
                self._clips[pipeline] = Clips(
                    pipeline, settings, folder, self._quota, preface, self._faults
                )

    def _preface(self, pipelines: list[Pipeline]) -> Preface:
        """What a new file begins with: these sources' layouts, and their detectors' state."""
        assert self._site is not None
        detectors = tuple(runner.name for pipeline in pipelines for runner in pipeline.runners)
        state = {
            name: content for each in detectors for name, content in self._state_of(each).items()
        }
        layouts = {pipeline.source: pipeline.layout for pipeline in pipelines}
        return Preface(self._site.name, layouts, (0, 0), detectors, state)
