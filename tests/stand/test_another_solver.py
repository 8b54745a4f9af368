"""Whole runs of random water stands, solved by rthym-moc. LINEWALKER_STANDS asks for more."""

import os

import numpy as np
import pytest

from linewalker.base.samples import Block
from linewalker.kinds.table import parse_site
from peers import require
from stands import diagnosed

try:
    import rthym_moc as moc
except ImportError:
    moc = None

M_A_BAR = 1e5 / 9810
STEP_S, SHUT_S = 5e-4, 7.5


class Stand:
    def __init__(self, seed):
        rng = np.random.default_rng([seed, 1])
        self.tank_bar, self.flow, self.fall = rng.uniform((15, 0.5, 0), (40, 3, 0.25))
        self.valve_bar, self.branches = rng.uniform(0.06, 0.2) * self.tank_bar, rng.integers(1, 4)
        self.bore_mm = 1000 * (self.flow / 1000 / rng.uniform(2.5, 5) * 4 / np.pi) ** 0.5
        self.lengths, self.every = rng.uniform(1.5, 5, 5), rng.choice([2, 4, 20, 40])
        ways = range(self.branches)
        self.taps = ["tank", *(f"manifold {k}" for k in ways), "chamber"]
        # Some discharge into a vessel under pressure, open slowly, or have a tap at the tee.
        self.back_bar = rng.uniform(0.1, 0.4) * self.tank_bar * (rng.uniform() < 0.4)
        self.stroke_s = rng.uniform(0.1, 0.8)
        self.taps += ["tee"] * bool(self.branches > 1 and rng.uniform() < 0.5)
        self.zeros_pa = rng.normal(0, 0.2e5, len(self.taps))

        def pipe(name, start, end, k, share=1):
            sizes = {
                "length": f"{self.lengths[k]} m",
                "diameter": f"{self.bore_mm * share**0.5} mm",
            }
            return {"name": name, "from": start, "to": end, **sizes}

        lines = [pipe(f"line {k}", "tee", f"manifold {k}", 2 + k, 1 / self.branches) for k in ways]
        feed = {
            "fluid": {"density": "1000 kg/m3"},
            "pipe": [pipe("outlet", "tank", "a", 0), pipe("main", "b", "tee", 1), *lines],
            "valve": [{"name": "valve", "from": "a", "to": "b"}],
            "restriction": [
                {"name": f"injector {k}", "from": f"manifold {k}", "to": "chamber"} for k in ways
            ],
        }
        channels = [
            {"name": at, "measures": "pressure", "at": at, "unit": "bar"} for at in self.taps
        ]
        self.site = parse_site({"feed": feed, "channel": channels})

    def setting(self, drop_bar):
        speed = self.flow / 1000 / (np.pi / 4 * (self.bore_mm / 1000) ** 2)
        return 100 / (drop_bar * 1e5 / (500 * speed**2) + 1) ** 0.5

    def run(self, rng, kind=None, start_s=0.0, ramp_s=1.0):
        """A fault is in the first branch."""
        solver, head = moc.MOCSolver(), self.tank_bar * M_A_BAR * rng.uniform(0.97, 1.03)
        narrow = self.bore_mm / self.branches**0.5

        def node(name, kind, head_m=self.back_bar * M_A_BAR, **more):
            solver.add_node(moc.node_si(name, kind, elevation_m=0.0, head_m=head_m, **more))

        def pipe(start, end, length_m, bore_mm):
            sizes = {"length_m": length_m, "diameter_mm": bore_mm, "roughness": 140}
            solver.add_pipe(moc.pipe_si(f"{start}>{end}", start, end, **sizes))

        node("tank", "PressureBoundary", head)
        node("valve", "Valve", head, diameter_mm=self.bore_mm, current_setting=0.0)
        node("tee", "Junction")
        node("chamber", "PressureBoundary")
        pipe("tank", "valve", self.lengths[0], self.bore_mm)
        pipe("valve", "tee", self.lengths[1], self.bore_mm)
        clear = self.setting(self.tank_bar - self.valve_bar - self.back_bar)
        for k in range(self.branches):
            node(f"manifold {k}", "Junction")
            node(f"injector {k}", "Valve", diameter_mm=narrow, current_setting=clear)
            pipe("tee", f"manifold {k}", self.lengths[2 + k], narrow)
            pipe(f"manifold {k}", f"injector {k}", 0.7, narrow)
            pipe(f"injector {k}", "chamber", 0.7, narrow)
        opens_s, wide = rng.uniform(0.6, 1.0), self.setting(self.valve_bar)
        times = (
            0,
            opens_s,
            opens_s + self.stroke_s * rng.uniform(0.7, 1.3),
            SHUT_S,
            SHUT_S + rng.uniform(0.05, 0.8),
        )
        solver.set_valve_schedule("valve", list(zip(times, (0, 0, wide, wide, 0), strict=True)))
        falling = [(0, head), (opens_s, head), (SHUT_S, head * (1 - self.fall))]
        moc.set_head_schedule_si(solver, "tank", falling)
        ramp = (0, start_s, start_s + ramp_s, SHUT_S, SHUT_S + 0.1)
        if kind == "leak":
            lost = np.array([0, 0, 1, 1, 0]) * 0.03 * self.flow / 1000
            moc.set_demand_schedule_si(solver, "manifold 0", list(zip(ramp, lost, strict=True)))
        elif kind:
            settings = clear * np.array([1, 1, 0.9, 0.9, 0.9])
            solver.set_valve_schedule("injector 0", list(zip(ramp, settings, strict=True)))
        found = solver.run(total_time=SHUT_S + 1.2, dt=STEP_S)
        heads_ft = np.column_stack([found["node_head"][at] for at in self.taps])[:: self.every]
        values = heads_ft * 0.3048 * 9810 + 101325 + self.zeros_pa
        values += rng.normal(0, 0.02e5, values.shape)
        return Block.of(STEP_S * self.every * np.arange(len(values)), values)


@pytest.mark.parametrize("seed", range(200, 200 + int(os.environ.get("LINEWALKER_STANDS", 2))))
@pytest.mark.parametrize("kind", [None, "leak", "blockage"])
def test_a_run_is_judged_against_an_earlier_one(kind, seed):
    require(moc, "rthym-moc")
    stand, rng = Stand(seed), np.random.default_rng([seed, 2])
    earlier, (start_s, ramp_s) = stand.run(rng), rng.uniform((2.5, 0.01), (4, 2))
    events = diagnosed(stand.site, stand.run(rng, kind, start_s, ramp_s), earlier).events
    assert [event.kind for event in events] == [kind] * bool(kind)
    for event in events:
        assert 0 < event.start_s - start_s < ramp_s + 1
        assert event.where in (None, "manifold 0" if kind == "leak" else "injector 0")
