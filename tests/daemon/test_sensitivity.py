"""What a slower detector hears is shown everywhere, and so is the loss of most of its channels."""

import socket

import numpy as np
from playwright.sync_api import expect

from tests.daemon.sites import ORIGIN_NS, daemon_thread, send_udp, write_site
from tests.daemon.test_console import get, web
from tests.ports import free_port
from tests.support import of_type, wait_until
from tocsin_drivers.block import Block

SITE = """
[sources.rig]
type = "udp"
listen = "127.0.0.1:{port}"
channels = 3
rate_hz = 100
silence = "10m"
[detectors.pump]
type = "prediction"
source = "rig"
predictor = "previous"
must_catch = 40
"""


def test_sensitivity_and_impairment_reach_the_report_metrics_console_and_healthz(
    tmp_path, tocsin, browser
):
    port, udp = free_port(), free_port(socket.SOCK_DGRAM)
    site = write_site(tmp_path, None, SITE.format(port=udp), web(port))
    samples = np.random.default_rng(0).standard_normal((3000, 3)).astype(np.float32)
    np.save("quiet.npy", samples[:1000])
    assert (
        "found 9 times in 10"
        in tocsin("calibrate", "quiet.npy", "--report", "r.html", "--verbose").out
    )
    assert "Smallest signal caught" in (tmp_path / "r.html").read_text()

    def send(first, stop, rows):
        whole = Block(ORIGIN_NS, 0, 100, rows)
        send_udp(udp, [whole.rows(row, row + 50) for row in range(first, stop, 50)])

    with daemon_thread(site) as printed:
        send(1000, 1500, samples)
        state = wait_until(lambda: of_type(printed, "state", "clear"), "a decision")[-1]
        size = state["sensitivity"]["places"][0]["size"]
        metrics = get(port, "/metrics").body.decode()
        labels = '{detector="pump",place="0",site="lab"}'
        assert f"tocsin_sensitivity{labels} {size}" in metrics and 3 < size < 40
        assert f"tocsin_must_catch{labels} 40.0" in metrics and get(port, "/healthz").status == 200
        browser.goto(f"http://127.0.0.1:{port}/#site")
        browser.get_by_text("Thresholds, guarantee and signals").click()
        expect(browser.locator(".tile")).to_contain_text("must catch 40")
        with browser.expect_response(
            lambda each: "api/picture" in each.url and each.json()["traces"]
        ):
            browser.goto(f"http://127.0.0.1:{port}/#timeline")
            browser.get_by_role("button", name="1 min", exact=True).click()

        send(1500, 3000, samples * np.float32([1, np.nan, np.nan]))
        told = b"2 of 3 channels cannot hear"
        wait_until(lambda: told in get(port, "/healthz").body, "the loss to be told")
        assert get(port, "/healthz").status == 503
        expect(browser.locator("#summary")).to_contain_text("Not watched: pump sensor 1")
        assert not browser.errors
