"""Sending frames, in order and without loss, onto a bus where they can do no harm."""

import contextlib
import errno
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import can

from tocsin_drivers.canbus.netdev import find_netdev
from tocsin_drivers.errors import InputError

STUCK_S = 5.0  # a longer wait would outlast a busier bus, but report a dead one later
_RETRY_S = 0.001  # short enough to keep the queue fed, without spinning
_QUEUE_FULL = (errno.ENOBUFS, errno.EAGAIN, None)  # python-can's own time-outs have no code
_VIRTUAL_KINDS = ("vcan", "vxcan")
# SocketCAN sends FD frames only if asked, and the virtual bus would replace the recorded stamps.
_OPTIONS: dict[str, dict[str, Any]] = {
    "socketcan": {"fd": True},
    "virtual": {"preserve_timestamps": True},
}


@contextlib.contextmanager
def transmitter(
    interface: str, channel: str, *, allow_real: bool = False
) -> Iterator[Callable[[can.Message], None]]:
    """Open a bus, and give a function that sends one frame on it.

    A real bus is refused without `allow_real`, because the frames could command equipment.
    """
    try:
        _check_bus(interface, channel, allow_real)
        bus = can.Bus(channel, interface, ignore_config=True, **_OPTIONS.get(interface, {}))
    except (can.CanError, OSError, ValueError) as error:
        raise InputError(f"cannot open {channel}: {error}") from error
    try:
        yield partial(_send, bus, channel)
    finally:
        with contextlib.suppress(can.CanError, OSError):  # it may have been unplugged
            bus.shutdown()


def _check_bus(interface: str, channel: str, allow_real: bool) -> None:
    virtual, up = interface == "virtual", True
    if interface == "socketcan":
        device = find_netdev(channel)
        if device is None:
            raise InputError(
                f"there is no network interface {channel!r}; "
                f"make one with: ip link add dev {channel} up type vcan"
            )
        if not device.is_can:
            raise InputError(f"{channel} is not a CAN interface; use one such as vcan0")
        virtual, up = device.kind in _VIRTUAL_KINDS, device.is_up
    if not virtual and not allow_real:
        raise InputError(
            f"{channel} is not a virtual CAN interface, and played frames could command real "
            "equipment; use one such as vcan0, or give --allow-real-bus"
        )
    if not up:
        raise InputError(_down(channel))


def _send(bus: can.BusABC, channel: str, message: can.Message) -> None:
    """Send a frame, trying again for up to `STUCK_S` while the queue is full.

    SocketCAN refuses at once when its queue is full, whatever the time-out.
    """
    deadline = time.monotonic() + STUCK_S
    while True:
        try:
            return bus.send(message, STUCK_S)
        except (can.CanError, OSError) as error:
            code = error.error_code if isinstance(error, can.CanError) else error.errno
            if code not in _QUEUE_FULL:
                raise InputError(_why_refused(channel, message, code, error)) from error
            if time.monotonic() > deadline:
                raise InputError(
                    f"{channel} has taken no frame for {STUCK_S:g} s ({error}); "
                    "check its bitrate and wiring, and that another node acknowledges frames"
                ) from error
        time.sleep(_RETRY_S)


def _why_refused(channel: str, message: can.Message, code: int | None, error: Exception) -> str:
    if code == errno.ENETDOWN:
        return _down(channel)
    if code in (errno.ENODEV, errno.ENXIO):
        return f"{channel} has gone"
    if code == errno.EINVAL and message.is_fd:
        return f"{channel} takes no CAN FD frames; a vcan needs: ip link set {channel} mtu 72"
    return f"cannot send on {channel}: {error}"


def _down(channel: str) -> str:
    return f"{channel} is down; bring it up with: ip link set {channel} up"
