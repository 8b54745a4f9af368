"""The observers of Murata et al. (2023), written as steps of an engine's program."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from linewalker.base.samples import Floats
from linewalker.kinds.feed.lumped.decoupling import decouple
from linewalker.kinds.feed.lumped.resonators import tune
from linewalker.kinds.feed.manifold import Manifold, hold
from linewalker.kinds.feed.program import (
    PROCESS_NOISE,
    RESIDUAL_BITS,
    WaveProgram,
    kalman_gain,
)
from linewalker.nodes.program import Signals
from linewalker_core import sprt

_STIRRED = 0.02  # turbulence that rings a pipe by more than this sets the gain instead
_TUNED = 0.3  # of the assumed leaks, which are then still allowed for
_A2 = 0.1  # the paper's second high-gain constant; its first is 1, and epsilon is one sample
_UNKNOWN = 100.0  # times the process noise: as good as infinite
# A move's guard allows for a wrong model, and for a command's steps that the valve never makes.
_WRONG_INERTIA, _FALSE_STEP = 0.3, 1.7
_FASTEST_FOLLOW = 1 / 16  # a sample; a faster mean would take part of a leak's first ringing


@dataclass(frozen=True)
class Disturbance:
    """Each channel's white noise in SI, and white fluctuation of each demand, as a share of it."""

    noise: Floats
    turbulence: float = 0.0
    # From a turbulent baseline: the manifold's tuning, and each residual's excess variance.
    tuning: Floats | None = None
    excess: Floats | float = 1.0


class Observers(WaveProgram):
    """Each method adds a scheme. `scales` gives each residual's count in turn, in its own units."""

    def __init__(
        self, manifold: Manifold, disturbance: Disturbance, dt: float, scales: Iterator[float]
    ) -> None:
        super().__init__(manifold, dt)
        self.manifold, self.disturbance, self._scales = manifold, disturbance, scales
        self.noise = np.hypot(disturbance.noise, self.inputs.unit / np.sqrt(12))
        self._noise_pa, n = self.noise[self.pressures.index], manifold.n
        self.gusts = disturbance.turbulence * manifold.draw
        rung = manifold.k[:, 2] * dt / self._noise_pa  # in deviations, by 1 kg/s in a sample
        self._is_turbulent = (self.gusts * rung).max() > _STIRRED
        self._process = PROCESS_NOISE / rung
        self._process[0] = self._process[1:].mean()
        if self._is_turbulent:
            self._process = np.maximum(self._process * _TUNED, self.gusts)
        self.phi, self.leaks = hold(manifold.hydraulics(), manifold.leak_input(), dt)
        count_pa = self.count_pa(self._noise_pa)
        self._units = np.concatenate([np.full(n, count_pa), count_pa / manifold.impedance])
        self._branches = manifold.channels("demand")[1]
        self._demanded = manifold.carries[:, self._branches]

    def _test(self, scheme: str, units: Floats, *terms: tuple[ArrayLike, Signals]) -> None:
        # Offsets and wrong friction give steady residuals; a leak's ringing is faster than this.
        follow = min(self.manifold.modes_rad_s()[0] * self.dt / 3, _FASTEST_FOLLOW)
        scaled = units * np.fromiter(self._scales, float, len(units))
        self.test(scheme, self.detrended(scaled, units, follow, *terms))
        self.program["restart"] += [[] for _ in units]

    def _test_state(
        self, scheme: str, innovations: Signals, x: Signals, errors: Floats, blind: int = -1
    ) -> None:
        """Each pipe's pressure error; r9, r10, ... between neighbouring branches; then r11.

        The pressure of a pipe to which it is `blind` is taken on trust, so has no error to test.
        """
        n = self.manifold.n
        balances = np.vstack([(np.eye(n) - np.eye(n, k=1))[1:-1], self.manifold.inflow[:1]])
        units = np.append(innovations.unit, (np.abs(balances) * x[n:].unit).max(axis=1))
        kept = np.arange(2 * n - 1) != blind
        errors, balances = np.pad(errors, ((0, n - 1), (0, 0))), np.pad(balances, ((n, 0), (0, 0)))
        self._test(scheme, units[kept], (errors[kept], innovations), (balances[kept], x[n:]))

    def _gain(self, sizes: Floats) -> Floats:
        c = np.eye(self.manifold.n, len(self.phi))
        return kalman_gain(self.phi, c, self.leaks * sizes, self._noise_pa, self._units)

    def _predictor(self, gain: Floats) -> tuple[Signals, Signals]:
        """A linear observer's errors of pressure, and its next state."""
        manifold, n, x = self.manifold, self.manifold.n, self.signals(self._units)
        _, force = hold(manifold.hydraulics(), np.eye(2 * n, n, -n), self.dt)
        friction = -force * manifold.damping() @ self._demanded, self.demands
        inertia = -force @ self._demanded / self.dt, self.moves
        innovations = self.innovations(self.pressures, x[:n])
        self.assign(x, (self.phi, x), (gain, innovations), friction, inertia, carry=True)
        return innovations, x

    @cached_property
    def _kalman(self) -> tuple[Signals, Signals]:
        return self._predictor(self._gain(self._process))

    def luenberger(self) -> None:
        self._test_state("luenberger", *self._kalman, np.eye(self.manifold.n))

    def unknown_input(self, pipes: int | None = None) -> None:
        """A bank of observers, each blind to a leak in one of the first so many pipes."""
        n, scale, noise = self.manifold.n, self._units, self._noise_pa
        to_si = scale[:, None] / noise
        for pipe in range(pipes or n):
            gain, h = decouple(
                self.phi * scale / scale[:, None],
                np.eye(n, 2 * n) * to_si.T,
                self.leaks[:, pipe] / scale,
                self._gain(self._process * np.where(np.arange(n) == pipe, _UNKNOWN, 1)) / to_si,
            )
            self._test_state(
                "uio", *self._predictor(gain * to_si), np.eye(n) - (h * to_si)[:n], pipe
            )

    def high_gain(self) -> None:
        """One observer a pipe, in (P, q) rather than (z1, z2), which avoids differentiating q_out.

        Branches take the measured main pressure as their inlet; the main takes their estimated
        flows as its outflow.
        """
        manifold, n, dt = self.manifold, self.manifold.n, self.dt
        k1, k2, k3 = manifold.k[:, :3].T
        h1, h2 = np.eye(n) / dt, np.diag(_A2 / dt**2 / k3)
        inlets = k1[:, None] * (np.eye(n) - manifold.inflow.T)
        # The linear part of the friction goes in the exact hold, and only the rest is explicit.
        damping = np.diag(manifold.damping())
        a = np.block([[-h1, k3[:, None] * manifold.inflow], [-np.diag(k1) - h2, -damping]])
        phi, measured = hold(a, np.vstack([h1, h2 + inlets]), dt)
        _, force = hold(a, np.eye(2 * n, n, -n), dt)
        phi[:, n:] += force @ damping
        x = self.signals(self._units)
        innovations = self.innovations(self.pressures, x[:n])
        drag = -force * k2, self.drag(manifold.flows, (1, x[n:]), (self._demanded, self.demands))
        inertia = -force @ self._demanded / dt, self.moves
        self.assign(x, (phi, x), (measured, self.pressures), drag, inertia, carry=True)
        self._test_state("hgo", innovations, x, np.eye(n))

    def thermometers(self) -> None:
        if self.manifold.channels("temperature")[0]:
            innovations = self.thermal(self.manifold, self.noise)
            self._test("thermal", innovations.unit, (1, innovations))

    def resonators(self) -> None:
        """Band-passed pressures. A turbulent line always rings, so they then listen to what the
        observer cannot predict of that."""
        heard = self._kalman[0] if self._is_turbulent else self.pressures
        gusts = self._process * self._is_turbulent
        poles, weights = tune(self.manifold, self._noise_pa, gusts, self.dt)
        # Differences carry no offset. With p the pole, the filter is (1 - 1/z) / |1 - p/z|².
        changes, spring, kept = self.changes(heard), np.abs(1 - poles), np.abs(poles) ** 2
        units = np.fromiter(self._scales, float, len(poles)) / np.sqrt(1 - kept) / sprt.SIGMA
        rates, out = self.signals(units * spring), self.signals(units, bits=RESIDUAL_BITS)
        terms = (np.diag(kept), rates), (-np.diag(spring**2), out), (weights, changes)
        self.assign(rates, *terms, carry=True)
        self.assign(out, (1, out), (1, rates), carry=True)
        self.test("resonator", out)
        # Offsets ring them at the start for longer than the observers take to settle.
        self.program["restart"] += np.column_stack([out.index, rates.index]).tolist()

    def onset(self) -> None:
        """It is guarded by the sudden part of the pressure that each command takes."""
        k1, impedance = self.manifold.k[:, 0], self.manifold.impedance[self._branches]
        inertia = (1 / k1[0] + 1 / k1[self._branches]) / self.dt
        wrong = np.maximum(_WRONG_INERTIA * inertia, _FALSE_STEP * impedance)
        self.add_jolts(self._noise_pa.min() / sprt.SIGMA / wrong)

    def spread(self) -> tuple[Floats, Floats]:
        """Each residual's healthy variance in counts², and its spectrum's peak over that."""
        manifold, disturbance, system = self.manifold, self.disturbance, self.system
        angles = system.angles(np.linalg.eigvals(self.phi).astype(complex))
        response = system.response(angles, self.tested)
        power = np.full(response.shape[2], 1 / 12)
        power[self.inputs.index] += (disturbance.noise / self.inputs.unit) ** 2
        power[[*self.moves.index, *self.demands.index]] = 0
        # A carried remainder takes each rounding error back a sample later.
        power = power * np.where(system.carried, 2 - 2 * np.cos(angles)[:, None], 1)
        shifted = np.exp(1j * angles)[:, None, None] * np.eye(2 * manifold.n) - self.phi
        rung = np.linalg.solve(shifted, (self.leaks * self.gusts)[None] + 0j)[:, : manifold.n]
        stirred = response[:, :, self.pressures.index] / self.pressures.unit @ rung
        spectrum = np.einsum("koi,ki->ko", np.abs(response) ** 2, power)
        spectrum = (spectrum + (np.abs(stirred) ** 2).sum(axis=2)) * disturbance.excess
        variance = np.trapezoid(spectrum, angles, axis=0) / np.pi
        return variance, spectrum.max(axis=0) / variance
