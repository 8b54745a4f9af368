"""The paper's line models and a stable one, compiled, and run over a record of end pressures."""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from linewalker.base.samples import Floats
from linewalker.kinds.line.paper.pipe import PaperPipe, friction_law
from linewalker.kinds.line.settings import MODELS
from linewalker_core import line as core
from linewalker_core.pipes import darcy_friction

_BASE, _AMDA, _AMSS = (MODELS.index(name) for name in ("base", "amda", "amss"))
_COURANT = 0.17  # the paper's
_MAX_SUBSTEPS = 10_000
_FOREVER_S = 1e7

for _function in (
    core.backward_weights, core.assemble, core.assemble_paper, core.solve_thomas, core.solve_dense,
    core.solve_diagonal, core.steady, darcy_friction, friction_law,
):  # fmt: skip
    register_jitable(error_model="numpy")(_function)
_MOST_PASSES = 40  # over one step, each linearised about the last
_LINEAR_SHARE = 0.1  # by which friction may change in a pass that is the last
_STEP_SLACK = 0.05  # so that rounding does not add a step


@numba.njit(cache=True, error_model="numpy")
def _run_default(
    pipe: Any, extra: Any, slope: Floats, inputs: Floats,
    state: Floats, last: Floats, flows: Floats,
) -> None:  # fmt: skip
    dz, area, diameter, friction, speed, rho0, rho1 = pipe
    roughness, viscosity = extra
    x, x1, x2, about = state[0], state[1], state[2], state[3]
    rows, n = (state[5], state[6], state[7], state[8]), len(x) - 1
    main = rows[1]
    for k in range(len(inputs)):
        dt = inputs[k, 0] - last[0]
        starting = dt >= _FOREVER_S
        weights = core.backward_weights(min(dt, _FOREVER_S), last[1])
        ends = (inputs[k, 1], inputs[k, 2])
        for d in range(n + 1):
            x2[d], x1[d] = x1[d], x[d]
        # One pass is enough unless friction is far from linear over the change, as from rest.
        # The first state starts from a guess, and takes them all.
        for _ in range(_MOST_PASSES):
            for d in range(n + 1):
                about[d] = x[d]
            first = friction * friction_law(diameter, roughness, viscosity, x[0])
            per_flow = 0.0
            if viscosity and abs(x[n] - x[0]) < 0.5 * abs(x[0]) and x[n] != x[0]:
                law = friction_law(diameter, roughness, viscosity, x[n])
                per_flow = (friction * law - first) / (x[n] - x[0])
            elif viscosity:
                most = max(abs(x[0]), abs(x[n]))
                first = friction * friction_law(diameter, roughness, viscosity, most)
            now = (dz, area, diameter, first, speed, rho0, rho1)
            core.assemble(now, slope, ends, about, weights, x1, x2, rows, per_flow)
            stiffness = min(main[0], main[n]) * (rho0 + rho1 * ends[0]) * diameter * area * area
            core.solve_thomas(rows, x)
            moved = abs(x[0] - about[0]) + abs(x[n] - about[n])
            if first * moved <= _LINEAR_SHARE * stiffness and not starting:
                break
        if starting:
            for d in range(n + 1):
                x1[d] = x[d]
        flows[k, 0], flows[k, 1] = x[0], x[n]
        last[0], last[1] = inputs[k, 0], 1e-9 if starting else dt


@numba.njit(cache=True, error_model="numpy")
def _run_paper(
    scheme: int, pipe: Any, extra: Any, slope: Floats, inputs: Floats, state: Floats,
    last: Floats, flows: Floats,
) -> None:  # fmt: skip
    dz, area, diameter, friction, speed, rho0, rho1 = pipe
    x, x1, x2 = state[0], state[1], state[2]
    rows, n = (state[5], state[6], state[7], state[8]), len(x) - 1
    matrix = np.empty((n + 1, n + 1))
    for k in range(len(inputs)):
        dt, ends, before = inputs[k, 0] - last[0], (inputs[k, 1], inputs[k, 2]), (last[2], last[3])
        darcy = friction * friction_law(diameter, extra[0], extra[1], x[0])
        now = (dz, area, diameter, darcy, speed, rho0, rho1)
        drag = darcy * abs(x[n]) / (diameter * area * (rho0 + rho1 * ends[1]))
        steps = min(dt * max(speed / (_COURANT * dz), drag / 2), 2.0 * _MAX_SUBSTEPS)
        if scheme == _AMSS or not steps <= _MAX_SUBSTEPS:
            core.steady(now, slope, ends, x)
            for d in range(n + 1):
                x1[d] = x[d]
        else:
            count = max(math.ceil(steps - _STEP_SLACK), 1)
            for step in range(count, 0, -1):
                rise = ((ends[0] - before[0]) / step, (ends[1] - before[1]) / step)
                after = (before[0] + rise[0], before[1] + rise[1])
                for d in range(n + 1):
                    x2[d], x1[d] = x1[d], x[d]
                weights = core.backward_weights(dt / count, last[1])
                core.assemble_paper(now, slope, after, before, weights, x1, x2, rows)
                if scheme == _BASE:
                    core.solve_dense(rows, matrix, x)
                elif scheme == _AMDA:
                    core.solve_diagonal(rows, x1, x)
                else:
                    core.solve_thomas(rows, x)
                before, last[1] = after, dt / count
        flows[k, 0], flows[k, 1] = x[0], x[n]
        last[0], last[2], last[3] = inputs[k, 0], ends[0], ends[1]


class EndFlows:
    """Predicts the end flows. It starts settled."""

    def __init__(self, pipe: PaperPipe) -> None:
        self._pipe, self._slopes = pipe, pipe.slopes()
        self._coefficients = pipe.coefficients(pipe.friction)
        self._extra = (float(pipe.roughness), float(pipe.viscosity))
        self._state = np.zeros((9, pipe.segments + 1))
        # The latest time, step and end pressures.
        self._last = np.array([-np.inf, 1e-9, 0.0, 0.0])

    def run(self, inputs: Floats) -> Floats:
        """The inlet's and outlet's flows, for rows of a time and both pressures."""
        pipe, flows = self._pipe, np.empty((len(inputs), 2))
        if len(inputs) and self._last[0] == -np.inf:
            ends = inputs[0, 1:3]
            self._state[:3, 1::2] = np.linspace(ends[0], ends[1], pipe.segments + 1)[1::2]
            # Friction is linearised about this flow at first, so it must not be zero.
            self._state[:3, ::2] = pipe.area * pipe.density(ends.mean())
            if pipe.viscosity and pipe.model != "default":
                self._state[:3, ::2] = pipe.steady_flow(*ends)
        shared = (self._coefficients, self._extra, self._slopes, np.ascontiguousarray(inputs))
        if pipe.model == "default":
            _run_default(*shared, self._state, self._last, flows)
        else:
            _run_paper(MODELS.index(pipe.model), *shared, self._state, self._last, flows)
        return flows
