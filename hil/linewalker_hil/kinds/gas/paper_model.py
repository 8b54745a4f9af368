"""The model of Shaheen et al. (2024): pressure, mass flow and temperature at evenly spaced nodes.

A field is 3N numbers: every p, then every m, then every T. The boundaries are the inlet's pressure,
the outlet's flow and the inlet's temperature, in that order. Fields side by side are members.
"""

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.site import LineSite
from linewalker.network.gas import gerg_state
from linewalker_hil.kinds.gas import paper_kernel as kernel

KINDS = ("pressure", "flow", "temperature")
_MOLAR_GAS_CONSTANT = 8.314472  # as in GERG-2008
_BOX = 7.6e6, 2e6, 290.0, 25.0  # the middle and half the width of the fitted p, and of T
_NUDGES = 1.0, 1e-4, 1e-4


class PaperModel:
    """Polynomials stand in for GERG-2008 and for Colebrook's equation."""

    def __init__(self, site: LineSite, nodes: int) -> None:
        line, self.nodes = site.line, nodes
        assert line.fluid.composition and line.roughness
        self.boundaries = np.array([0, 2 * nodes - 1, 2 * nodes])
        chebyshev = np.cos(np.pi * (np.arange(9) + 0.5) / 9)
        points = [(u, w) for u in chebyshev for w in chebyshev]
        states = [
            gerg_state(line.fluid.composition, _BOX[0] + u * _BOX[1], _BOX[2] + w * _BOX[3])
            for u, w in points
        ]
        terms = [[u**i * w**j for i in range(5) for j in range(5 - i)] for u, w in points]
        z, cp = np.linalg.lstsq(terms, [(gas.z, 1000 * gas.cp / gas.mm) for gas in states])[0].T
        # In (4000/Re)^(1/8), as square roots vectorise where logarithms do not.
        x = 0.59 + 0.4 * np.cos(np.linspace(0, np.pi, 60))
        rough, root = line.roughness / line.diameter / 3.7, np.full(len(x), 8.0)
        for _ in range(40):
            root = -2 * np.log10(rough + 2.51 * root * x**8 / kernel.TURBULENT_FROM)
        friction = np.polyfit(x, root**-2, 11, w=root**2)
        sizes = (
            line.length / (nodes - 1), line.diameter, line.fluid.viscosity,
            1000 * _MOLAR_GAS_CONSTANT / states[0].mm, line.heat_transfer, line.ground_temperature,
        )  # fmt: skip
        self._pipe = sizes, _BOX, *(tuple(fit.tolist()) for fit in (z, cp, friction))

    def advance(self, fields: Floats, rates: Floats, span_s: float) -> Floats:
        """The fields this much later, with the boundaries changing at a column of rates each."""
        x, rates = (np.ascontiguousarray(a).reshape(3, -1) for a in (fields, rates))
        return kernel.advance(x, rates, self._pipe, float(span_s)).reshape(fields.shape)

    def steady(self, boundary: Floats) -> Floats:
        """The field, by ever longer implicit steps."""
        x, nudges = np.repeat(boundary, self.nodes), np.repeat(_NUDGES, self.nodes)
        for step_s in np.geomspace(1e2, 1e12, 24):
            fields = np.column_stack([x, x[:, None] + np.diag(nudges)]).reshape(3, -1)
            out = np.empty((4, fields.shape[1]))
            kernel.slopes(fields, np.zeros((3, len(x) + 1)), self._pipe, tuple(out))
            slopes = out[:3].reshape(len(x), -1)
            jacobian = (slopes[:, 1:] - slopes[:, :1]) / nudges
            x = x + np.linalg.solve(np.eye(len(x)) / step_s - jacobian, slopes[:, 0])
        return x
