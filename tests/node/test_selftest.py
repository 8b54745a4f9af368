"""`selftest`, against the firmware as a MicroPython process."""

import numpy as np
import pytest

from linewalker.kinds.table import design_nodes, load_site
from linewalker.nodes.link import NodeLink
from linewalker.nodes.selftest import find_unit, self_test
from linewalker_core import plan as plans
from linewalker_core.codes import BOTTOM, TOP
from linewalker_hil.process import NodeProcess, micropython_command
from linewalker_hil.rig import lock_step
from linewalker_hil.shipped import example
from peers import linewalker, require


def test_it_finds_the_node_its_noise_its_broken_wire_and_that_its_kernel_agrees(
    lox, lox_design, monkeypatch
):
    monkeypatch.setattr("linewalker.nodes.selftest._SCAN_S", 0.0)  # a late reply counts too
    require(micropython_command(), "MicroPython")
    frames = np.random.default_rng(0).normal(30000, [9, 9, 9, 9, 4, 20, 100, 9], (1200, 8))
    frames[:, 7] = 0
    with NodeProcess(plans.encode({**lox_design.plan, "unit": 3})) as node:
        assert find_unit(node.port, lox.nodes[0]) == 3
        with NodeLink(node.port, lox.nodes[0].model_copy(update={"unit": 3})) as link:
            lock_step(node, link, frames[:600].round())
            silent = self_test(link, 0.1)
            status = link.status

            def status_then_samples():
                """The samples arrive between the test's two looks at the node."""
                link.status = status if next(looks) else status_then_samples
                found = status()
                if link.status is status:
                    lock_step(node, link, frames[600:].round())
                return found

            looks, link.status = iter([False, True]), status_then_samples
            result = self_test(link, 0.1)
    figures = result.figures
    assert silent.problems[0] == "No sample was taken."
    assert result.problems == [
        "Channel 7 has failed (dropout); it reads below its range: check its wire and its "
        "transducer's supply."
    ]
    assert (figures["kernel"], figures["samples"], figures["missed_samples"]) == ("agrees", 600, 0)
    assert figures["polls"] > figures["polls_unanswered"] == 0
    noise = [entry["noise_percent"] / 100 * (TOP - BOTTOM) for entry in figures["inputs"]]
    assert noise[4:] == pytest.approx([4, 20, 100, 0], rel=0.25)


def test_the_command_prints_its_verdict_and_refuses_a_port_that_is_not_there(lox_design, tmp_path):
    require(micropython_command(), "MicroPython")
    with NodeProcess(plans.encode(lox_design.plan)) as node:
        done = linewalker("selftest", "--port", node.port, "--seconds", 0.1)
    assert done.returncode == 0 and "the same as the host's" in done.stdout
    assert done.stdout.strip().endswith("No sample was taken.")
    done = linewalker("selftest", "--port", tmp_path / "none")
    assert done.returncode == 2 and "No such file" in done.stderr


def test_a_stand_s_node_checks_its_flow_observers_against_the_host_s():
    (design,) = design_nodes(load_site(example("ethanol-stand.toml")))
    with NodeProcess(plans.encode(design.plan)) as node, NodeLink(node.port, design.node) as link:
        lock_step(node, link, np.full((200, 3), 30000))
        assert self_test(link, 0.1).figures["kernel"] == "agrees"
