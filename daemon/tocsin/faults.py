"""What is wrong with the daemon's outputs just now. None of it stops detection."""

from tocsin_drivers.logs import log


class ActiveFaults:
    """Logs each change once. Any thread may report."""

    def __init__(self) -> None:
        self._now: dict[str, str] = {}

    def report(self, part: str, problem: str, *, again: bool = False) -> None:
        if again or self._now.get(part) != problem:
            self._now[part] = problem
            log.error(problem)

    def clear(self, part: str) -> None:
        if self._now.pop(part, None):
            log.info("working again", part=part)

    def forget(self, part: str) -> None:
        self._now.pop(part, None)

    def now(self) -> dict[str, str]:
        return self._now.copy()


def cause(error: BaseException) -> str:
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
