"""Sketches of healthy hot fires, by the square laws, with what real stands do around a burn."""

import numpy as np
import pytest
from scipy.signal import lfilter

from linewalker.base.samples import Block
from linewalker.kinds.table import parse_site
from stands import diagnosed

STEP_S = 0.002
T_S = np.arange(0, 11, STEP_S)


def ramp(start_s, length_s):
    return ((T_S - start_s) / length_s).clip(0, 1)


def lag(series, time_s):
    kept = np.exp(-STEP_S / time_s)
    return series[0] + lfilter([1 - kept], [1, -kept], series - series[0])


def site(lines, has_chamber, chamber_bar, has_openings):
    ways, links = range(lines), {"valve": ("tank", "manifold"), "restriction": ("manifold", "")}
    feed = {
        kind: [
            {"name": f"{kind} {k}", "from": f"{a} {k}", "to": f"{b} {k}" if b else "chamber"}
            for k in ways
        ]
        for kind, (a, b) in links.items()
    }
    feed["junction"] = [{"name": "chamber", "pressure": f"{chamber_bar} barg"}] * (not has_chamber)
    taps = [f"{at} {k}" for at in ("tank", "manifold") for k in ways] + ["chamber"] * has_chamber
    channels = [{"name": at, "measures": "pressure", "at": at, "unit": "barg"} for at in taps]
    channels += [
        {"name": f"x{k}", "measures": "opening", "at": f"valve {k}", "unit": "%"} for k in ways
    ] * has_openings
    return parse_site({"feed": {"fluid": {"density": "800 kg/m3"}, **feed}, "channel": channels})


def fire(seed, features, lines=2):
    """Each line has its own valve times, tank and sensors. The ignition is late, with a spike."""
    rng = np.random.default_rng(seed)
    draw = rng.uniform
    tank_bar, lit_s = draw(25, 55), draw(2.1, 2.9)
    chamber_bar = tank_bar * draw(0.35, 0.65)
    rough = draw(0.01, 0.1) * lag(rng.normal(0, 1, len(T_S)) * (T_S > 0), 0.01)
    spike = draw(0, 1) * np.exp(-(((T_S - lit_s - 0.03) / 0.01) ** 2))
    heat = (0.05 + 0.95 * ramp(lit_s, draw(0.01, 0.3))) * (1 + rough + spike)
    by_line = []
    for k in range(lines):
        open_s, shut_s, stroke_s = 2 + k * draw(0, 0.5), 7.5 + k * draw(0, 0.4), draw(0.1, 0.6)
        second_s = open_s + draw(0.6, 1.2) * ("two stages" in features)
        opening = (ramp(open_s, stroke_s) + ramp(second_s, stroke_s)) / 2
        opening *= 1 - ramp(shut_s, stroke_s)
        area = lag(opening, 0.02) ** draw(1, 2)
        run_s = np.cumsum(area) * STEP_S
        tank = tank_bar * draw(0.9, 1.1) * (1 - draw(0, 0.08) * lag(area, 0.2))
        tank *= 1 - draw(0.02, 0.06) * run_s * ("blowdown" in features)
        tank *= np.exp(-(T_S - shut_s - 1).clip(0) / draw(0.5, 3) * ("vent" in features))
        chill = 1 + draw(0.05, 0.6) * np.exp(-run_s / draw(0.2, 0.8)) * ("chill" in features)
        valve, injector = (tank_bar - chamber_bar) * np.diff([0, draw(0.15, 0.5), 1])
        purge = draw(0.05, 0.25) * tank_bar * ramp(shut_s + draw(0, 0.4), 0.1)
        by_line.append(
            (
                opening,
                tank,
                valve / (area**2 + 1e-12),
                injector * chill,
                purge * ("purge" in features),
            )
        )
    openings, tanks, valves, injectors, purges = np.array(by_line).transpose(1, 2, 0)
    chamber, flows = np.zeros(len(T_S)), 0 * tanks
    for row in range(1, len(T_S)):
        flows[row] = (
            (tanks[row] - chamber[row - 1]).clip(0) / (valves[row] + injectors[row])
        ) ** 0.5
        burning = chamber_bar * heat[row] * flows[row].mean() * min(5 * flows[row].min(), 1)
        chamber[row] = 0.9 * chamber[row - 1] + 0.1 * burning
    manifolds = np.maximum(chamber[:, None] + injectors * flows**2, purges)
    has_chamber, has_openings = "no chamber sensor" not in features, "openings" in features
    taps = [*tanks.T, *manifolds.T, *[chamber] * has_chamber]
    bars = np.column_stack([lag(tap, np.exp(draw(-6, -2.5))) for tap in taps])
    bars += rng.normal(0, 0.5, len(taps)) + rng.normal(0, draw(0.02, 0.25), bars.shape)
    values = np.hstack([1e5 * bars + 101325, *[openings] * has_openings])
    every = rng.choice([1, 2, 5, 10, 25])
    return site(lines, has_chamber, chamber_bar, has_openings), Block.of(T_S, values)[::every]


@pytest.mark.parametrize(
    "features",
    ["blowdown, chill", "purge", "purge, openings, vent", "two stages", "no chamber sensor"],
)
def test_a_healthy_fire_is_watched_and_raises_nothing(features):
    diagnosis = diagnosed(*fire(0, features))
    assert diagnosis.events == [] and not diagnosis.cover().blind


def test_two_lines_take_their_chambers_zero_off_once():
    stand, log = fire(1, "")
    offset_bar = (log.values[log.t_s < 1.5, -1].mean() - 101325) / 1e5
    figures = diagnosed(stand, log.split(1.9)[0]).cover().figures
    assert figures["zeros"]["chamber"] == pytest.approx(offset_bar, abs=0.1)
    assert [phase["name"] for phase in figures["phases"]] == ["shut"]
