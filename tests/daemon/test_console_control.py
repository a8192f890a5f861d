"""The console's buttons, and who may press them."""

import http.client
import json

import pytest
from playwright.sync_api import expect

from tests.daemon.sites import daemon_thread, patient_fence
from tests.daemon.test_console import web
from tests.daemon.test_operating import MARKUP, ZONES, wait_for_state
from tests.ports import free_port
from tests.support import of_type, wait_until

TOKEN = "a control token, äöü"
CONTROL = f'control_token = "{TOKEN}"\n'
COUNT_BEEPS = """window.beeps = 0;
const start = OscillatorNode.prototype.start;
OscillatorNode.prototype.start = function () { window.beeps += 1; start.call(this); };"""


def disarm(port, **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    connection.request("POST", "/api/command", json.dumps({"action": "disarm"}), headers)
    status = connection.getresponse().status
    connection.close()
    return status


def test_a_command_needs_the_control_token_and_the_consoles_own_origin(tmp_path):
    control, viewer = "0123456789abcdef", {"Authorization": "Bearer look"}
    right = viewer | {"X-Tocsin-Control": control}
    site, _ = patient_fence(tmp_path, None, web(port := free_port(), 'token = "look"\n'))
    with daemon_thread(site):
        assert disarm(port, **right) in (404, 405)
    site.write_text(site.read_text() + f'control_token = "{control}"\n')
    with daemon_thread(site) as events:
        assert disarm(port) == 401
        assert disarm(port, **viewer) == 403
        assert disarm(port, **viewer | {"X-Tocsin-Control": "look"}) == 403
        for origin in ("null", f"http://127.0.0.1:{port + 1}", "https://other.example"):
            assert disarm(port, Origin=origin, **right) == 403
        assert not of_type(events, "action")
        assert disarm(port, Origin=f"http://127.0.0.1:{port}", **right) == 200
        assert wait_until(lambda: of_type(events, "action"), "the action")[0]["door"] == "console"


def test_a_weak_control_token_is_refused(tocsin, tmp_path):
    patient_fence(tmp_path, None, web(free_port(), 'control_token = "1234"\n'))
    assert "at least 16 characters" in tocsin("run").refusal


@pytest.mark.slow
def test_operating_from_a_browser(tmp_path, browser):
    captures = '[captures]\nbefore = "3s"\nafter = "1s"\n'
    site, fence = patient_fence(tmp_path, None, ZONES, captures, web(port := free_port(), CONTROL))
    tile, dialog = browser.locator(".tile"), browser.get_by_role("dialog")

    def press(name, within=browser):
        within.get_by_role("button", name=name, exact=True).click()

    def fill_in(submit, **fields):
        for name, value in fields.items():
            field = dialog.locator(f"[name={name}]")
            field.select_option(value) if name in ("mark", "undo") else field.fill(value)
        press(submit, dialog)

    with daemon_thread(site) as events:
        fence.learn()
        wait_for_state(events, "clear")
        browser.add_init_script(COUNT_BEEPS)
        browser.goto(f"http://127.0.0.1:{port}/")
        press("Sound is off")
        fence.send(3)
        fence.whole_alarm()
        wait_until(lambda: browser.evaluate("beeps") >= 2, "the alarm to sound")
        expect(tile.get_by_role("button")).to_have_count(0)
        press("Unlock")
        fill_in("Unlock", token="wrong")
        expect(dialog).to_contain_text("not the control token")
        browser.errors.clear()  # the browser has logged that refusal
        fill_in("Unlock", token=TOKEN)

        press("Acknowledge")
        expect(browser.locator("#unacknowledged")).to_be_hidden()
        press("Mark")
        fill_in("Mark", mark="real", reason=MARKUP)
        expect(browser.locator("#history")).to_contain_text(f"real{MARKUP}")

        press("Shelve", tile)
        fill_in("Shelve", place="shed", reason=MARKUP)
        expect(dialog).to_contain_text("has no place 'shed'")
        fill_in("Shelve", place="garden")
        expect(tile).to_contain_text(f"Shelved garden: {MARKUP}, until")
        expect(browser.locator("#summary")).to_have_text("⊘ Shelved: fence")
        expect(browser.locator("img")).to_have_count(0)
        press("Unshelve")
        press("Disarm", tile)
        fill_in("Disarm")
        press("Arm", tile)
        fill_in("Arm", delay="0")
        press("Relearn", tile)
        fill_in("Relearn", duration="10")
        expect(dialog).to_contain_text("give a unit")
        fill_in("Relearn", duration="20m")
        expect(browser.locator("#answer")).to_contain_text("from the next 20 min")
        expect(tile).to_contain_text("Learning afresh")
        press("Relearn", tile)
        fill_in("Undo", duration="no time", undo="yes")
        expect(tile).not_to_contain_text("Learning afresh")
        press("Walk test", tile)
        fill_in("Start")
        expect(tile).to_contain_text("○ garden")
        fence.whole_alarm()
        expect(tile).to_contain_text("✓ garden")
        press("End")
        wait_for_state(events, "clear")
        done = [each["action"] for each in of_type(events, "action")]
        assert " ".join(done) == (
            "ack mark shelve unshelve disarm arm relearn relearn walk-test walk-test"
        )

        browser.goto(browser.get_by_role("link", name="Show").evaluate("link => link.href"))
        expect(browser.get_by_role("img", name="Waterfall")).to_be_visible()
        expect(browser.locator(".verdict")).to_contain_text("1 alarm")
    assert not browser.errors
