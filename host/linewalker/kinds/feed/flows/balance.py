"""A circuit about an operating point: what its ends predict, and what each fault would add.

Each link obeys drop = K q|q|, and its K is whatever the point shows. Near that point

    δq = (q / 2 drop) δdrop - q κ

where κ is the share of its flow that the link has lost. Mass balances at the inner junctions.
"""

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.feed.drops import LEAST_DROP, USUAL_DROPS, filled_in
from linewalker.kinds.feed.flows.circuits import Circuit
from linewalker_core import links as laws

BIAS_UNIT = 0.3  # of the span: about what a leak of the whole flow does to a pressure
_LEAST_FRICTION = 0.6  # of a pipe's usual drop, whatever the sensors at its ends say
_PUMP_WANDER = 300.0  # times any other link's: a pump adds whatever pressure it adds


class FlowModel:
    """Leaks are shares of the circuit's whole flow.

    `causes` are each a "leak" at a junction, a "blockage" of a link, or a "sensor" in a column.
    `residuals` takes a change of a row of readings to what the ends do not explain of it.
    `signatures` has a column of those for each cause, and `wander` one for each link's κ.
    """

    def __init__(self, circuit: Circuit, point: Floats) -> None:
        self.circuit, self.point = circuit, point
        network, own = circuit.network, circuit.links
        links, into = [network.links[i] for i in own], network.incidence[:, own]
        usual, in_kg_s = circuit.usual
        total = float(-(into[circuit.sources] @ usual[own]).sum())
        self.flows, self._into = usual[own] / total, into
        self.span_pa = max(float(circuit.span(point)), 1.0)
        self.pressures, self.drops = self._drops()
        metered = [point[c] * total / (weights @ usual) for c, weights in circuit.meters.items()]
        self.flow_kg_s = float(np.median(metered)) if metered else total if in_kg_s else None

        slopes = np.diag(self.flows / (2 * self.drops)) @ -into.T  # δq for each junction's δp
        for k, link in enumerate(links):
            if link.cavitating:
                above_pa = self.pressures[link.start] - (link.fluid.vapour_pressure or 0.0)
                slopes[k] = (into[:, k] < 0) * self.flows[k] / (2 * max(above_pa, self.drops[k]))
        inner, given = circuit.inner, [j for j in circuit.ends if j in circuit.taps]
        self.causes = [("leak", j) for j in inner] + [("blockage", i) for i in own]
        # A column for each leak, each blockage, and each end's pressure.
        n, m = len(inner), len(own)
        self._p = np.zeros((len(into), n + m + len(given)))
        self._p[given, n + m + np.arange(len(given))] = 1
        lost = np.zeros((m, self._p.shape[1]))
        lost[:, n : n + m] = np.diag(self.flows)
        drawn = np.eye(n, self._p.shape[1]) - into[inner] @ (slopes @ self._p - lost)
        self._p[inner] = np.linalg.lstsq(into[inner] @ slopes[:, inner], drawn)[0]
        self._q = slopes @ self._p - lost

        read = {c: self._p[j] for j, columns in circuit.taps.items() for c in columns}
        for c, weights in circuit.meters.items():
            read[c] = point[c] * (weights[own] @ self._q) / (weights[own] @ self.flows)
        checked = np.array([read[c] for c in circuit.checked])
        self.residuals = np.eye(len(point))[circuit.checked]
        self.residuals[:, [circuit.taps[j][0] for j in given]] -= checked[:, n + m :]
        self.wander = checked[:, n : n + m] * [
            _PUMP_WANDER if k.kind == "pump" else 1 for k in links
        ]
        self.causes += [("sensor", column) for column in circuit.checked]
        self.bias_units = point.copy()
        self.bias_units[circuit.pressures] = BIAS_UNIT * self.span_pa
        biases = (self.residuals * self.bias_units)[:, circuit.checked]
        self.signatures = np.hstack([checked[:, : n + m], biases])
        # Behind a cavitating venturi, some causes move no reading: theirs is only rounding error.
        self.is_seen = (np.abs(self.signatures.T) > 1e-9 * np.abs(biases.diagonal())).any(axis=1)
        self.signatures *= self.is_seen

    def _drops(self) -> tuple[Floats, Floats]:
        """Each junction's pressure, and each link's drop."""
        circuit, into = self.circuit, self._into
        friction = circuit.friction_pa[circuit.links]
        kinds = [circuit.network.links[i].kind for i in circuit.links]
        usual = np.array([USUAL_DROPS[kind] for kind in kinds]) * self.span_pa
        usual = np.where(friction > 0, friction, usual)
        p: Floats = np.zeros(len(into))
        p[circuit.inner] = np.nan
        for j in {*circuit.ends, *circuit.taps}:
            p[j] = circuit.pressure(self.point, j)
        p = filled_in(p, into, self.flows, friction, usual)
        drops = np.where(np.equal(kinds, "pump"), np.abs(into.T @ p), -into.T @ p)
        return p, np.maximum(
            drops, (_LEAST_FRICTION * usual * circuit.is_pipe).clip(LEAST_DROP / 2 * self.span_pa)
        )

    def outflow_change(self, cause: int) -> float:
        """The share by which the flow into the sinks changes, for each unit of a cause."""
        if self.causes[cause][0] == "sensor":
            return 0.0
        return float((self._into[self.circuit.sinks] @ self._q[:, cause]).sum())

    @property
    def stirs(self) -> Floats:
        """By cause and link, the share by which its flow changes for each unit of the cause."""
        shares = (self._q / self.flows[:, None]).T[: len(self.causes) - len(self.circuit.checked)]
        return np.vstack([shares, np.zeros((len(self.circuit.checked), len(self.flows)))])

    def straightened(self, change: Floats) -> tuple[Floats, float]:
        """A row's change with its meters' squared, as the drops are; and how the span has grown."""
        meters, change = list(self.circuit.meters), change.copy()
        change[meters] += change[meters] ** 2 / (2 * np.abs(self.point[meters]).clip(1e-12))
        return change, max(float(self.circuit.span(self.point + change)), 1.0) / self.span_pa

    def size(self, cause: int, amplitude: float) -> float:
        """A leak's or a blockage's true share, from its amplitude in this linear model."""
        kind, index = self.causes[cause]
        drops = (self.drops - self._into.T @ self._p[:, cause] * amplitude).clip(0)
        flows = laws.steady_flow(self.drops / self.flows**2, drops)
        if kind == "leak":
            stiff = np.array([self.circuit.network.links[i].cavitating for i in self.circuit.links])
            flows = np.where(stiff, self.flows + self._q[:, cause] * amplitude, flows)
            return float(self._into[index] @ flows - self._into[index] @ self.flows)
        k = self.circuit.links.index(index)
        passing = self.flows[k] * max(1 + 2 * self.stirs[cause, k] * amplitude, 0) ** 0.5
        return float(np.clip(1 - passing / max(flows[k], 1e-9), -1, 1))
