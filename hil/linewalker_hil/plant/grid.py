"""Lays out a network for the solver in steady flow, and then runs and samples it."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from linewalker.base.samples import Floats
from linewalker.base.units import ATMOSPHERE_PA, STANDARD_K
from linewalker_hil.plant import solver
from linewalker_hil.plant.gas import RealGas

Signal = Callable[[Floats], Any]  # a value, or one for each of these times
Probe = list[tuple[int, int, float]]  # a weighted sum of (what, index)
_STEPS_AT_ONCE = 50_000
_STEADY_S = 0.1  # what lasts longer is steady flow, which damping leaves alone
# Between them, these two follow exp(-sqrt(s × spreading)) from 0.2 to 10 Hz.
_RELAXATIONS_S = np.array([0.02, 0.4])
_RELAXATION_WEIGHTS = np.array([1.35, 0.95]) / np.sqrt(_RELAXATIONS_S)


class Emptied(Exception):
    """More leaves the network than can be supplied. It is raised with the time."""


@dataclass(frozen=True)
class PlantBore:
    """A pipe as it is built, with a height at each node. Its density is rho0 + rho1 p.

    `friction` is the factor, the roughness and the viscosity that `solver.darcy` takes.
    """

    length: float
    diameter: float
    speed: float
    rho0: float
    rho1: float
    friction: tuple[float, float, float]
    heights: Floats

    @property
    def area(self) -> float:
        return math.pi * self.diameter**2 / 4

    def darcy(self, flow: float) -> float:
        return solver.darcy(*self.friction, self.diameter, flow)

    def steady_pressures(self, p_in: float, flow: float) -> Floats:
        """Those that characteristics leave as they are. A gas's end in zeros if it cannot."""
        lifts = solver.GRAVITY * np.diff(self.heights)
        drag = self.darcy(flow) * self.length * flow * abs(flow)
        drag /= 2 * self.diameter * self.area**2 * len(lifts)
        if not self.rho1:
            return p_in - np.append(0, np.cumsum(drag / self.rho0 + self.rho0 * lifts))
        pressures = [p_in]
        for lift in lifts.tolist():
            # A quadratic in the reach's mean pressure.
            p, a = pressures[-1], 2 + self.rho1 * lift
            square = p * p - a * drag / self.rho1
            pressures.append(2 * (p + math.sqrt(square)) / a - p if square > 0 < p else 0)
        return np.array(pressures, float)


@dataclass(frozen=True)
class PipeRun:
    """A pipe in the grid. A place on it is a share of its length."""

    nodes: list[int]
    first_reach: int

    def _within(self, place: float) -> tuple[int, float]:
        i = min(int(place * (len(self.nodes) - 1)), len(self.nodes) - 2)
        return i, place * (len(self.nodes) - 1) - i

    def around(self, place: float) -> list[tuple[int, float]]:
        """The nodes on either side, with each one's share."""
        i, share = self._within(place)
        return [
            pair for pair in ((self.nodes[i], 1 - share), (self.nodes[i + 1], share)) if pair[1]
        ]

    def probe(self, what: int, place: float) -> Probe:
        return [(what, node, share) for node, share in self.around(place)]

    def flow(self, place: float) -> Probe:
        i, share = self._within(place)
        reach = self.first_reach + i
        return [(solver.START_FLOW, reach, 1 - share), (solver.END_FLOW, reach, share)]


class PlantGrid:
    """Build it from its sources on, name its drives and probes, and then `sample` it."""

    def __init__(self, dt_s: float, ground_k: float = STANDARD_K) -> None:
        self.dt_s, self._medium = dt_s, np.zeros(1, solver.MEDIUM)
        self.medium: Any = self._medium[0]
        self.medium["dt"], self.medium["ground_k"] = dt_s, ground_k
        self.medium["settling"] = min(dt_s / _STEADY_S, 1)
        self.medium["least_pa"], self.medium["cooling_s"] = -np.inf, np.inf
        self.gas: RealGas | None = None
        self.batches = np.ones((2, 2))
        self.nodes: Any = []
        self.reaches: Any = []
        self.lumps: Any = []
        self.probes: list[Probe] = []
        self.start_s = 0.0  # earlier, for a plant that must settle first
        self.between: Callable[[Floats, Floats], Floats] = lambda t_s, values: values
        self._drives: list[tuple[int, int, Signal]] = []
        self._step: int | None = None
        self.atmosphere = self.node(ATMOSPHERE_PA, held=True)

    def spread_fronts(self, spreading_s: float, reaches: int) -> None:
        """A front that has crossed so many reaches has spread over this time."""
        m = self.medium
        m["quick"], m["slow"] = _RELAXATION_WEIGHTS * math.sqrt(spreading_s) / reaches
        m["quick_rate"], m["slow_rate"] = -np.expm1(-self.dt_s / _RELAXATIONS_S)

    def node(self, p: float, **fields: Any) -> int:
        return _add(self.nodes, solver.NODE, **{"p": p, "t": self.medium["ground_k"], **fields})

    def lump(self, start: int, end: int, flow: float, conductance: float, **fields: Any) -> int:
        ends = {"start": start, "end": end}
        return _add(self.lumps, solver.LUMP, q=flow, conductance=conductance, **ends, **fields)

    def pipe(self, start: int, bore: PlantBore, flow: float, end: int | None = None) -> PipeRun:
        """It makes its own end, unless that is given."""
        run, count = PipeRun([start], len(self.reaches)), len(bore.heights) - 1
        pressures = bore.steady_pressures(self.nodes[start]["p"], flow)
        impedance = bore.speed / bore.area
        sizes = dict(zip(("factor", "roughness", "viscosity"), bore.friction, strict=True))
        sizes |= dict.fromkeys(("q_start", "q_end", "q", "mean"), flow)
        sizes |= {"length": bore.length / count, "diameter": bore.diameter, "area": bore.area}
        sizes |= {"rho0": bore.rho0, "rho1": bore.rho1, "darcy": bore.darcy(flow)}
        sizes |= {"impedance": impedance, "heavier": 1, "rougher": 1, "t": self.medium["ground_k"]}
        for i, rise in enumerate(np.diff(bore.heights)):
            before = self.nodes[run.nodes[-1]]
            reach = self.reaches[_add(self.reaches, solver.REACH, rise=rise, **sizes)]
            p, t = pressures[i + 1], before["t"]
            if self.gas:
                p, t = self.gas.onward(before["p"], t, flow, reach)
            run.nodes.append(end if end is not None and i == count - 1 else self.node(p, t=t))
            reach["start"], reach["end"] = run.nodes[-2:]
            reach["quick_f"] = reach["slow_f"] = before["p"] + impedance * flow
            reach["quick_g"] = reach["slow_g"] = p - impedance * flow
        return run

    def drive(self, what: int, index: int, signal: Signal) -> None:
        self._drives.append((what, index, signal))
        if what == solver.HELD_PA:
            self.nodes[index]["held"] = 1

    def draw(self, nodes: list[tuple[int, float]], signal: Signal, kg_s: float = 1.0) -> None:
        """So much for each unit of the signal."""
        for node, share in nodes:
            self.drive(solver.DRAW, node, _times(share * kg_s, signal))

    def hole(self, nodes: list[tuple[int, float]], rate_kg_s: float, opened: Signal) -> None:
        """An orifice that has this rate at the present pressure."""
        for node, share in nodes:
            gauge_pa = max(self.nodes[node]["p"] - ATMOSPHERE_PA, 1.0)
            lump = self.lump(node, self.atmosphere, 0.0, 0.0, check=True)
            self.drive(solver.CONDUCTANCE, lump, _times(share * rate_kg_s / gauge_pa**0.5, opened))

    def _begin(self) -> int:
        self.reaches = np.array(self.reaches, solver.REACH)
        self.nodes = nodes = np.array(self.nodes, solver.NODE)
        self.lumps = lumps = np.array(self.lumps, solver.LUMP)
        ends = [n for n in (*lumps["start"], *lumps["end"]) if not nodes["held"][n]]
        shared = [node for node, count in Counter(ends).items() if count > 1]
        lumps["coupled"] = np.isin(lumps["start"], shared) | np.isin(lumps["end"], shared)
        if self.gas:
            for side in ("start", "end"):
                halves = self.reaches["area"] * self.reaches["length"] / 2
                np.add.at(nodes["volume"], self.reaches[side], halves)
            nodes["rho"] = [self.gas.state(p, t)[0] for p, t in nodes[["p", "t"]].tolist()]
        self._read = sorted({term[:2] for probe in self.probes for term in probe})
        self._weights = np.zeros((len(self._read), len(self.probes)))
        for column, probe in enumerate(self.probes):
            for what, index, weight in probe:
                self._weights[self._read.index((what, index)), column] += weight
        # The two latest steps, between which the next sample may fall.
        self._latest = np.empty((0, len(self.probes)))
        return math.floor(self.start_s / self.dt_s) - 2

    def sample(self, t_s: Floats) -> Floats:
        """The probes at these times, which go on from the last call's. Raises `Emptied`."""
        step = self._begin() if self._step is None else self._step
        position, parts = t_s / self.dt_s, []
        last = max(math.floor(position[-1]) + 1, step)
        while len(position):
            steps = np.arange(step + 1, min(last, step + _STEPS_AT_ONCE) + 1)
            values = np.vstack([self._latest, self._march(steps * self.dt_s)])
            step += len(steps)
            self._latest, known = values[-2:], np.arange(step + 1 - len(values), step + 1)
            now, position = np.split(position, [np.searchsorted(position, step)])
            parts.append(np.array([np.interp(now, known, column) for column in values.T]).T)
        self._step = step
        return np.vstack(parts).reshape(len(t_s), len(self.probes))

    def _march(self, t_s: Floats) -> Floats:
        if not len(t_s):
            return self._latest[:0]
        drives = np.empty((len(t_s), len(self._drives)))
        for column, (_, _, signal) in enumerate(self._drives):
            drives[:, column] = signal(t_s)
        targets, probes = (
            np.array([row[:2] for row in rows], int).reshape(-1, 2)
            for rows in (self._drives, self._read)
        )
        table = self.gas.table if self.gas else np.empty((0, 0, 4))
        values = solver.march(
            self._medium, table, self.batches, self.nodes, self.reaches, self.lumps, targets,
            drives, probes,
        )  # fmt: skip
        # A liquid may pass through a brief vacuum; a gas without pressure has no density.
        p, is_gas = self.nodes["p"][1:], self.gas or self.reaches["rho1"].any()
        if not (p.min() if is_gas else p.mean()) > 0:
            raise Emptied(t_s[-1])
        return self.between(t_s, values @ self._weights)


def _add(rows: list[Any], kind: Any, **fields: Any) -> int:
    row = np.zeros(1, kind)[0]
    for name, value in fields.items():
        row[name] = value
    rows.append(row)
    return len(rows) - 1


def _times(gain: float, signal: Signal) -> Signal:
    return lambda t_s: gain * signal(t_s)


def columns(signals: Callable[[Floats], Floats], count: int) -> list[Signal]:
    """Each column of a function that is to be called only once for each batch of times."""
    kept: list[Any] = [None, None]

    def column(index: int) -> Signal:
        def signal(t_s: Floats) -> Floats:
            if kept[0] is not t_s:
                kept[:] = t_s, signals(t_s)
            return kept[1][:, index]

        return signal

    return [column(index) for index in range(count)]
