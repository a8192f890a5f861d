import gc
import os
import socket
from collections import Counter
from contextlib import closing
from ipaddress import ip_address
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from structlog.testing import capture_logs

from tests.ports import free_port
from tests.support import joined, wait_until
from tocsin.site.load import parse_site
from tocsin.site.values import SettingError
from tocsin_drivers.block import Block, Layout
from tocsin_drivers.fibre import datagrams
from tocsin_drivers.fibre.framing import frame
from tocsin_drivers.fibre.packet import encode_packets
from tocsin_drivers.fibre.senders import V4_MAPPED, Senders, parse_sender
from tocsin_drivers.fibre.serial_link import SerialLink
from tocsin_drivers.fibre.udp_link import UdpLink

LAYOUT = Layout(2, 20)


@given(st.ip_addresses(), st.integers(0, 128), st.integers(0, 127))
def test_senders_are_matched_as_ipaddress_does(address, prefix, bit):
    network = parse_sender(f"{address}/{min(prefix, address.max_prefixlen)}")
    other = type(address)(int(address) ^ 1 << bit % address.max_prefixlen)
    packed = b"".join(V4_MAPPED * (each.version == 4) + each.packed for each in (address, other))
    allowed = Senders([network]).allow(np.frombuffer(packed, np.uint8).reshape(2, 16))
    assert allowed.tolist() == [True, other in network]


@pytest.mark.parametrize("senders", [[], ["fence.local"], [5], ["10.0.0.5:5600"], "10.0.0.5"])
def test_a_bad_list_of_senders_is_refused(tmp_path, senders):
    source = {"type": "udp", "channels": 2, "rate_hz": 20, "senders": senders}
    site = {
        "site": "a",
        "sources": {"f": source},
        "detectors": {"d": {"type": "aca", "source": "f"}},
    }
    with pytest.raises(SettingError, match=r"sources\.f\.senders"):
        parse_site(site, tmp_path)


def needs_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("there is no IPv6 loopback")


@pytest.mark.parametrize("at_once", [True, False])
@pytest.mark.parametrize(
    ("listen", "senders", "heard"),
    [
        ("127.0.0.1", None, ["127.0.0.2", "127.0.1.9"]),
        ("127.0.0.1", ["127.0.0.2"], ["127.0.0.2"]),
        ("127.0.0.1", ["::1", "127.0.1.0/24"], ["127.0.1.9"]),
        ("127.0.0.1", ["::ffff:127.0.0.2"], ["127.0.0.2"]),
        ("::ffff:127.0.0.1", ["127.0.1.0/24"], ["127.0.1.9"]),
        ("::1", ["::1"], ["::1"]),
        ("::1", ["0.0.0.0/0", "fd00::/8"], []),
    ],
)
def test_only_listed_senders_are_heard(monkeypatch, at_once, listen, senders, heard):
    if ":" in listen:
        needs_ipv6()
    if not at_once:
        monkeypatch.setattr(datagrams, "_RECVMMSG", None)
    counts, port, blocks = Counter(), free_port(socket.SOCK_DGRAM), []
    link = UdpLink(listen, port, LAYOUT, counts, senders and list(map(parse_sender, senders)))
    with capture_logs() as logs:
        link.open()
    sources = ["::1"] if listen == "::1" else ["127.0.0.2", "127.0.1.9"]
    for row, source in enumerate(sources):
        family = socket.AF_INET6 if ip_address(source).version == 6 else socket.AF_INET
        with socket.socket(family, socket.SOCK_DGRAM) as udp:
            udp.bind((source, 0))
            (packet,) = encode_packets(Block(0, row, 20, np.full((1, 2), row, np.int16)))
            udp.sendto(packet, (listen.removeprefix("::ffff:"), port))
    wait_until(lambda: blocks.extend(link.read() or []) or counts.total() == len(sources), "all")
    blocks += link.flush()
    link.close()
    assert [sources[int(row[0])] for row in (joined(blocks) if blocks else [])] == heard
    assert (counts["packets"], counts["refused_packets"]) == (len(heard), len(sources) - len(heard))
    assert not logs


def open_files():
    gc.collect()
    return len(list(Path("/proc/self/fd").iterdir()))


@pytest.mark.parametrize(("senders", "warnings"), [(None, 1), ([parse_sender("10.0.0.5")], 0)])
def test_listening_beyond_loopback_to_anyone_is_warned_of_once(monkeypatch, senders, warnings):
    def refuse(udp, address):
        raise OSError("Address already in use")

    monkeypatch.setattr(socket.socket, "bind", refuse)
    link, before = UdpLink("0.0.0.0", 5600, LAYOUT, Counter(), senders), open_files()
    with capture_logs() as logs:
        for _ in range(3):
            with pytest.raises(OSError, match="in use"):
                link.open()
    assert ["senders" in entry["event"] for entry in logs] == [True] * warnings
    assert open_files() <= before


def test_a_serial_port_that_is_taken_leaks_nothing():
    master, slave = os.openpty()
    first, second = (SerialLink(os.ttyname(slave), 9600, LAYOUT, Counter()) for _ in range(2))
    first.open()
    before = open_files()
    for _ in range(3):
        with pytest.raises(OSError, match="another program has the port open"):
            second.open()
    assert open_files() <= before
    first.close()
    second.open()
    second.close()
    os.close(master)
    os.close(slave)


def test_a_frame_cut_by_unplugging_does_not_spoil_the_first_one_after_it():
    master, slave = os.openpty()
    counts, blocks = Counter(), []
    link = SerialLink(os.ttyname(slave), 9600, LAYOUT, counts)
    (whole,) = map(frame, encode_packets(Block(0, 0, 20, np.ones((1, 2), np.int16))))
    with closing(link):
        link.open()
        os.write(master, whole[:10])
        wait_until(lambda: link.read() is not None, "the start of the frame")
        link.close()
        link.open()
        os.write(master, whole)
        wait_until(
            lambda: (
                blocks.extend(link.read() or []) or counts["packets"] + counts["corrupt_packets"]
            ),
            "the frame",
        )
    os.close(master)
    os.close(slave)
    assert not counts["corrupt_packets"]
    assert joined(blocks + link.flush()).tolist() == [[1, 1]]


@pytest.mark.parametrize(("channels", "megabytes"), [(100, 33), (60_000, 180), (2_000_000, 268)])
def test_the_socket_buffer_that_is_asked_for_grows_with_the_fibre(monkeypatch, channels, megabytes):
    asked = []
    monkeypatch.setattr(socket.socket, "setsockopt", lambda *arguments: asked.append(arguments[-1]))
    link = UdpLink("127.0.0.1", free_port(socket.SOCK_DGRAM), Layout(channels, 3000), Counter())
    with capture_logs() as logs, closing(link):
        link.open()
    assert {size // 10**6 for size in asked} == {megabytes}
    assert channels == 100 or "net.core.rmem_max" in logs[0]["event"]
