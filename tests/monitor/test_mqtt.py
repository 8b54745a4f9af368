"""Against mosquitto."""

import json
import shutil
import subprocess
import time
from contextlib import closing, contextmanager, suppress

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from control_room import ControlRoom, line_table
from linewalker.base.errors import RunError
from linewalker.base.events import Event
from linewalker.kinds.table import parse_site
from linewalker.monitor import notifier
from linewalker.sources.mqtt import MqttSource
from peers import require
from plant_systems import Mosquitto, certify
from stations import until

READ = [
    {"channel": "p_in", "topic": "cw/p_in", "scale": 0.1},
    {"channel": "q_in", "topic": "cw/ft1", "field": "flow.value", "time_field": "at"},
]


def source_of(folder, url, **keys):
    table = line_table("")
    table["monitor"] = {"mqtt": [{"name": "hub", "url": url, "read": READ, **keys}]}
    site = parse_site(table, folder / "site.toml")
    return MqttSource(site, site.monitor.mqtt[0])


def outcomes(source):
    try:
        return [r.problem or (r.value if r.value == r.value else None) for r in source.read()]
    except RunError as failure:
        return [str(failure)] * 2


@contextmanager
def peer(broker, name="", topic=None):
    """With a `name`, the broker keeps its messages for it while it is away."""
    client, heard, ready = Client(CallbackAPIVersion.VERSION2, name, not name), [], []
    client.on_message = lambda _, __, m: heard.append((m.topic, json.loads(m.payload)))
    client.on_subscribe = lambda *_: ready.append(True)
    client.connect("127.0.0.1", broker.port)
    client.loop_start()
    client.subscribe(topic or "nothing", 1)
    try:
        until(lambda: ready)
        yield client, heard
    finally:
        client.disconnect()
        client.loop_stop()


def flow(value, age_s=0.0):
    return json.dumps({"flow": {"value": value}, "at": 1000 * (time.time() - age_s)})


def test_payloads_retained_messages_and_a_restart_of_the_broker(tmp_path):
    def after(topic, payload, column, expected):
        until(lambda: client.publish(topic, payload) and expected == outcomes(source)[column])

    broker = Mosquitto(tmp_path)
    source = source_of(tmp_path, f"mqtt://127.0.0.1:{broker.port}", stale_after="10 min")
    with closing(source.link):
        with broker, peer(broker) as (client, _):
            client.publish("cw/p_in", "55", 1, retain=True).wait_for_publish()
            client.publish("cw/ft1", flow(440), 1, retain=True).wait_for_publish()
            until(lambda: outcomes(source)[1] == 440)
            assert outcomes(source)[0] is None, "of unknown age"
            after("cw/p_in", " 100.0\n", 0, 10.0)
            after("cw/p_in", b"\xff\xfe{", 0, "is neither a number nor JSON of up to 1 MB")
            after("cw/p_in", "NaN", 0, "is not a finite number")
            after("cw/p_in", "true", 0, "is not a number")
            after("cw/ft1", flow("441.5"), 1, 441.5)
            after("cw/ft1", flow(None), 1, "has no value")
            after("cw/ft1", '{"flow": {"value": 1}}', 1, "has no time in at")
            client.publish("cw/ft1", flow(440, 3600))
            until(lambda: str(outcomes(source)[1]).startswith("is stale"))
        until(lambda: "mqtt://127.0.0.1" in str(outcomes(source)[0]))
        with broker, peer(broker) as (client, _):
            after("cw/p_in", "120", 0, 12.0)


def test_tls_with_a_client_certificate_and_a_login(tmp_path, monkeypatch):
    for name in ("broker", "client", "stranger"):
        certify(tmp_path, name)
    passwd = require(shutil.which("mosquitto_passwd"), "mosquitto_passwd")
    subprocess.run([passwd, "-b", "-c", tmp_path / "users", "kim", "right"], check=True)
    files = {"cafile": "client.pem", "certfile": "broker.pem", "keyfile": "broker.key"}
    lines = [f"{k} {tmp_path / name}" for k, name in (files | {"password_file": "users"}).items()]
    keys = {"certificate": "client.pem", "private_key": "client.key", "username": "kim"}
    with Mosquitto(tmp_path, *lines, "require_certificate true") as broker:
        for ca, password, expected in (
            ("broker.pem", "right", "10.0"),
            ("broker.pem", "wrong", "the login is refused"),
            ("stranger.pem", "right", "self-signed certificate"),
        ):
            monkeypatch.setenv("HUB", password)
            url = f"mqtts://127.0.0.1:{broker.port}"
            source = source_of(tmp_path, url, ca=ca, password="${HUB}", **keys)

            def found(source=source, expected=expected):
                with suppress(ValueError):
                    source.link.client.publish("cw/p_in", "100")
                return expected in str(outcomes(source)[0])

            with closing(source.link):
                until(found)


@pytest.mark.parametrize(("strict", "expected"), [(True, "strict_certificates"), (False, "None")])
def test_a_home_made_ca_is_refused_with_advice_or_allowed(tmp_path, strict, expected):
    openssl = require(shutil.which("openssl"), "openssl")
    (tmp_path / "names").write_text("subjectAltName=IP:127.0.0.1")
    new_key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    for words in (
        f"req -x509 {new_key} -subj /CN=plant -keyout ca.key -out ca.pem",
        f"req {new_key} -subj /CN=hub -keyout hub.key -out hub.csr",
        "x509 -req -in hub.csr -CA ca.pem -CAkey ca.key -set_serial 2 -extfile names -out hub.pem",
    ):
        subprocess.run([openssl, *words.split()], cwd=tmp_path, check=True, capture_output=True)
    files = f"certfile {tmp_path}/hub.pem", f"keyfile {tmp_path}/hub.key"
    with Mosquitto(tmp_path, *files, "allow_anonymous true") as broker:
        url = f"mqtts://127.0.0.1:{broker.port}"
        source = source_of(tmp_path, url, ca="ca.pem", strict_certificates=strict)
        with closing(source.link):
            until(lambda: expected in str(outcomes(source)[0]))


def test_events_alarms_and_state_are_published_through_a_restart(tmp_path, monkeypatch):
    def of(topic):
        return [body for name, body in heard if name == f"plant/cw/{topic}"]

    monkeypatch.setattr(notifier, "_LONGEST_RETRY_S", 0.2)
    monkeypatch.setattr(notifier, "_STATE_S", 0.2)
    saving = [
        f"persistence_location {tmp_path}/",
        "autosave_interval 1",
        "autosave_on_changes true",
    ]
    broker = Mosquitto(tmp_path, "allow_anonymous true", "persistence true", *saving)
    hub = {"name": "hub", "url": f"mqtt://127.0.0.1:{broker.port}", "publish": "plant/cw"}
    with ControlRoom(tmp_path, mqtt=[hub]) as room, broker:
        station = room.start(baseline_s=1000.0)
        room.run(2)
        with room.notifying():
            with peer(broker, "historian", "plant/#") as (_, heard):
                until(lambda: of("online") == [True] and len(of("state")) > 2)
                assert of("state")[0]["channels"][0]["value"] == pytest.approx(10, abs=0.1)
            broker.__exit__()
            until(lambda: station.outbox.failures)
            with station.lock:
                station.records.take(Event("leak", room.now, rate_kg_s=9.98))
            assert room.run(2)["receivers"][0]["waiting"] == 2
            broker.__enter__()
            until(lambda: not station.outbox.queues["MQTT broker hub"])
        with peer(broker, "historian", "plant/#") as (_, heard):
            until(lambda: of("events") and of("alarms") and of("online")[-1:] == [False])
    assert of("events")[0]["event"]["rate_kg_s"] == 9.98
    assert (of("alarms")[0]["key"], of("alarms")[0]["state"]) == ("event:1", "unacknowledged")
