"""Closing events, correcting sensors and new baselines: none may hide a loss."""

import time
from unittest.mock import Mock

import httpx
import pytest

from control_room import FLOW_M3_H, ControlRoom
from linewalker.base.events import Event
from linewalker.monitor import reports
from linewalker.monitor.alarms import Operator
from linewalker.monitor.listening import listen, url_of
from linewalker.monitor.store import Store
from linewalker.monitor.web import serving_page
from stations import NOON


@pytest.fixture
def room(tmp_path):
    with ControlRoom(tmp_path) as room:
        room.start(baseline_s=100.0)
        yield room


def test_a_leak_that_opens_as_a_new_baseline_begins_is_found_until_it_is_called_false(room):
    assert room.run(5)["banner"]["text"].startswith("Calibrating until 2027-")
    room.run(145)
    room.leak_m3_h = 0.05 * FLOW_M3_H
    station = room.start(recalibrate=True)
    state = room.run(120)
    assert state["banner"]["text"].startswith("Leak") and "waits" in state["calibration"]
    station.close_event(1, Operator("kim"), "false", "a meter was replaced")
    assert "closed as false, but the readings still show it" in room.run(10)["banner"]["text"]
    state = room.run(140)
    assert state["banner"]["text"] == "No fault found" and station.diagnosis.baseline.start_s > 269
    assert [event["words"]["lost"] for event in state["events"]] == [""]
    with Store(room.db) as store:
        month = reports.month(store, *time.localtime(NOON)[:2], NOON + room.now)
    counts = month.figures["closed_as"]
    assert (counts["false"], counts["real"], counts["false_share"]) == (1, 0, 1.0)
    assert month.banner[1] != "alarm" and "a meter was replaced (1)" in month.tables[1].rows[2]


def test_a_factor_and_a_zero_take_effect_with_no_alarm_and_no_blind_time(room):
    room.run(150)
    room.station.set_factor("q_in", 1.05, Operator("kim", "proved"))
    room.station.set_zero("p_out", 8.5)
    room.station.save()
    states = [room.run(1) for _ in range(30)]
    room.start()
    states += [room.run(1) for _ in range(140)]
    assert not any(state["cover"]["blind"] or state["alarms"] for state in states)
    values = [channel["value"] for channel in states[-1]["channels"][1:3]]
    assert values == pytest.approx([8.5, 1.05 * FLOW_M3_H], rel=0.01)
    assert len(room.station.diagnosis.baseline.corrections) == 2
    assert room.journal("sensor:q_in") == [
        'corrected by kim: the factor of q_in is 1.05, and was 1 ("proved")'
    ]
    with pytest.raises(ValueError, match="not a flow meter"):
        room.station.set_factor("p_in", 1.01)


def test_an_edit_during_the_first_baseline_starts_that_anew(room):
    room.run(5)
    room.table["line"]["friction"] = 0.021
    live = room.start().diagnosis
    assert not room.run(3)["alarms"]
    assert live.baseline.start_s > 5 and not live.wanted


def test_a_sensor_that_is_still_dead_cannot_be_closed(room):
    record = room.station.records.take(Event("sensor", 0.0, channel="T", fault="dropout"), "node")
    for closed_as in ("", "false"):
        with pytest.raises(ValueError, match="still"):
            room.station.close_event(record.id, closed_as=closed_as)
    assert record.is_open


def test_a_leak_that_was_called_false_is_news_again_once_it_has_doubled(room):
    records, leak = room.station.records, Event("leak", 0.0, rate_kg_s=1.0)
    room.station.close_event(records.take(leak).id, closed_as="false")
    found = []
    for leak.rate_kg_s in (1.5, 2.5):
        found.append(records.take(leak))
    assert [(record.id, record.is_open) for record in found] == [(1, False), (2, True)]


def test_a_blockage_is_stored_whole_and_is_a_high_alarm(room):
    fields = {"where": "F1", "rate_share": 0.2, "could_also_be": ["p_in reading high"]}
    room.station.records.take(Event("blockage", 0.0, **fields))
    (shown,) = room.run(1)["events"]
    assert room.alarms() == {"event:1": "high"} and "could also be p_in" in shown["words"]["why"]
    assert room.station.store.record(1).to_json().items() >= fields.items()


def test_a_latched_trip_is_a_high_alarm_until_an_operator_resets_it(room):
    watch = room.station.gatherer.trip_nodes["n"] = Mock()
    watch.tripped.text = "p_in was above 30 bar"
    state = room.run(1)
    assert state["banner"] == {"tone": "high", "text": "Tripped: p_in was above 30 bar"}
    with (
        listen(("127.0.0.1", 0), None) as listener,
        serving_page(room.station, listener, None),
        httpx.Client(base_url=url_of(listener), trust_env=False, timeout=30) as client,
    ):
        assert client.post("api/trips/other/reset", json={}).status_code == 404
        assert client.post("api/trips/n/reset", json={"by": "kim"}).json()["stored"]
    assert watch.reset.call_count == 1
    watch.tripped = None
    assert room.run(6)["trips"] == [{"node": "n", "tripped": False, "text": ""}]
    assert room.journal("trip:n")[1] == "reset asked by kim: the trip of n" and not room.alarms()
