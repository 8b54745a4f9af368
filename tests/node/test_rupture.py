"""A line's node raises a rupture from its own channels, with no setting."""

from array import array

import numpy as np
import pytest

from lines import shipped
from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Block
from linewalker.kinds.table import assess, design_nodes, parse_site
from linewalker.logs.reader import Log
from linewalker.monitor.records import Records
from linewalker.nodes.reader import NodeReader
from linewalker_core import plan as plans
from linewalker_core import registers as reg
from linewalker_hil.scenario import Scenario
from linewalker_hil.scorecard.cases import case
from linewalker_hil.simulation import Simulation
from linewalker_node.pipeline import Pipeline
from peers import PIPELINE_SCRIPT, on_micropython, public_data
from stations import Bench

SCRIPT = """
plan = plans.load("plan.lwp")
pipeline = Pipeline(plan, status)
frame, file = array("H", [0] * len(plan["channels"])), open("codes", "rb")
pipeline.trip.is_sampling = True
pipeline.trip.reset()
micropython.heap_lock()
feed(file, frame, pipeline)
micropython.heap_unlock()
print(json.dumps([list(pipeline.events.words), pipeline.trip.words[registers.TRIP_CAUSE]]))
"""


def played(condition, m3_h=0, **node):
    """The 2 km line of 100 m3/h, with one node at each end unless `node` describes one for all."""
    made = case("short", condition, np.random.default_rng(1))
    faults = [made.leak | {"rate": f"{m3_h} m3/h"}] * bool(m3_h)
    scenario = Scenario.model_validate(made.scenario | {"fault": faults, "duration": "800 s"})
    log = Block.join(list(Simulation(parse_site(made.built), scenario, 1)))
    names = ["all"] if node else ["in", "out"]
    nodes = [{"name": name, "unit": k + 1, "block": "0.1 s"} | node for k, name in enumerate(names)]
    channels = [c | {"node": "all" if node else c["name"][2:]} for c in made.site["channel"]]
    site = parse_site(made.site | {"node": nodes, "channel": channels})
    return site, log, float(made.leak["start"].split()[0])


def codes_of(design, log):
    """As transmitters give them, which saturate at 3.8 and 20.5 mA."""
    codes = design.converter.codes(log.values[:, design.channels])
    return np.where(np.isnan(log.values[:, design.channels]), 0, codes.clip(10376, 55979))


def read(site, design, log, words):
    reader = NodeReader(site, design)
    for record in np.reshape(words, (-1, reg.EVENT_WORDS)).tolist():
        reader.add(record, log.t_s[reg.number(record, reg.EVENT_SAMPLE, 3) - 1], None)
    return [event for event in reader.events if event.kind == "leak"]


def ruptures(site, log):
    found = []
    for design in design_nodes(site):
        pipeline, words = Pipeline(design.plan, array("H", [0] * reg.STATUS_WORDS)), []
        pipeline.events.append = lambda record, status, at, words=words: words.extend(
            [0, 0, *status[at : at + 3], *record[reg.EVENT_FINDING :]]
        )
        for frame in codes_of(design, log).tolist():
            pipeline.ring.put(array("H", frame))
            pipeline.drain(32)
        found += read(site, design, log, words)
    return found


def test_on_micropython_it_is_raised_and_trips_with_no_host_and_no_allocation(tmp_path):
    site, log, onset_s = played("clean", 60, pins={"trip": 10}, trip={"rupture": "20 m3/h"})
    (design,) = design_nodes(site)
    (tmp_path / "plan.lwp").write_bytes(plans.encode(design.plan))
    (tmp_path / "codes").write_bytes(np.asarray(codes_of(design, log), "<u2").tobytes())
    words, trip = on_micropython(tmp_path, PIPELINE_SCRIPT + SCRIPT)
    (event,) = read(site, design, log, words)
    assert event.rupture and 0 < event.start_s - onset_s < 20 and reg.TRIPS[trip] == "rupture"
    assert event.rate_kg_s == pytest.approx(np.subtract(*log.values[-1, 2:]), rel=0.2)


def test_the_inlets_node_raises_it_alone_and_check_says_so():
    site, log, onset_s = played("clean", 400)
    (event,) = ruptures(site, log)
    assert 0 < event.start_s - onset_s < 20 and "q_in" in event.evidence["why"]
    assert [row[:2] for row in assess(site).sections[-1].rows if "node" in row[0]] == [
        ["Rupture, on node in", "Beyond q_in"]
    ]


@pytest.mark.parametrize("node", [{}, {"unit": 1}])
@pytest.mark.parametrize("condition", ["pump_trip", "hammer", "reversal", "field+restart"])
def test_pumps_and_valves_raise_none(condition, node):
    assert not ruptures(*played(condition, **node)[:2])


@pytest.mark.parametrize("failed", [[1], [3], [1, 3]])
def test_a_broken_wire_raises_none(failed):
    site, log, _ = played("clean", unit=1)
    log.values[5000:, failed] = np.nan
    assert not ruptures(site, log)


@pytest.mark.parametrize("name", ["rupture", "slack", "throttled"])
def test_on_another_solvers_line_only_the_rupture_is_raised(name):
    site, ten_s = shipped("products-line"), 100200
    site = site.model_copy(
        update={"nodes": [site.nodes[0].model_copy(update={"rate": 0.2, "block": 5.0})]}
    )
    log = Block.join(list(Log(site, public_data(f"../field/products-line/{name}.csv.gz"))))
    found = ruptures(site, log.split(ten_s - 3600)[1].split(ten_s + 7200)[0])
    assert [0 < event.start_s - ten_s < 70 for event in found] == [True] * (name == "rupture")


@pytest.mark.parametrize("is_node_first", [True, False])
@pytest.mark.parametrize("is_withdrawn", [True, False])
def test_the_host_places_a_nodes_rupture_and_ends_it_but_cannot_withdraw_it(
    is_node_first, is_withdrawn
):
    nodes = Event("leak", 10.0, rupture=True, evidence={"end_unseen": True})
    hosts = Event("leak", 12.0, position_m=900.0)
    records, reports = Records(), [(nodes, "n"), (hosts, None)][:: 1 if is_node_first else -1]
    for report in reports * 2:
        record = records.take(*report)
    assert (len(records.by_id), record.event.rupture, record.event.position_m) == (1, True, 900)
    EventLog().withdraw(hosts, 50.0, "it was a meter.") if is_withdrawn else EventLog.end(hosts, 50)
    for report in reports * 2:
        records.take(*report)
    assert (record.is_open, record.closable) == (is_withdrawn, is_withdrawn)
    assert record.event.rupture and not record.event.withdrawn


def test_the_monitor_makes_one_event_of_the_nodes_rupture_and_its_own(tmp_path):
    made = case("short", "clean", np.random.default_rng(1))
    site = parse_site(made.built | {"node": [{"name": "all", "block": "0.5 s"}]})
    fault = made.leak | {"rate": "60 m3/h", "start": "100 s"}
    scenario = Scenario.model_validate(made.scenario | {"fault": [fault], "period": "0.5 s"})
    with Bench(site, tmp_path, scenario=scenario) as bench:
        station = bench.start()
        bench.run(130, 2)
        (record,) = [r for r in station.records.by_id.values() if r.event.kind == "leak"]
        assert record.event.rupture and record.is_open and len(record.open_reports) == 2
        assert "the node's rupture check" in [r.evidence["found_by"] for r in record.open_reports]
