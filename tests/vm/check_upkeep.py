"""The service's life, from installing it to removing it."""

import pwd
import subprocess
import time
from pathlib import Path

import pytest

from tests.vm import manual
from tests.vm.guest import (
    BROKER_SETTINGS,
    PASSWORD,
    SITE,
    UDP_FIBRE,
    Journal,
    follow,
    link,
    running,
    sh,
    show,
    wait_until,
)
from tests.webhook import SECRET, serving_webhook

SERIAL_FIBRE = """
[sources.line]
type = "serial"
port = "/dev/ttyUSB0"
channels = 16
rate_hz = 20

[detectors.pipeline]
type = "aca"
source = "line"
"""


def test_it_runs_confined_as_its_own_user(service):
    assert (show("SubState"), show("UnitFileState"), show("NRestarts")) == (
        "running",
        "enabled",
        "0",
    )
    assert show("StatusText")
    status = Path(f"/proc/{show('MainPID')}/status").read_text()
    assert f"Uid:\t{pwd.getpwnam('tocsin').pw_uid}\t" in status
    assert "CapBnd:\t0000000000000000" in status
    assert "Seccomp:\t2" in status
    assert Path("/proc/sys/net/core/rmem_max").read_text() == "268435456\n"


def test_compiling_for_a_room_has_nothing_to_do(service):
    follow("Compile beforehand")
    assert not any(Path("/var/cache/tocsin").rglob("*.nbc"))


def test_can0_is_set_up_again_when_its_adapter_returns(inbox, journal):
    def settings():
        can0 = link("can0")
        can = can0["linkinfo"]["info_data"]
        return "UP" in can0["flags"], can["bittiming"]["bitrate"], can["restart_ms"], can0["txqlen"]

    def unit_is(state):
        return lambda: show("ActiveState", "tocsin-can@can0") == state

    assert settings() == (True, 500_000, 100, 1000)
    follow("Another bitrate")
    assert settings() == (True, 250_000, 100, 1000)
    Path("/sys/class/net/can0/device/remove").write_text("1")
    wait_until(unit_is("inactive"), "the unit to follow its adapter")
    journal.wait_for("cannot read")
    returned = Journal()
    Path("/sys/bus/pci/rescan").write_text("1")
    wait_until(unit_is("active"), "can0 to come up")
    assert settings() == (True, 250_000, 100, 1000)
    returned.wait_for("reading")


def test_replay_refuses_a_real_bus(service):
    command = ["tocsin", "replay", "walk.log", "--to", "can0"]
    refused = subprocess.run(command, capture_output=True, text=True)
    assert refused.returncode == 2
    assert "--allow-real-bus" in refused.stderr
    assert Path("/sys/class/net/can0/statistics/tx_packets").read_text() == "0\n"


def test_stopping_publishes_offline(inbox):
    sh("systemctl stop tocsin")
    inbox.wait_for_status("offline")
    assert (show("Result"), show("ExecMainStatus")) == ("success", "0")


def test_a_wrong_site_file_is_retried_until_it_is_mended(inbox, journal):
    good = SITE.read_text()
    try:
        SITE.write_text("site = ")
        sh("systemctl restart --no-block tocsin")
        journal.wait_for("not valid TOML")
        journal.wait_for("status=2")
    finally:
        SITE.write_text(good)
    inbox.wait_for_status("online")


def test_the_secured_broker_gets_its_password_from_a_credential(inbox, journal):
    BROKER_SETTINGS.unlink()
    sh("systemctl stop tocsin")
    follow("Secure the broker", stdin=f"{PASSWORD}\n{PASSWORD}\n")
    anonymous = ["mosquitto_pub", "-t", "anonymous", "-n"]
    assert "not authorised" in subprocess.run(anonymous, capture_output=True, text=True).stderr
    inbox.wait_for_status("offline")
    keys = manual.block("A password for the broker", "toml")
    SITE.write_text(SITE.read_text().replace("[mqtt]\n", f"[mqtt]\n{keys}"))
    follow("A password for the broker", stdin=f"{PASSWORD}\n")
    inbox.wait_for_status("online")
    assert not journal.entries(PASSWORD)


def test_notifications_leave_the_sandbox(journal):
    table = manual.block("Notifications", "toml")
    SITE.write_text(f'{SITE.read_text()}{table}fault_after = "1s"\n')
    with serving_webhook() as hook:
        follow("Notifications", stdin=f"{hook.url}\n")
        assert "test" in hook.taken[0]["message"]
        wait_until(lambda: hook.taken[1:], "word of the silent bus")
    assert "fault" in hook.taken[1]["title"]
    assert not journal.entries(SECRET)


def test_after_an_upgrade_fibres_work_in_the_sandbox(inbox, journal):
    SITE.write_text(SITE.read_text() + UDP_FIBRE + SERIAL_FIBRE)
    sh("cp -r /opt/kernels/. /var/cache/tocsin && chown -R tocsin: /var/cache/tocsin")
    given = set(Path("/var/cache/tocsin").rglob("*.nbc"))
    follow("Upgrade")
    inbox.wait_for_status("online")
    assert set(Path("/var/cache/tocsin").rglob("*.nbc")) > given, "the kernels were not cached"
    started = int(show("ExecMainStartTimestampMonotonic")) / 1e6 - time.monotonic() + time.time()

    # The adapter comes after the start, when systemd has settled what may be opened.
    sh("modprobe xhci_pci")
    wait_until(
        lambda: any("ttyUSB0" in entry["MESSAGE"] for entry in journal.entries("reading")),
        "the serial port to be opened",
    )
    fence = "fence --channels 16 --rate-hz 500 --event digging@10s+10s@8"
    with running(f"tocsin simulate {fence} --to udp://127.0.0.1:5600"):
        first, last = inbox.wait_for("alarm/fence", state="start")["position_m"]
    assert first <= 8 <= last
    late = [path for path in Path("/var/cache/tocsin").rglob("*") if path.stat().st_mtime > started]
    assert not [path for path in late if path.is_file()], "the daemon had to compile"
    history = [line for line in follow("Logs").splitlines() if line.startswith("{")]
    assert inbox.events("alarm/fence")[0]["id"] in "".join(history)


def test_a_usb_device_can_be_opened_once_udev_gives_it_to_the_service(service):
    """The emulated serial adapter stands in for a CAN adapter. A reload runs in the sandbox."""
    sh("modprobe xhci_pci")
    ids = Path("/sys/bus/usb/devices")
    (found,) = wait_until(
        lambda: [each for each in ids.glob("*/idVendor") if each.read_text() == "0403\n"], "USB"
    )
    device = sh(f"udevadm info --root --query=name {found.parent}")
    drop_in = Path("/etc/systemd/system/tocsin.service.d/open.conf")
    drop_in.parent.mkdir(exist_ok=True)
    drop_in.write_text(f"[Service]\nExecReload=\nExecReload=/bin/sh -c 'exec 3<>{device}'\n")
    sh("systemctl daemon-reload")
    assert subprocess.run(["systemctl", "reload", "tocsin"]).returncode
    rule = manual.block("A USB adapter without a kernel driver")
    sh(rule.replace("04d8", "0403").replace("0053", "6001"))
    sh("systemctl reload tocsin")


def test_removing_leaves_nothing(service):
    follow("Remove")
    assert not sh("find /etc /opt /usr/local /var/lib /var/cache -name '*tocsin*'")
    assert not sh("systemctl list-units --no-legend --state=active 'tocsin*'")
    with pytest.raises(KeyError):
        pwd.getpwnam("tocsin")
