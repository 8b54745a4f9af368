import math
import re
from array import array

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from linewalker.kinds.feed.models import design_feed
from linewalker_core import plan as plans
from linewalker_core import registers, sprt, unroll
from linewalker_core.fixed import FixedEngine
from linewalker_core.floating import FloatEngine
from linewalker_core.memory import WAIT
from linewalker_core.signature import square_root
from manifolds import leak, manifold, samples
from peers import on_cpython, on_micropython, on_ulab

REPLAY = """
import json
from array import array
from binascii import crc32
from linewalker_core import plan as plans
from linewalker_core.detector import Detector
from linewalker_core.engine import make_engine
plan = plans.load("plan.lwp")
codes = array("H", open("codes", "rb").read())
width = len(plan["channels"])
detector = Detector(make_engine(plan["engine"], plan["program"]), plan["verdict"])
history, news = 0, []
sample = -1
while left := len(codes) // width - sample - 1:
    sample += detector.engine.run(codes, (sample + 1) * width, min(left, 5))
    told = detector.engine.memory[0] and detector.act(0)
    if plan["engine"] == "fixed":
        history = crc32(detector.engine.memory, history)
    if told:
        news.append([sample, told, list(detector.record)])
print(json.dumps({"history": history, "news": news}))
"""


def stage(folder, design, codes, engine):
    (folder / "plan.lwp").write_bytes(plans.encode({**design.plan, "engine": engine}))
    (folder / "codes").write_bytes(codes.astype("<u2").tobytes())


def hostile_codes(design, seed, rows):
    """Full-scale square waves at the manifold's own frequencies, then full-scale noise."""
    rng = np.random.default_rng(seed)
    width = len(design.plan["channels"])
    angles = rng.choice(design.point.modes_rad_s(), width) * design.dt_s
    waves = np.sin(np.arange(rows // 2)[:, None] * angles + rng.uniform(0, 7, width)) > 0
    return (np.vstack([waves, rng.integers(0, 2, (rows // 2, width))]) * 65535).astype(np.uint16)


@pytest.mark.parametrize("branches", [3, 6])
def test_fixed_gives_identical_integers_on_both_interpreters(tmp_path, branches):
    site = manifold(*[(1.5 + i / 2, 0.12, 100) for i in range(branches)], demand=True)
    design = design_feed(site)
    codes = design.converter.codes(samples(site, leak("s2", 0.3)).values)
    stage(tmp_path, design, np.vstack([codes, hostile_codes(design, 1, 600)]), "fixed")
    result = on_micropython(tmp_path, REPLAY)
    assert result == on_cpython(tmp_path, REPLAY)
    assert [news for _, news, _ in result["news"]] == [1, 2]


@pytest.mark.parametrize(("at", "rate"), [("s1", 0.3), ("main", 0.6)])
def test_float_decides_alike_under_ulab_and_numpy_and_as_fixed_does(
    tmp_path, lox, lox_design, at, rate
):
    codes = lox_design.converter.codes(samples(lox, leak(at, rate)).values)

    def decisions(run, engine):
        stage(tmp_path, lox_design, codes, engine)
        news = run(tmp_path, REPLAY)["news"]
        return [n[0] for n in news], [(n[1], n[2][registers.EVENT_FINDING]) for n in news]

    times, findings = decisions(on_cpython, "float")
    assert findings[-1] == (2, 0x100 + lox.feed.pipe_names.index(at))
    assert decisions(on_ulab, "float") == (times, findings)
    fixed_times, fixed_findings = decisions(on_cpython, "fixed")
    assert fixed_findings == findings
    assert fixed_times == pytest.approx(times, abs=1)


def test_the_engines_residuals_agree_within_half_a_sigma(lox, lox_design):
    program = lox_design.plan["program"]
    codes = lox_design.converter.codes(samples(lox, leak("s2", 1.0), seconds=3).values).ravel().data
    engines = FixedEngine(program), FloatEngine(program)
    residuals = []
    for at in range(0, len(codes), program["inputs"]):
        for engine in engines:
            engine.run(codes, at, 1)
        residuals.append(
            [[engine.signal(test[0]) for test in program["tests"]] for engine in engines]
        )
    fixed, floating = np.transpose(residuals, (1, 0, 2)) / sprt.SIGMA
    assert np.abs(fixed).max() > 30
    assert np.abs(fixed - floating).max() < 0.5


class Int32(int):
    """An integer that fails where a 32-bit machine would wrap."""

    peak = 0


def _checked(name):
    def operation(self, other):
        result = getattr(int, name)(self, other)
        assert -(2**31) <= result < 2**31
        Int32.peak = max(Int32.peak, abs(result))
        return Int32(result)

    return operation


for _name in ("add", "radd", "sub", "rsub", "mul", "rmul", "rshift", "and", "or"):
    setattr(Int32, f"__{_name}__", _checked(f"__{_name}__"))


@pytest.mark.parametrize("seed", range(4))
def test_hostile_input_stays_within_the_proved_bound(seed):
    rng = np.random.default_rng(seed)
    branches = rng.uniform((1, 0.08, 40), (5, 0.15, 120), (1 + seed, 3))
    design = design_feed(manifold(*branches, demand=True))
    program = design.plan["program"]
    engine = FixedEngine(program)
    memory = [Int32(word) for word in engine.memory]
    codes = [Int32(code) for code in hostile_codes(design, seed, 300).ravel()]
    Int32.peak = 0
    for at in range(0, len(codes), program["inputs"]):
        memory[WAIT] = Int32(2)
        engine.kernel(memory, codes, at, 1)
        assert min(memory) >= 0 and max(memory) < 2**30
    assert 2**29 < Int32.peak <= design.largest_integer < 2**31
    assert max(map(int, re.findall(r"\d+", unroll.source(program)))) < 2**30


def first_decision(engine_type, residual_sigmas):
    drift, bound = (round(x * sprt.VARIANCE * 64) for x in sprt.wald(5, 57))
    step = {"op": "linear", "first": 1, "carry": False, "rows": [[0, 0, [0], [1]]]}
    program = {"inputs": 1, "bits": [16, 13], "rest": [0, 0], "steps": [step], "moves": []}
    engine = engine_type({**program, "restart": [[]], "tests": [[1, drift, bound, bound]]})
    engine.wait(5000, sprt.FAULTY)
    return engine.run(array("H", [32768 + round(residual_sigmas * sprt.SIGMA * 8)] * 5000), 0, 5000)


@pytest.mark.parametrize("engine_type", [FixedEngine, FloatEngine])
def test_the_sprt_takes_184_samples_for_a_fourfold_variance(engine_type):
    assert first_decision(engine_type, 2.0) == math.ceil(50 * 57 / (96 - 25 * math.log(25))) == 184
    assert first_decision(engine_type, 1.8) == 5000


@given(st.integers(0, 30).flatmap(lambda bits: st.integers(0, 2**bits - 1)))
def test_square_root_is_exact(value):
    assert square_root(value) == math.isqrt(value)


@given(st.integers(0, 2**48 - 1), st.integers(0, 2**28))
def test_wide_counters_carry_and_wrap(start, amount):
    words = array("H", [7, start >> 32, start >> 16 & 0xFFFF, start & 0xFFFF])
    registers.add(words, 1, 3, amount)
    assert (words[0], registers.number(words, 1, 3)) == (7, (start + amount) % 2**48)
