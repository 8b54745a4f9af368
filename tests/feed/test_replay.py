"""The compiled path gives what the node's own code gives."""

import numpy as np
import pytest

from linewalker.kinds.feed.models import design_feed
from linewalker.nodes.compiled import compiled_kernel
from linewalker.nodes.replay import Replay
from linewalker_core.fixed import FixedEngine
from manifolds import leak, manifold, samples, sensor


@pytest.mark.parametrize("seed", range(3))
def test_the_compiled_kernel_gives_the_same_integers_for_any_input(seed):
    rng = np.random.default_rng(seed)
    site = manifold(*rng.uniform((1, 0.08, 40), (5, 0.15, 120), (1 + 2 * seed, 3)), demand=True)
    design = design_feed(site)
    program = design.plan["program"]
    healthy = design.converter.codes(samples(site, seconds=0.3).values)
    wild = rng.integers(0, 65536, healthy.shape).astype(np.uint16)
    codes = np.vstack([healthy, healthy + wild % 64, wild, healthy]).ravel().data
    engines = FixedEngine(program), FixedEngine(program, compiled_kernel(program))
    for at in range(0, len(codes), 10 * program["inputs"]):
        for engine in engines:
            engine.wait(100, 0)
            assert engine.run(codes, at, 10) == 10
        assert engines[0].memory == engines[1].memory


def test_in_bulk_or_singly_the_news_is_the_same(lox, lox_design):
    faults = (
        sensor("T_s2", "dropout", 0.6, end="0.9 s"),
        sensor("p_s1", "frozen", 1, end="1.5 s"),
        sensor("p_s3", "spike", 2.5, size="1 bar"),
        leak("s2", 25, 3.5),
    )
    codes = lox_design.converter.codes(samples(lox, *faults, seconds=4.5).values)

    def history(compiled):
        replay = Replay(lox_design.plan, compiled)
        parts = np.array_split(codes, 7)
        told = [(*n, *replay.record) for part in parts for n in replay.run(part, 99) if n[1]]
        return told, replay.detector.engine.memory, replay.guard.checks.state

    singly = history(False)
    assert len(singly[0]) >= 8
    assert history(True) == singly
