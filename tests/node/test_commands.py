"""What a master can write to a node, and the register map's page."""

import re
import struct
import time

import numpy as np
import pytest
from pymodbus.client import ModbusSerialClient

from linewalker.base.errors import RunError
from linewalker.kinds.table import design_nodes
from linewalker.nodes.link import NodeLink
from linewalker.nodes.readout import channel_health
from linewalker_core import plan as plans
from linewalker_core import registers
from linewalker_hil.rig import lock_step
from linewalker_hil.target import open_target
from linewalker_tools.register_page import register_page
from manifolds import leak, manifold, samples
from peers import ROOT
from played import demand_write


def test_a_demand_follows_its_ramp_and_bad_commands_change_nothing():
    site = manifold((2, 0.135, 250), (2, 0.135, 250), demand=True)
    (design,) = design_nodes(site)
    k, width = design.plan["demands"][0], len(design.channels)
    frames = design.converter.codes(samples(site, seconds=2).values)
    with open_target(site, design) as node:
        with NodeLink(node.port, design.node) as link:
            lock_step(node, link, frames[:1000])
        with ModbusSerialClient(node.port, baudrate=115200, timeout=10) as master:
            for channel, target, ramp_s, refusal in [
                (k, 200, 0.4, 0), (0, 5, 1, 2), (k, np.nan, 1, 3), (k, 1e4, 1, 3), (k, 9, -1, 3),
            ]:  # fmt: skip
                reply = master.write_registers(*demand_write(channel, target, ramp_s))
                assert reply.exception_code == refusal
            words = master.read_holding_registers(demand_write(k, 0, 0)[0], count=2).registers
        assert struct.unpack(">f", struct.pack(">2H", *words)) == (200,)
        with NodeLink(node.port, design.node) as link:
            status = lock_step(node, link, frames[1000:1600])
            means = [
                design.converter.values(link.blocks([n], width)[0].codes)[k] for n in (5, 6, 7, 8)
            ]
    assert means == pytest.approx([250, 237.5, 212.5, 200], abs=0.1)
    assert status.cover == registers.COVER_MOVING


def test_injected_samples_find_a_leak_and_the_node_then_restarts(lox):
    (design,) = design_nodes(lox)
    frames = design.converter.codes(samples(lox, leak("s1", 0.3)).values)
    with open_target(lox, design) as node:
        with (
            open_target(lox, design, port=node.port) as board,
            NodeLink(board.port, design.node) as link,
        ):
            status = lock_step(board, link, frames)
            assert (status.samples, status.injected) == (len(frames), True)
            assert link.event(1)[registers.EVENT_FINDING] == 0x101
            assert channel_health(link.read(registers.HEALTH, 3))[0].status == "function check"
        with NodeLink(node.port, design.node) as link:
            after = link.status()
        assert (after.samples, after.injected) == (0, False) and after.boot_id != status.boot_id


def test_maintenance_is_answered_and_ends_the_program(lox):
    with (
        open_target(lox, design_nodes(lox)[0]) as node,
        ModbusSerialClient(node.port, baudrate=115200, timeout=10) as master,
    ):
        assert master.write_register(registers.COMMAND, 1).exception_code == 3
        assert master.write_registers(registers.INJECTION, [1] * 9).exception_code == 2
        master.write_register(
            registers.COMMAND, registers.COMMAND_MAINTENANCE, no_response_expected=True
        )
        with pytest.raises(RunError, match="program ended"):
            for _ in range(400):
                node.check()
                time.sleep(0.05)


def test_a_plan_that_lacks_a_part_counts_as_damaged(lox, lox_design):
    from linewalker_hil.process import NodeProcess

    plan = {key: value for key, value in lox_design.plan.items() if key != "checks"}
    with NodeProcess(plans.encode(plan)) as node, NodeLink(node.port, lox.nodes[0]) as link:
        assert link.status().plan_state == plans.DAMAGED


def test_the_page_gives_every_register_and_code_as_the_source_has_it():
    page = (ROOT / "docs/registers.md").read_text()
    assert page == register_page(), "run make docs"
    documented = {name: int(at, 0) for at, name in re.findall(r"\| (\w+) \| `([A-Z_]+)` \|", page)}
    assert documented == {name: getattr(registers, name) for name in documented}
    source = (ROOT / "shared/linewalker_core/registers.py").read_text()
    status = source[source.index("\nVERSION") : source.index("STATUS_WORDS")]
    areas = ["READINGS", "HEALTH", "DEMANDS", "COMMAND", "INJECTION", "EVENTS", "BLOCKS"]
    commands = [name for name in vars(registers) if name.startswith("COMMAND_")]
    assert {*re.findall(r"(\w+) = const", status), *areas, *commands} <= set(documented)
