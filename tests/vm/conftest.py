"""Fixtures for the checks that run in a guest. Their files' names keep them from `make test`."""

import os

import pytest

from tests.vm.guest import (
    BROKER_SETTINGS,
    MESSAGES,
    PASSWORD,
    Inbox,
    Journal,
    follow,
    running,
    sh,
    wait_until,
)


@pytest.fixture(scope="session")
def subscriber():
    if "TOCSIN_GUEST" not in os.environ:
        pytest.exit("These checks change the machine. They are for `make test-vm` only.", 2)
    sh(f"mosquitto_passwd -b -c /etc/mosquitto/passwords tocsin {PASSWORD}")
    sh("chown mosquitto /etc/mosquitto/passwords")
    # Without a listener of its own, Mosquitto lets anybody in, whatever the other settings say.
    BROKER_SETTINGS.write_text(
        "listener 1883 127.0.0.1\npassword_file /etc/mosquitto/passwords\nallow_anonymous true\n"
    )
    sh("systemctl restart mosquitto")
    sh("mosquitto_pub -r -t tocsin/subscribed -m yes")
    MESSAGES.touch()
    with running(f"mosquitto_sub -u tocsin -P {PASSWORD} -q 1 -v -t 'tocsin/#' >>{MESSAGES}"):
        wait_until(MESSAGES.read_text, "the subscription")
        yield


@pytest.fixture(scope="session")
def service(subscriber):
    inbox = Inbox()
    for heading in ("Install", "Bring up CAN", "Start"):
        follow(heading)
    inbox.wait_for_status("online")


@pytest.fixture
def inbox(service):
    return Inbox()


@pytest.fixture
def journal(service):
    return Journal()


@pytest.fixture(autouse=True)
def _journal_beside_a_failure():
    since = Journal()
    yield
    print(*(entry["MESSAGE"] for entry in since.entries("")), sep="\n")
