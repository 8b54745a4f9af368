import numpy as np
import pytest

from lines import GAS, HOUR, OIL, diagnosed, leak, line, samples, sensor
from linewalker.base.samples import Block

GAS_LINE, OIL_LINE = line(), line(OIL)


@pytest.mark.parametrize(
    ("site", "name", "fault", "keys"),
    [
        (GAS_LINE, "p_in", "bias", {"size": "-1 bar"}),
        (GAS_LINE, "p_out", "bias", {"size": "2 bar"}),
        (GAS_LINE, "p_out", "drift", {"size": "-1 bar", "ramp": "2 h"}),
        (GAS_LINE, "q_in", "bias", {"size": "-0.8 kg/s"}),
        (OIL_LINE, "p_out", "bias", {"size": "-0.5 bar"}),
        (OIL_LINE, "q_out", "bias", {"size": "0.8 kg/s"}),
    ],
)
def test_a_lying_sensor_is_named_and_is_no_leak(site, name, fault, keys):
    block = samples(
        site, "5 h" if site is GAS_LINE else "2.5 h", sensor(name, fault, "2 h", **keys)
    )
    events = diagnosed(site, block, 1.5 * HOUR).events
    assert [(e.kind, e.channel, e.fault) for e in events] == [("sensor", name, fault)]
    assert events[0].start_s > 2 * HOUR


@pytest.mark.parametrize(("name", "size"), [("q_in", "0.8 kg/s"), ("q_out", "-0.8 kg/s")])
def test_a_meter_that_shows_a_loss_is_a_leak_without_a_position(name, size):
    block = samples(GAS_LINE, "5 h", sensor(name, "bias", "3 h", size=size))
    (event,) = diagnosed(GAS_LINE, block, 2 * HOUR).events
    assert (event.kind, event.position_m, event.position_sd_m) == ("leak", None, None)
    assert event.evidence["may_be_meter"] == [name]
    assert "looks the same as a meter error" in event.note


@pytest.mark.parametrize(("name", "rows"), [("q_in", 20000), ("q_out", 20000), ("q_out", 97)])
def test_a_meter_that_drops_to_zero_is_no_leak(name, rows):
    block = samples(GAS_LINE, "5 h")
    dead = (block.t_s >= 3 * HOUR) & (block.t_s < 4 * HOUR)
    block.values[dead, [channel.name for channel in GAS_LINE.channels].index(name)] = 0
    (event,) = diagnosed(GAS_LINE, block, 2 * HOUR, rows).events
    assert (event.channel, event.start_s, event.end_s) == (name, 3 * HOUR, 4 * HOUR)


def test_a_rupture_behind_a_meter_that_cannot_read_backwards_is_a_leak():
    site = line(OIL, nominal={"inlet_pressure": "50 bar", "outlet_pressure": "35 bar"})
    block = samples(site, "2.2 h", leak("29 km", 120, "2 h"))
    block.values[:, 3] = block.values[:, 3].clip(0)
    assert block.values[-1, 3] == 0
    events = diagnosed(site, block, 1.5 * HOUR).events
    assert any(event.kind == "leak" and event.end_s is None for event in events)


def test_a_meter_that_recovers_ends_its_event():
    block = samples(GAS_LINE, "8 h", sensor("q_out", "bias", "3 h", size="0.8 kg/s", end="6 h"))
    (event,) = diagnosed(GAS_LINE, block, 2 * HOUR).events
    assert event.end_s == pytest.approx(6 * HOUR, abs=900)


def test_a_leak_is_located_while_a_pressure_sensor_is_biased():
    faults = sensor("p_in", "bias", "40 min", size="1 bar"), leak("20 km", 2, "90 min")
    biased, found = diagnosed(OIL_LINE, samples(OIL_LINE, "2 h", *faults), HOUR / 2).events
    assert biased.channel == "p_in"
    assert found.position_m == pytest.approx(20e3, abs=700)


def test_spikes_and_a_burst_of_noise_raise_nothing():
    faults = (
        sensor("p_in", "spike", "40 min", size="5 bar"),
        sensor("q_in", "spike", "50 min", size="500 kg/s"),
        sensor("q_out", "noise", "1 h", size="3 kg/s"),
    )
    diagnosis = diagnosed(OIL_LINE, samples(OIL_LINE, "2 h", *faults), HOUR / 2)
    assert diagnosis.events == []
    assert diagnosis.cover().figures["smallest_leak_kg_s"] > 0.2


@pytest.mark.parametrize("start", ["0 s", "30 min", "3 h"])
def test_it_is_blind_while_a_sensor_is_out_and_says_which(start):
    diagnosis = diagnosed(
        GAS_LINE, samples(GAS_LINE, "4 h", sensor("p_out", "dropout", start)), HOUR
    )
    assert diagnosis.events == []
    assert diagnosis.cover().blind
    assert "p_out" in diagnosis.cover().summary


@pytest.mark.parametrize(
    ("channels", "why"),
    [
        ({"p1": "0 m", "T1": "0 m"}, "no flow meter"),
        ({"p1": "0 m", "p2": "100 km", "q1": "0 m"}, "one place only"),
        ({"p1": "0 m", "q1": "0 m", "q2": "100 km"}, "pressure sensor beside"),
    ],
)
def test_too_few_sensors_make_it_blind_and_it_says_why(channels, why):
    site = line(GAS, channels, fluid={"phase": "liquid"})
    diagnosis = diagnosed(site, Block.of(np.arange(99.0), np.ones((99, len(channels)))))
    assert diagnosis.cover().blind
    assert why in diagnosis.cover().summary
    assert diagnosis.events == diagnosis.sections() == []


def test_the_outermost_sensors_bound_the_stretch_and_positions_count_from_the_inlet():
    places = {"q2": 50, "p2": 50, "p3": 90, "q3": 90, "p1": 20, "q1": 20, "T4": 100}
    site = line(GAS, {name: f"{km} km" for name, km in places.items()})
    diagnosis = diagnosed(site, samples(site, "6 h", leak("62 km", 2, "3 h")), 2 * HOUR)
    assert sorted(diagnosis.grid.names) == ["p1", "p2", "p3", "q1", "q2", "q3"]
    assert diagnosis.events[0].position_m == pytest.approx(62e3, abs=1500)
    assert "20.0 km to 90.0 km" in diagnosis.cover().summary
    assert "T4 is not used" in diagnosis.cover().summary


@pytest.mark.parametrize("values", [(50e5, 50e5, 0, 0), (0, 0, 0, 0), (30e5, 50e5, 80, 80)])
@pytest.mark.parametrize("site", [GAS_LINE, OIL_LINE], ids=["gas", "oil"])
def test_constant_readings_raise_nothing(site, values):
    block = Block.of(np.arange(2000) * 5.0, np.tile(np.array(values, float), (2000, 1)))
    assert diagnosed(site, block).events == []


def test_a_pressure_transmitter_that_fails_low_is_no_leak():
    block = samples(GAS_LINE, "3 h", sensor("p_out", "bias", "90 min", size="-79.9 bar"))
    assert [event.channel for event in diagnosed(GAS_LINE, block, HOUR).events] == ["p_out"]


def test_channels_that_are_wired_wrongly_are_not_calibrated_away_in_silence():
    block = samples(GAS_LINE, "2 h")
    backwards = diagnosed(GAS_LINE, Block.of(block.t_s, block.values * [1, 1, 1, -1])).cover()
    assert backwards.blind
    assert "directions" in backwards.summary
    swapped = diagnosed(GAS_LINE, Block.of(block.t_s, block.values[:, [1, 0, 2, 3]])).cover()
    assert "check their units and places" in swapped.summary
