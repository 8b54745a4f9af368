"""Whatever keeps the monitor from seeing a leak is an alarm, of the priority that it costs."""

import pytest

from control_room import ControlRoom
from linewalker.base.diagnosis import Cover
from linewalker.base.samples import Block
from linewalker.monitor import view
from linewalker.monitor.alarms import Operator
from stations import Bench, network


@pytest.fixture
def room(tmp_path):
    with ControlRoom(tmp_path, advice={"blind": "Walk the line.", "leak": "Close V1."}) as room:
        room.start(baseline_s=100.0)
        yield room


def test_a_healthy_start_raises_nothing(room):
    assert room.run(30)["cover"]["blind"]
    assert room.run(150)["banner"] == {"tone": "", "text": "No fault found"}
    assert not room.station.journal


@pytest.mark.parametrize("after_s", [0, 180], ids=["from the start", "once calibrated"])
def test_a_refused_register_is_one_high_alarm_that_names_it(room, after_s):
    room.run(after_s)
    room.instrument.refused.add(6)
    state = room.run(50)
    assert room.alarms() == {"blind": "high"}
    named = "input register 6 of instrument rtu (q_out) is refused with exception 2 (illegal data"
    assert named in state["banner"]["text"] and state["alarms"][0]["advice"] == "Walk the line."
    assert state["units"][0]["state"] == "degraded"
    assert [channel["status"] for channel in state["channels"]][2:4] == ["good", "failure"]
    room.station.alarms.acknowledge("blind")
    room.run(60)
    assert [alarm.state for alarm in room.station.alarms.listed()] == ["acknowledged"] * 2
    room.instrument.refused.clear()
    assert not room.run(200)["alarms"]


def test_a_leak_comes_first_then_blindness_and_an_unused_sensor_last(room):
    room.run(180)
    room.leak_m3_h = 36.0
    room.run(120)
    room.station.alarms.acknowledge("event:1")
    room.instrument.refused.add(8)
    state = room.run(70)
    assert room.alarms()["sensor:T"] != "high" and "blind" not in room.alarms()
    assert state["banner"]["text"].startswith("Leak") and "m3/h" in state["banner"]["text"]
    room.instrument.refused |= {0, 4}  # without p_in alone, the plain balance still sees
    state = room.run(50)
    assert [alarm["key"] for alarm in state["alarms"][:2]] == ["event:1", "blind"]
    words = state["events"][0]["words"]
    assert words["advice"] == "Close V1." and words["lost"].endswith("m3 lost so far.")
    assert float(words["lost"].split()[-5]) == pytest.approx(36 * 240 / 3600, rel=0.2)


def test_one_unplugged_port_is_one_alarm_though_its_units_fall_silent_apart(tmp_path):
    with Bench(network(), tmp_path) as bench:
        station = bench.start()
        bench.run(3)
        station.gatherer.contacts["n1"].heard -= 2
        bench.wire.unplug()
        bench.run(12)
        assert len(bench.alarms()) == 1
        assert {entry.alarm for entry in station.journal} == {"blind", f"port:{bench.plant.port}"}
        assert "3 units are silent" in view.state(station)["banner"]["text"]


def test_an_address_off_by_one_never_calibrates_and_its_correction_does(room):
    register = room.table["monitor"]["instrument"][0]["read"][3]
    register["address"] = 7
    room.start(baseline_s=100.0)
    state = room.run(150)
    assert room.alarms() == {"blind": "high"} and "implausible" in state["banner"]["text"]
    assert (state["channels"][3]["status"], state["channels"][3]["value"]) == ("failure", None)
    assert (Block.join(list(room.station.store.samples())).quality[3:, 3] != 0).all()
    register["address"] = 6
    room.start(baseline_s=100.0)
    room.run(200)
    assert not room.alarms() and room.station.diagnosis.baseline.start_s > 149
    room.leak_m3_h = 10.0
    assert [event["kind"] for event in room.run(120)["events"] if not event["end_s"]] == ["leak"]


def test_a_channel_out_of_service_is_silent_unless_that_blinds(room):
    room.run(180)
    room.instrument.refused.add(8)
    room.station.set_in_service("T", False, Operator("kim", "being replaced"))
    room.station.save()
    room.start()
    state = room.run(90)
    assert not state["alarms"] and not state["events"]
    assert state["channels"][4]["out_of_service"]["by"] == "kim"
    assert state["banner"]["text"] == "No fault found; out of service: T"
    room.station.set_in_service("q_in", False)
    assert "q_in is out of service" in room.run(55)["banner"]["text"]
    assert room.alarms() == {"blind": "high"}
    for name in ("q_in", "T"):
        room.station.set_in_service(name, True)
    room.run(60)
    assert list(room.alarms()) == ["sensor:T"]
    assert room.journal("sensor:T")[0] == 'taken out of service by kim: T ("being replaced")'


def test_a_long_dead_gauge_is_not_blamed_for_a_restart_or_a_later_loss_and_never_returns(room):
    room.instrument.refused.add(8)
    assert room.run(20)["banner"]["text"].startswith(("Calibrating until", "Input register 8"))
    room.run(130)
    room.station.alarms.shelve("sensor:T", 3600, room.station.wall())
    room.station.save()
    room.start().turn(())
    room.run(12)
    assert not room.journal("blind")
    room.instrument.refused |= {0, 2, 4, 6}
    room.run(12)
    room.instrument.refused = {8}
    room.run(60)
    raised, returned = room.journal("blind")
    assert "(q_out)" in raised and "(q_out)" in returned
    assert not any(line.startswith("returned") for line in room.journal("sensor:T"))


def test_a_needed_channel_s_loss_does_not_wait_for_a_slow_diagnosis(room, monkeypatch):
    room.run(2)
    seeing = Cover("It looks once an hour.", figures={"needed_channels": ["q_out"]})
    monkeypatch.setattr(room.station.diagnosis.diagnosis, "cover", lambda: seeing)
    room.instrument.refused.add(4)
    assert not room.run(10)["cover"]["blind"] and room.alarms() == {"sensor:q_in": "medium"}
    room.instrument.refused.add(6)
    assert room.run(7)["cover"]["blind"] and room.alarms() == {"blind": "high"}
