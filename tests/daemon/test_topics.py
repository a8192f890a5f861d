"""From MQTT to MQTT."""

import json
import threading

import pytest

from tests.brokers import Subscriber
from tests.daemon.sites import daemon_thread, patient_fence, write_site
from tests.support import of_type, seconds, starts, wait_until
from tocsin_drivers.simulate import floor
from tocsin_drivers.simulate.floor import Floor
from tocsin_drivers.simulate.plant import Plant
from tocsin_drivers.simulate.radio import Radio
from tocsin_drivers.simulate.scene import Happening


def test_plain_numbers_by_their_arrival_through_an_outage(tmp_path, mosquitto):
    source = '[sources.s]\ntype = "mqtt"\ntopics = { a = "in/a", b = "in/b" }\nrate_hz = 20\n'
    site = write_site(
        tmp_path, mosquitto.url, source, '[detectors.d]\ntype = "aca"\nsource = "s"\n'
    )
    done = threading.Event()

    def health(printed, **fields):
        return (
            fields.items() <= of_type(printed, "health")[-1].items()
            and of_type(printed, "health")[-1]
        )

    with Subscriber(mosquitto.port) as sensor:
        sensor.client.publish("in/a", "5", qos=1, retain=True).wait_for_publish()

        def publish():
            while not done.wait(0.02):
                sensor.client.publish("in/a", "1.5")
                sensor.client.publish("in/b", "2")

        with daemon_thread(site) as printed:
            wait_until(lambda: of_type(printed, "health"), "silence")
            assert health(printed, reason="the source is silent")["counts"] == {
                "retained_messages": 1
            }
            threading.Thread(target=publish, daemon=True).start()
            try:
                wait_until(lambda: health(printed, state="ok"), "readings")
                mosquitto.kill()
                wait_until(
                    lambda: "cannot read MQTT" in str(health(printed, state="fault")), "the fault"
                )
                mosquitto.start()
                wait_until(lambda: health(printed, state="ok"), "readings again")
            finally:
                done.set()


@pytest.mark.slow
def test_one_daemon_takes_the_scores_of_another(tmp_path, mosquitto):
    (tmp_path / "hub").mkdir()
    edge, fence = patient_fence(tmp_path, mosquitto.url, 'score_interval = "100ms"\n')
    (hub := tmp_path / "hub/tocsin.toml").write_text(
        f'site = "hub"\nstate_dir = "state"\n[mqtt]\nurl = "{mosquitto.url}"\n'
        '[sources.edges]\ntype = "mqtt"\ntopics = ["tocsin/lab/score/fence"]\nfield = "score"\n'
        'time_field = "time"\nrate_hz = 10\nsilence = "10m"\n'
        '[detectors.all]\ntype = "aca"\nsource = "edges"\nlearn = "15s"\n'
    )
    with (
        daemon_thread(hub),
        daemon_thread(edge) as printed,
        Subscriber(mosquitto.port) as subscriber,
    ):
        wait_until(
            lambda: len([m for m in subscriber.on("status") if m.payload == b"online"]) == 2, "both"
        )
        fence.send(30)
        fence.whole_alarm()
        assert subscriber.wait_for("alarm/all", state="start")["time"] >= starts(printed)[0]["time"]


SCENES = {
    "prediction": (lambda: Plant(0, [Happening("offset", 1100, 60)]), 1100, 1500, ""),
    "entropy": (lambda: Radio(0, [Happening("walk", 600, 30)]), 600, 750, ""),
    "divergence": (lambda: Radio(0, [Happening("shift", 600, 60)]), 600, 800, ""),
    "markov": (
        lambda: Floor(0, [Happening("divergence", 33_000, floor.KINDS["divergence"])]),
        33_000,
        42_000,
        (
            f"zones = {json.dumps(Floor.names)}\ndaily = false\nfalse_alarm = {{ probability = 0.1,"
            ' per = "1d" }\n'
        ),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SCENES)
def test_each_slow_detector_runs_from_mqtt_to_mqtt(tmp_path, mosquitto, kind):
    make, start_s, length_s, settings = SCENES[kind]
    scene = make()
    topics = ", ".join(
        f'"{name}" = {{ topic = "in", field = "v.{n}" }}' for n, name in enumerate(scene.names)
    )
    source = (
        f'[sources.s]\ntype = "mqtt"\ntopics = {{ {topics} }}\ntime_field = "t"\nrate_hz ='
        f' {scene.rate_hz}\nsilence = "10m"\n'
    )
    site = write_site(
        tmp_path, mosquitto.url, source, f'[detectors.d]\ntype = "{kind}"\nsource = "s"\n{settings}'
    )
    with daemon_thread(site), Subscriber(mosquitto.port) as subscriber:
        subscriber.wait_for_status("online")
        for row, values in enumerate(scene.draw(round(length_s * scene.rate_hz)).tolist()):
            reading = {"t": 1_800_000_000 + row / scene.rate_hz, "v": values}
            subscriber.client.publish("in", json.dumps(reading), qos=1).wait_for_publish()
        subscriber.wait_for("alarm/d", state="end", reason="quiet")
        first = starts(subscriber.events("alarm/d"))[0]
    assert 0 <= (seconds(first) - 1_800_000_000 - start_s) * scene.rate_hz < 120
    assert (tmp_path / "state/calibrations/d.npz").exists()


def test_the_simulator_publishes_plain_numbers(mosquitto, tocsin):
    with Subscriber(mosquitto.port, topics="plant/flow") as subscriber:
        assert tocsin("simulate", "plant", "--to", mosquitto.url, "--duration", "1s").status == 0
        (message,) = wait_until(lambda: subscriber.messages, "a reading")
    assert float(message.payload) == pytest.approx(Plant().draw(1)[0, 0])


def test_wrong_topics_are_refused(tmp_path, tocsin):
    for url, topics, cause in (
        (None, ["a"], "no [mqtt] table"),
        ("mqtt://127.0.0.1", ["a/b+"], "a wildcard is a whole level"),
        ("mqtt://127.0.0.1", [], "topics"),
    ):
        source = f'[sources.s]\ntype = "mqtt"\ntopics = {json.dumps(topics)}\n'
        write_site(tmp_path, url, source, '[detectors.d]\ntype = "aca"\nsource = "s"\n')
        assert cause in tocsin("check").refusal
