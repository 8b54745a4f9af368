"""A feed site as numbers: its operating point, its linear model and its channels' places."""

import copy
from typing import Self

import numpy as np
from scipy.linalg import expm

from linewalker.base.samples import Floats
from linewalker.base.units import STANDARD_K
from linewalker.kinds.feed.operating_point import STATED_SD, OperatingPoint
from linewalker.kinds.feed.site import FeedSite
from linewalker.nodes.converter import Converter
from linewalker_core import pipes

_TEMPERATURE_SPAN_K = 50.0


def hold(a: Floats, b: Floats, dt: float) -> tuple[Floats, Floats]:
    """The exact discrete form of x' = a x + b u, with u held over each step."""
    n, m = b.shape
    whole = expm(np.block([[a, b], [np.zeros((m, n + m))]]) * dt)
    return whole[:n, :n], whole[:n, n:]


class Manifold(OperatingPoint):
    """Pipe 0 is the main. The hydraulic state is each pipe's pressure, then each pipe's flow.

    Pressures count from the operating point, and flows from what is demanded of the pipe.
    """

    resistance_sd = STATED_SD

    def __init__(self, site: FeedSite, *, is_logged: bool = False) -> None:
        """A log's thermometers are not held to a node's narrow range, so a chill-down fits."""
        self.site, self.feed = site, site.feed
        self._warmest_k = STANDARD_K * is_logged
        self.names = self.feed.pipe_names
        self.n = n = len(self.names)
        fluid = self.feed.fluid
        self.fluid = np.array([fluid.density, fluid.sound_speed, fluid.viscosity])
        tables = self.feed.main, *self.feed.branches
        self.geometry = np.array([(p.length, p.diameter, p.roughness) for p in tables])
        self.supply = np.array([self.feed.supply_pressure, self.feed.supply_temperature or 0.0])
        self.draw = np.array([0.0, *self.feed.flows_kg_s])
        self.carries = np.vstack([np.ones(n), np.eye(n)[1:]])  # from what is drawn to pipes' flows
        self.flows = self.carries @ self.draw
        self.k = self.coefficients(self.geometry, self.fluid)
        self.pressures = np.array(pipes.steady_state(self.k, self.supply, self.draw)[n : 2 * n])
        if self.pressures.min() <= 0:
            pipe = self.names[int(self.pressures.argmin())]
            drop = site.pressure_text(self.supply[0] - self.pressures.min(), difference=True)
            cause = f"cannot drive these flows: friction takes {drop} by the end of {pipe}"
            raise site.refusal("feed.supply_pressure", cause)
        # Where each branch discharges to; NaN for the main, and for an end that is not stated.
        ends = (branch.discharge_pressure for branch in self.feed.branches)
        self.discharge_pa = np.array([None, *ends], float)
        for i in np.flatnonzero(self.discharge_pa >= self.pressures):
            cause = f"should be below the branch's own {site.pressure_text(self.pressures[i])}"
            raise site.refusal(f'feed.branch "{self.names[i]}".discharge_pressure', cause)
        self.network = self.feed.network(site.channels)
        self.link_kg_s = np.append(self.flows, self.flows[np.isfinite(self.discharge_pa)])
        stated = self.network.stated_pa.values()
        self.junction_pa = np.array([self.supply[0], *self.pressures, *stated])
        # Flow arriving in each pipe's cavity, for each pipe's flow.
        self.inflow = np.eye(n)
        self.inflow[0, 1:] = -1

    def coefficients(self, geometry: Floats, fluid: Floats) -> Floats:
        """The paper's K1 to K4 of each pipe, at its usual flow."""
        return np.array(
            [pipes.coefficients(geometry[i], fluid, q) for i, q in enumerate(self.flows)]
        )

    @property
    def impedance(self) -> Floats:
        return np.sqrt(self.k[:, 2] / self.k[:, 0])

    def retuned(self, tuning: Floats) -> Self:
        """With K1, and then K3, of each pipe multiplied by e to these."""
        other, factors = copy.copy(self), np.exp(tuning).reshape(2, -1)
        other.k = self.k.copy()
        other.k[:, [0, 2]] *= factors.T
        return other

    def channels(self, measures: str) -> tuple[list[int], list[int]]:
        found = sorted(
            (self.names.index(channel.at), i)
            for i, channel in enumerate(self.site.channels)
            if channel.measures == measures
        )
        return [i for _, i in found], [pipe for pipe, _ in found]

    def readings(self, pressures: Floats, temperatures: Floats, demands: Floats) -> Floats:
        """What the channels read, for values a pipe along the last axis."""
        by_kind = {"pressure": pressures, "temperature": temperatures, "demand": demands}
        columns = [by_kind[c.measures][..., self.names.index(c.at)] for c in self.site.channels]
        return np.stack(columns, axis=-1)

    def at_rest(self) -> Floats:
        return self.readings(self.pressures, np.full(self.n, self.supply[1]), self.draw)

    def converter(self) -> Converter:
        ones = np.ones(self.n)
        low = self.readings(0 * ones, (self.supply[1] - _TEMPERATURE_SPAN_K) * ones, 0 * ones)
        warmest_k = max(self.supply[1], self._warmest_k) + _TEMPERATURE_SPAN_K
        high = self.readings(2 * self.supply[0] * ones, warmest_k * ones, 2 * self.draw)
        ranges = np.column_stack([low, high])
        for i, (scale, rest) in enumerate(zip(self.site.scales, self.at_rest(), strict=True)):
            if scale.range:
                ranges[i] = scale.range
            if not ranges[i, 0] < rest < ranges[i, 1]:
                channel = self.site.channels[i]
                reading = f"{(rest - scale.offset) / scale.gain:.4g} {channel.unit}"
                cause = f"does not hold the normal reading, {reading}"
                raise self.site.refusal(f'channel "{channel.name}".range', cause)
        return Converter.for_ranges(ranges)

    def hydraulics(self) -> Floats:
        k1, k3 = self.k[:, :1], self.k[:, 2:3]
        filling = [np.zeros((self.n, self.n)), k3 * self.inflow]
        return np.block([filling, [-k1 * self.inflow.T, -np.diag(self.damping())]])

    def damping(self) -> Floats:
        return 2 * self.k[:, 1] * self.flows

    def leak_input(self) -> Floats:
        """The state's rate of change for 1 kg/s lost from each pipe."""
        return np.vstack([-np.diag(self.k[:, 2]), np.zeros((self.n, self.n))])

    def thermal(self) -> Floats:
        rates = self.k[:, 3] * self.flows
        return -rates[:, None] * self.inflow.T

    def modes_rad_s(self) -> Floats:
        """The frequencies at which the manifold rings, lowest first."""
        k1, k3 = self.k[:, :1], self.k[:, 2:3]
        return np.sort(np.sqrt(np.linalg.eigvals(k3 * self.inflow @ (k1 * self.inflow.T)).real))
