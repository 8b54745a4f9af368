"""A node's program for a feed site, with the steps that it has whatever its model."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_discrete_are

from linewalker.base.samples import Floats
from linewalker.kinds.feed.manifold import Manifold, hold
from linewalker.kinds.feed.operating_point import OperatingPoint
from linewalker.nodes.linear import Linearised
from linewalker.nodes.program import ProgramBuilder, Signals

RESIDUAL_BITS = 13
_COUNTS_A_SIGMA = 64
FOLLOW = 1 / 32  # a sample: the pace of a running mean that leaves only what is sudden
PROCESS_NOISE = 0.22  # of a sensor's noise: what is assumed to ring each pipe in a sample
THERMAL_PROCESS_NOISE = 0.05  # the same, of a thermometer's


def kalman_gain(
    phi: Floats, c: Floats, disturbance: Floats, noise: Floats, scale: Floats
) -> Floats:
    """The steady predictor gain. `scale` is a typical size of each state, for conditioning."""
    phi, c = phi * scale / scale[:, None], c * scale / noise[:, None]
    g = disturbance / scale[:, None]
    p = solve_discrete_are(phi.T, c.T, g @ g.T, np.eye(len(c)))
    gain = phi @ p @ c.T @ np.linalg.inv(c @ p @ c.T + np.eye(len(c)))
    return scale[:, None] * gain / noise


class WaveProgram(ProgramBuilder):
    """`tested` are the residuals' signals, and `schemes` says which are whose.

    `moves` are each command's change since the last sample.
    """

    def __init__(self, point: OperatingPoint, dt: float, oversample: int = 1) -> None:
        self.point, self.dt, self.oversample = point, dt, oversample
        self.converter = point.converter()
        super().__init__(self.converter.codes(point.at_rest()), self.converter.gain)
        self.schemes, self.tested = dict[str, slice](), list[int]()
        self.jolts: list[int] | None = None  # without them, there is no onset test
        self.pressures = self.inputs[point.channels("pressure")[0]]
        self.demands = self.inputs[point.channels("demand")[0]]
        self.moves = self.changes(self.demands)
        self.program["moves"] = self.moves.index.tolist()

    def test(self, scheme: str, residuals: Signals) -> None:
        first = self.schemes[scheme].start if scheme in self.schemes else len(self.tested)
        self.tested += residuals.index.tolist()
        if len(residuals):
            self.schemes[scheme] = slice(first, len(self.tested))

    def count_pa(self, noise: Floats) -> float:
        """Fine enough for this noise, yet wide enough for a swing of half the supply's pressure."""
        return max(float(noise.min()) / _COUNTS_A_SIGMA, self.point.supply_pa / 65536)

    def changes(self, source: Signals) -> Signals:
        previous, changes = (self.signals(source.unit) for _ in range(2))
        self.assign(changes, (1, source), (-1, previous))
        self.assign(previous, (1, source))
        return changes

    def innovations(self, measured: Signals, estimate: Signals) -> Signals:
        innovations = self.signals(estimate.unit)
        self.assign(innovations, (1, measured), (-1, estimate))
        return innovations

    def detrended(
        self, units: Floats, mean_units: Floats, follow: float, *terms: tuple[ArrayLike, Signals]
    ) -> Signals:
        """The sum of these terms less its running mean, ready to test."""
        means, out = self.signals(mean_units), self.signals(units, bits=RESIDUAL_BITS)
        self.assign(out, *terms, (-1, means))
        self.assign(means, (1, means), (follow, out), carry=True)
        return out

    def add_jolts(self, count_kg_s: Floats) -> None:
        """The sudden part of each command, in counts of a residual that it could disturb."""
        self.jolts = self.detrended(count_kg_s, count_kg_s, FOLLOW, (1, self.moves)).index.tolist()

    def thermal(self, manifold: Manifold, noise: Floats) -> Signals:
        """The thermometers' innovations. They say nothing about leaks, and check their sensors."""
        channels, pipes = manifold.channels("temperature")
        n, noise, measured = manifold.n, noise[channels], self.inputs[channels]
        phi, _ = hold(manifold.thermal(), np.zeros((n, 0)), self.dt)
        units = np.full(n, max(noise.min() / _COUNTS_A_SIGMA, measured.unit.max() / 2))
        disturbance = np.eye(n) * THERMAL_PROCESS_NOISE * noise.mean()
        gain = kalman_gain(phi, np.eye(n)[pipes], disturbance, noise, units)
        x = self.signals(units)
        innovations = self.innovations(measured, x[pipes])
        self.assign(x, (phi, x), (gain, innovations), carry=True)
        return innovations

    @cached_property
    def system(self) -> Linearised:
        """Once all steps have been added."""
        return Linearised(self.program)

    def respond(self, pressures: Floats) -> Floats:
        """The residuals as (sample, test, case), for pressures as (sample, sensor, case)."""
        codes = np.zeros((len(pressures), len(self.inputs), pressures.shape[2]))
        codes[:, self.pressures.index] = pressures / self.pressures.unit[:, None]
        return self.system.simulate(codes, self.tested)

    def step_responses(self, rows: int) -> Floats:
        """The same, for a step of one code in each channel."""
        return self.system.simulate(np.tile(np.eye(len(self.inputs)), (rows, 1, 1)), self.tested)
