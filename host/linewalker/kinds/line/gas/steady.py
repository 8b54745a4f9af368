"""Steady flow: roughly in closed form, and exactly on the model's grid."""

import math

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.gas.model import CORRECTIONS, GRAVITY, GasModel
from linewalker.kinds.line.site import LineSite

_ASSUMED_PA, _ASSUMED_M_S = 6e6, 4.0
_NUDGES = (1.0, 1e-4, 1e-4)
_USUAL_RATIO = 0.9  # of the inlet's pressure, that a first guess takes for further down the line
_LEAST_RATIO = 0.15  # of the inlet's pressure, so that too great a flow still gives a profile


def rough_profile(
    model: GasModel, boundary: Floats, friction_gain: float = 1.0, taken: Floats | None = None
) -> Floats:
    """The field for these boundary values, with one z and no cooling by expansion.

    `taken` is the flow that offtakes have drawn upstream of each node.
    """
    p_in, outflow, t_in = boundary
    line, s = model.line, model.positions_m
    flows = np.full(model.nodes, outflow) + (0 if taken is None else taken[-1] - taken)
    flow = flows[0]
    cp = model.gas.at(p_in, t_in)[1]
    cooling = math.pi * line.diameter * model.heat_transfer / (cp * max(abs(flow), 1e-6))
    t = model.ground_k + (t_in - model.ground_k) * np.exp(-cooling * s * (flow >= 0))
    zrt = model.gas.at(_USUAL_RATIO * p_in, t.mean())[0] * model.gas.gas_constant * t
    drag = friction_gain * model.friction(flow) * flows * abs(flows) * zrt / line.diameter
    fall = np.append(0, np.cumsum(drag[1:] + drag[:-1])) * model.spacing_m / 2 / model.area_m2**2
    climb = model.height_m(s) - model.height_m(s[:1])
    p = np.sqrt(np.maximum(p_in**2 - fall, (_LEAST_RATIO * p_in) ** 2)) * np.exp(
        -GRAVITY * climb / zrt
    )
    return np.concatenate([p, flows, t])


def steady_field(
    model: GasModel, boundary: Floats, friction_gain: float = 1.0, taken: Floats | None = None
) -> Floats | None:
    """By ever longer implicit steps. None if the line cannot carry the flow."""
    x = rough_profile(model, boundary, friction_gain, taken)
    size, nudges = len(x), np.repeat(_NUDGES, model.nodes)
    corrections = np.zeros((CORRECTIONS, size + 1))
    corrections[0] = friction_gain - 1
    local = model.conditions(corrections, None if taken is None else taken[:, None])
    for step_s in np.geomspace(1e3, 1e12, 16):
        slopes = model.slopes(np.column_stack([x, x[:, None] + np.diag(nudges)]), local)[0]
        if not np.isfinite(slopes).all():
            return None
        slopes[model.boundaries] = 0
        jacobian = (slopes[:, 1:] - slopes[:, :1]) / nudges
        # A held boundary keeps a row of the identity, however long the step.
        system = np.eye(size) / step_s - jacobian
        system[model.boundaries, model.boundaries] = 1
        change = np.linalg.solve(system, slopes[:, 0])
        x = x + change
        if x[: model.nodes].min() <= 0 or x[2 * model.nodes :].min() <= 0:
            return None
        model.follow(x)
    return x if abs(change[: model.nodes]).max() < 1e-6 * boundary[0] else None


def nominal_model(site: LineSite, nodes: int) -> tuple[GasModel, Floats]:
    """A model and its boundary values at the site's operating point, or at a likely one."""
    line, nominal = site.line, site.line.nominal
    p_in = nominal.inlet_pressure or 1.1 * (nominal.outlet_pressure or _ASSUMED_PA)
    t_in = nominal.inlet_temperature or line.ground_temperature or 288.15
    p_out = nominal.outlet_pressure or _USUAL_RATIO * p_in
    model = GasModel(site, nodes, np.array([p_in, p_out]), np.array([t_in]))
    flow = line.nominal_flow_kg_s()
    if flow is None:
        density = p_in / (model.gas.at(p_in, t_in)[0] * model.gas.gas_constant * t_in)
        flow = _ASSUMED_M_S * density * model.area_m2
        still = rough_profile(model, np.array([p_in, 0, t_in]))[nodes - 1]
        for _ in range(30):
            end = rough_profile(model, np.array([p_in, flow, t_in]))[nodes - 1]
            gain = math.sqrt(max(still**2 - p_out**2, 0) / max(still**2 - end**2, 1))
            flow *= gain if nominal.outlet_pressure else min(gain, 1)
    return model, np.array([p_in, flow, t_in])


def nominal_field(model: GasModel, boundary: Floats, friction_gain: float = 1.0) -> Floats:
    field = steady_field(model, boundary, friction_gain)
    if field is None:
        cause = f"the line cannot carry {boundary[1]:.4g} kg/s from {boundary[0] / 1e5:.4g} bar"
        raise model.site.refusal("line.nominal", cause)
    return field
