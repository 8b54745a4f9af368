"""The flow observers: both engines, both interpreters, and 32 bits for any codes."""

import json
from array import array

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bare_processor import BareProcessor
from linewalker.kinds.table import design_nodes, load_site
from linewalker.nodes.bundle import firmware_sources
from linewalker.nodes.thumb.viper import function_code
from linewalker_core import flows, registers
from linewalker_core.codes import FAILED_HIGH, FAILED_LOW
from linewalker_core.flows import GAIN, MEAN_BITS, ONE, FlowObservers
from linewalker_hil.shipped import example
from peers import on_micropython

LEAK, BLOCKAGE = registers.CAUSE_LEAK, registers.CAUSE_BLOCKAGE


@pytest.fixture(scope="module")
def stand():
    return design_nodes(load_site(example("ethanol-stand.toml")))[0]


def burn(stand, leak=0.0, blocked=0.0, seed=0):
    """A blowdown through two square-law resistances, in closed form. A fault opens at 2 s."""
    t_s = np.arange(4000) / 1000
    opened = np.clip((t_s - 2) / 0.05, 0, 1)
    tank, chamber = 41e5 - 1e5 * t_s, np.full(len(t_s), 21e5)
    # The flow in is the flow out times this, and the line has a quarter of the injector's loss.
    ratio = (1 + leak * opened) * (1 - blocked * opened)
    manifold = chamber + (tank - chamber) / (1 + ratio**2 / 4)
    noise = np.random.default_rng(seed).normal(0, 4e3, (len(t_s), 3))
    return stand.converter.codes(np.column_stack([tank, manifold, chamber]) + noise)


def findings(plan, codes, engine="fixed", batch=64):
    """The sample, cause and size of each."""
    observers, width = FlowObservers(plan, codes.shape[1], engine), codes.shape[1]
    flat, taken, found = array("H", codes.tobytes()), 0, []
    while taken < len(codes):
        taken += observers.take(flat, taken * width, min(batch, len(codes) - taken))
        if observers.found:
            size = registers.number(observers.record, registers.EVENT_SIZE, 2) / 1e6
            found.append([taken, observers.record[registers.EVENT_FINDING] >> 8, size])
    return found


@pytest.mark.parametrize("engine", ["fixed", "float"])
def test_a_leak_and_a_blockage_are_found_at_their_size_and_a_blowdown_is_not(stand, engine):
    plan = stand.plan["flows"]
    assert findings(plan, burn(stand), engine) == []
    # A size is a share of the flow at the start, and by then the flow out is 0.90 or 0.98 of that.
    ((sample, cause, size),) = findings(plan, burn(stand, leak=0.2), engine)
    assert (cause, size) == (LEAK, pytest.approx(0.18, rel=0.05)) and 2000 < sample < 2400
    ((sample, cause, size),) = findings(plan, burn(stand, blocked=0.2), engine)
    assert (cause, size) == (BLOCKAGE, pytest.approx(0.195, rel=0.05)) and 2000 < sample < 2400


@pytest.mark.parametrize("leak", [0.03, 0.12, 0.3, 0.6])
def test_the_engines_agree(stand, leak):
    codes = burn(stand, leak, seed=1)
    fixed, floating = (findings(stand.plan["flows"], codes, e) for e in ("fixed", "float"))
    assert [f[:2] for f in fixed] == [f[:2] for f in floating] and len(fixed) == (leak > 0.08)
    assert [f[2] for f in fixed] == pytest.approx([f[2] for f in floating], abs=0.005)


def test_batches_and_whole_ticks_change_nothing(stand):
    plan, codes = stand.plan["flows"], burn(stand, 0.2)
    found = findings(plan, codes)
    assert found == findings(plan, codes, batch=7) == findings(plan, codes, batch=4000)
    observers, every = FlowObservers(plan, 3), plan["every"]
    means = (codes.reshape(-1, every, 3).sum(axis=1, dtype=int) << MEAN_BITS) // every
    ticks = [n for n, row in enumerate(means.tolist(), 1) if observers.tick(row)]
    assert [n * every for n in ticks] == [sample for sample, *_ in found]


def test_a_broken_wire_is_no_leak_and_says_so(stand):
    codes = burn(stand)
    codes[2000:, 1] = 0
    observers = FlowObservers(stand.plan["flows"], 3)
    assert observers.take(array("H", codes.tobytes()), 0, len(codes)) == len(codes)
    assert (observers.found, observers.cover) == (False, registers.COVER_DEGRADED)


SCRIPT = """
import gc, json, micropython
from array import array
from linewalker_core.flows import FlowObservers
plan, codes = json.load(open("plan.json")), array("H", open("codes", "rb").read())
def run(observers, at=0):
    while at < len(codes) // 3:
        at += observers.take(codes, 3 * at, min(50, len(codes) // 3 - at))
fixed, floating = FlowObservers(plan, 3), FlowObservers(plan, 3, "float")
micropython.heap_lock()
run(fixed)
micropython.heap_unlock()
run(floating)
print(json.dumps([list(fixed.state), list(fixed.record), list(floating.record)]))
"""


def test_micropython_gives_cpython_s_integers_and_allocates_nothing(stand, tmp_path):
    codes = np.vstack([burn(stand, 0.3), burn(stand, blocked=0.3)])
    (tmp_path / "plan.json").write_text(json.dumps(stand.plan["flows"]))
    (tmp_path / "codes").write_bytes(codes.astype("<u2").tobytes())
    fixed, floating = (FlowObservers(stand.plan["flows"], 3, e) for e in ("fixed", "float"))
    for observers in (fixed, floating):
        at, flat = 0, array("H", codes.tobytes())
        while at < len(codes):
            at += observers.take(flat, 3 * at, len(codes) - at)
    assert fixed.record[registers.EVENT_FINDING] >> 8 == BLOCKAGE
    expected = [list(fixed.state), list(fixed.record), list(floating.record)]
    assert on_micropython(tmp_path, SCRIPT) == expected


@pytest.fixture(scope="module")
def thumb():
    code = function_code(firmware_sources()["linewalker_core/flows.py"], "observe_fixed")
    return BareProcessor(code, listed=True)


@settings(max_examples=20)
@given(st.integers(0, 2**32))
def test_for_any_codes_32_bits_give_what_unbounded_integers_do(thumb, seed):
    """With the extremes of all that a plan can hold. A word stays between 0 and 2**30."""
    rng = np.random.default_rng(seed)
    count, every = int(rng.choice([2, 7])), int(rng.choice([1, 1, 1, 1000]))

    def link():
        up, down = rng.choice(3, 2, replace=False).tolist()
        gains = rng.choice([0, 1, GAIN, GAIN], 2).tolist()
        constant = int(rng.choice([-(2**28), 0, 2**28]))
        return [up, gains[0], down, gains[1], constant, int(rng.choice([1, 2000])), 0]

    shares = [ONE, *rng.choice([-ONE, -ONE // count, ONE], count - 2).tolist(), -ONE]
    plan = {"every": every, "settle": 2, "hold": 2, "limit": 328, "channels": [0, 1, 2]}
    plan["links"] = [link() for _ in range(count)]
    plan["balances"] = [[0, 1, list(range(count)), shares]]
    narrow, wide = FlowObservers(plan, 3), FlowObservers(plan, 3)
    wide.state = list(wide.state)
    extremes = [FAILED_LOW + 1, FAILED_HIGH - 1, 65535]
    for _ in range(6 if every == 1 else 1):
        level = rng.choice([*extremes, *extremes[:2], *rng.integers(FAILED_LOW, FAILED_HIGH, 3)], 3)
        frames = every * (12 if every == 1 else 1)
        codes = array("H", level.tolist() * frames)
        done = thumb(narrow.state, 0, 0, codes, 0, frames)
        assert done == flows.observe(wide.state, 0, 0, codes, 0, frames)
        assert list(narrow.state) == wide.state and 0 <= min(wide.state) <= max(wide.state) < 2**30
