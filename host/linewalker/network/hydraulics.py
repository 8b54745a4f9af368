"""A network's equations, its steady state, and one implicit step with its Jacobians.

Pressures p and temperatures T are the junctions', and mass flows q the links'. Each junction
holds half of every pipe that meets there, so a network is `divided` first.

    (L/S) q' = p_from - p_to - K q|q| - rho g rise + boost
    (V rho)' = what enters - what leaves - draw
    V rho cp T' = cp sum(q (T_from - T)) + Joule-Thomson cooling + V p' (a gas) - U A (T - T_ground)
"""

from dataclasses import dataclass

import numpy as np

from linewalker.base.samples import Floats
from linewalker.base.units import STANDARD_K
from linewalker.network.gas import gerg_state
from linewalker.network.graph import Link, Network
from linewalker.site.fluid import Fluid
from linewalker_core import links as laws
from linewalker_core.pipes import darcy_friction

GRAVITY = 9.80665
_USUAL_DARCY = 0.02
_USUAL_LIQUID = {"density": 1000.0, "sound_speed": 1200.0, "expansion": 5e-4}
_USUAL_GAS_M_S = 380.0
_HEAT_CAPACITY = {True: 2600.0, False: 2000.0}  # J/kg/K, of a gas and of a liquid
_JOULE_THOMSON_K_PA = 4.5e-6  # natural gas's
_NEWTON_STEPS, _TOLERANCE = 50, 1e-10
_NUDGE = 1e-6  # of a value's scale, for central differences; the equations are nearly quadratic


@dataclass(frozen=True)
class Inputs:
    """What drives a network. Where `held_pa` is NaN, a junction's mass balances instead."""

    held_pa: Floats
    draws_kg_s: Floats  # leaving each junction: deliveries, offtakes and leaks
    resistances: Floats  # each link's K; a pipe's is times its density
    boosts_pa: Floats  # of each link; a pump's
    entering_k: Floats  # of what enters at each junction

    def packed(self) -> Floats:
        return np.concatenate([np.nan_to_num(part) for part in vars(self).values()])


def darcy(link: Link, flow_kg_s: float) -> float:
    """As stated, or from the roughness, or else a usual one."""
    viscosity = link.fluid.viscosity or (1.1e-5 if link.fluid.is_gas else None)
    if link.friction or not (viscosity and flow_kg_s):
        return link.friction or _USUAL_DARCY
    reynolds = abs(flow_kg_s) * link.diameter_m / (link.area_m2 * viscosity)
    return darcy_friction(reynolds, (link.roughness_m or 0.0) / link.diameter_m)


def pipe_resistance(link: Link, flow_kg_s: float, density: float = 1.0) -> float:
    sizes = link.length_m, link.diameter_m, link.area_m2
    return laws.pipe_resistance(darcy(link, flow_kg_s), *sizes, density)


def density_law(fluid: Fluid, p_pa: float, t_k: float) -> tuple[float, float, float]:
    """The density near this state, as rho and its slopes with pressure and with temperature."""
    if not fluid.is_gas:
        rho, speed, expansion = (getattr(fluid, key) or v for key, v in _USUAL_LIQUID.items())
        return rho, speed**-2, -expansion * rho
    if not fluid.composition:
        rho = p_pa / (fluid.sound_speed or _USUAL_GAS_M_S) ** 2
        return rho, rho / p_pa, -rho / t_k
    gas = gerg_state(fluid.composition, p_pa, t_k)
    slope = gas.mm / (1000 * gas.dp_dd)
    return gas.d * gas.mm, slope, -slope * 1000 * gas.dp_dt


class Hydraulics:
    """The state is p, then q, and then T if there is a `heat_transfer`, in W/m2/K."""

    def __init__(
        self, network: Network, usual_pa: float, ground_k: float = STANDARD_K,
        heat_transfer: float | None = None,
    ) -> None:  # fmt: skip
        self.network, self.usual_pa, self.ground_k = network, usual_pa, ground_k
        links, n, m = network.links, len(network.junctions), len(network.links)
        self.p, self.q = slice(0, n), slice(n, n + m)
        self.t = slice(n + m, n + m + n * (heat_transfer is not None))
        self._starts, self._ends = np.array([(link.start, link.end) for link in links]).T
        self._halves = np.abs(network.incidence) / 2

        def each(values: list[float]) -> Floats:
            return np.array(values, float)[:, None]

        laws_at = np.array([density_law(link.fluid, usual_pa, ground_k) for link in links])
        self._rho, self._by_pa, self._by_k = laws_at.T[..., None]
        self._is_pipe = each([link.is_pipe for link in links]) > 0
        self._is_gas = each([link.fluid.is_gas for link in links])
        self._volumes = each([link.volume_m3 for link in links])
        self._inertias = each([link.is_pipe and link.length_m / link.area_m2 for link in links])
        self._rises = each([link.rise_m for link in links])
        self._heats = each([_HEAT_CAPACITY[link.fluid.is_gas] for link in links])
        self._walls = (
            (heat_transfer or 0.0) * np.pi * each([k.diameter_m * k.length_m for k in links])
        )

    def inputs(self, flows_kg_s: Floats) -> Inputs:
        """Nothing held or drawn, with the pipes' friction at these flows and no other loss."""
        links, n = self.network.links, len(self.network.junctions)
        resistances = [
            pipe_resistance(link, flow) if link.is_pipe else 0.0
            for link, flow in zip(links, flows_kg_s, strict=True)
        ]
        blank = np.full(n, np.nan), np.zeros(n), np.array(resistances), np.zeros(len(links))
        return Inputs(*blank, np.full(n, self.ground_k))

    def pack_kg(self, x: Floats) -> Floats:
        """The mass in each link."""
        return (self._volumes * self._densities(x[:, None]))[:, 0]

    def steady(self, inputs: Inputs, flow_kg_s: float) -> Floats:
        """`flow_kg_s` is a first guess, for every link. Raises ValueError if there is none."""
        x = np.full(self.t.stop, self.ground_k)
        x[self.p], x[self.q] = np.nanmean(inputs.held_pa), flow_kg_s
        return self._solve(x, x, inputs, np.inf)

    def step(self, x: Floats, inputs: Inputs, dt_s: float) -> tuple[Floats, Floats, Floats]:
        """The next state, and its Jacobians with `x` and with the packed inputs."""
        after, u = self._solve(x, x, inputs, dt_s), inputs.packed()
        by_after, by_x, by_u = (self._slopes(k, after, x, u, inputs, dt_s) for k in range(3))
        return after, -np.linalg.solve(by_after, by_x), -np.linalg.solve(by_after, by_u)

    def _densities(self, x: Floats) -> Floats:
        def mean(values: Floats) -> Floats:
            return (values[self._starts] + values[self._ends]) / 2

        p = mean(x[self.p])
        warmth = mean(x[self.t]) - self.ground_k if len(x[self.t]) else 0.0
        rho = self._rho + self._by_pa * (p - self.usual_pa)
        return rho * (1 + self._by_k / self._rho * warmth)

    def _imbalance(self, x: Floats, before: Floats, u: Floats, held: Floats, dt: float) -> Floats:
        """Zero where the equations hold, for states in columns."""
        n, m, into = self.p.stop, len(self._starts), self.network.incidence
        held_pa, draws, k, boosts, entering_k = np.split(u, np.cumsum([n, n, m, m]))
        p, q, rho = x[self.p], x[self.q], self._densities(x)
        drive = boosts - into.T @ p - rho * GRAVITY * self._rises
        momentum = self._inertias * (q - before[self.q]) / dt - drive
        momentum += laws.drop(np.where(self._is_pipe, k / rho, k), q)
        packing = self._halves @ (self._volumes * (rho - self._densities(before))) / dt
        mass = np.where(held[:, None], p - held_pa, packing - into @ q + draws)
        if not len(t := x[self.t]):
            return np.vstack([mass, momentum])
        warming = -(into.T @ t) + self._is_gas * self._is_pipe * _JOULE_THOMSON_K_PA * (into.T @ p)
        carried = (into > 0) @ (self._heats * q.clip(0) * warming)
        carried += (into < 0) @ (self._heats * q.clip(None, 0) * warming)
        supplied = (packing - into @ q).clip(0) * self._heats.mean() * (entering_k - t)
        stored = self._halves @ (self._volumes * rho * self._heats) * (t - before[self.t]) / dt
        work = self._halves @ (self._volumes * self._is_gas) * (p - before[self.p]) / dt
        # The least wall keeps a junction with no pipe and no flow determined.
        lost = (self._halves @ self._walls + 1e-3) * (t - self.ground_k)
        return np.vstack([mass, momentum, stored - carried - supplied - work + lost])

    def _slopes(
        self, which: int, x: Floats, before: Floats, u: Floats, inputs: Inputs, dt: float
    ) -> Floats:
        point = [x, before, u]
        nudges = np.diag(_NUDGE * np.maximum(np.abs(point[which]), 1e-2))

        def nudged(sign: int) -> Floats:
            columns = [
                part[:, None] + (sign * nudges if k == which else np.zeros(len(nudges)))
                for k, part in enumerate(point)
            ]
            return self._imbalance(
                columns[0], columns[1], columns[2], ~np.isnan(inputs.held_pa), dt
            )

        return (nudged(1) - nudged(-1)) / (2 * np.diag(nudges))

    def _solve(self, x: Floats, before: Floats, inputs: Inputs, dt: float) -> Floats:
        u = inputs.packed()
        for _ in range(_NEWTON_STEPS):
            held = ~np.isnan(inputs.held_pa)
            left = self._imbalance(x[:, None], before[:, None], u[:, None], held, dt)[:, 0]
            change = np.linalg.solve(self._slopes(0, x, before, u, inputs, dt), left)
            x = x - change
            if (np.abs(change) <= _TOLERANCE * np.maximum(np.abs(x), 1)).all():
                return x
        raise ValueError("the network cannot carry these flows")
