"""The paper's plant: nonlinear lumps, integrated finely, with friction that follows the flow."""

import math

import numba
import numpy as np
from numba.extending import register_jitable

from linewalker.base.samples import Floats
from linewalker.kinds.feed.manifold import Manifold
from linewalker.site.tables import Table
from linewalker_core import pipes
from linewalker_hil.kinds.feed.rig import AsBuilt, Outflows
from linewalker_hil.scenario import Scenario

_LONGEST_STEP_S = 0.25e-3
_RADIANS_A_STEP = 0.125  # RK4 then damps the ringing far less than friction does
_MAX_STEPS_A_SAMPLE = 2000

for _function in (pipes.darcy_friction, pipes.coefficients, pipes.derivative, pipes.step):
    register_jitable(_function)


@numba.njit(cache=True)
def _integrate(
    geometry: Floats,
    fluid: Floats,
    friction: float,
    supply: Floats,
    draws: Floats,
    x: Floats,
    dt: float,
    steps: int,
) -> Floats:
    """The state at each sample. `draws` has a row for each of a sample's steps."""
    n = len(geometry)
    k, work = np.empty((n, 4)), np.empty((3, 3 * n))
    states = np.empty((len(draws) // steps, 3 * n))
    for sample in range(len(states)):
        states[sample] = x
        for i in range(n):
            k[i, 0], k[i, 1], k[i, 2], k[i, 3] = pipes.coefficients(geometry[i], fluid, x[i])
            k[i, 1] *= friction
        for step in range(steps):
            pipes.step(k, supply, draws[sample * steps + step], x, dt, work)
    return states


class Lumps:
    def __init__(
        self, manifold: Manifold, built: AsBuilt, outflows: Outflows, scenario: Scenario,
        period_s: float, rng: np.random.Generator,
    ) -> None:  # fmt: skip
        self._manifold, self.period_s = manifold, period_s
        self._rng, self._turbulence = rng, scenario.turbulence
        scenario.disturbed(Table)  # it has none
        self._geometry, self._fluid = built.geometry, built.fluid
        self._friction, self._supply = built.friction, built.supply
        faster = self._fluid[1] / manifold.fluid[1] * manifold.geometry[0, 0] / self._geometry[0, 0]
        longest_s = min(_LONGEST_STEP_S, _RADIANS_A_STEP / (manifold.modes_rad_s()[-1] * faster))
        self._steps = math.ceil(self.period_s / longest_s - 1e-9)
        if self._steps > _MAX_STEPS_A_SAMPLE:
            raise scenario.refusal(None, "period", "is far too long for this manifold's ringing")
        self._outflows = outflows
        self._at_rest = True
        k = manifold.coefficients(self._geometry, self._fluid)
        k[:, 1] *= self._friction
        self._state = np.array(pipes.steady_state(k, self._supply, manifold.draw))

    def advance(self, t_s: Floats) -> Floats:
        manifold, steps = self._manifold, self._steps
        dt = self.period_s / steps
        middles = (t_s[:, None] + (np.arange(steps) + 0.5) * dt).ravel()
        draws = self._outflows.demands(middles)
        if self._turbulence:
            gusts = self._rng.standard_normal((len(t_s), manifold.n))
            draws *= 1 + self._turbulence * np.repeat(gusts, steps, axis=0)
        for leak in self._outflows.leaks:
            draws[:, leak.pipe] += leak.rate_kg_s * leak.fault.share(middles)
        # Until something happens the plant is at rest, and needs no integrating.
        still = 0
        if self._at_rest:
            changed = np.flatnonzero(draws != manifold.draw)
            still = changed[0] // (manifold.n * steps) if len(changed) else len(t_s)
            self._at_rest = not len(changed)
        resting = np.tile(self._state, (still, 1))
        plant = self._geometry, self._fluid, self._friction
        moving = _integrate(*plant, self._supply, draws[still * steps :], self._state, dt, steps)
        states = np.vstack([resting, moving])
        return states[:, manifold.n : 2 * manifold.n]
