import numpy as np
import pytest

from gas_lines import ENDS, SPARSE, TEN_SIGMA, diagnosed, events, fault, line, move, record
from linewalker.base.samples import Block, Quality
from linewalker.kinds.line.model.capability import assess_model
from linewalker.kinds.line.model.diagnosis import LineDiagnosis
from linewalker.kinds.table import diagnose
from linewalker_hil.kinds.gas import paper, targets
from linewalker_hil.kinds.gas.records import study_site

MOVES = [move("outlet", "160 kg/s", 500, 300), move("inlet", "68 bar", 1300, 500)]


def named(found):
    return [(event.channel, event.fault) for event in found]


@pytest.mark.parametrize("channel", ["p0", "p2", "p5", "q0", "q1", "q2", "T0", "T2"])
def test_a_bias_is_one_event_that_ends_when_the_sensor_recovers(channel):
    size = "-" * (channel == "q0") + TEN_SIGMA[channel[0]]
    found = events(line(), [fault(channel, "bias", size, 1000, 2200)], MOVES)
    assert named(found) == [(channel, "bias")]
    assert 1000 <= found[0].start_s < 1600
    assert found[0].end_s == pytest.approx(2200, abs=100)


def test_an_inlet_meter_that_reads_high_is_a_leak_that_names_it_unless_sensors_are_many():
    (event,) = events(line(), [fault("q0", "bias", "5 kg/s", 1000)], MOVES)
    assert (event.kind, event.position_m) == ("leak", None)
    assert "an error of q0" in event.could_also_be
    (event,) = events(study_site(), [fault("q00", "bias", "25 kg/s", 300)], seconds=500)
    assert (event.channel, event.could_also_be) == ("q00", ["a leak"])


def test_a_meter_that_fails_while_the_pressure_falls_is_no_rupture():
    log = record(study_site(), [fault("q20", "bias", "-115 kg/s", 800)], seconds=1000)[50:]
    assert named(diagnose(study_site(), [log], None).events) == [("q20", "bias")]


def test_each_kind_of_fault_is_named_while_the_others_last():
    faults = [
        fault("q05", "frozen", None, 300, 1500),
        fault("p03", "drift", "5 kPa", 400, 1600, ramp=600),
        fault("T07", "noise", "6 K", 900, 1700),
        fault("p00", "bias", "-2 MPa", 1200, 1300),
        fault("q15", "spike", "80 kg/s", 1400),
    ]
    found = events(study_site(), faults, seconds=2000)
    assert named(found) == [(f["channel"], f["fault"]) for f in faults]
    assert [event.end_s for event in found] == pytest.approx([1500, 1600, 1700, 1300, 1410], abs=60)


def test_sensors_that_are_wrong_from_the_first_row_of_a_transient():
    faults = [fault("p00", "bias", "2 MPa", 0), fault("q20", "bias", "-40 kg/s", 0)]
    found = diagnosed(study_site(), record(study_site(), faults, seconds=1500)[70:])[0].events
    assert sorted(named(found)) == [("p00", "bias"), ("q20", "bias")]


def test_sharp_moves_of_the_boundaries_blame_no_sensor():
    moves = [
        move("outlet", "400 kg/s", 300),
        move("inlet", "8.2 MPa", 900, 60),
        move("inlet", "310 K", 1200, 600),
        move("outlet", "0 kg/s", 1800, 20),
    ]
    assert events(study_site(), moves=moves, seconds=2400) == []


def test_a_day_at_a_long_period_with_a_shut_in():
    flows = (160, 60, 0, 120)
    moves = [move("outlet", f"{q} kg/s", 15000 * i + 9077, 700) for i, q in enumerate(flows)]
    found = events(line(), [fault("p3", "bias", "30 kPa", 66000)], moves, 86400, 600)
    assert named(found) == [("p3", "bias")]


def test_corrected_values_replace_what_is_faulty_marked_or_missing():
    site = line()
    truth = record(line(noise=("1e-6 Pa", "1e-9 kg/s", "1e-9 K")), moves=MOVES).values
    log = record(site, [fault("p2", "bias", "1 bar"), fault("q1", "dropout", start=1600)], MOVES)
    log.values[20:30, 10], log.quality[20:30, 10] = 1e42, Quality.OUT_OF_RANGE
    diagnosis, corrected = diagnosed(site, log)
    expected = np.zeros(truth.shape, bool)
    expected[50:, 2] = expected[80:, 7] = expected[20:30, 10] = True
    assert (corrected.quality[expected] != Quality.GOOD).all()
    assert (corrected.quality[~expected] != Quality.GOOD).mean() < 0.005
    errors = (corrected.values - truth) / [scale.noise for scale in site.scales]
    assert np.sqrt(np.mean(errors[expected] ** 2)) < 1
    assert named(diagnosis.events) == [("p2", "bias")]


def test_gaps_uneven_times_and_missing_cells():
    site, rng = line(), np.random.default_rng(1)
    log = record(site, [fault("p1", "bias", "30 kPa", 1400, 5000)], MOVES, 6000)
    kept, values = rng.random(len(log)) > 0.3, log.values.copy()
    kept[30:40] = kept[120:200] = False
    values[rng.random(values.shape) < 0.1] = values[:3] = values[:, 4] = np.nan
    diagnosis, corrected = diagnosed(site, Block.of(log.t_s[kept], values[kept]))
    assert named(diagnosis.events) == [("p1", "bias")]
    assert diagnosis.events[0].end_s == pytest.approx(5000, abs=100)
    assert np.isfinite(corrected.values[3:]).all()


@pytest.mark.parametrize("value", [np.nan, 0.0, -1e42, 160.0])
def test_a_log_of_nonsense_is_survived(value):
    diagnosis, corrected = diagnosed(line(), Block.of(np.arange(20.0), np.full((20, 13), value)))
    assert len(corrected) == 20
    assert all(event.kind == "sensor" for event in diagnosis.events)
    assert diagnosis.cover().blind or value == value


def test_a_baseline_teaches_noise_and_offsets():
    log = record(
        line(),
        [fault("p2", "bias", "20 kPa", 3600, 4400)],
        [move("outlet", "150 kg/s", 2800, 300)],
        5000,
    )
    offsets = np.random.default_rng(0).standard_normal(13) * np.repeat([8e3, 1.5, 0.7], [6, 3, 4])
    diagnosis, _ = diagnosed(line(noise=(None,) * 3), Block.of(log.t_s, log.values + offsets), 2500)
    assert named(diagnosis.events) == [("p2", "bias")]
    noise = list(diagnosis.cover().figures["noise"].values())
    assert noise == pytest.approx(np.repeat([0.02, 0.5, 0.2], [6, 3, 4]), rel=0.4)


def test_the_result_does_not_depend_on_the_blocks():
    site = line(noise=(None,) * 3)
    log = record(line(), [fault("T1", "bias", "3 K", 2600)], MOVES)
    whole, pieces = diagnosed(site, log)[0], LineDiagnosis(site)
    for row in range(0, len(log), 7):
        pieces.feed(log[row : row + 7])
    pieces.finish()
    assert named(whole.events) == [("T1", "bias")]
    assert [e.to_json() for e in pieces.events] == [e.to_json() for e in whole.events]


@pytest.mark.parametrize("name", ["ekf", "enkf"])
def test_the_other_filters_and_grids(name):
    site = line(validation={"filter": name, "nodes": 15})
    assert named(events(site, [fault("p2", "bias", "40 kPa")], MOVES, 2000)) == [("p2", "bias")]


def test_samples_of_the_studys_targets():
    assert all(targets.five_at_once((99, i)) for i in range(3))
    assert all(targets.small_bias((99, i)) <= (30, 0) for i in range(3))
    assert targets.small_bias((0, 1, 21)) <= (30, 0)  # the inlet's thermometer, the hardest
    trial = paper.faulty_trial(paper.PaperCase("moderate", paper.PRODUCT, (99,)))
    assert trial.caught[trial.faults < 2][trial.faulty[trial.faults < 2] >= 0].all()
    assert (
        paper.healthy_rmse(paper.PaperCase("moderate", paper.PRODUCT, (99,))) < (0.2, 0.9, 0.3)
    ).all()


def test_check_foretells_what_is_found():
    smallest = assess_model(line()).figures["smallest_bias"]["p2"]
    for share, expected in ((1.5, [("p2", "bias")]), (0.3, [])):
        faults = [fault("p2", "bias", f"{share * smallest} bar", 2400)]
        assert named(events(line(), faults, [move("outlet", "120 kg/s", 0)], 3100)) == expected


def test_check_says_what_few_sensors_cannot_do():
    assert assess_model(line(SPARSE)).figures["not_validated"] == []
    assert "a leak" in assess_model(line(ENDS)).figures["cannot_be_told_from"]["q0"]
    assert assess_model(line(([0], [1], []))).figures["not_validated"] == ["p0", "q0"]
