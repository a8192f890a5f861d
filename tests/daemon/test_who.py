"""Who may give commands, and that none is obeyed twice."""

import asyncio
import io

import pytest

from tests.daemon.sites import patient_fence
from tocsin.errors import UsageError
from tocsin.faults import ActiveFaults
from tocsin.operation.authenticator import Authenticator
from tocsin.operation.commands import parse_command


class Obedient:
    async def submit(self, fields, door, by):
        return {"ok": True, "by": by, "fields": fields}


def submit(authenticator, door="console", **fields):
    return asyncio.run(authenticator.submit({"action": "disarm", **fields}, door))


@pytest.fixture
def state(tmp_path, tocsin, monkeypatch):
    patient_fence(tmp_path, None)
    monkeypatch.setattr("sys.stdin", io.StringIO("4711\n4711\n12\n"))
    assert tocsin("operators", "add", "night shift", "--pin").status == 0
    return tmp_path / "state"


def test_operators_are_known_by_their_codes_which_are_not_stored(tocsin, state):
    token, authenticator = (
        tocsin("operators", "add", "porter").out.strip(),
        Authenticator(state, Obedient(), ActiveFaults()),
    )
    assert "cannot be used" in tocsin("operators", "add", "twin", "--pin").err
    assert "4 to 12 digits" in tocsin("operators", "add", "short", "--pin").err
    assert tocsin("operators", "list").out == "night shift\tpin\nporter\ttoken\n"
    stored = state / "operators.json"
    assert token not in stored.read_text() and '"4711"' not in stored.read_text()
    assert stored.stat().st_mode & 0o077 == 0
    assert submit(authenticator, code=token) == {
        "ok": True,
        "by": "porter",
        "fields": {"action": "disarm"},
    }
    assert submit(authenticator, "mqtt", code=4711, time="1")["by"] == "night shift"
    assert submit(authenticator)["by"] == "console"  # which has checked its own token
    assert (
        submit(authenticator, "mqtt", time="2")["denied"]
        and submit(authenticator, code="")["denied"]
    )
    assert tocsin("operators", "remove", "porter").status == 0
    assert submit(authenticator, code=token)["denied"]
    stored.write_text("damaged")
    assert submit(authenticator, "mqtt", time="3")["denied"]


def test_pins_cannot_be_guessed_at_speed_even_across_a_restart(tocsin, state):
    token = tocsin("operators", "add", "porter").out.strip()
    authenticator = Authenticator(state, Obedient(), faults := ActiveFaults())
    texts = [submit(authenticator, code=str(pin))["text"] for pin in range(4705, 4712)]
    assert ["wait" in text for text in texts] == [False] * 5 + [True] * 2
    assert "guessing" in str(faults.now()) and submit(authenticator, code=token)["ok"]
    authenticator._guesses.wait(5)
    authenticator = Authenticator(state, Obedient(), faults)
    assert "wait 30 s" in submit(authenticator, code="4711")["text"]
    authenticator._guessed_s -= 30
    assert (
        submit(authenticator, code="1")["denied"]
        and "wait 60 s" in submit(authenticator, code="4711")["text"]
    )
    authenticator._guessed_s -= 60
    assert submit(authenticator, code="4711")["ok"] and not faults.now()


def test_a_command_is_obeyed_once_only_also_after_a_restart(tmp_path):
    def again(**fields):
        return submit(Authenticator(tmp_path, Obedient(), ActiveFaults()), "mqtt", **fields)

    assert again(time="noon", target="a")["ok"]
    with (tmp_path / "obeyed").open("a") as file:
        file.write("\n12ab")  # as after a power cut
    assert again(time="one", target="a")["ok"]
    for stamp in ("noon", "one"):
        assert "has come before" in again(target="a", time=stamp)["text"]


@pytest.mark.parametrize("keys", [{"target": "fence/0-5m\n"}, {"bypass": ["fence/a\nb"]}])
def test_a_place_with_a_newline_is_refused(keys):
    with pytest.raises(UsageError, match="must be one line"):
        parse_command({"action": "arm", **keys})
