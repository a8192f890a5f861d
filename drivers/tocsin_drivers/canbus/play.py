"""Playing recorded frames onto a bus, with their original timing."""

import itertools
import time
from collections import deque
from collections.abc import Iterable, Iterator

import can

from tocsin_drivers.block import NS
from tocsin_drivers.canbus.frames import Frames
from tocsin_drivers.canbus.transmit import transmitter
from tocsin_drivers.errors import InputError

_JITTER_NS = NS // 20  # stamps may be this far out of order without the clock having stepped
# A longer gap after the first frame, or before the last, is suspected to be a wild stamp. A lower
# limit would cut real pauses short, and a higher one would make the user wait for nothing.
_LONGEST_EDGE_NS = 10 * NS
_LOOK_AHEAD = 16  # later frames that are consulted to tell a wild stamp from a real jump

Stamped = tuple[int, can.Message]


def play_frames(
    batches: Iterable[Frames],
    interface: str,
    channel: str,
    *,
    speed: float = 1.0,
    allow_real: bool = False,
) -> int:
    """Send the frames at their recorded pace times `speed`, and return how many were sent.

    Error frames are left out, since they are a controller's reports and not traffic.
    """
    if not speed > 0:
        raise InputError(f"the speed must be above 0, not {speed:g}")
    sent, began = 0, 0.0
    with transmitter(interface, channel, allow_real=allow_real) as send:
        for due_ns, message in _schedule(_sendable(batches)):
            if not sent:  # the clock starts only now, as opening a recording can take seconds
                began = time.monotonic()
            while (wait_s := began + due_ns / NS / speed - time.monotonic()) > 0:
                time.sleep(min(wait_s, 3600))  # `sleep` overflows on a huge wait
            send(message)
            sent += 1
    return sent


def _sendable(batches: Iterable[Frames]) -> Iterator[Stamped]:
    for frames in batches:
        for stamp_ns, message in zip(frames.stamp_ns.tolist(), frames.messages(), strict=True):
            if not message.is_error_frame:
                yield stamp_ns, message


def _schedule(frames: Iterator[Stamped]) -> Iterator[Stamped]:
    """Replace each frame's stamp with the time at which it is due, counted from the first.

    A wild stamp or a step back takes no time, so that a faulty clock cannot stall the playing.
    """
    ahead = deque(itertools.islice(frames, _LOOK_AHEAD))
    if not ahead:
        return
    clock_ns, due_ns, last_step_ns = _first_stamp([stamp for stamp, _ in ahead]), 0, 0
    while ahead:
        stamp_ns, message = ahead.popleft()
        ahead.extend(itertools.islice(frames, 1))
        step_ns = stamp_ns - clock_ns
        if step_ns > _JITTER_NS:
            # A step forwards is wild if a later stamp comes back more than half of the way.
            returns = any(-_JITTER_NS <= later - clock_ns < step_ns / 2 for later, _ in ahead)
            if returns or (not ahead and _is_wild_edge(step_ns, last_step_ns)):
                step_ns = 0
        elif step_ns < -_JITTER_NS and _stays_back(stamp_ns, clock_ns, ahead):
            clock_ns = stamp_ns
        if step_ns > 0:
            clock_ns, due_ns, last_step_ns = stamp_ns, due_ns + step_ns, step_ns
        yield due_ns, message


def _stays_back(stamp_ns: int, clock_ns: int, ahead: Iterable[Stamped]) -> bool:
    """Whether the stamps go on from this one, rather than leap back to where they were."""
    stamps = [stamp_ns, *(later for later, _ in ahead)]
    return not any(
        after >= clock_ns - _JITTER_NS and after - before > (clock_ns - stamp_ns) / 2
        for before, after in itertools.pairwise(stamps)
    )


def _first_stamp(stamps: list[int]) -> int:
    """Return the stamp to count from, which is the second one if the first is wild."""
    if len(stamps) > 2 and _is_wild_edge(stamps[1] - stamps[0], stamps[2] - stamps[1]):
        return stamps[1]
    return stamps[0]


def _is_wild_edge(step_ns: int, usual_ns: int) -> bool:
    """Return whether a gap after the first frame, or before the last, is too long to believe.

    No frame lies beyond it to confirm it, so it is compared with the step next to it.
    """
    return step_ns > max(_LONGEST_EDGE_NS, 2 * usual_ns)
