"""The firmware as a MicroPython process, read by pymodbus."""

from array import array

import numpy as np
import pytest
from pymodbus.client import ModbusSerialClient

from linewalker.kinds.feed.verdicts import Verdicts
from linewalker.kinds.table import diagnose
from linewalker.nodes.link import NodeLink
from linewalker_core import plan as plans
from linewalker_core import registers
from linewalker_hil.process import NodeProcess, micropython_command
from linewalker_hil.rig import lock_step
from linewalker_node.pipeline import Pipeline
from linewalker_node.ring import ROOM
from manifolds import leak, samples, sensor
from peers import require


@pytest.mark.parametrize("runtime", ["micropython", "cpython"])
def test_a_node_reports_what_the_host_engine_does(lox, lox_design, runtime):
    require(runtime == "cpython" or micropython_command(), "MicroPython")
    block = samples(lox, leak("s3", 0.3))
    codes = lox_design.converter.codes(block.values)
    plan = plans.encode(lox_design.plan)
    with (
        NodeProcess(plan, cpython=runtime == "cpython") as node,
        NodeLink(node.port, lox.nodes[0]) as link,
    ):
        status = lock_step(node, link, codes)
        assert (status.runtime, status.engine, status.missed_samples) == (runtime, "fixed", 0)
        assert (status.plan_checksum, status.site_digest) == (
            plans.decode(plan)["checksum"],
            lox.digest(),
        )
        assert (status.last_event, status.last_block) == (1, 8)

        record = link.event(1)
        assert link.event(1) == record, "reading must not consume"
        assert link.event(2) is None
        sample = registers.number(record, registers.EVENT_SAMPLE, 3)
        verdicts = Verdicts(lox_design)
        alarm_s = (sample - 1) / 1000
        words = link.read(link.find_capture(sample) + registers.CAPTURE_CODES, 512 * 8)
        capture = np.array(words, np.uint16).reshape(-1, 8)
        verdicts.add(record, alarm_s, lox_design.captured(capture, alarm_s))
        assert verdicts.log.events[0].to_json() == diagnose(lox, [block]).events[0].to_json()

        first = sample - 1 - registers.CAPTURE_BEFORE
        assert np.array_equal(capture, codes[first : first + 512])
        ((last_sample, means, _),) = link.blocks([3], 8)
        assert last_sample == 600
        assert means == pytest.approx(codes[400:600].mean(axis=0), abs=1 / 256)
        readings = ModbusSerialClient.convert_from_registers(
            link.read(registers.READINGS, 16), ModbusSerialClient.DATATYPE.FLOAT32
        )
        assert readings == pytest.approx(
            block.values[1400:].mean(axis=0) / np.repeat([1e5, 1], 4), abs=1e-3
        )


def test_the_queue_keeps_the_newest_events_under_their_numbers(lox, lox_design):
    require(micropython_command(), "MicroPython")
    spikes = [sensor("p_s1", "spike", 1 + 3 * i, size="1 bar") for i in range(20)]
    codes = lox_design.converter.codes(samples(lox, *spikes, seconds=62).values)
    with (
        NodeProcess(plans.encode(lox_design.plan)) as node,
        NodeLink(node.port, lox.nodes[0]) as link,
    ):
        assert lock_step(node, link, codes).last_event == 40
        kept = [number for number in range(1, 42) if link.event(number)]
    assert kept == list(range(9, 41))


@pytest.mark.parametrize(
    ("spoil", "state"),
    [
        (lambda plan: plan[:-9], plans.DAMAGED),
        (lambda plan: plan.replace(b"LWPLAN 1", b"LWPLAN 9"), plans.NEWER),
    ],
)
def test_a_node_with_a_bad_plan_still_answers(lox, lox_design, spoil, state):
    require(micropython_command(), "MicroPython")
    with (
        NodeProcess(spoil(plans.encode(lox_design.plan))) as node,
        NodeLink(node.port, lox.nodes[0]) as link,
    ):
        status = link.status()
    assert (status.plan_state, status.engine, status.cover) == (state, "none", registers.COVER_NONE)


def test_a_full_ring_counts_what_it_misses_and_keeps_time(lox_design):
    status = array("H", [0] * registers.STATUS_WORDS)
    pipeline = Pipeline(lox_design.plan, status)
    for _ in range(400):
        pipeline.ring.put(array("H", [30000] * 8))
    pipeline.drain(1000)
    pipeline.refresh()
    assert registers.number(status, registers.MISSED_SAMPLES, 2) == 400 - ROOM
    assert registers.number(status, registers.SAMPLES, 3) == 400
    assert status[registers.COVER] == registers.COVER_DEGRADED
