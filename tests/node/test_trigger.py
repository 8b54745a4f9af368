"""A node that averages its conversions down, triggers on a step, and keeps a history."""

from array import array

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from linewalker.kinds.table import design_nodes, load_site
from linewalker.nodes.compiled import compiled_kernel
from linewalker.nodes.linear import Linearised
from linewalker.nodes.link import NodeLink
from linewalker.nodes.program import ProgramBuilder
from linewalker.nodes.proof import prove_stable
from linewalker.nodes.replay import Decimator, Replay
from linewalker_core import plan as plans
from linewalker_core import registers, sprt
from linewalker_core.fixed import FixedEngine
from linewalker_core.floating import FloatEngine
from linewalker_hil.process import NodeProcess, micropython_command
from linewalker_hil.rig import lock_step
from linewalker_hil.shipped import example
from linewalker_node.pipeline import Pipeline
from linewalker_node.ring import Ring
from peers import on_cpython, on_ulab, require
from wired_sites import line_site, wave_node


def step_at(conversion, count):
    codes = np.random.default_rng(1).normal(32768, 6, (count, 2))
    codes[conversion:, 0] -= 40
    return codes.round().astype(np.uint16)


@given(st.integers(1, 9), st.lists(st.integers(0, 30), max_size=8), st.integers(0, 99))
def test_the_ring_and_the_host_average_alike_and_lose_nothing(oversample, parts, seed):
    rng = np.random.default_rng(seed)
    ring, decimator = Ring(2, oversample), Decimator(oversample, 2)
    given, means = [np.empty((0, 2), np.uint16)], []
    for count in parts:
        given.append(rng.integers(0, 65536, (count, 2)).astype(np.uint16))
        ring.put(given[-1].ravel().tolist(), count)
        means += decimator.take(given[-1])[0].ravel().tolist()
    assert list(ring.codes[: 2 * ring.backlog()]) == means
    whole = np.vstack(given)[: oversample * ring.backlog()].sum(axis=0, dtype=int)
    assert [sum(means[0::2]), sum(means[1::2])] == list(whole // oversample)


@pytest.mark.parametrize("steps", [1, 7, 2.25])
def test_a_delay_is_a_delay_in_every_engine(steps):
    builder = ProgramBuilder([32768, 33000], [1.0, 1.0])
    late = builder.delay(builder.inputs[[1, 0]], steps).index
    program = builder.program
    moves = np.random.default_rng(0).integers(-9000, 9000, (40, 2))
    rows = np.arange(-9, 40)
    padded = np.vstack([np.zeros((9, 2)), moves])
    expected = np.transpose([np.interp(rows[9:] - steps, rows, padded[:, i]) for i in (1, 0)])
    codes = (moves + np.array([32768, 33000])).astype(np.uint16).ravel().data
    compiled = FixedEngine(program, compiled_kernel(program))
    for engine in (FixedEngine(program), compiled, FloatEngine(program)):
        got = [[engine.signal(i) for i in late] for at in range(40) if engine.run(codes, 2 * at, 1)]
        assert got - np.array([232, 0]) == pytest.approx(expected, abs=1)
    assert Linearised(program).simulate(moves[:, :, None] * 1.0, late)[..., 0] == pytest.approx(
        expected
    )
    assert prove_stable(program) < 1


def test_a_node_triggers_where_the_replay_does_and_serves_its_history():
    require(micropython_command(), "MicroPython")
    site = line_site([{}, {}], rate="2 kHz")
    plan, codes = wave_node(site, design_nodes(site)[0]), step_at(9003, 12000)
    assert (plan["oversample"], plan["period_us"]) == (10, 5000)
    told = [
        [row for row, news in Replay({**plan, "engine": engine}, compiled).run(codes, 999) if news]
        for engine, compiled in (("fixed", True), ("fixed", False), ("float", True))
    ]
    assert told == [[9009]] * 3
    with NodeProcess(plans.encode(plan)) as node, NodeLink(node.port, site.nodes[0]) as link:
        lock_step(node, link, codes[:9000])
        assert link.history_head().trigger == 0
        assert lock_step(node, link, codes[9000:]).last_event == 0
        head, history = link.history_head(), link.history(1, 5000)
    assert (head.samples, head.trigger, head.newest_row) == (1200, 901, 300)
    assert list(history.samples) == list(range(404, 1201, 4))  # the last 4 s
    assert history.codes == pytest.approx(codes[4000:].reshape(200, 40, 2).mean(axis=1), abs=1.3)


def test_the_history_marks_missed_and_failed_samples_in_their_places():
    site = line_site([{}, {}], rate="2 kHz")
    pipeline = Pipeline(wave_node(site, design_nodes(site)[0]), array("H", [0] * 48))
    pipeline.ring.put([30000, 31000] * 85, 85)
    pipeline.ring.miss(70)
    pipeline.drain(99)
    pipeline.ring.put([20000, 21000] * 45 + [20000, 0] * 40, 85)
    pipeline.drain(99)
    rows = np.reshape(pipeline.history.words[registers.HISTORY_CODES :][:12], (6, 2)).tolist()
    assert rows == [[30000, 31000]] * 2 + [[0, 0]] * 2 + [[20000, 21000], [20000, 0]]


TRIGGERS = """
import json
from array import array
from linewalker_core import plan as plans
from linewalker_core.guard import Guard
guard, codes = Guard(plans.load("plan.lwp"), 64), array("H", open("codes", "rb").read())
row, told = 0, []
while left := len(codes) // 2 - row:
    row += guard.step(codes, 2 * row, left if left < 64 else 64, 1 + row % 23)
    told += [row] * (guard.news == 1)
print(json.dumps(told))
"""


@pytest.mark.parametrize("front", [6, 3000])
def test_a_line_s_wave_node_triggers_alike_in_ulab_numpy_and_integers(tmp_path, front):
    """The larger front drives the observers into their clamps."""
    plan = design_nodes(load_site(example("water-main.toml")))[0].plan
    codes = np.random.default_rng(2).normal(32768, 0.3, (900, 2))
    codes[400:, 1] -= front
    codes[420:, 0] -= front
    (tmp_path / "codes").write_bytes(codes.round().astype("<u2").tobytes())

    def triggers(run, engine):
        (tmp_path / "plan.lwp").write_bytes(plans.encode({**plan, "engine": engine}))
        return run(tmp_path, TRIGGERS)

    floating, fixed = triggers(on_cpython, "float"), triggers(on_cpython, "fixed")
    assert 400 < floating[0] <= 420 and floating == triggers(on_ulab, "float")
    assert floating[:3] == pytest.approx(fixed[:3], abs=1)


def test_the_float_engine_s_state_space_form_follows_the_fixed_engine_s_steps():
    program = design_nodes(load_site(example("water-main.toml")))[0].plan["program"]
    rng = np.random.default_rng(3)
    codes = (32768 + rng.integers(-1, 2, (600, 2)).cumsum(axis=0)).astype(np.uint16).ravel().data
    engines, signals = (FixedEngine(program), FloatEngine(program)), []
    for at in range(0, 1200, 2 * 12):
        assert [engine.run(codes, at, 12) for engine in engines] == [12, 12]
        signals.append([[engine.signal(t[0]) for t in program["tests"]] for engine in engines])
    fixed, floating = np.transpose(signals, (1, 0, 2)) / sprt.SIGMA
    assert np.abs(fixed).max() > 30 and np.abs(fixed - floating).max() < 0.5
