"""Notifications, through the real Apprise to a webhook on loopback."""

import sys

import pytest

from tests.brokers import Subscriber
from tests.daemon.sites import (
    alarm_event,
    daemon_thread,
    message_at,
    patient_fence,
    store_alarms,
    troubles_of,
    wait_for_log,
)
from tests.support import wait_until
from tests.webhook import SECRET
from tocsin.faults import ActiveFaults
from tocsin.notify.destination import destinations_of
from tocsin.notify.lasting import LastingFaults
from tocsin.notify.notifier import Notifier
from tocsin.notify.sender import RateLimit
from tocsin.site.load import load_site
from tocsin.site.notify import Notify


def notifying(folder, *urls, broker=None, more="", zones=""):
    (folder / "urls").write_text("# one on each line\n" + "\r\n".join(urls))
    return patient_fence(folder, broker, zones, f'[notify]\nurls_file = "urls"\n{more}')


def started(path):
    site = load_site(path)
    notifier = Notifier(site, ActiveFaults())
    notifier.arrange(site, destinations_of(site.notify), 0)
    return notifier


def test_an_alarm_a_lasting_fault_and_its_end_and_names_stay_text(tmp_path, hook):
    zones = 'zones = { "<b>gate & {0}" = [20, 30] }\n'
    more = 'fault_after = "0.5s"\n'
    site, fence = notifying(tmp_path, hook.url + "?format=html", more=more, zones=zones)
    with daemon_thread(site):
        assert "starting" in message_at(hook, "fault")
        fence.learn()
        fence.whole_alarm()
        text = message_at(hook, "alarm").replace("&nbsp;", " ")
        assert "starting" in message_at(hook, "working again")
    assert "alarm on fence at 2027-01-15 08:00:08 UTC" in text
    assert "&lt;b&gt;gate &amp; {0}" in text and len(hook.taken) == 3


@pytest.mark.slow
def test_a_failing_service_is_retried_after_a_kill_and_no_secret_gets_out(
    tmp_path, hook, mosquitto, spawn, tocsin
):
    hook.status = 503
    site, fence = notifying(tmp_path, hook.url, broker=mosquitto.url)
    daemon = spawn("run")
    with Subscriber(mosquitto.port) as subscriber:
        wait_for_log(daemon, "online")
        fence.learn()
        fence.whole_alarm()
        wait_until(lambda: hook.tries > 1, "a second try")
        wait_until(lambda: "503" in troubles_of(subscriber.events("health/")), "the report")
    daemon.kill()
    daemon.wait()
    hook.status = 200
    for _ in range(2):
        with daemon_thread(site):
            message_at(hook, "alarm")
    assert len(hook.taken) == 1
    written = [daemon.err, daemon.out, *(tmp_path / "state").glob("*.*")]
    seen = [path.read_bytes() for path in written] + [m.payload for m in subscriber.messages]
    assert SECRET.encode() not in b"".join(seen)
    assert SECRET not in tocsin("check").out + repr(load_site(site))


@pytest.mark.slow
def test_a_service_that_hangs_delays_neither_mqtt_nor_the_stop(tmp_path, hook, mosquitto, spawn):
    hook.awake.clear()
    _, fence = notifying(tmp_path, hook.url + "?rto=600", broker=mosquitto.url)
    daemon = spawn("run")
    with Subscriber(mosquitto.port) as subscriber:
        subscriber.wait_for_status("online")
        fence.learn()
        fence.start_alarm()
        wait_until(lambda: hook.tries, "the notification")
        fence.end_alarm()
        subscriber.wait_for("alarm/fence", state="end")
    daemon.terminate()
    assert daemon.wait(30) == 0 and not hook.taken


def test_a_flood_is_summarised_and_does_not_hold_up_tampering(tmp_path, hook):
    limit = 'burst = 2\ninterval = "{}"\n'
    urls = [hook.url + "/down", hook.url]
    notifier = started(notifying(tmp_path, *urls, more=limit.format("1h"))[0])
    for seq in (1, 2):
        notifier.submit(alarm_event(seq))
    wait_until(lambda: len(hook.taken) == 2, "the burst")
    for seq in range(3, 303):
        notifier.submit(alarm_event(seq, detector="room" if seq == 300 else "fence"))
    for seq, state in ((303, "update"), (304, "end")):
        notifier.submit(alarm_event(seq, state, id="id302", cause="cut"))
    assert "tampering on fence" in message_at(hook, "tampering") and len(hook.taken) == 3
    site = load_site(notifying(tmp_path, *urls, more=limit.format("1ms"))[0])
    notifier.arrange(site, destinations_of(site.notify), 304)
    summary = message_at(hook, "300 alarm messages")
    notifier.close(30)
    assert "held back: 199 of fence, 1 of room, 100 more" in summary and "08:05:02" in summary
    assert len(hook.taken) == 4


def test_what_was_never_stored_or_went_to_a_wrong_url_is_still_sent(tmp_path, hook):
    started(notifying(tmp_path, hook.url + "/down")[0]).close(30)
    store_alarms(tmp_path, [alarm_event(1), alarm_event(2, "end", id="id1")])
    started(notifying(tmp_path, hook.url)[0]).close(30)
    assert [each["title"] for each in hook.taken] == ["Tocsin: alarm"]


def test_the_rate_is_a_burst_and_then_one_in_each_interval():
    settings, limit, sent_at = Notify(urls=["x"], burst=3, interval="10s"), RateLimit(), []
    for now in range(1000, 1036):
        if limit.allowed(settings, now + 0.001 * (now - 1000)):
            limit.use()
            sent_at.append(now - 1000)
    assert sent_at == [0, 1, 2, 10, 20, 30]


def test_a_brief_fault_is_not_told_and_one_that_flaps_is_told_once():
    lasting, told = LastingFaults({}, 0), []
    for now in range(400):
        down = 10 <= now < 30 or (100 <= now < 300 and now % 20 > 2)
        new, mended = lasting.update({"d": f"blind {now}"} if down else {}, now, 60)
        told += [(now, "new")] if new else [(now, "mended")] if mended else []
    assert told == [(163, "new"), (310, "mended")]


def test_check_sends_a_test_and_names_each_mistake(tmp_path, hook, tocsin, monkeypatch):
    notifying(tmp_path, hook.url)
    assert "notifications: URL 1 (JSON)" in tocsin("check").out and not hook.tries
    assert tocsin("check", "--notify").status == 0 and "lab: this is a test" in message_at(
        hook, "test"
    )
    notifying(tmp_path, hook.url, hook.url + "/down")
    result = tocsin("check", "--notify")
    assert result.status == 1 and "URL 2 (JSON): failed" in result.out and "500" in result.out
    for table, mistake in (
        (f'urls = ["nonsense://{SECRET}"]', "cannot use URL 1"),
        (f'urls = {{ a = "{SECRET}" }}', "a list of Apprise URLs"),
        (f'url = "{SECRET}"', "did you mean 'urls'"),
        ('urls_file = "absent"', "notify.urls_file: cannot read"),
        ("burst = 1", "give one of"),
    ):
        patient_fence(tmp_path, None, f"[notify]\n{table}\n")
        for command in ("check", "run"):
            assert mistake in (refusal := tocsin(command).refusal) and SECRET not in refusal
    patient_fence(tmp_path, None)
    assert "no [notify] table" in tocsin("check", "--notify").refusal
    notifying(tmp_path, hook.url)
    monkeypatch.setitem(sys.modules, "apprise", None)
    assert "`notify` extra" in tocsin("check").refusal
