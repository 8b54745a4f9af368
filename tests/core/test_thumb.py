"""Emitted Thumb code on the bare emulated processor, bit for bit against CPython."""

import json

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from bare_processor import BareProcessor
from linewalker.kinds.feed.models import design_feed
from linewalker.nodes.bundle import HOT, firmware_sources
from linewalker.nodes.compiled import compiled_kernel
from linewalker.nodes.program import ProgramBuilder
from linewalker.nodes.proof import prove_no_overflow
from linewalker.nodes.thumb.assembler import Assembler
from linewalker.nodes.thumb.kernel import kernel_code
from linewalker.nodes.thumb.viper import function_code
from linewalker_core import plan as plans
from linewalker_core.fixed import FixedEngine
from manifolds import manifold
from peers import ROOT
from played import growing_noise, viper_calls


def assert_identical(program, rng, rows):
    """In viper's source on CPython, in Thumb, and from numba's tables. Returns Thumb's cycles."""
    thumb, codes = BareProcessor(kernel_code(program)), growing_noise(program, rng, rows)
    engines = [FixedEngine(program, k) for k in (None, thumb, compiled_kernel(program))]
    row = 0
    while row < rows:
        count, wait, listen = min(int(rng.integers(9)), rows - row), *rng.integers(1, 8, 2).tolist()
        done = set()
        for engine in engines:
            engine.take_seen()
            engine.wait(wait, listen)
            done.add(engine.run(codes, row * program["inputs"], count))
        assert engines[0].memory == engines[1].memory == engines[2].memory, json.dumps(program)
        (taken,) = done
        row += taken
    return thumb.cycles / rows


def test_the_stand_s_kernel_is_identical_and_takes_under_36_us(lox_design):
    assert assert_identical(lox_design.plan["program"], np.random.default_rng(0), 200) < 36 * 125


def test_the_first_release_s_plan_and_the_largest_are_identical():
    largest = design_feed(manifold(*[(1.5 + i / 2, 0.12, 100) for i in range(6)], demand=True))
    for plan in (plans.load(str(ROOT / "tests/released/1/plan.lwp")), largest.plan):
        assert_identical(plan["program"], np.random.default_rng(1), 80)


@settings(max_examples=40)
@given(st.integers(0, 2**32))
def test_any_program_is_identical(seed):
    rng = np.random.default_rng(seed)
    inputs = int(rng.choice([1, 3, 40]))
    builder = ProgramBuilder(rng.integers(9000, 56000, inputs), np.ones(inputs))
    groups = [builder.inputs]
    for _ in range(rng.integers(1, 7)):
        source, size = groups[rng.integers(len(groups))], int(rng.choice([1, 4, 45]))
        if rng.random() < 0.2:
            groups.append(builder.delay(source[:3], float(rng.choice([1, 2.5, 9]))))
        elif rng.random() < 0.15:
            groups.append(builder.drag(np.ones(1), (rng.normal(0, 1e-3), source[:1])))
        else:
            out = builder.signals(np.ones(size), bits=int(rng.integers(6, 17)))

            def sparse(columns, size=size):
                gains = rng.choice([1, -1, 0.5, 3, *rng.normal(0, 2, 2)], (size, columns))
                return gains * (rng.random((size, columns)) < rng.choice([0.7, 3]) / columns)

            terms = (sparse(len(source)) * source.unit[0] ** -1, source), (sparse(size), out)
            builder.assign(out, *terms, carry=bool(rng.integers(2)))
            groups.append(out)
    tested = builder.signals(np.ones(3), bits=13)
    builder.assign(tested, (rng.normal(0, 0.1, (3, len(groups[-1]))) / groups[-1].unit, groups[-1]))
    program, signals = builder.program, tested.index.tolist()
    program["tests"] = [[s, *rng.integers(1, 3000, 3).tolist()] for s in signals]
    program["moves"] = signals[: rng.integers(3)]
    if rng.integers(3):
        jolts = signals[: rng.integers(3)]
        program["onset"] = {
            "tests": [0, 2],
            "jolts": jolts,
            "floor": 900,
            "gain": 9,
            "healthy": 500,
        }
    prove_no_overflow(program)
    assert_identical(program, rng, 30)


@given(st.integers(-(2**31), 2**31 - 1), st.integers(0, 31))
def test_any_constant_can_be_made(value, shift):
    value = value >> shift << shift if shift % 2 else value >> shift
    code = Assembler()
    code.set(0, value)
    assert BareProcessor(code.halfwords())() == value & 0xFFFFFFFF


def test_each_hot_function_is_identical_through_faults_gaps_and_a_leak():
    hot = {
        (path, name): BareProcessor(function_code(firmware_sources()[path], name), listed=True)
        for path, names in HOT.items()
        for name in names
    }
    calls = [call for call in viper_calls()[1] if call.name in hot]
    for call in calls:
        twins = [a if isinstance(a, int) else bytearray(a) for a in call.before]
        assert call.result in (hot[call.name](*twins), None), call.name
        assert [twin for twin in twins if not isinstance(twin, int)] == call.after, call.name
    assert {call.name for call in calls} == set(hot)
