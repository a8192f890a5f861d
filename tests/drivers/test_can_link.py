"""The live CAN link, on a scripted adapter and a clock of the test's own."""

from collections import Counter, deque

import can
import pytest

from tocsin_drivers.block import NS, Block
from tocsin_drivers.canbus import bus
from tocsin_drivers.canbus.dbc import BUILT_IN, choose_channels, load_dbc
from tocsin_drivers.canbus.frames import Frames
from tocsin_drivers.receiver import LinkChange
from tocsin_drivers.simulate.room import Room, module_frames

PIR = choose_channels(load_dbc(BUILT_IN), ["Module*.pir"])
EPOCH = 1_800_000_000


class Adapter:
    def __init__(self, monkeypatch, interface):
        self.now, self.wall, self.opened, self.closed = 0.0, EPOCH, 0, 0
        self.queue, self.counts, self.frames = deque(), Counter(), 0
        monkeypatch.setattr(bus, "time", self)
        monkeypatch.setattr(can, "Bus", self.open)
        self.link = bus.CanLink({"interface": interface, "channel": 0}, PIR, 100, self.counts)
        self.link.open()

    def monotonic(self):
        return self.now

    def time(self):
        return self.wall + self.now

    def sleep(self, seconds):
        self.now += seconds

    def open(self, **settings):
        self.opened += 1
        return self

    def shutdown(self):
        self.closed += 1

    def recv(self, timeout):
        return self.queue.popleft() if self.queue else self.sleep(timeout)

    def deliver(self, *messages, then_wait_s=0):
        self.queue.extend(messages)
        items, until = [], self.now + then_wait_s
        while self.queue or self.now < until:
            items += self.link.read() or []
        self.frames += sum(len(item) for item in items if isinstance(item, Frames))
        return [item for item in items if not isinstance(item, Frames)]


def frames(first_row, rows=20, origin_s=EPOCH):
    return list(module_frames(Room().draw(rows), first_row, origin_s * NS).messages())


def error(kind):
    return can.Message(EPOCH, kind, False, is_error_frame=True, data=bytes(8))


@pytest.mark.parametrize(("interface", "reopens"), [("socketcan", False), ("slcan", True)])
def test_bus_off_is_reported_once_and_ends_when_frames_return(monkeypatch, interface, reopens):
    adapter = Adapter(monkeypatch, interface)
    *blocks, fault = adapter.deliver(*frames(0)[:-3], error(0x04), error(0x40), error(0x44))
    assert "bus-off" in fault.error and ("restart-ms" in fault.error) != reopens
    assert blocks[-1].end_row == 20 and not adapter.link.flush()
    assert not adapter.deliver(error(0x40), error(0x100), then_wait_s=2)
    assert (adapter.opened, adapter.closed) == (1 + reopens, reopens)
    recovery, *blocks = adapter.deliver(*frames(300))
    assert (recovery, blocks[-1].samples.shape[1]) == (LinkChange(None), 8)
    assert adapter.counts["bus_offs"] == 3


def test_other_errors_and_a_bus_off_that_is_already_over_are_only_counted(monkeypatch):
    adapter = Adapter(monkeypatch, "socketcan")
    foreign = can.Message(EPOCH, 0x40, False)
    items = adapter.deliver(*frames(0), error(0x40), *frames(20), foreign, error(0x80))
    assert {type(item) for item in items} == {Block}
    assert (adapter.counts["bus_offs"], adapter.counts["error_frames"]) == (1, 2)
    assert adapter.frames == adapter.counts["frames"]  # all are passed on, for a capture


@pytest.mark.parametrize(("interface", "reopenings"), [("socketcan", 0), ("pcan", 2)])
def test_a_long_silent_adapter_is_quietly_reopened(monkeypatch, interface, reopenings):
    adapter = Adapter(monkeypatch, interface)
    for second in range(0, 30, 5):
        adapter.deliver(*frames(100 * second), then_wait_s=5)
    assert adapter.opened == 1
    assert not adapter.deliver(then_wait_s=20)
    assert adapter.closed == adapter.counts["reopenings"] == reopenings


@pytest.mark.parametrize(("wall_step_s", "count_s"), [(3600, 5000), (-3600, 5000), (0, 1)])
def test_an_adapter_with_its_own_count_follows_the_wall_clock(monkeypatch, wall_step_s, count_s):
    adapter = Adapter(monkeypatch, "pcan")
    assert adapter.deliver(*frames(0, origin_s=5000))[-1].end_ns / NS == pytest.approx(EPOCH, abs=1)
    adapter.wall += wall_step_s
    blocks = adapter.deliver(*frames(20, origin_s=count_s))
    assert blocks[-1].end_ns / NS == pytest.approx(EPOCH + wall_step_s, abs=1)
