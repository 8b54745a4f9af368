"""Lays the line's nodes and its sensors out in the filter's state."""

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.leak import defaults as usual
from linewalker.kinds.line.leak import hydraulics as h
from linewalker.kinds.line.leak import state as st
from linewalker.kinds.line.leak.layout import METER, OFFTAKE, PRESSURE, Layout
from linewalker.kinds.line.leak.pipe import Pipe


def discretise(
    layout: Layout, pipe: Pipe, pressure: float, flow_scale: float, content: float
) -> h.Grid:
    """About a pressure and a flow, at which the line holds `content` in kg."""
    nodes = layout.nodes(pipe.rho1 > 0)
    n, middles = len(nodes) - 1, (nodes[1:] + nodes[:-1]) / 2
    edges, offtakes = np.concatenate([[0], middles, [1]]), layout.having(OFFTAKE)
    drawn = [layout.sensors[j].place for j in offtakes]
    spans = np.searchsorted(layout.stations(PRESSURE)[1:-1], middles)
    cooling_s = pipe.cooling_s(pressure)
    warm = cooling_s * flow_scale / content
    warmed = -np.diff(np.exp(-2 * edges / warm))
    inputs, draws = 2 * n + 3, 2 * n + 5 + len(offtakes)
    parameters = draws + n + 2 + int(spans.max())
    return h.Grid(
        nodes, np.diff(edges), warmed / warmed.sum(),
        np.diff(np.interp(nodes * pipe.length, *pipe.profile.T)), spans,
        np.array([np.abs(nodes - place).argmin() for place in drawn], np.int64),
        pipe.length, pipe.diameter, float(pipe.friction), pipe.roughness, pipe.viscosity,
        pipe.rho0, pipe.rho1, pipe.area * pipe.length / pipe.sound_speed**2, cooling_s,
        inputs, draws, draws + n + 1, parameters,
    )  # fmt: skip


def place_sensors(
    layout: Layout, grid: h.Grid, start: Floats, flow: float, flow_scale: float
) -> st.Sensors:
    """Which states each sensor reads, and where its errors follow the line's states."""
    sensors, offtakes, nodes = layout.hydraulic, layout.having(OFFTAKE), grid.nodes
    n = len(nodes) - 1
    at, weights = np.zeros(len(sensors), np.int64), np.zeros(len(sensors))
    for j, sensor in enumerate(sensors):
        i = min(int(np.searchsorted(nodes, sensor.place, "right")) - 1, n - 1)
        if sensor.role == PRESSURE:
            at[j], weights[j] = 2 * i + 1, (sensor.place - nodes[i]) / (nodes[i + 1] - nodes[i])
        elif sensor.role == METER:
            at[j] = {0.0: 0, 1.0: 2 * n + 2}.get(sensor.place, 2 * i + 2)
        else:
            at[j] = grid.inputs + 2 + offtakes.index(j)
    gross = grid.parameters + h.PARAMETERS + 2 + int(grid.spans.max())
    read_by = np.array([0, len(layout.having(PRESSURE)) - 1, *offtakes])
    roles = np.array([sensor.role for sensor in sensors])
    errors = gross + 2 + st.CURVE_TERMS * max(len(layout.having(METER)), 1)
    return st.Sensors(
        roles, at, weights, start.copy(), read_by, gross, gross + 1, errors, flow,
        usual.KNEE * flow_scale,
    )  # fmt: skip
