import os
import threading
import time
from collections import Counter

import numpy as np
import pytest

from tocsin_drivers import receiver
from tocsin_drivers.block import Block, Layout
from tocsin_drivers.fibre.assemble import Assembler
from tocsin_drivers.fibre.framing import frame
from tocsin_drivers.fibre.packet import Datagrams, encode_packets
from tocsin_drivers.fibre.reassembly import compile_reassembly
from tocsin_drivers.fibre.serial_link import SerialLink
from tocsin_drivers.receiver import LinkChange, Receiver


@pytest.fixture(scope="module", autouse=True)
def _compiled():
    """As the daemon does. Otherwise the first packet would wait for numba while a deadline ran."""
    compile_reassembly()


def first(source, wanted):
    """The next item that is wanted. A time-out names the failures that the link reported."""
    failures, deadline = [], time.monotonic() + 30
    while time.monotonic() < deadline:
        for item in source.take(1):
            if wanted(item):
                return item
            if isinstance(item, LinkChange):
                failures.append(item.error)
    raise AssertionError(f"timed out; the link reported {failures}")


def test_a_serial_adapter_may_be_absent_then_come_and_go(tmp_path):
    port, counts = tmp_path / "ttyUSB0", Counter()

    def plug_in_and_out(source, plug):
        first(source, lambda item: isinstance(item, LinkChange) and item.error)
        master, slave = os.openpty()
        port.symlink_to(os.ttyname(slave))
        try:
            first(source, lambda item: item == LinkChange(None))
            block = Block(10**18, 5 * plug, 20, np.full((5, 2), plug, np.int16))
            os.write(master, b"".join(map(frame, encode_packets(block))))
            first(source, lambda item: isinstance(item, Block) and item.samples[0, 0] == plug)
        finally:
            port.unlink()
            os.close(master)
            os.close(slave)

    source = Receiver(SerialLink(str(port), 115_200, Layout(2, 20), counts), counts, Layout(2, 20))
    try:
        for plug in range(2):
            plug_in_and_out(source, plug)
    finally:
        source.stop()
    assert counts["link_errors"] >= 2


def test_a_serial_port_that_fails_says_why_in_plain_words(tmp_path):
    def link(port):
        return SerialLink(port, 115_200, Layout(2, 20), Counter())

    with pytest.raises(OSError, match=r"^there is no such port; is it plugged in"):
        link(str(tmp_path / "ttyUSB0")).open()
    master, slave = os.openpty()
    (holder := link(os.ttyname(slave))).open()
    with pytest.raises(OSError, match=r"^another program has the port open"):
        link(os.ttyname(slave)).open()
    os.close(master)
    os.close(slave)
    with pytest.raises(OSError, match=r"^the port has gone"):
        holder.read()
    holder.close()


def test_a_link_that_opens_and_then_fails_is_reported_once(monkeypatch):
    monkeypatch.setattr(receiver, "RETRY_S", 0)
    block = Block(0, 0, 1, np.zeros((1, 1)))

    class Down:
        opened = 0
        close = list

        def open(self):
            self.opened += 1

        def read(self):
            if self.opened < 20:
                raise OSError("Network is down")
            return [block]

        def flush(self):
            raise ValueError("a decoder's fault must not end the thread")

    monkeypatch.setattr(receiver, "MAX_QUEUED_ITEMS", 10**9)
    counts, items = Counter(), []
    source = Receiver(Down(), counts, Layout(100, 1))
    first(source, lambda item: items.append(item) or item is block)
    source.stop()
    assert items[:-1] == [LinkChange(None), LinkChange("Network is down"), LinkChange(None)]
    assert counts["link_errors"] == 1


@pytest.mark.parametrize(("seconds", "lost"), [(2, False), (4, True)])
def test_a_wide_fibre_may_queue_for_seconds(seconds, lost):
    stalled = threading.Event()
    tenth = np.broadcast_to(np.int16(0), (300, 60_000))  # which takes no memory

    class Fibre:
        tenths = 0
        open = close = lambda self: None
        flush = list

        def read(self):
            if self.tenths == 10 * seconds:
                return stalled.set()
            self.tenths += 1
            return [Block(0, 300 * self.tenths, 3000, tenth)]

    counts = Counter()
    source = Receiver(Fibre(), counts, Layout(60_000, 3000))
    stalled.wait()
    source.stop()
    assert bool(counts["overrun_samples"]) == lost


def test_a_backlog_is_dropped_and_counted(monkeypatch):
    monkeypatch.setattr(receiver, "MAX_QUEUED_BYTES", 8000)
    flooded = threading.Event()

    class Flood:
        rows = 0
        open = close = lambda self: None
        flush = list

        def read(self):
            if self.rows == 1000:
                flooded.set()
                return None
            self.rows += 1
            return [Block(0, self.rows, 1, np.zeros((1, 100)))]

    counts = Counter()
    source = Receiver(Flood(), counts, Layout(100, 1))
    flooded.wait()
    source.stop()
    blocks = [item for item in source.take(1) if isinstance(item, Block)]
    assert len(blocks) <= 11
    assert blocks[-1].first_row == 1000
    assert counts["overrun_samples"] == 100 * (1000 - len(blocks))


def test_a_pause_within_a_slow_row_is_no_loss():
    row = Block(10**18, 0, 1, np.array([[1, 2]], np.int16))
    halves = [Datagrams.of([packet]) for packet in encode_packets(row, 34)]
    assembler = Assembler(Layout(2, 1), Counter())
    script = iter([halves[0], None, None, None, halves[1]])

    class Slow:
        open = close = lambda self: None

        def flush(self):
            return assembler.flush(0)

        def read(self):
            return (datagrams := next(script, None)) and assembler.push(datagrams, 0)

    source = Receiver(Slow(), Counter(), Layout(100, 1))
    block = first(source, lambda item: isinstance(item, Block))
    source.stop()
    assert block.samples.tolist() == [[1, 2]]


def test_an_interrupt_ends_one_wait_and_a_stop_ends_them_all():
    class Quiet:
        open = close = read = lambda self: None
        flush = list

    source = Receiver(Quiet(), Counter(), Layout(100, 1))
    assert source.take(3600) == [LinkChange(None)]
    source.interrupt()
    assert source.take(3600) == []
    source.stop()
    assert source.take(3600) is source.take(3600) is None
