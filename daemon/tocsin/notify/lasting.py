"""Telling the faults that last from those that mend themselves."""

from collections.abc import Mapping

from tocsin.events import Health, State
from tocsin_drivers.quoting import describe_names

_MENDED_S = 10.0  # a fault that is back sooner was never over


def fault_in(event: State | Health) -> tuple[str, str | None]:
    """The name of the fault that an event can tell of, and its words if it does."""
    if isinstance(event, State):
        extent = "only partly" if event.partly_watched else "not"
        blind = f"{event.detector} is {extent} watching: {event.reason}"
        return f"detector {event.detector}", blind if event.state == "fault" else None
    # A source that is in fault has no words here, since each of its detectors says so.
    flags = [f"{flag.sensor or f'channel {flag.channels[0]}'} {flag.kind}" for flag in event.faulty]
    degraded = f"{event.source} has faulty sensors: {describe_names(flags, 5)}"
    return f"source {event.source}", degraded if flags else None


class LastingFaults:
    """Follows each fault by its name, so that a change in its words does not make it a new one."""

    def __init__(self, told: dict[str, str], now_s: float) -> None:
        """`told` holds the faults that people know of, and is kept up to date here."""
        self._told = told
        self._seen = dict.fromkeys(told, (now_s, now_s))  # when each was first and last seen

    def update(
        self, faults: Mapping[str, str], now_s: float, after_s: float
    ) -> tuple[dict[str, str], dict[str, str]]:
        """Given those that hold now, returns those to tell of, and those that are mended."""
        new, mended = {}, {}
        for name, words in faults.items():
            first_s, _ = self._seen.get(name, (now_s, now_s))
            self._seen[name] = first_s, now_s
            if name not in self._told and now_s - first_s >= after_s:
                new[name] = self._told[name] = words
        for name, (_, last_s) in list(self._seen.items()):
            if now_s - last_s > min(after_s, _MENDED_S):
                del self._seen[name]
                if name in self._told:
                    mended[name] = self._told.pop(name)
        return new, mended
