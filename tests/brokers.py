"""Real brokers on loopback, and a subscriber that shares no code with the product."""

import asyncio
import getpass
import json
import os
import shutil
import socket
import subprocess
import threading
from contextlib import contextmanager

import paho.mqtt.client as paho
import pytest

from tests.ports import free_port
from tests.support import checked, wait_until
from tocsin.mqtt.embedded import embedded_broker


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Mosquitto:
    def __init__(self, folder):
        self.program = shutil.which("mosquitto", path=os.environ["PATH"] + ":/usr/sbin")
        if not self.program:
            required = os.environ.get("TOCSIN_REQUIRE_MOSQUITTO")
            (pytest.fail if required else pytest.skip)("Mosquitto is not installed")
        self.folder, self.port, self.process = folder, free_port(), None
        self.url = f"mqtt://127.0.0.1:{self.port}"

    def start(self, *settings):
        config = self.folder / "mosquitto.conf"
        basics = [
            f"user {getpass.getuser()}",
            f"listener {self.port} 127.0.0.1",
            "max_queued_messages 100000",
        ]
        config.write_text("\n".join([*basics, *(settings or ["allow_anonymous true"])]) + "\n")
        self.process = subprocess.Popen([self.program, "-c", config], stderr=subprocess.DEVNULL)
        wait_until(lambda: listening(self.port), "Mosquitto")

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()


def durable(folder):
    """Settings under which Mosquitto forgets nothing when it is killed."""
    saving = ["persistence true", "autosave_on_changes true", "autosave_interval 1"]
    return ["allow_anonymous true", f"persistence_location {folder}/", *saving]


@contextmanager
def embedded():
    """The demo's broker, in a thread. Gives its port."""
    ports, done = [], threading.Event()

    async def serve():
        async with embedded_broker() as broker:
            ports.append(broker.address.port)
            await asyncio.to_thread(done.wait)

    thread = threading.Thread(target=lambda: asyncio.run(serve()), daemon=True)
    thread.start()
    try:
        yield wait_until(lambda: ports, "the embedded broker")[0]
    finally:
        done.set()
        thread.join(10)


def retained(port):
    """What the broker has retained just now, by topic."""
    with Subscriber(port, topics="#") as late:
        late.client.publish("end/of/retained", "mark")  # it comes back after all of them
        wait_until(
            lambda: any(not each.retain and each.payload == b"mark" for each in late.messages),
            "the mark",
        )
        return {each.topic: each.payload.decode() for each in late.messages if each.retain}


class Subscriber:
    def __init__(self, port, client_id="", topics="tocsin/#", user=None):
        self.messages = []
        subscribed = threading.Event()
        self.client = paho.Client(
            paho.CallbackAPIVersion.VERSION2, client_id, clean_session=not client_id
        )
        if user:
            self.client.username_pw_set(*user)
        self.client.on_connect = lambda client, *_: client.subscribe(topics, 1)
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.on_message = lambda _, __, message: self.messages.append(message)
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        assert subscribed.wait(30)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def on(self, topic):
        return [m for m in list(self.messages) if m.topic.split("/", 2)[-1].startswith(topic)]

    def events(self, topic):
        return [checked(json.loads(each.payload)) for each in self.on(topic) if each.payload]

    def wait_for(self, topic, **fields):
        def matching():
            return [event for event in self.events(topic) if fields.items() <= event.items()]

        return wait_until(matching, f"{topic} {fields}")[0]

    def wait_for_status(self, status):
        wait_until(lambda: [m.payload.decode() for m in self.on("status")][-1:] == [status], status)
