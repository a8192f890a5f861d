"""What is wrong with the daemon's outputs just now. None of it stops detection."""

from tocsin_drivers.logs import log


class ActiveFaults:
    """The present problem, if any, of each part of the daemon, such as "captures".

    Each change is logged once, so that a lasting fault does not flood the log. Any thread may
    report.
    """

    def __init__(self) -> None:
        self._now: dict[str, str] = {}

    def report(self, part: str, problem: str, *, again: bool = False) -> None:
        """Set a part's problem. It is logged if it is new, or with `again` in any case."""
        if again or self._now.get(part) != problem:
            self._now[part] = problem
            log.error(problem)

    def clear(self, part: str) -> None:
        """Note that a part works again, and log that if it had a problem."""
        if self._now.pop(part, None):
            log.info("working again", part=part)

    def forget(self, part: str) -> None:
        """Drop a part's problem without logging that it works again."""
        self._now.pop(part, None)

    def now(self) -> dict[str, str]:
        return self._now.copy()


def cause(error: BaseException) -> str:
    """The shortest useful words for an error, such as "No space left on device"."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
