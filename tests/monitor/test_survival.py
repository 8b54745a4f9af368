"""Whatever goes wrong between node and store: no wrong value, no lost event, no double event."""

import threading

import numpy as np
import pytest

from linewalker.base.samples import Block, Quality
from linewalker.kinds.feed.verdicts import Verdicts
from linewalker.kinds.table import kind_of, load_site, parse_site
from linewalker.monitor.store import Store
from linewalker_hil.scenario import Scenario
from linewalker_hil.shipped import example
from linewalker_hil.simulation import Simulation
from manifolds import leak, lox_table, sensor
from stations import NOON, Bench, injection, network

LEAK = leak("s2", 0.3, 3.0)


def stored_rows(bench):
    bench.station.save()
    with Store(bench.db) as store:
        return Block.join(list(store.samples()))


def assert_one_leak_and_true_values(bench, rows):
    """The plant is run again, and its samples averaged here."""
    (event,) = bench.events()
    assert (event.kind, event.where) == ("leak", "s2")
    assert event.start_s == pytest.approx(3.01, abs=0.01)
    stored, converter = stored_rows(bench), bench.plant.designs[0].converter
    simulation = Simulation(bench.site, Scenario.model_validate({"fault": [LEAK]}), 7)
    codes = converter.codes(simulation.take(round(bench.plant.clock() * 1000)).values)
    means = converter.values(codes.reshape(-1, 200, 8).mean(axis=1))
    assert len(stored) == rows
    truth = means[np.rint((stored.t_s - 0.199) / 0.2).astype(int)]
    assert np.abs((stored.values - truth) / converter.gain).max() < 0.01
    return codes


def assert_true_capture(bench, codes):
    with Store(bench.db) as store:
        capture = store.capture(1)
    captured = bench.plant.designs[0].converter.codes(capture.values)
    assert np.array_equal(captured, codes[np.rint(capture.t_s * 1000).astype(int)])


def visit_once(bench, after_s):
    gatherer = bench.station.gatherer
    bench.plant.step(after_s, gatherer)
    bench.station.turn([gatherer.schedulers[0].visit_next()])


def test_late_replies(lox, tmp_path):
    with Bench(lox, tmp_path, LEAK) as bench:
        station = bench.start()
        for _ in range(6):
            bench.plant.step(1.0, station.gatherer)
            bench.wire.release()
            bench.wire.delay_reply()
            station.step()
        assert station.gatherer.schedulers[0].link.unanswered >= 6
        assert_true_capture(bench, assert_one_leak_and_true_values(bench, 30))


def test_a_tenth_of_the_frames_corrupt(lox, tmp_path):
    with Bench(lox, tmp_path, LEAK) as bench:
        bench.start()
        bench.wire.corrupt = 0.1
        bench.run(6)
        bench.wire.corrupt = 0
        bench.run(1)
        assert bench.wire.corrupted > 10
        assert_true_capture(bench, assert_one_leak_and_true_values(bench, 35))
        assert bench.alarms() == {"event:1": "unacknowledged"}


def test_an_adapter_unplugged_over_the_leak_and_replugged(lox, tmp_path):
    with Bench(lox, tmp_path, LEAK) as bench:
        station = bench.start()
        bench.run(2)
        bench.wire.unplug()
        bench.run(8)
        assert bench.alarms() == {"blind": "unacknowledged"}
        assert station.alarms.get("silent:node").part_of == "blind"
        assert station.cover().blind and not bench.events()
        bench.wire.replug()
        bench.run(7)
        assert bench.alarms() == {"event:1": "unacknowledged", "blind": "returned"}
        # The node keeps 32 blocks of the 45 that it made meanwhile.
        assert_true_capture(bench, assert_one_leak_and_true_values(bench, 85 - 13))
        assert station.backlog.skipped_rows == 13


def test_a_node_that_dies_with_its_alarm_still_has_it_stored(lox, tmp_path):
    with Bench(lox, tmp_path, LEAK) as bench:
        station = bench.start()
        visit_once(bench, 4.0)
        assert [alarm.text[:10] for alarm in station.alarms.listed()] == ["leak in s2"]
        assert not bench.events(), "its capture is still to be read"
        bench.wire.unplug()
        bench.run(4)
        assert [event.where for event in bench.events()] == ["s2"]
        assert bench.alarms() == {"event:1": "unacknowledged"}


def test_a_node_restarting(lox, tmp_path):
    faults = [sensor("T_s1", "dropout", 1.0, end="5 s"), LEAK, sensor("T_s3", "dropout", 8.0)]
    with Bench(lox, tmp_path, *faults) as bench:
        bench.start()
        bench.run(4)
        bench.wire.dead.add(1)
        bench.run(2, 2)
        bench.plant.restart("node")
        bench.wire.dead.clear()
        bench.run(4)
        dropout, first, second = bench.events()
        assert (dropout.channel, first.where, second.channel) == ("T_s1", "s2", "T_s3")
        assert second.start_s == pytest.approx(8.1, abs=0.01)
        assert 6 < dropout.end_s < 9, "the new boot knows nothing of it, but its blocks are sound"
        assert "restart:node" in bench.alarms()


def test_the_same_leak_on_a_replaced_rig_is_a_second_event(lox, tmp_path):
    for _ in range(2):
        with Bench(lox, tmp_path, leak("s2", 0.3, 1.5)) as bench:
            bench.start()
            bench.run(3)
    assert [event.start_s for event in bench.events()] == pytest.approx([1.5, 4.5], abs=0.02)
    assert [event.rate_kg_s for event in bench.events()] == pytest.approx([0.3, 0.3], rel=0.1)


def test_an_alarm_that_its_capture_does_not_bear_out_is_withdrawn(lox, tmp_path, monkeypatch):
    monkeypatch.setattr(Verdicts, "_ask", lambda self, capture, *_: capture and [])
    with Bench(lox, tmp_path, leak("s2", 0.3, 1.5)) as bench:
        station = bench.start()
        visit_once(bench, 3.0)
        bench.run(1)
        assert [entry.action for entry in station.journal] == ["raised", "withdrawn"]
        assert not bench.alarms() and not bench.events()


def test_the_host_s_clock_stepping(lox, tmp_path):
    with Bench(lox, tmp_path, LEAK) as bench:
        station = bench.start()
        bench.run(2)
        bench.step_s = -86400
        bench.run(2)
        station.alarms.shelve("event:1", 3, station.wall())
        bench.step_s = 365 * 86400
        bench.run(2)
        assert bench.alarms() == {"event:1": "shelved"}
        bench.run(2)
        assert bench.alarms() == {"event:1": "unacknowledged"}
        assert station.records.by_id[1].raised == pytest.approx(NOON - 86400 + 3, abs=0.1)
        assert sum("clock stepped" in entry.text for entry in station.journal) == 2
        bench.kill()
        bench.step_s = -7200
        bench.run(1)
        bench.start()
        bench.run(1)
        assert_one_leak_and_true_values(bench, 50)


def test_events_that_a_node_had_to_drop_are_counted_once(tmp_path):
    faults = [sensor("y1", "dropout", 10 * i, end=f"{10 * i + 3} s") for i in range(1, 21)]
    with Bench(network(), tmp_path, *faults) as bench:
        bench.start()
        bench.kill()
        bench.plant.step(220)
        for _ in range(2):
            station = bench.start()
            bench.run(1)
            assert [contact.dropped for contact in station.gatherer.contacts.values()] == [8, 0, 0]
            assert len(bench.events()) == 16
            assert bench.alarms()["dropped:n1"] == "unacknowledged"
            bench.kill()


def test_a_dead_node_is_an_alarm_and_no_sensor_event(tmp_path):
    buses = [{"name": "b", "port": str(tmp_path / "port"), "timeout": "0.05 s"}]
    site = network(monitor={"bus": [{**buses[0], "nodes": ["n1", "n2", "n3"]}]})
    with Bench(site, tmp_path, injection("x1", 100)) as bench:
        bench.plant.port = None
        bench.start()
        bench.run(21, 3)
        bench.wire.dead.add(2)
        bench.run(69, 3)
        assert bench.alarms() == {"silent:n2": "unacknowledged"}
        bench.wire.dead.clear()
        bench.run(30, 3)
        assert [event.kind for event in bench.events()] == ["contamination"]
        rows = stored_rows(bench)
        assert np.allclose(np.diff(rows.t_s), 0.1)
        assert not rows.quality[:, [0, 2]].any()
        assert set(rows.quality[220:850, 1]) == {Quality.STALE}


def test_a_node_with_another_site_s_plan_is_an_alarm_and_is_not_believed(lox, tmp_path):
    table = lox_table()
    table["feed"]["supply_pressure"] = "9 bar"
    with Bench(lox, tmp_path, leak("s2", 0.3)) as bench:
        station = bench.start(parse_site(table))
        bench.run(2)
        assert bench.alarms() == {"blind": "unacknowledged"} and "plan:node" in station.alarms
        assert station.cover().blind and not bench.events() and not station.backlog.rows


def test_a_reader_has_each_boot_s_plan_notes_first_and_its_advice_is_a_low_alarm(
    lox, tmp_path, monkeypatch
):
    with Bench(lox, tmp_path, sensor("T_s1", "dropout", 0.5)) as bench:
        calls, reader = [], type(kind_of(lox).node_reader(lox, bench.plant.designs[0]))
        monkeypatch.setattr(reader, "take_notes", lambda _, words: calls.append(len(words)))
        monkeypatch.setattr(reader, "add", lambda *_: calls.append("event"))
        monkeypatch.setattr(reader, "advice", "has an older plan")
        bench.plant.step(1.0)
        station = bench.start()
        bench.run(1)
        bench.plant.restart("node")
        bench.run(2)
        assert calls == [16, "event", 16, "event"]
        (alarm,) = (alarm for alarm in station.alarms.listed() if alarm.key == "flash:node")
        assert (alarm.priority, alarm.text) == ("low", "the node has an older plan")
        assert station.backlog.rows >= 15


def test_a_capture_is_fitted_without_the_station_s_lock(lox, tmp_path, monkeypatch):
    with Bench(lox, tmp_path, leak("s2", 0.3, 1.5)) as bench:
        station = bench.start()
        reader, seen = station.gatherer.contacts["node"].node, []
        add = reader.add

        def other_thread():
            station.turn([station.gatherer.schedulers[0].visit_next()])
            seen.append([alarm.text for alarm in station.alarms.listed()])

        def slow_add(*arguments):
            (thread := threading.Thread(target=other_thread)).start()
            thread.join(20)
            assert not thread.is_alive()
            return add(*arguments)

        monkeypatch.setattr(reader, "add", slow_add)
        bench.run(3, 3)
        assert len(seen[0]) == 1 and seen[0][0].endswith("(being checked)")
        assert [event.where for event in bench.events()] == ["s2"]


def test_a_small_leak_that_its_node_takes_for_a_spike_is_put_right_by_its_capture(tmp_path):
    with Bench(load_site(example("lox-orifices.toml")), tmp_path, leak("s2", 1.5, 12.0)) as bench:
        bench.start()
        bench.run(14, 2)
        assert [event.kind for event in bench.events()] == ["leak"]
        assert bench.alarms() == {"event:1": "unacknowledged"}
