import errno
import struct
import uuid
from collections import Counter

import can
import numpy as np
import pytest
from can.interfaces.virtual import VirtualBus

from tocsin_drivers.canbus import play, transmit
from tocsin_drivers.canbus.frames import Frames
from tocsin_drivers.canbus.logs import read_frames
from tocsin_drivers.canbus.netdev import Netdev, find_netdev, parse_netdev
from tocsin_drivers.canbus.play import play_frames
from tocsin_drivers.errors import InputError

EPOCH = 1_700_000_000
STEADY = np.arange(200) / 100
LATE_S = 0.003


class Wire:
    """A bus and a clock. Every sleep runs over, as real ones do."""

    def __init__(self):
        self.now, self.times, self.ids, self.refusal = 0.0, [], [], lambda: None

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds + LATE_S

    def send(self, message, timeout=None):
        if code := self.refusal():
            raise can.CanOperationError("Failed to transmit", code)
        self.times.append(self.now)
        self.ids.append(message.arbitration_id)


@pytest.fixture
def wire(monkeypatch):
    wire = Wire()
    monkeypatch.setattr(play, "time", wire)
    monkeypatch.setattr(transmit, "time", wire)
    monkeypatch.setattr(VirtualBus, "send", wire.send)
    return wire


def batches(seconds, length=1):
    messages = [can.Message(EPOCH + at, i, data=bytes(length)) for i, at in enumerate(seconds)]
    return [Frames.of(messages[first : first + 7]) for first in range(0, len(messages), 7)]


def changed(which, by):
    seconds = STEADY.copy()
    seconds[which] += by
    return seconds


@pytest.mark.parametrize("speed", [1, 4])
@pytest.mark.parametrize("seconds", [STEADY, changed(slice(90, None), 7200), np.arange(5) * 90.0])
def test_the_timing_is_kept_without_drift(wire, seconds, speed):
    assert play_frames(batches(seconds), "virtual", "bus", speed=speed) == len(seconds)
    assert wire.ids == list(range(len(seconds)))
    assert wire.times == pytest.approx(seconds / speed, abs=LATE_S + 1e-6)


@pytest.mark.parametrize("by", [0.5, 6, 3e8, -0.5, -3600, -EPOCH])
@pytest.mark.parametrize("which", [1, 90, slice(90, 93), 198])
def test_wild_stamps_neither_hang_nor_rush_it(wire, which, by):
    play_frames(batches(changed(which, by)), "virtual", "bus")
    assert wire.times == pytest.approx(STEADY, abs=0.04)


@pytest.mark.parametrize("by", [3600, -3600])
@pytest.mark.parametrize("which", [0, 199])
def test_nor_does_one_at_either_end(wire, which, by):
    play_frames(batches(changed(which, by)), "virtual", "bus")
    assert wire.times == pytest.approx(STEADY, abs=0.02)


@pytest.mark.parametrize("by", [-0.1, -0.5, -3600])
def test_after_a_step_back_the_pace_goes_on(wire, by):
    play_frames(batches(changed(slice(90, None), by)), "virtual", "bus")
    assert wire.times == pytest.approx(STEADY, abs=0.02)


def test_stamps_slightly_out_of_order_add_no_time(wire):
    play_frames(batches(changed(slice(1, None, 2), -0.015)), "virtual", "bus")
    assert wire.times == pytest.approx(STEADY, abs=0.02)


def test_a_full_queue_is_waited_out(wire):
    wire.refusal = lambda: errno.ENOBUFS if 0.5 < wire.now < 1.5 else None
    assert play_frames(batches(STEADY), "virtual", "bus") == 200
    assert wire.ids == list(range(200))
    assert wire.times[-1] == pytest.approx(STEADY[-1], abs=0.01)


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        (errno.ENOBUFS, "no frame for 5 s"),
        (errno.ENETDOWN, "is down"),
        (errno.ENXIO, "has gone"),
        (errno.EINVAL, "mtu 72"),
    ],
)
def test_a_bus_that_takes_nothing_says_why(wire, code, cause):
    wire.refusal = lambda: code
    with pytest.raises(InputError, match=cause):
        play_frames(batches(STEADY, length=12), "virtual", "bus")


def test_fd_and_remote_frames_are_kept_and_error_frames_are_not(tmp_path):
    (tmp_path / "a.log").write_text(
        f"(1.000) can0 101##0{'AB' * 12}\n(1.001) can0 20000040#0000000000000000\n"
        "(1.002) can0 102#R4\n(1.003) can0 00000103#01\n"
    )
    name = uuid.uuid4().hex
    with can.Bus(name, "virtual") as bus:
        assert play_frames(read_frames(tmp_path / "a.log", Counter()), "virtual", name) == 3
        heard = list(iter(lambda: bus.recv(0), None))
    fd, remote, extended = Frames.of(heard).messages()
    assert (fd.is_fd, fd.data) == (True, b"\xab" * 12)
    assert (remote.is_remote_frame, remote.dlc) == (True, 4)
    assert (extended.is_extended_id, extended.arbitration_id) == (True, 0x103)


def netlink_reply(kind, hardware=280, flags=1):
    def attribute(number, content):
        return struct.pack("=HH", 4 + len(content), number) + content + bytes(-len(content) % 4)

    body = struct.pack("=BxHiII", 0, hardware, 7, flags, 0) + attribute(3, b"vcan0\0")
    body += attribute(18, attribute(1, kind + b"\0")) if kind else b""
    return struct.pack("=IHHII", 16 + len(body), 16, 0, 1, 0) + body


@pytest.mark.parametrize(
    ("reply", "allow_real", "refusal"),
    [
        (netlink_reply(b"vcan"), False, None),
        (netlink_reply(b"vxcan"), False, None),
        (netlink_reply(b"can"), True, None),
        (netlink_reply(b"can"), False, "--allow-real-bus"),
        (netlink_reply(None), False, "--allow-real-bus"),  # slcan, before Linux 6.0
        (netlink_reply(b"vcan", flags=0), False, "is down"),
        (netlink_reply(b"veth", hardware=1), True, "not a CAN interface"),
    ],
)
def test_an_interface_is_judged_by_its_kind(wire, monkeypatch, reply, allow_real, refusal):
    monkeypatch.setattr(transmit, "find_netdev", lambda name: parse_netdev(reply))
    monkeypatch.setattr(can, "Bus", lambda *args, **options: VirtualBus("bus"))
    if refusal:
        with pytest.raises(InputError, match=refusal):
            play_frames(batches(STEADY), "socketcan", "vcan0", allow_real=allow_real)
    else:
        play_frames(batches(STEADY), "socketcan", "vcan0", allow_real=allow_real)
    assert len(wire.ids) == (0 if refusal else 200)


def test_the_kernel_is_asked():
    assert find_netdev("lo") == Netdev("", is_can=False, is_up=True)
    with pytest.raises(InputError, match="ip link add dev absent9 up type vcan"):
        play_frames([], "socketcan", "absent9")
