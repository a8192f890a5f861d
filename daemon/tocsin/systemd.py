"""Telling systemd how the service is doing. Without systemd, nothing is sent."""

import contextlib
import os
import socket


def notify(**fields: object) -> None:
    """Send fields to systemd, as in `notify(READY=1, STATUS="watching")`.

    Only READY may wait for a busy socket, since the start fails without it. Others are dropped.
    """
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    lines = (f"{key}={' '.join(str(value).splitlines())}" for key, value in fields.items())
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as line:
        line.settimeout(1.0 if "READY" in fields else 0.0)
        abstract = address.startswith("@")
        line.sendto("\n".join(lines).encode(), "\0" + address[1:] if abstract else address)


def watchdog_s() -> float | None:
    """How long systemd waits for a sign of life from this process, or None if it does not."""
    micros, pid = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    if not micros.isdecimal() or os.environ.get("WATCHDOG_PID", pid) != pid:
        return None
    return int(micros) / 1e6 or None
