"""What time it is, going by stamps from several senders whose clocks may be wrong."""

from collections import Counter
from typing import Generic, TypeVar

from tocsin_drivers.rejects import Reject

T = TypeVar("T")


class Clocks(Generic[T]):
    """Checks each sender's stamps, and works out a common time from all of them.

    The sender whose stamps are nearest to this machine's clock is believed. Readings that lie more
    than `jump_ns` from the common time are dropped and counted.
    """

    def __init__(self, jump_ns: int, counts: Counter[str]) -> None:
        self._jump_ns, self._counts = jump_ns, counts
        # For each sender: its last accepted stamp, and this machine's time when that came.
        self._heard: dict[str, tuple[int, int]] = {}
        self._suspects: dict[str, tuple[int, T]] = {}  # readings whose jump is not yet confirmed

    def take(self, sender: str, stamp_ns: int, now_ns: int, reading: T) -> list[tuple[int, T]]:
        """Take in a reading, and return the stamped readings that can now be used.

        A reading whose stamp jumps is held until the sender's next one confirms the jump.
        """
        suspect, readings = self._suspects.pop(sender, None), [(stamp_ns, reading)]
        last_ns, came_ns = self._heard.get(sender, (stamp_ns, now_ns))
        follows = -self._jump_ns <= stamp_ns - last_ns <= self._jump_ns + max(0, now_ns - came_ns)
        if not (follows or self._near(stamp_ns, now_ns)):
            if not (suspect and self._near(stamp_ns, suspect[0])):
                self._suspects[sender] = readings[0]
                self._count(bool(suspect))
                return []
            readings, suspect = [suspect, *readings], None
        self._count(bool(suspect))
        self._heard[sender] = (stamp_ns, now_ns)
        if abs(stamp_ns - (self.now(now_ns) or 0)) > self._jump_ns:
            self._count(len(readings))
            return []
        return readings

    def now(self, now_ns: int) -> int | None:
        """Return the senders' common time, or None if none has been heard.

        If some sender is near this machine's clock, the time runs on between messages. Otherwise
        the stamps may come from a recording that is being played, so the time is the median of the
        last stamps and moves only with them.
        """
        if not self._heard:
            return None
        offsets = [stamp_ns - came_ns for stamp_ns, came_ns in self._heard.values()]
        if self._near(best := min(offsets, key=abs), 0):
            return now_ns + best
        stamps = sorted(stamp_ns for stamp_ns, _ in self._heard.values())
        return stamps[len(stamps) // 2]

    def _near(self, one_ns: int, other_ns: int) -> bool:
        return abs(one_ns - other_ns) <= self._jump_ns

    def _count(self, wild: int) -> None:
        if wild:
            self._counts[Reject.WILD_STAMPS] += wild
