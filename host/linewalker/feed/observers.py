"""The observers of Murata et al. (2023), written as steps of an engine's program."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_are

from linewalker.feed.manifold import Manifold, hold
from linewalker.plan.program import ProgramBuilder, Signals
from linewalker.samples import Floats

# The Kalman design assumes white leaks that ring each pipe by this share of its sensor's noise
# in a sample: 0.015 kg/s in a branch of the LOX stand.
_PROCESS_NOISE = 0.22
_THERMAL_PROCESS_NOISE = 0.05
# The paper's high-gain constants, with epsilon as one sample.
_A1, _A2 = 1.0, 0.1
_COUNTS_A_SIGMA = 64


@dataclass(frozen=True)
class Residuals:
    """One scheme's residuals, as a sum of matrix × signals; `units` is a fair count of each."""

    scheme: str
    terms: list[tuple[Floats, Signals]]
    units: Floats


def kalman_gain(
    phi: Floats, c: Floats, disturbance: Floats, noise: Floats, scale: Floats
) -> Floats:
    """The steady predictor gain. `scale` is a typical size of each state, for conditioning."""
    phi, c = phi * scale / scale[:, None], c * scale / noise[:, None]
    g = disturbance / scale[:, None]
    p = solve_discrete_are(phi.T, c.T, g @ g.T, np.eye(len(c)))
    gain = phi @ p @ c.T @ np.linalg.inv(c @ p @ c.T + np.eye(len(c)))
    return scale[:, None] * gain / noise


class Observers:
    """Adds observers to a program. All of them share the scaled measurements."""

    def __init__(
        self, builder: ProgramBuilder, manifold: Manifold, noise: Floats, dt: float
    ) -> None:
        self.builder, self.manifold, self.noise, self.dt = builder, manifold, noise, dt
        n = manifold.n
        channels, _ = manifold.channels("pressure")
        self.pressure_noise = noise[channels]
        self.pressures = builder.inputs[channels]
        # Fine enough for the noise, yet wide enough for a swing of half the supply pressure.
        count_pa = max(self.pressure_noise.min() / _COUNTS_A_SIGMA, manifold.supply[0] / 65536)
        self.state_units = np.concatenate([np.full(n, count_pa), count_pa / manifold.impedance])
        channels, branches = manifold.channels("demand")
        self.demands = builder.inputs[channels]
        self.demanded = manifold.carries[:, branches]
        previous = builder.signals(self.demands.unit)
        self.moves = builder.signals(self.demands.unit)
        builder.assign(self.moves, (1, self.demands), (-1, previous))
        builder.assign(previous, (1, self.demands))
        builder.program["moves"] = self.moves.index.tolist()

    def _innovations(self, measured: Signals, estimate: Signals) -> Signals:
        innovations = self.builder.signals(estimate.unit)
        self.builder.assign(innovations, (1, measured), (-1, estimate))
        return innovations

    def _on_flows(self, gains: Floats) -> Floats:
        return np.vstack([np.zeros_like(gains), gains])

    def _residuals(self, scheme: str, innovations: Signals, flows: Signals) -> Residuals:
        """Each pipe's pressure error; r9, r10, ... between neighbouring branches; then r11."""
        n = self.manifold.n
        balances = np.vstack([(np.eye(n) - np.eye(n, k=1))[1:-1], self.manifold.inflow[:1]])
        terms = [
            (np.eye(2 * n - 1, n), innovations),
            (np.vstack([np.zeros((n, n)), balances]), flows),
        ]
        flow_units = (np.abs(balances) * flows.unit).max(axis=1)
        return Residuals(scheme, terms, np.concatenate([innovations.unit, flow_units]))

    def luenberger(self) -> Residuals:
        manifold, n, dt = self.manifold, self.manifold.n, self.dt
        a = manifold.hydraulics()
        phi, leaks = hold(a, manifold.leak_input(), dt)
        _, friction = hold(a, self._on_flows(-manifold.damping()[:, None] * self.demanded), dt)
        _, inertia = hold(a, self._on_flows(-self.demanded / dt), dt)
        sizes = _PROCESS_NOISE * self.pressure_noise / (manifold.k[:, 2] * dt)
        sizes[0] = sizes[1:].mean()
        gain = kalman_gain(
            phi, np.eye(n, 2 * n), leaks * sizes, self.pressure_noise, self.state_units
        )
        x = self.builder.signals(self.state_units)
        innovations = self._innovations(self.pressures, x[:n])
        self.builder.assign(
            x,
            (phi, x),
            (gain, innovations),
            (friction, self.demands),
            (inertia, self.moves),
            carry=True,
        )
        return self._residuals("luenberger", innovations, x[n:])

    def high_gain(self) -> Residuals:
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

    def thermal(self) -> Residuals | None:
        """Temperatures say nothing about leaks; their residuals check their sensors."""
        channels, pipes = self.manifold.channels("temperature")
        if not channels:
            return None
        n, noise = self.manifold.n, self.noise[channels]
        phi, _ = hold(self.manifold.thermal(), np.zeros((n, 0)), self.dt)
        units = np.full(
            n, max(noise.min() / _COUNTS_A_SIGMA, self.builder.inputs.unit[channels].max() / 2)
        )
        disturbance = np.eye(n) * _THERMAL_PROCESS_NOISE * noise.mean()
        gain = kalman_gain(phi, np.eye(n)[pipes], disturbance, noise, units)
        x = self.builder.signals(units)
        innovations = self._innovations(self.builder.inputs[channels], x[pipes])
        self.builder.assign(x, (phi, x), (gain, innovations), carry=True)
        return Residuals("thermal", [(np.eye(len(pipes)), innovations)], innovations.unit)


def residual_names(manifold: Manifold, scheme: str) -> list[str]:
    """The paper's numbers: pressure and temperature of each branch and of the main, then flows."""
    n = manifold.n
    numbers = [2 * n - 1, *range(1, 2 * n - 2, 2)]
    if scheme == "thermal":
        return [f"r{numbers[pipe] + 1}" for pipe in manifold.channels("temperature")[1]]
    return [f"r{number}" for number in (*numbers, *range(2 * n + 1, 3 * n))]
