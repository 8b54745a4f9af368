"""The truth for a network: EPANET's own hydraulic and quality solvers, stepped together."""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.samples import Floats
from linewalker.kinds.water.epanet import LinkValue, NodeValue, Project, Time
from linewalker.kinds.water.network import STEP_S, Indices, WaterNetwork

_CHEMICAL, _MASS_SOURCE, _TOLERANCE = 1, 1, 2
_FIRST_ORDER = "[REACTIONS]", "ORDER BULK 1", "ORDER TANK 1"
_MG_L, _MG_MIN = 1e-3, 1e-6 / 60  # EPANET's units, in SI


@dataclass(frozen=True)
class Dose:
    node: int
    rate_kg_s: Callable[[Floats], Floats]  # at times on the network's clock

    @classmethod
    def steady(cls, node: int, start_s: float, end_s: float, rate_kg_s: float) -> "Dose":
        return cls(node, lambda t_s: rate_kg_s * ((t_s >= start_s) & (t_s < end_s)))


def uneven(error: float, shape: int | tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Factors about 1, with this standard deviation."""
    return (1 + error * rng.standard_normal(shape)).clip(0.05)


@dataclass(frozen=True)
class Operation:
    """How a network is truly run. Runs that share one have the same flows."""

    demands: Floats  # multiplies each node's
    hourly_demands: float = 0.0  # the deviation of each node's from hour to hour
    pump_times_s: float = 0.0  # the deviation of the time of each timed control
    seed: int = 0


@dataclass(frozen=True)
class Solute:
    """What the sources supply: `supplied` gives a source's concentration, by its number."""

    supplied: Callable[[int, float], float]
    initial_kg_m3: float
    half_life_s: float = np.inf


class QualityRun:
    """It has no end. It carries either injections, or a solute of the supply."""

    def __init__(
        self, network: WaterNetwork, carried: Sequence[Dose] | Solute, nodes: Indices,
        operation: Operation, step_s: float = STEP_S,
    ) -> None:  # fmt: skip
        self._injections = () if isinstance(carried, Solute) else carried
        self._solute = carried if isinstance(carried, Solute) else None
        self._nodes, self._operation = nodes.tolist(), operation
        self._rng = np.random.default_rng(operation.seed)
        self._project = project = Project(
            replace(network.inp, lines=(*network.inp.lines, *_FIRST_ORDER))
        )
        project.scale_demands(operation.demands)
        if operation.pump_times_s:
            project.delay_controls(self._rng.normal(0, operation.pump_times_s, project.controls))
        project.call("setqualtype", _CHEMICAL, b"solute", b"mg/L", b"")
        project.call("setoption", _TOLERANCE, 1e-6)
        project.set(NodeValue.SOURCE_TYPE, (dose.node for dose in self._injections), _MASS_SOURCE)
        if self._solute:
            self._dissolve(network, self._solute)
        project.start(step_s)
        project.set_time(Time.QUALITY_STEP, step_s if self._solute else 60)
        project.call("openQ")
        project.call("initQ", 0)
        self._before = self._after = 0.0, project.values(NodeValue.QUALITY, self._nodes) * _MG_L

    def _dissolve(self, network: WaterNetwork, solute: Solute) -> None:
        project, nodes = self._project, np.arange(len(network.names))
        reservoirs = np.setdiff1d(nodes, [*network.junctions, *network.tanks])
        wells = nodes[project.values(NodeValue.BASE_DEMAND, nodes.tolist()) < 0]
        self._sources = [*reservoirs.tolist(), *wells.tolist()]
        initial, a_day = solute.initial_kg_m3 / _MG_L, -np.log(2) * DAY_S / solute.half_life_s
        project.call("setoption", _TOLERANCE, initial / 1000)
        project.set(NodeValue.INITIAL_QUALITY, nodes.tolist(), initial)
        project.set(NodeValue.TANK_DECAY, network.tanks.tolist(), a_day)
        project.set(LinkValue.DECAY, np.flatnonzero(network.volumes_m3).tolist(), a_day)

    def read(self, t_s: Floats) -> Floats:
        """Concentrations at the nodes, at times that never go back."""
        points = [self._before, self._after]
        while points[-1][0] < t_s[-1]:
            points.append(self._step())
            if points[-1][0] <= t_s[0]:
                points = [points[-1]] * 2
        self._before, self._after = points[-2:]
        times, values = (np.array(part) for part in zip(*points, strict=True))
        return np.column_stack([np.interp(t_s, times, column) for column in values.T])

    def _step(self) -> tuple[float, Floats]:
        project, start_s = self._project, self._project.t_s
        if self._operation.hourly_demands and not start_s % HOUR_S:
            hourly = uneven(self._operation.hourly_demands, project.nodes, self._rng)
            project.scale_demands(self._operation.demands * hourly)
        project.solve()
        project.get("runQ", kind=ctypes.c_long)
        project.step()
        within = start_s + (project.t_s - start_s) * (np.arange(10) + 0.5) / 10
        rates = dict.fromkeys((injection.node for injection in self._injections), 0.0)
        for injection in self._injections:
            rates[injection.node] += float(injection.rate_kg_s(within).mean())
        for node, rate in rates.items():
            # A source of exactly zero would leave a reservoir at its last concentration.
            project.set(NodeValue.SOURCE_STRENGTH, [node], rate / _MG_MIN + 1e-12)
        if self._solute:
            for number, node in enumerate(self._sources):
                strength = self._solute.supplied(number, start_s) / _MG_L
                project.set(NodeValue.SOURCE_STRENGTH, [node], strength + 1e-12)
        project.get("nextQ", kind=ctypes.c_long)
        return project.t_s, project.values(NodeValue.QUALITY, self._nodes) * _MG_L
