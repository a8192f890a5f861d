"""The real daemon, while its adapters come and go and its clocks jump."""

import os
import select
import socket
import struct
import time
import tty
import uuid
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import pytest

from tests.daemon.sites import (
    FIBRE,
    ORIGIN_NS,
    ROOM,
    daemon_thread,
    fence_blocks,
    send_udp,
    udp_fibre,
    write_site,
)
from tests.ports import free_port
from tests.support import ends, of_type, seconds, starts, wait_until
from tocsin_drivers.block import NS
from tocsin_drivers.canbus.transmit import transmitter
from tocsin_drivers.fibre.framing import frame
from tocsin_drivers.fibre.packet import encode_packets
from tocsin_drivers.simulate.room import Room, module_frames
from tocsin_drivers.simulate.scene import Happening

ORIGIN_S = ORIGIN_NS // NS
PATIENT = 'silence = "5m"\n[detectors'  # so that only the link's own report can make it a fault


class Adapter:
    """A USB serial adapter: a pseudo-terminal behind a name that comes and goes."""

    def __init__(self, path):
        self.path = path
        self.plug()

    def plug(self):
        master, self._slave = os.openpty()
        tty.setraw(self._slave)
        self.device, self._line = os.ttyname(self._slave), os.fdopen(master, "wb")
        self.write([b"\0"])  # nothing, to either protocol
        wait_until(self._has_input, "the byte to come through")
        self.path.symlink_to(self.device)

    def wait_until_opened(self):
        """Opening a port empties it, so what is sent sooner is lost."""
        wait_until(lambda: not self._has_input(), "the port to be opened")

    def _has_input(self):
        return bool(select.select([self._slave], [], [], 0)[0])

    def write(self, pieces):
        self._line.write(b"".join(pieces))
        self._line.flush()

    def close(self):
        self.path.unlink()
        self._line.close()
        os.close(self._slave)

    def is_held_open(self):
        """By this process. A real adapter would then come back under another name."""
        for descriptor in Path("/proc/self/fd").iterdir():
            with suppress(OSError):
                if str(descriptor.readlink()).removesuffix(" (deleted)") == self.device:
                    return True
        return False


def about(printed, detector):
    return [event for event in printed if event.get("detector") == detector]


def health_of(printed, source):
    return [event for event in of_type(printed, "health") if event["source"] == source][-1]


def wait_for(printed, detector, state, reason=""):
    """The detector's state, once it is this one."""

    def reached():
        latest = of_type(about(printed, detector), "state")[-1]
        return latest["state"] == state and reason in latest.get("reason", "") and latest

    return wait_until(reached, f"{detector} to be {state} ({reason})")


def wait_for_alarm(printed, detector, number):
    """The start of its alarm of that number, once the alarm is over."""

    def ended():
        return ends(about(printed, detector))

    wait_until(lambda: len(ended()) >= number, f"alarm {number} of {detector}")
    assert [event["reason"] for event in ended()] == ["quiet"] * number
    return starts(about(printed, detector))[-1]


def room_messages(length_s, walk_s, origin_ns=ORIGIN_NS, seed=0):
    pir = Room(seed, [Happening("walk", walk_s, 2)]).draw(100 * length_s)
    return list(module_frames(pir, 0, origin_ns).messages())


def serial_can(identifier, data=bytes(8), stamp_s=0):
    """A frame as python-can's `serial` interface reads it."""
    return struct.pack("<BIBI8sB", 0xAA, round(1000 * stamp_s), 8, identifier, data, 0xBB)


def serial_room(length_s, walk_s, uptime_s=1, seed=0):
    """The same seed twice gives the same samples, which the daemon takes for tampering."""
    messages = room_messages(length_s, walk_s, uptime_s * NS, seed)
    return [serial_can(m.arbitration_id, m.data, m.timestamp) for m in messages]


def serial_fence(*arguments, **options):
    blocks = fence_blocks(*arguments, **options)
    return [frame(packet) for block in blocks for packet in encode_packets(block)]


@pytest.mark.slow
def test_a_can_adapter_vanishes_and_goes_bus_off(tmp_path, monkeypatch):
    # Opening the port again empties it, and on a busy machine could do so in mid-write.
    monkeypatch.setattr("tocsin_drivers.canbus.bus.REOPEN_BUS_OFF_S", 600)
    monkeypatch.setattr("tocsin_drivers.canbus.bus.REOPEN_SILENT_S", 600)
    udp = free_port(socket.SOCK_DGRAM)
    with closing(Adapter(tmp_path / "ttyACM0")) as adapter:
        room = ROOM.format(bus=adapter.path).replace("virtual", "serial").replace("20s", "8s")
        site = write_site(tmp_path, None, room.replace("[detectors", PATIENT), udp_fibre(udp))
        with daemon_thread(site) as printed:
            adapter.write(serial_room(10, walk_s=99))
            wait_for(printed, "room", "clear")

            adapter.close()
            wait_for(printed, "room", "fault", "cannot read CAN")
            wait_until(lambda: not adapter.is_held_open(), "the port to be closed")
            send_udp(udp, fence_blocks(15, dig_s=8))
            wait_for_alarm(printed, "fence", 1)
            wait_for(printed, "room", "fault", "could not open")

            adapter.plug()
            adapter.wait_until_opened()
            adapter.write(serial_room(8, walk_s=2, seed=1))
            wait_for_alarm(printed, "room", 1)

            adapter.write([serial_can(0x20000040, stamp_s=9)])
            wait_for(printed, "room", "fault", "bus-off")
            wait_until(lambda: "bus-off" in health_of(printed, "pir").get("reason", ""), "health")
            adapter.write(serial_room(8, walk_s=2, uptime_s=10, seed=2))
            wait_for_alarm(printed, "room", 2)
            wait_for(printed, "room", "clear")


@pytest.mark.slow
def test_a_serial_adapter_is_unplugged_and_a_udp_source_falls_silent(tmp_path):
    udp = free_port(socket.SOCK_DGRAM)
    with closing(Adapter(tmp_path / "ttyUSB0")) as adapter:
        wire = FIBRE.format(name="wire", link=f'type = "serial"\nport = "{adapter.path}"')
        site = write_site(tmp_path, None, wire.replace("[detectors", PATIENT), udp_fibre(udp))
        with daemon_thread(site) as printed:
            adapter.write(serial_fence(8, dig_s=99))
            wait_for(printed, "wire", "clear")

            adapter.close()
            wait_for(printed, "wire", "fault", "cannot read serial")
            wait_until(lambda: not adapter.is_held_open(), "the port to be closed")
            send_udp(udp, fence_blocks(15, dig_s=8))
            wait_for_alarm(printed, "fence", 1)
            silent = wait_for(printed, "fence", "fault", "the source is silent")
            assert 0 < seconds(silent) - (ORIGIN_S + 15) <= 2

            adapter.plug()
            adapter.wait_until_opened()
            later = {"dig_s": 3, "origin_ns": ORIGIN_NS + 60 * NS}
            adapter.write(serial_fence(10, **later))
            wait_for_alarm(printed, "wire", 1)
            wait_for(printed, "fence", "fault", "the source is silent")
            send_udp(udp, fence_blocks(10, **later))
            wait_for_alarm(printed, "fence", 2)


def test_an_unlisted_sender_can_raise_no_alarm(tmp_path):
    udp = free_port(socket.SOCK_DGRAM)
    fence = udp_fibre(udp).replace("channels", 'senders = ["127.0.0.2", "::1"]\nchannels')
    with daemon_thread(write_site(tmp_path, None, fence)) as printed:
        send_udp(udp, fence_blocks(15, dig_s=8))
    counts = of_type(printed, "health")[-1]["counts"]
    assert counts["refused_packets"] >= 60 and not counts.get("samples")
    assert not starts(printed)


@pytest.mark.slow
@pytest.mark.parametrize("step_s", [3600, -3600])
def test_stepped_clocks_and_a_wild_stamp_raise_no_alarm_and_hide_none(
    tmp_path, monkeypatch, step_s
):
    """At 24 s every clock steps, and at 27 s one frame and one packet are 6 s ahead."""
    bus, udp = uuid.uuid4().hex, free_port(socket.SOCK_DGRAM)
    messages, blocks = room_messages(38, walk_s=30), fence_blocks(38, dig_s=30)
    for message in messages[24 * 800 :]:
        message.timestamp += step_s
    messages[27 * 800].timestamp += 6
    blocks[24 * 4 :] = [replace(b, origin_ns=b.origin_ns + step_s * NS) for b in blocks[24 * 4 :]]
    blocks.insert(27 * 4, replace(blocks[27 * 4], first_row=33 * 400))
    site = write_site(tmp_path, None, ROOM.format(bus=bus), udp_fibre(udp))
    with daemon_thread(site) as printed, transmitter("virtual", bus) as transmit:

        def send(first_s, end_s):
            for second in range(first_s, end_s):
                for message in messages[800 * second : 800 * (second + 1)]:
                    transmit(message)
                send_udp(udp, blocks[4 * second : 4 * (second + 1)])

        send(0, 24)
        for name in ("room", "fence"):
            wait_until(lambda n=name: of_type(about(printed, n), "state", "clear"), "it to arm")
        time_ns = time.time_ns
        monkeypatch.setattr(time, "time_ns", lambda: time_ns() + step_s * NS)
        monkeypatch.setattr(time, "time", lambda: time.time_ns() / NS)
        send(24, 39)
        for name in ("room", "fence"):
            alarm = wait_for_alarm(printed, name, 1)
            assert 30 <= seconds(alarm) - ORIGIN_S - step_s < 31
            wait_for(printed, name, "fault", "the source is silent")  # its timers still run
    assert len(starts(printed)) == 2
    counts = {event["source"]: event["counts"] for event in of_type(printed, "health")}
    assert (counts["pir"]["wild_stamps"], counts["pir"]["samples"]) == (1, 38 * 800)
    assert counts["fence"]["samples"] == 38 * 400 * 40
