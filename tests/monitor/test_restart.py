"""A diagnosis on the host carries on after a restart as if there had been none."""

from unittest.mock import Mock

import numpy as np
import pytest

from control_room import ControlRoom, line_table
from linewalker.base.diagnosis import Cover
from linewalker.base.errors import InputError
from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Block
from linewalker.kinds.table import load_site, parse_site
from linewalker.monitor import calibration, live_diagnosis
from linewalker.monitor.calibrated import Baseline, Calibrated
from linewalker.monitor.live_diagnosis import LiveDiagnosis
from linewalker.monitor.records import Record, Records
from linewalker.monitor.store import Store
from linewalker_hil.scenario import load_scenario
from linewalker_hil.shipped import example
from manifolds import sensor
from peers import linewalker_json
from stations import Bench, injection, network

FAULTS = (injection("x1", 20, end="40 s"), injection("x2", 80))


def summary(events):
    return [(e.kind, e.start_s, e.end_s, e.candidates, e.channel) for e in events]


def test_kills_change_no_event_and_analyze_agrees_with_the_export(tmp_path):
    found = []
    for name, kills in (("steady", ()), ("killed", (3, 12, 21, 33, 48, 81, 90))):
        (tmp_path / name).mkdir()
        with Bench(network(), tmp_path / name, *FAULTS) as bench:
            bench.start(baseline_s=10.0)
            for second in range(0, 105, 3):
                if second in kills:
                    bench.kill()
                    assert bench.start().diagnosis.baseline.span_s == 10
                bench.run(3, 3)
            bench.station.save()
            found.append(summary(bench.events()))
    assert [event[3][0] for event in found[0]] == ["x1", "x2"] and found[0][0][2]
    assert found[1] == found[0]

    site, log = example("water-13.toml"), tmp_path / "log.csv"
    assert linewalker_json("export", site, "--db", bench.db, "-o", log)["rows"] == 1051
    again = linewalker_json("analyze", site, log, "--baseline", "10s")["events"]
    assert [e["start_s"] for e in again] == pytest.approx([event[1] for event in found[0]])
    assert [e["candidates"] for e in again] == [event[3] for event in found[0]]


def test_a_restart_at_any_row_gives_the_same_events_and_alarms_as_none(tmp_path, monkeypatch):
    monkeypatch.setattr(live_diagnosis, "_UNSAVED_ROWS", 40)
    outcomes, rows = [], np.random.default_rng(26).choice(np.arange(1, 260), 10, replace=False)
    for name, kills in (("steady", ()), ("killed", rows)):
        (tmp_path / name).mkdir()
        with ControlRoom(tmp_path / name) as room:
            room.table["line"]["diameter"] = "12 in"
            room.start(baseline_s=100.0)
            for second in range(260):
                room.leak_m3_h = 36.0 * (second > 160)
                if second in kills:
                    live = room.start().diagnosis
                    assert sum(map(len, live._waiting)) <= 40, "it has its state"
                shown = room.run(1)
            events = [{k: v for k, v in e.items() if k != "words"} for e in shown["events"]]
            outcomes.append((events, shown["cover"], list(room.station.store.journal())))
    assert outcomes[0] == outcomes[1]
    assert [event["kind"] for event in outcomes[0][0]] == ["leak"]


def test_a_stand_s_run_is_followed_through_kills_before_and_after_its_leak(tmp_path):
    site, outcomes = load_site(example("ethanol-stand.toml")), []
    scenario = load_scenario(example("ethanol-run.scenario.toml"))
    for name, kills in (("steady", ()), ("killed", (8, 9, 11, 13))):
        (tmp_path / name).mkdir()
        with Bench(site, tmp_path / name, scenario=scenario) as bench:
            bench.start()
            for step in range(15):
                if step in kills:
                    bench.station.save()
                    bench.kill()
                    bench.start()
                bench.run(0.5, 0.5)
            bench.station.save()
            outcomes.append(([e.to_json() for e in bench.events()], bench.alarms()))
    assert outcomes[0] == outcomes[1]
    assert [event["kind"] for event in outcomes[0][0]] == ["leak"]


def test_retention_spares_the_baseline_and_an_open_event_s_onset(tmp_path, monkeypatch):
    monkeypatch.setattr(calibration, "_REPLAYED_ROWS", 200)
    site = network(monitor={"retention": "20 s"})
    with Bench(site, tmp_path, injection("x1", 60)) as bench:
        station = bench.start(baseline_s=10.0)
        bench.run(150, 3)
        station.alarms.acknowledge("event:1")
        bench.run(3, 3)
        bench.kill()
        with Store(bench.db) as store:
            seconds = {int(t_s) for block in store.samples() for t_s in block.t_s}
        assert seconds >= {*range(30), *range(53, 70), *range(135, 153)}
        onset_s = int(station.records.by_id[1].event.onset_s)
        assert seconds >= set(range(max(onset_s - 10, 42), 70))
        assert not seconds & {*range(32, min(onset_s - 11, 49)), *range(75, 120)}
        with pytest.raises(InputError, match="--recalibrate"):
            bench.start(baseline_s=20.0)
        bench.kill()
        station = bench.start()
        bench.run(30, 3)
        assert [(e.end_s, e.candidates[0]) for e in bench.events()] == [(None, "x1")]
        assert bench.alarms() == {"event:1": "acknowledged"}
        assert not station.records.by_id[1].closable, "the diagnosis has taken it up again"


def test_a_fault_that_node_and_host_both_see_is_one_event(tmp_path):
    with Bench(network(), tmp_path, sensor("y2", "dropout", 15, end="100 s")) as bench:
        bench.start()
        bench.run(90, 3)
        bench.kill()
        bench.start()
        bench.run(30, 3)
        (event,) = bench.events()
    assert (event.channel, event.fault) == ("y2", "dropout")
    assert 15 <= event.start_s < 18 and 100 <= event.end_s < 120


def test_a_replay_neither_reopens_nor_repeats_nor_invents():
    records = Records(
        [Record(1, Event("leak", 10, 20)), Record(2, Event("leak", 50, rate_kg_s=1.0))]
    )
    ended_unseen, artefact = Event("leak", 11), Event("sensor", 30, 31, channel="p", fault="bias")
    standing = Event("leak", 55, rate_kg_s=2.0)
    for report in (standing, ended_unseen, artefact):
        records.take_replayed(report, 0.0, 100.0)
    standing.end_s = 120
    for report in (standing, ended_unseen, artefact, Event("leak", 200)):
        records.take(report)
    got = [(r.event.start_s, r.event.end_s, r.event.rate_kg_s) for r in records.by_id.values()]
    assert got == [(10, 20, None), (50, 120, 2.0), (200, None, None)]


def test_a_replay_that_places_a_leak_about_as_well_goes_on_revising_the_place():
    records = Records([Record(1, Event("leak", 50, position_m=4000, position_sd_m=300))])
    records.take_replayed(Event("leak", 55, position_m=4400, position_sd_m=400), 0.0, 100.0)
    assert records.by_id[1].event.position_m == 4400


def test_a_leak_that_grows_after_its_record_was_closed_is_news():
    records, leak = Records(), Event("leak", 10, rate_kg_s=1.0, onset_s=8)
    first = records.take(leak, None, 100.0)
    assert (first.event.start_s, first.event.onset_s) == (110, 108)
    records = Records([Record(1, Event("leak", 110, 150))])
    records.take_replayed(leak, 100.0, 200.0)
    second = records.take(EventLog().grow(leak, 130, 3.0), None, 100.0)
    assert (second.id, second.event.start_s, second.event.rate_kg_s) == (2, 230, 3.0)
    assert records.by_id[1].event.end_s == 150


@pytest.mark.parametrize(
    ("skipped_s", "raised_s", "rate_kg_s", "is_leak"),
    [(1e6, 100, 0.3, False), (0, 100, 0.3, True), (1e6, 3000, 0.3, True), (1e6, 100, 0.5, True)],
)
def test_a_small_old_loss_that_only_a_replay_with_skipped_rows_finds_is_taken_for_drift(
    skipped_s, raised_s, rate_kg_s, is_leak
):
    site, t_s = parse_site(line_table("127.0.0.1:502")), np.r_[0:10, skipped_s + 10 + np.r_[:3600]]
    leak = Event("leak", skipped_s + raised_s, rate_kg_s=rate_kg_s)
    current = Calibrated(site, Baseline(0.0, 10.0), 1.0)
    current.diagnosis = Mock(events=[leak])
    current.diagnosis.cover.return_value = Cover("", figures={"smallest_leak_kg_s": 0.1})
    rows, records = Block.of(t_s, np.ones((len(t_s), 5))), Records()
    live = LiveDiagnosis(site, 1.0, print, current, None, None, t_s[-1], [rows])
    live.work(60.0)
    live.report(records)
    assert (len(records.by_id), live.drift_kg_s) == ((1, 0) if is_leak else (0, rate_kg_s))
    leak.rate_kg_s = 0.6
    live.report(records)
    assert [r.event.rate_kg_s for r in records.by_id.values()] == [0.6] and not live.drift_kg_s
