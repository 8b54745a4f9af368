"""The observers of Murata et al. (2023), written as steps of an engine's program."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.feed.lumped.decoupling import decouple
from linewalker.kinds.feed.lumped.resonators import tune
from linewalker.kinds.feed.manifold import Manifold, hold
from linewalker.kinds.feed.steps import (
    COUNTS_A_SIGMA,
    RESIDUAL_BITS,
    add_jolts,
    add_moves,
    add_thermal,
    kalman_gain,
)
from linewalker.nodes.program import ProgramBuilder, Signals
from linewalker_core import sprt

# The Kalman design assumes white leaks that ring each pipe by this share of its sensor's noise
# in a sample: 0.015 kg/s in a branch of the LOX stand.
_PROCESS_NOISE = 0.22
_STIRRED = 0.02  # turbulence that rings a pipe by more than this sets the gain instead
_TUNED = 0.3  # of the assumed leaks, which are then still allowed for
# The paper's high-gain constants, with epsilon as one sample.
_A1, _A2 = 1.0, 0.1
_UNKNOWN = 100.0  # times the process noise: as good as infinite
# A move's guard allows for a wrong model, and for a command's steps that the valve never makes.
_WRONG_INERTIA, _FALSE_STEP = 0.3, 1.7


@dataclass(frozen=True)
class SchemeResiduals:
    """One scheme's residuals, as a sum of matrix × signals; `units` is a fair count of each."""

    scheme: str
    terms: list[tuple[Floats, Signals]]
    units: Floats


class Observers:
    """Adds observers to a program. All of them share the scaled measurements."""

    def __init__(
        self,
        builder: ProgramBuilder,
        manifold: Manifold,
        noise: Floats,
        turbulence: float,
        dt: float,
    ) -> None:
        self.builder, self.manifold, self.noise, self.dt = builder, manifold, noise, dt
        n = manifold.n
        channels, _ = manifold.channels("pressure")
        self.pressure_noise = noise[channels]
        self._gusts = turbulence * manifold.draw
        self._turbulent = (
            self._gusts * manifold.k[:, 2] * dt / self.pressure_noise
        ).max() > _STIRRED
        self.phi, self.leaks = hold(manifold.hydraulics(), manifold.leak_input(), dt)
        self.pressures = builder.inputs[channels]
        # Fine enough for the noise, yet wide enough for a swing of half the supply pressure.
        count_pa = max(self.pressure_noise.min() / COUNTS_A_SIGMA, manifold.supply[0] / 65536)
        self.state_units = np.concatenate([np.full(n, count_pa), count_pa / manifold.impedance])
        channels, branches = manifold.channels("demand")
        self.demands = builder.inputs[channels]
        self.branches = branches
        self.demanded = manifold.carries[:, branches]
        self.moves = add_moves(builder, self.demands)

    def _innovations(self, measured: Signals, estimate: Signals) -> Signals:
        innovations = self.builder.signals(estimate.unit)
        self.builder.assign(innovations, (1, measured), (-1, estimate))
        return innovations

    def _on_flows(self, gains: Floats) -> Floats:
        return np.vstack([np.zeros_like(gains), gains])

    def _residuals(self, scheme: str, innovations: Signals, flows: Signals) -> SchemeResiduals:
        """Each pipe's pressure error; r9, r10, ... between neighbouring branches; then r11."""
        n = self.manifold.n
        balances = np.vstack([(np.eye(n) - np.eye(n, k=1))[1:-1], self.manifold.inflow[:1]])
        terms = [
            (np.eye(2 * n - 1, n), innovations),
            (np.vstack([np.zeros((n, n)), balances]), flows),
        ]
        flow_units = (np.abs(balances) * flows.unit).max(axis=1)
        return SchemeResiduals(scheme, terms, np.concatenate([innovations.unit, flow_units]))

    def _process_noise(self) -> Floats:
        manifold = self.manifold
        sizes = _PROCESS_NOISE * self.pressure_noise / (manifold.k[:, 2] * self.dt)
        sizes[0] = sizes[1:].mean()
        return np.maximum(sizes * _TUNED, self._gusts) if self._turbulent else sizes

    def _gain(self, sizes: Floats) -> Floats:
        n = self.manifold.n
        return kalman_gain(
            self.phi, np.eye(n, 2 * n), self.leaks * sizes, self.pressure_noise, self.state_units
        )

    def _predictor(self, gain: Floats) -> tuple[Signals, Signals]:
        """A linear observer's errors of pressure, and its next state."""
        manifold, n, dt = self.manifold, self.manifold.n, self.dt
        a = manifold.hydraulics()
        _, friction = hold(a, self._on_flows(-manifold.damping()[:, None] * self.demanded), dt)
        _, inertia = hold(a, self._on_flows(-self.demanded / dt), dt)
        x = self.builder.signals(self.state_units)
        innovations = self._innovations(self.pressures, x[:n])
        self.builder.assign(
            x,
            (self.phi, x),
            (gain, innovations),
            (friction, self.demands),
            (inertia, self.moves),
            carry=True,
        )
        return innovations, x

    @cached_property
    def _kalman(self) -> tuple[Signals, Signals]:
        return self._predictor(self._gain(self._process_noise()))

    def luenberger(self) -> SchemeResiduals:
        innovations, x = self._kalman
        return self._residuals("luenberger", innovations, x[self.manifold.n :])

    def unknown_input(self, pipes: Sequence[int]) -> SchemeResiduals:
        """A bank of observers, each blind to a leak in one of these pipes."""
        n, scale, noise = self.manifold.n, self.state_units, self.pressure_noise
        members = []
        for pipe in pipes:
            gain, h = decouple(
                self.phi * scale / scale[:, None],
                np.eye(n, 2 * n) * scale / noise[:, None],
                self.leaks[:, pipe] / scale,
                self._gain(self._process_noise() * np.where(np.arange(n) == pipe, _UNKNOWN, 1))
                * noise
                / scale[:, None],
            )
            innovations, x = self._predictor(scale[:, None] * gain / noise)
            member = self._residuals("uio", innovations, x[n:])
            (errors, _), flows = member.terms
            errors = errors @ (np.eye(n) - (scale[:, None] * h / noise)[:n])
            # That pipe's own pressure is taken on trust, so it has no error to test.
            kept = np.arange(2 * n - 1) != pipe
            terms = [(errors[kept], innovations), (flows[0][kept], flows[1])]
            members.append(SchemeResiduals("uio", terms, member.units[kept]))
        rows = 2 * n - 2
        terms = [
            (np.pad(gains, ((i * rows, (len(members) - 1 - i) * rows), (0, 0))), signals)
            for i, member in enumerate(members)
            for gains, signals in member.terms
        ]
        return SchemeResiduals("uio", terms, np.concatenate([member.units for member in members]))

    def resonators(self, sigmas: Floats) -> tuple[Signals, Signals]:
        """Band-passed pressures, ready to test; `sigmas` corrects their scale, as in the design."""
        builder, heard = self.builder, self.pressures
        gusts: Floats = np.zeros(self.manifold.n)
        if self._turbulent:
            # The line always rings, so they listen to what the observer cannot predict of that.
            heard, gusts = self._kalman[0], self._process_noise()
        tuning = tune(self.manifold, self.pressure_noise, gusts, self.dt)
        # Differences carry no offset. With p the pole, the filter is (1 - 1/z) / |1 - p/z|².
        changes, previous = (builder.signals(heard.unit) for _ in range(2))
        builder.assign(changes, (1, heard), (-1, previous))
        builder.assign(previous, (1, heard))
        spring, kept = np.abs(1 - tuning.poles), np.abs(tuning.poles) ** 2
        deviation = sigmas / sprt.SIGMA / np.sqrt(1 - kept)
        rates = builder.signals(deviation * spring / sprt.SIGMA)
        out = builder.signals(deviation / sprt.SIGMA, bits=RESIDUAL_BITS)
        builder.assign(
            rates,
            (np.diag(kept), rates),
            (-np.diag(spring**2), out),
            (tuning.weights, changes),
            carry=True,
        )
        builder.assign(out, (1, out), (1, rates), carry=True)
        return out, rates

    def jolts(self) -> list[int]:
        """The sudden part of the pressure that each command takes, in a residual's counts."""
        manifold, builder = self.manifold, self.builder
        inertia = 1 / manifold.k[0, 0] + 1 / manifold.k[self.branches, 0]
        wrong = np.maximum(
            _WRONG_INERTIA * inertia / self.dt, _FALSE_STEP * manifold.impedance[self.branches]
        )
        return add_jolts(builder, self.moves, self.pressure_noise.min() / sprt.SIGMA / wrong)

    def high_gain(self) -> SchemeResiduals:
        """One observer a pipe, in (P, q) rather than (z1, z2), which avoids differentiating q_out.

        Branches take the measured main pressure as their inlet; the main takes their estimated
        flows as its outflow.
        """
        manifold, n, dt = self.manifold, self.manifold.n, self.dt
        k1, k2, k3 = manifold.k[:, 0], manifold.k[:, 1], manifold.k[:, 2]
        h1, h2 = np.eye(n) * _A1 / dt, np.diag(_A2 / dt**2 / k3)
        inlets = k1[:, None] * (np.eye(n) - manifold.inflow.T)
        # The linear part of the friction goes in the exact hold, and only the rest is explicit.
        damping = np.diag(manifold.damping())
        a = np.block([[-h1, k3[:, None] * manifold.inflow], [-np.diag(k1) - h2, -damping]])
        phi, measured = hold(a, np.vstack([h1, h2 + inlets]), dt)
        _, force = hold(a, self._on_flows(np.eye(n)), dt)
        phi[:, n:] += force @ damping
        x = self.builder.signals(self.state_units)
        innovations = self._innovations(self.pressures, x[:n])
        drag = self.builder.drag(manifold.flows, (1, x[n:]), (self.demanded, self.demands))
        self.builder.assign(
            x,
            (phi, x),
            (measured, self.pressures),
            (-force * k2, drag),
            (-force @ self.demanded / dt, self.moves),
            carry=True,
        )
        return self._residuals("hgo", innovations, x[n:])

    def thermal(self) -> SchemeResiduals | None:
        if not self.manifold.channels("temperature")[0]:
            return None
        innovations = add_thermal(self.builder, self.manifold, self.noise, self.dt)
        return SchemeResiduals(
            "thermal", [(np.eye(len(innovations)), innovations)], innovations.unit
        )


def residual_names(manifold: Manifold, scheme: str) -> list[str]:
    """The paper's numbers: pressure and temperature of each branch and of the main, then flows."""
    n = manifold.n
    numbers = [2 * n - 1, *range(1, 2 * n - 2, 2)]
    if scheme == "resonator":
        return manifold.names
    if scheme == "thermal":
        return [f"r{numbers[pipe] + 1}" for pipe in manifold.channels("temperature")[1]]
    return [f"r{number}" for number in (*numbers, *range(2 * n + 1, 3 * n))]
