"""A gas line on a grid: pressure, mass flow and temperature at evenly spaced nodes.

A field is 3N numbers: every p, then every m, then every T. The boundaries are the inlet's pressure,
the outlet's flow and the inlet's temperature, in that order. Fields side by side are members.
"""

import math
from typing import Any

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.gas import kernel
from linewalker.kinds.line.gas.properties import TURBULENT_FROM, colebrook, fit_friction, fit_gas
from linewalker.kinds.line.site import LineSite

KINDS = ("pressure", "flow", "temperature")
GRAVITY = 9.80665
# Corrections to the site's figures: relative ones to friction, to its viscous part and to heat
# transfer; one in kelvins to the ground's temperature; a relative one to z; and the share of a
# change of temperature that the wall takes up, which is about 0.7 for steel.
CORRECTIONS = 6
DEFAULT_GROUND_K = 283.15
_DEFAULT_VISCOSITY_PA_S = 1.2e-5
_STENCIL = 4
# The gas's properties are fitted wider than the pressures, to be refitted seldom.
_FIT_LOW, _FIT_HIGH = 0.7, 1.15
_FIT_MARGIN_K = 10  # and likewise wider than the temperatures


class GasModel:
    def __init__(self, site: LineSite, nodes: int, p_pa: Floats, t_k: Floats) -> None:
        """The gas's properties are fitted around these pressures and temperatures."""
        assert site.line and site.line.heat_transfer is not None
        self.site, self.line, self.nodes = site, site.line, nodes
        line = self.line
        self.positions_m = np.linspace(0, line.length, nodes)
        self.spacing_m = line.length / (nodes - 1)
        self.area_m2 = math.pi * line.diameter**2 / 4
        self.heat_transfer = site.line.heat_transfer
        self.ground_k = line.ground_temperature or DEFAULT_GROUND_K
        self.boundaries = np.array([0, 2 * nodes - 1, 2 * nodes])
        self._viscosity = line.fluid.viscosity or _DEFAULT_VISCOSITY_PA_S
        if line.roughness is not None and line.friction is None:
            relative = line.roughness / line.diameter
            self._friction = fit_friction(relative)
            self._rough = float(colebrook(np.array(1e9), relative))
        elif line.friction:
            self._friction, self._rough = (0.0,) * 11 + (line.friction,), line.friction
        else:
            raise site.refusal("line", "give its roughness, or a friction factor")
        self._derivative = _derivative(nodes) / self.spacing_m
        self._gravity = GRAVITY * self._derivative @ self.height_m(self.positions_m)
        widths = np.ones(nodes)
        widths[:4], widths[-4:] = kernel.EDGE_WIDTHS, kernel.EDGE_WIDTHS[::-1]
        self._cell_edges_m = np.append(0, widths.cumsum()) * self.spacing_m
        self.fit(p_pa, t_k)

    def fit(self, p_pa: Floats, t_k: Floats) -> None:
        assert self.line.fluid.composition
        pressures = (_FIT_LOW * p_pa.min(), _FIT_HIGH * p_pa.max())
        temperatures = (
            min(t_k.min(), self.ground_k) - _FIT_MARGIN_K,
            max(t_k.max(), self.ground_k) + _FIT_MARGIN_K,
        )
        try:
            self.gas = gas = fit_gas(self.line.fluid.composition, pressures, temperatures)
        except ValueError as error:
            raise self.site.refusal("line.fluid.composition", str(error)) from None
        sizes = (self.spacing_m, self.line.diameter, self._viscosity, gas.gas_constant)
        self._pipe = (sizes, gas.box, gas.z, gas.cp, self._friction, self._rough)

    def follow(self, field: Floats) -> None:
        """Fit the gas again if this field has left the fitted range."""
        p, _, t = field.reshape(3, -1)
        if not self.gas.covers(p, t):
            self.fit(p, t)

    def height_m(self, positions_m: Floats) -> Floats:
        distances, heights = np.array(self.line.elevation or [(0.0, 0.0)]).T
        return np.interp(positions_m, distances, heights)

    def friction(self, flow_kg_s: float) -> float:
        reynolds = abs(flow_kg_s) * self.line.diameter / (self.area_m2 * self._viscosity)
        root = (TURBULENT_FROM / max(reynolds, TURBULENT_FROM)) ** 0.125
        return float(np.polyval(self._friction, root))

    def conditions(self, corrections: Floats, lost: Floats | None = None) -> Floats:
        """The kernel's `local`, for a column of corrections a member.

        `lost` is the flow that has leaked out upstream of each node.
        """
        local = np.empty((8, self.nodes, corrections.shape[1]))
        local[kernel.FRICTION] = 1 + corrections[0]
        local[kernel.VISCOUS] = corrections[1]
        local[kernel.HEAT] = self.heat_transfer * (1 + corrections[2])
        local[kernel.GROUND] = self.ground_k + corrections[3]
        local[kernel.COMPRESSIBILITY] = 1 + corrections[4]
        local[kernel.WALL] = corrections[5]
        local[kernel.GRAVITY] = self._gravity[:, None]
        # The stencil's own derivative of a step, so that a steady leak leaves no ripple.
        local[kernel.SINK] = 0.0 if lost is None else self._derivative @ lost
        return local.reshape(8, -1)

    def advance(self, fields: Floats, rates: Floats, local: Floats, span_s: float) -> Floats:
        """The fields this much later, with the boundaries changing at a column of rates each."""
        x = np.ascontiguousarray(fields).reshape(3, -1)
        rates = np.ascontiguousarray(rates).reshape(3, -1)
        return kernel.advance(x, rates, local, self._pipe, float(span_s)).reshape(fields.shape)

    def slopes(self, fields: Floats, local: Floats) -> tuple[Floats, float]:
        """Time derivatives between fixed boundaries, and the longest stable step in seconds."""
        x = np.ascontiguousarray(fields).reshape(3, -1)
        rates, out = np.zeros((3, x.shape[1] // self.nodes)), np.empty((4, x.shape[1]))
        step_s = kernel.slopes(x, rates, local, self._pipe, tuple(out))
        return out[:3].reshape(fields.shape), step_s

    def downstream(self, leak_m: float) -> Floats:
        """The share of a leak that each node's flow lacks: the part of its cell that is past it."""
        edges = self._cell_edges_m
        share = (edges[1:] - leak_m) / np.diff(edges)
        # The end nodes hold the flows into and out of the line; their neighbours make up for it.
        low, high = np.zeros(self.nodes), np.ones(self.nodes)
        high[0], high[1], low[-2], low[-1] = 0, np.inf, -np.inf, 1
        if leak_m > edges[1]:
            high[1] = 1
        if leak_m < edges[-2]:
            low[-2] = 0
        return share.clip(low, high)

    def interpolation(self, positions_m: Floats) -> Floats:
        """Weights of the nodes for each position: a cubic through the nearest four."""
        weights = np.zeros((len(positions_m), self.nodes))
        for row, s in zip(weights, positions_m / self.spacing_m, strict=True):
            first = min(max(int(s) - 1, 0), self.nodes - _STENCIL)
            near = range(first, first + _STENCIL)
            for i in near:
                row[i] = math.prod((s - j) / (i - j) for j in near if j != i)
        return weights


def _derivative(nodes: int) -> Floats:
    matrix: Any = sum(
        weight * (np.eye(nodes, k=k) - np.eye(nodes, k=-k))
        for k, weight in ((1, 2 / 3), (2, -1 / 12))
    )
    matrix[:4], matrix[-4:] = 0, 0
    matrix[:4, :6], matrix[-4:, -6:] = kernel.EDGE_ROWS, -kernel.EDGE_ROWS[::-1, ::-1]
    return matrix
