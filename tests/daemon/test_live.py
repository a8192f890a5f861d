"""The real daemon, between real transports and a real broker."""

import os
import signal
import socket
import sys
import uuid
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.brokers import Subscriber, embedded
from tests.daemon.sites import (
    FIBRE,
    ORIGIN_NS,
    ROOM,
    daemon_thread,
    fence_blocks,
    send_udp,
    udp_fibre,
    wait_for_log,
    write_site,
)
from tests.ports import free_port
from tests.support import ends, lines, of_type, starts, wait_until
from tocsin_drivers.fibre.framing import frame
from tocsin_drivers.fibre.packet import encode_packets
from tocsin_drivers.simulate import send
from tocsin_drivers.simulate.room import Room
from tocsin_drivers.simulate.scene import Happening
from tocsin_drivers.tables import write_npy


@pytest.mark.parametrize("broker", ["mosquitto", "embedded"])
def test_can_udp_and_serial_in_and_mqtt_out(request, tmp_path, tocsin, broker):
    with ExitStack() as stack:
        port = (
            request.getfixturevalue(broker).port
            if broker == "mosquitto"
            else stack.enter_context(embedded())
        )
        bus, udp, (master, slave) = uuid.uuid4().hex, free_port(socket.SOCK_DGRAM), os.openpty()
        line = stack.enter_context(os.fdopen(master, "wb"))
        stack.callback(os.close, slave)
        serial = FIBRE.format(name="wire", link=f'type = "serial"\nport = "{os.ttyname(slave)}"')
        site = write_site(
            tmp_path, f"mqtt://127.0.0.1:{port}", ROOM.format(bus=bus), udp_fibre(udp), serial
        )
        subscriber = stack.enter_context(Subscriber(port))
        blocks = fence_blocks(15, dig_s=8, origin_ns=0)
        with daemon_thread(site):
            subscriber.wait_for_status("online")
            with send.can_sender("virtual", bus) as sender:
                for block in send.scene_blocks(
                    Room(0, [Happening("walk", 25, 4)]), 35, ORIGIN_NS, 1
                ):
                    sender(block)
            send_udp(udp, blocks)
            line.write(b"line noise\0")
            line.writelines(frame(packet) for block in blocks for packet in encode_packets(block))
            line.flush()
            for name in ("room", "fence", "wire"):
                subscriber.wait_for(f"alarm/{name}", state="end", reason="quiet")
                subscriber.wait_for(
                    f"state/{name}",
                    reason="the source is silent",
                    latest_alarm=ends(subscriber.events(f"alarm/{name}"))[0],
                )
        subscriber.wait_for_status("offline")

        (room,) = starts(subscriber.events("alarm/room"))
        assert room["time"].startswith("2027-01-15T08:00:25") and "Module1.pir" in room["sensors"]
        numbers = [event["seq"] for event in subscriber.events("alarm/")]
        assert numbers == list(range(1, len(numbers) + 1))
        assert {message.qos for message in subscriber.on("alarm/") + subscriber.on("state/")} == {1}
        assert subscriber.events("score/room")
        assert subscriber.events("health/wire")[-1]["counts"]["corrupt_packets"] == 1

        # A replay of the same samples gives the same alarms, ids included.
        for calibration in (tmp_path / "state/calibrations").iterdir():
            calibration.unlink()
        write_npy(tmp_path / "same.npy", 15 * 400, (block.samples for block in blocks))
        for name in ("fence", "wire"):
            replayed = of_type(tocsin("replay", f"{name}=same.npy").events, "alarm")
            live = subscriber.events(f"alarm/{name}")
            assert [e | {"seq": 0} for e in live] == [e | {"seq": 0} for e in replayed]
            assert abs(ends(live)[0]["centre_m"] - 25) < 5


@pytest.mark.slow
def test_retained_topics_a_restart_and_the_will(tmp_path, mosquitto, spawn):
    udp = free_port(socket.SOCK_DGRAM)
    write_site(tmp_path, mosquitto.url, udp_fibre(udp), 'hold = "1m"\n')
    with Subscriber(mosquitto.port) as subscriber:
        first = spawn("run")
        subscriber.wait_for_status("online")
        send_udp(udp, fence_blocks(10, dig_s=8))
        subscriber.wait_for("alarm/fence", state="end", reason="silent")
        first.send_signal(signal.SIGTERM)
        assert first.wait(30) == 0
        subscriber.wait_for_status("offline")
    with Subscriber(mosquitto.port) as late:
        state = late.wait_for("state/fence")
        late.wait_for("health/fence")
        late.wait_for_status("offline")
        assert (state["state"], state["latest_alarm"]["reason"]) == ("fault", "silent")
        assert {m.topic.split("/")[2] for m in late.messages if m.retain} == {
            "status",
            "state",
            "health",
        }

        second = spawn("run")  # it is not blind: the dig comes sooner than it could learn
        late.wait_for_status("online")
        late.wait_for(
            "state/fence", reason="starting: no data yet", latest_alarm=state["latest_alarm"]
        )
        send_udp(udp, fence_blocks(4, dig_s=2))
        assert (
            late.wait_for("alarm/fence", state="start")["seq"] == state["latest_alarm"]["seq"] + 1
        )
        second.kill()
        late.wait_for_status("offline")
    assert starts(lines(first.out.read_text()))


def test_stopping_ends_an_open_alarm(tmp_path, spawn):
    udp = free_port(socket.SOCK_DGRAM)
    write_site(tmp_path, None, udp_fibre(udp).replace("channels", 'silence = "5m"\nchannels'))
    daemon = spawn("run")
    wait_until(lambda: "online" in daemon.err.read_text(), "the daemon")
    send_udp(udp, fence_blocks(10, dig_s=8))
    wait_until(lambda: '"start"' in daemon.out.read_text(), "an alarm")
    daemon.send_signal(signal.SIGINT)
    assert daemon.wait(30) == 0
    assert [event["reason"] for event in ends(lines(daemon.out.read_text()))] == ["stopped"]
    assert "Traceback" not in daemon.err.read_text()


def test_a_source_that_cannot_open_is_a_fault_until_it_can(tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as squatter:
        squatter.bind(("127.0.0.1", 0))
        udp = squatter.getsockname()[1]
        with daemon_thread(write_site(tmp_path, None, udp_fibre(udp))) as printed:
            wait_until(lambda: any("in use" in e.get("reason", "") for e in printed), "the fault")
            squatter.close()
            with send.udp_sender("127.0.0.1", udp) as sender:
                blocks = iter(fence_blocks(600, dig_s=599))
                wait_until(
                    lambda: sender(next(blocks)) or of_type(printed, "state", "clear"), "clear"
                )


def test_watch_gets_the_alarms_that_came_while_it_was_away(tmp_path, mosquitto, spawn):
    udp = free_port(socket.SOCK_DGRAM)
    site = write_site(tmp_path, mosquitto.url, udp_fibre(udp))
    first = spawn("watch")
    wait_until(lambda: "watching" in first.err.read_text(), "the subscription")
    first.send_signal(signal.SIGINT)
    assert first.wait(30) == 0
    with daemon_thread(site) as printed:
        send_udp(udp, fence_blocks(15, dig_s=8))
        wait_until(lambda: ends(printed), "an alarm")
    second = spawn("watch")
    wait_until(lambda: "has stopped" in second.out.read_text(), "the last state")
    whole_lines = second.out.read_text().rpartition("\n")[0]
    assert of_type(lines(whole_lines), "alarm") == of_type(printed, "alarm")


@pytest.mark.slow
def test_calibrating_live_from_the_simulator(tmp_path, tocsin, spawn):
    udp = free_port(socket.SOCK_DGRAM)
    write_site(tmp_path, None, udp_fibre(udp))
    scene = ("fence", "--channels", 40, "--rate-hz", 400)
    with socket.socket(type=socket.SOCK_DGRAM) as early:  # the simulator may be slow to start
        early.bind(("127.0.0.1", udp))
        early.settimeout(60)
        spawn("simulate", *scene, "--to", f"udp://127.0.0.1:{udp}")
        early.recv(1)
    result = tocsin("calibrate", "--duration", "2s")
    assert result.status == 0 and "from 40 of 40 channels" in result.out
    assert (tmp_path / "state/calibrations/fence.npz").exists()


@pytest.mark.slow
def test_the_demo_alarms_through_a_broker_that_others_can_join(spawn):
    demo = spawn("demo", "--duration", "8s")
    wait_until(lambda: "tocsin watch" in demo.err.read_text(), "the hint", 120)
    port = int(demo.err.read_text().partition(" -p ")[2].split()[0])
    with Subscriber(port) as subscriber:
        heard = [subscriber.wait_for(f"alarm/{name}", state="start") for name in ("room", "fence")]
    assert demo.wait(60) == 0
    events = lines(demo.out.read_text())
    assert starts(events) == heard and len(ends(events)) == 2


@pytest.mark.slow
def test_the_demo_without_its_extra_says_so_and_prints_the_alarms(tocsin, monkeypatch):
    monkeypatch.setitem(sys.modules, "amqtt.broker", None)
    result = tocsin("demo", "--duration", "6s")
    assert "`demo` extra" in result.err
    assert [event["detector"] for event in starts(result.events)] == ["room", "fence"]


def test_a_room_does_without_the_libraries_of_fibres_and_logs(tmp_path, spawn):
    write_site(tmp_path, None, ROOM.format(bus="alone"))
    wait_for_log(daemon := spawn("run"), "online")
    loaded = Path(f"/proc/{daemon.pid}/maps").read_text()
    assert "/numpy/" in loaded and "/pandas/" not in loaded and "/numba/" not in loaded
