"""What gateways publish, handed to the source as paho hands it over."""

import json
import math
import socket
import threading
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from control_room import line_table
from linewalker.base.errors import InputError
from linewalker.kinds.table import parse_site
from linewalker.sources import mqtt
from stations import until

CHANNELS = ("p_in", "p_out", "q_in", "q_out")


class Hub(mqtt.MqttSource):
    """Its points are all on one topic."""

    def __init__(self, *points, url="mqtt://127.0.0.1:1", **keys):
        read = [{"channel": c, "topic": "gw", **p} for c, p in zip(CHANNELS, points, strict=False)]
        monitor = {"mqtt": [{"name": "hub", "url": url, "read": read, **keys}]}
        site = parse_site(line_table("") | {"monitor": monitor})
        super().__init__(site, site.monitor.mqtt[0])

    def hears(self, *payloads, retain=False):
        for payload in payloads:
            text = payload if isinstance(payload, str) else json.dumps(payload)
            message = SimpleNamespace(topic="gw", payload=text.encode(), retain=retain)
            self.link.client.on_message(None, None, message)
        readings = map(self._reading, range(len(self.addresses)))
        return [r.problem or (None if math.isnan(r.value) else r.value) for r in readings]


def local(hours):
    return (datetime.now(UTC) + timedelta(hours=hours)).strftime("%Y-%m-%dT%H:%M:%S")


TAGS = {"values": [{"id": "PT0", "v": 1, "q": False}, {"id": "PT1", "v": 8.25, "q": True}]}


@pytest.mark.parametrize(
    ("payload", "point"),
    [
        (TAGS, {"field": "values.1.v"}),
        (TAGS, {"field": "values[?id=='PT1'].v"}),
        (TAGS, {"field": "v", "match": {"id": "PT1"}}),
        ([{"v": 8.25}], {"field": "0.v"}),
        ({"data": "[8.25]"}, {"field": "data"}),
        ({"data": '{"pt-1": 8.25}'}, {"field": "data.pt-1"}),
        ({"d": {"PLC.PT1": 8.25}}, {"field": "d.PLC.PT1"}),
        ('{"v": 8.25}\0', {"field": "v"}),
        ("0008.25", {}),
        ('{"a": [{"v": 8.25, "statusCode": 0},]}', {"field": "$.a[0].v"}),
        ("+8.25", {}),
        ('{"v":8.25,"w":nan,"x":-inf}', {"field": "v"}),
        ({"v": 8.25, "q": 0, "status": 3}, {"field": "v"}),
        ({"v": 8.25, "s": 0}, {"field": "v", "quality_field": "s", "good": [0]}),
    ],
)
def test_the_value_is_found(payload, point):
    assert Hub(point).hears(payload) == [8.25]


@pytest.mark.parametrize(
    ("stamp", "zone"),
    [
        (lambda t: str(int(t)), {}),
        (lambda t: t * 1e3, {}),
        (lambda t: f"/Date({int(t * 1e3)}+0200)/", {}),
        (lambda t: int(t * 1e6), {}),
        (lambda t: int(t * 1e9), {}),
        (lambda t: t + 2082844800, {}),
        (lambda t: int((t + 11644473600) * 1e7), {}),
        (lambda t: t / 86400 + 25569, {}),
        (lambda t: f"{datetime.fromtimestamp(t - 7 * 3600, UTC):%Y-%m-%dT%H:%M:%S}", {}),
        (
            lambda t: f"{datetime.fromtimestamp(t, ZoneInfo('Asia/Kolkata')):%Y/%m/%d %H:%M:%S}",
            {"timezone": "Asia/Kolkata"},
        ),
    ],
)
def test_a_time_tells_the_age(stamp, zone):
    point = {"field": "v", "time_field": "ts"}
    assert Hub(point, **zone).hears({"v": 8.25, "ts": stamp(time.time())}) == [8.25]
    (old,) = Hub(point, **zone).hears({"v": 8.25, "ts": stamp(time.time() - 5400)})
    assert old.startswith("is stale")


@pytest.mark.parametrize(
    ("payload", "point"),
    [
        ({"v": 0, "q": False}, {"field": "v"}),
        ({"v": 0, "Quality": "BAD"}, {"field": "v"}),
        ({"v": 8, "quality": 216}, {"field": "v"}),
        ({"PT": {"Value": 0, "StatusCode": 0x80050000}}, {"field": "PT.Value"}),
        ({"Value": 0, "Status": {"Symbol": "BadCommunicationError"}}, {"field": "Value"}),
        ({"v": 0, "quality_code": "Bad_Stale"}, {"field": "v"}),
        ({"v": 0, "isGood": False}, {"field": "v"}),
        ({"v": 0, "meta": {"s": 0}}, {"field": "v", "quality_field": "meta.s"}),
        (TAGS, {"field": "values[?id=='PT0'].v"}),
    ],
)
def test_a_value_that_is_flagged_is_not_used(payload, point):
    assert Hub(point).hears(payload)[0].startswith("has the quality")


def test_a_retained_message_needs_a_time_whose_zone_is_known():
    point, message = {"field": "v", "time_field": "Time"}, {"Time": local(2 - 1.5), "v": 3.0}
    assert Hub(point).hears(message, retain=True) == [None]
    (old,) = Hub(point, timezone="Etc/GMT-2").hears(message, retain=True)
    assert old.startswith("is stale: its last value is 90")


def test_partial_messages_and_a_stopped_clock_go_stale_point_by_point(monkeypatch):
    now = [1000.0]
    monkeypatch.setattr(mqtt, "time", SimpleNamespace(monotonic=lambda: now[0]))
    hub = Hub({"field": "a"}, {"field": "b"}, {"field": "c", "time_field": "t"}, {"field": "d"})
    ahead = {"c": 3, "t": time.time() + 3600}
    assert hub.hears({"a": 1}, {"b": 2}, ahead, {"uptime": 4}, "online") == [1, 2, 3, None]
    now[0] += 31
    a, b, c, d = hub.hears({"b": 5}, ahead)
    assert (a[:8], b, c[:8], d) == ("is stale", 5, "is stale", "is in none of the topic's messages")


def test_two_meters_on_one_topic_are_told_apart_or_refused():
    hub = Hub(*({"field": "value", "match": {"unit": unit}} for unit in (1, 2)))
    assert hub.hears({"unit": 1, "value": 110}, {"unit": "2", "value": 99}) == [110, 99]
    hub = Hub(*({"field": f"unit == `{unit}` && value"} for unit in (1, 2)))
    assert hub.hears({"unit": 1, "value": 110}, {"unit": 2, "value": 99}) == [110, 99]
    with pytest.raises(InputError, match='"p_in" has the same topic and field'):
        Hub({"field": "value"}, {"field": "value"})


KEYS = st.sampled_from(["v", "t", "q", "id", "quality"])
LEAVES = st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=8)


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.recursive(LEAVES, lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner)))
def test_no_payload_stops_the_client(payload):
    points = [{"field": "v", "time_field": "t"}, {"field": "[?v > `1`].v", "quality_field": "q"}]
    found = Hub(*points, {"field": "v.0", "match": {"id": 1}}, {}).hears(payload)
    assert all(not isinstance(one, float) or math.isfinite(one) for one in found)


def test_the_client_id_is_sent_and_a_refused_subscription_is_named():
    def serve():
        link, _ = server.accept()
        with link:
            heard.append(link.recv(1000))
            link.sendall(b"\x20\x02\0\0")
            link.sendall(b"\x90\x03" + link.recv(1000)[2:4] + b"\x80")
            link.recv(1000)

    heard = []
    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        hub = Hub({}, url=f"mqtt://127.0.0.1:{server.getsockname()[1]}", client_id="lw-7")
        with closing(hub.link):
            assert until(lambda: hub.read()[0].problem).startswith("is refused by the broker")
    assert heard[0].endswith(b"\0\4lw-7")
