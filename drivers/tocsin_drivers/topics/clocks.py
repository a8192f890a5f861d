"""What time it is, going by stamps from several senders whose clocks may be wrong."""

from collections import Counter
from typing import Generic, TypeVar

T = TypeVar("T")


class Clocks(Generic[T]):
    """The sender whose stamps are nearest to this machine's clock is believed."""

    def __init__(self, jump_ns: int, counts: Counter[str]) -> None:
        self._jump_ns, self._counts = jump_ns, counts
        self._heard: dict[str, tuple[int, int]] = {}  # each one's last stamp, and when it came
        self._suspects: dict[str, tuple[int, T]] = {}

    def take(self, sender: str, stamp_ns: int, now_ns: int, reading: T) -> list[tuple[int, T]]:
        """The readings that can now be used. One that jumps waits for the next to confirm it."""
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
        """Stamps that are not of the present may be a recording's, so they move only with it."""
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
            self._counts["wild_stamps"] += wild
