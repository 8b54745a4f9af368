"""Puts a site's plumbing on a grid in steady flow, sizing whatever the site leaves unsaid."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from linewalker.base.errors import suggest
from linewalker.base.samples import Floats
from linewalker.base.units import ATMOSPHERE_PA, STANDARD_K
from linewalker.network.graph import Link, Network
from linewalker.site.channel import SI_UNITS
from linewalker.site.file import Site
from linewalker_hil.plant.gas import GAS_VISCOSITY, fastest_m_s, real_gas
from linewalker_hil.plant.grid import PipeRun, PlantBore, PlantGrid
from linewalker_hil.plant.plumbed_tables import Build, JunctionBuild, LinkBuild
from linewalker_hil.scenario import Scenario

ERRORS = ("friction", "sound_speed", "density", "diameter")
_LIQUID = {"density": 1000.0, "sound_speed": 1200.0}
_GAS_M_S, _GAS_PA, _HEAT_TRANSFER = 380.0, 60e5, 3.0
_TANK_PA, _LEAST_LINE_PA = 40e5, 6e5
_USUAL_M_S = {False: 1.5, True: 4.0}  # of a liquid, and of a gas
_SHARES = {"valve": 1.0, "restriction": 3.0}  # in which a stand's lumps take its pressure
_BOILING_PA = 1e3
_LINE_LUMP_PA = 0.3e5
_REACHES, _STEPS_A_SAMPLE, _LEAST_STEP_S = 120, 4, 5e-5
_FAST_PERIOD_S, _FAST_STEP_S = 0.05, 0.01  # of a line that is sampled for its waves
_FITTING_S = 1e-6  # a junction with no pipe holds so much flow for each share of its pressure


class Layout:
    """`nodes` are the junctions', and `runs` and `lumps` the links'. A stand `is_short`."""

    def __init__(
        self, site: Site, network: Network, scenario: Scenario, period_s: float, is_short: bool
    ) -> None:
        self.site, self.network, self._scenario, self.is_short = site, network, scenario, is_short
        self.build, self._period_s = scenario.disturbed(Build), period_s
        for table, given, known in (
            ("junction", self.build.junctions, network.junctions),
            ("link", self.build.links, [link.name for link in network.links]),
        ):
            for name in given.keys() - set(known):
                cause = f'the site has no "{name}"; {suggest(name, known)}'
                raise scenario.refusal(None, f"disturbances.{table}.{name}", cause)
        self._errors = scenario.factors(*ERRORS)
        self.fluid = network.links[0].fluid
        self.flows, self.offtakes = self._flows()
        self._lay(_TANK_PA if is_short else _GAS_PA)
        if not (is_short or self.fluid.is_gas):
            least_pa = min(node["p"] for node in self.grid.nodes[1:])
            self._lay(_GAS_PA + _LEAST_LINE_PA - least_pa)
        if min(node["p"] for node in self.grid.nodes) <= 0:
            raise scenario.refusal(None, "disturbances", "leave part of the plant with no pressure")

    def junction(self, index: int) -> JunctionBuild:
        return self.build.junctions.get(self.network.junctions[index], JunctionBuild())

    def link(self, index: int) -> LinkBuild:
        return self.build.links.get(self.network.links[index].name, LinkBuild())

    def pressure(self, junction: int) -> float:
        return float(self.grid.nodes[self.nodes[junction]]["p"])

    def given_pa(self, junction: int) -> float | None:
        return self.junction(junction).pressure or self.network.stated_pa.get(junction)

    def density(self, link: Link, p_pa: float = _GAS_PA) -> float:
        if link.fluid.is_gas:
            return p_pa / (link.fluid.sound_speed or _GAS_M_S) ** 2
        return (link.fluid.density or _LIQUID["density"]) * self._errors[2]

    def _flows(self) -> tuple[Floats, Floats]:
        network, taken = self.network, np.zeros(len(self.network.junctions))
        links = list(network.links)
        for j, name in enumerate(network.junctions):
            if text := self.junction(j).flow:
                try:
                    taken[j] = self.site.system.quantity(text, *SI_UNITS["flow"])
                except ValueError as error:
                    place = f"disturbances.junction.{name}.flow"
                    raise self._scenario.refusal(None, place, str(error)) from None
            if taken[j] and j in network.sinks:
                last = network.entering(j)[0]
                links[last], taken[j] = replace(links[last], flow_kg_s=taken[j]), 0.0
        flows, in_kg_s = replace(network, links=tuple(links)).usual_flows()
        if not in_kg_s:
            flows *= min(
                (
                    _USUAL_M_S[link.fluid.is_gas] * self.density(link) * link.area_m2 / flow
                    for link, flow in zip(links, flows, strict=True)
                    if link.is_pipe
                ),
                default=1.0,
            )
        for j, rate in enumerate(taken):
            while rate and (entering := network.entering(j)):
                flows[entering[0]] += rate
                j = links[entering[0]].start
        return flows, taken

    def _speed(self, link: Link) -> float:
        if link.fluid.composition:
            return fastest_m_s(link.fluid.composition)
        usual = _GAS_M_S if link.fluid.is_gas else _LIQUID["sound_speed"]
        return (link.fluid.sound_speed or usual) * self._errors[1]

    def _step_s(self) -> float:
        transits = [k.length_m / self._speed(k) for k in self.network.links if k.is_pipe]
        if self.is_short:
            step_s = min([self._period_s / _STEPS_A_SAMPLE, 1e-3, *(t / 4 for t in transits)])
            return max(step_s, _LEAST_STEP_S)
        step_s = sum(transits) / _REACHES
        if self.fluid.composition:
            return min(step_s, *transits)
        return min(step_s, _FAST_STEP_S) if self._period_s <= _FAST_PERIOD_S else step_s

    def _bore(self, link: Link) -> PlantBore:
        friction, _, density, diameter = self._errors
        fluid, speed = link.fluid, self._speed(link)
        crossings = link.length_m / speed / self.grid.dt_s
        reaches = max(math.floor(crossings + (1e-9 if fluid.composition else 0.5)), 1)
        viscosity = fluid.viscosity or (GAS_VISCOSITY if fluid.is_gas else 1e-3)
        law = (friction, 2e-5 if link.roughness_m is None else link.roughness_m, viscosity)
        rho = (0.0, density / speed**2) if fluid.is_gas else (self.density(link), 0.0)
        return PlantBore(
            link.length_m, link.diameter_m * diameter, speed, *rho,
            (friction * link.friction, 0.0, 0.0) if link.friction else law,
            link.heights_m(np.linspace(0, link.length_m, reaches + 1)),
        )  # fmt: skip

    def _lay(self, source_pa: float) -> None:
        network = self.network
        ground_k = getattr(self.site.system, "ground_temperature", None) or STANDARD_K
        self.grid = grid = PlantGrid(self._step_s(), ground_k)
        self.nodes = {j: grid.node(self.given_pa(j) or source_pa) for j in network.sources}
        if not self.fluid.is_gas:
            grid.medium["least_pa"] = _BOILING_PA
        if self.fluid.composition:
            stated = getattr(self.site.system, "heat_transfer", None)
            grid.medium["heat_transfer"] = _HEAT_TRANSFER if stated is None else stated
            highest_pa = 2 * max(map(self.pressure, network.sources))
            grid.gas = real_gas(self.fluid.composition, highest_pa, grid.medium)
        self.runs: dict[int, PipeRun] = {}
        self.lumps: dict[int, int] = {}
        for i, (link, flow) in enumerate(zip(network.links, self.flows, strict=True)):
            start = self.nodes[link.start]
            if link.is_pipe:
                self.runs[i] = grid.pipe(start, self._bore(link), flow, self.nodes.get(link.end))
                self.nodes[link.end] = self.runs[i].nodes[-1]
                continue
            if link.end not in self.nodes:
                p = self.pressure(link.start) - self._drop_pa(i)
                self.nodes[link.end] = grid.node(p, t=grid.nodes[start]["t"])
            self._lump(i, self.pressure(link.start) - self.pressure(link.end))
        for j, node in self.nodes.items():
            through = self.flows @ np.abs(network.incidence[j])
            grid.nodes[node]["capacity"] = _FITTING_S * through / grid.nodes[node]["p"]

    def _lump(self, index: int, drop_pa: float) -> None:
        link, flow, grid = self.network.links[index], self.flows[index], self.grid
        boost = 0.0
        if link.kind == "pump":  # its curve falls by a fifth from no flow to the usual one
            boost, drop_pa = -1.25 * drop_pa, -0.25 * drop_pa
        if drop_pa <= 0:
            place = f"disturbances.link.{link.name}"
            raise self._scenario.refusal(None, place, "has no pressure left to drive its flow")
        fields: dict[str, Any] = {
            "boost": boost,
            "check": link.kind == "pump",
        }
        conductance = flow / math.sqrt(drop_pa)
        if self.link(index).cavitates or link.cavitating:
            fields["vapour_pa"] = vapour_pa = link.fluid.vapour_pressure or 0.0
            fields["throat"] = flow / math.sqrt(self.pressure(link.start) - vapour_pa)
            conductance = max(conductance, 2.5 * fields["throat"])  # it recovers 84 %
        ends = self.nodes[link.start], self.nodes[link.end]
        self.lumps[index] = grid.lump(*ends, flow, conductance, **fields)

    def _drop_pa(self, index: int) -> float:
        link, given = self.network.links[index], self.link(index)
        here_pa = self.pressure(link.start)
        if link.kind == "pump":
            highest_pa = max(node["p"] for node in self.grid.nodes)
            return -(given.rise or max(highest_pa - here_pa, _LEAST_LINE_PA))
        if link.end in self.network.sinks and (self.is_short or self.given_pa(link.end)):
            return here_pa - (self.given_pa(link.end) or ATMOSPHERE_PA)
        if given.drop or not self.is_short:
            return given.drop or _LINE_LUMP_PA
        floor_pa, shares = self._beyond(link.end)
        return (here_pa - floor_pa) * _SHARES[link.kind] / (_SHARES[link.kind] + max(shares, 1))

    def _beyond(self, junction: int) -> tuple[float, float]:
        """The pressure that is needed there, and the shares of the lumps still to be sized."""
        ways = []
        for i in self.network.leaving(junction):
            link, drop_pa = self.network.links[i], self.link(i).drop or 0.0
            floor_pa, shares = self._beyond(link.end)
            if link.is_pipe:
                drop_pa = _TANK_PA - self._bore(link).steady_pressures(_TANK_PA, self.flows[i])[-1]
            ways.append((floor_pa + drop_pa, shares + _SHARES.get(link.kind, 0.0) * (not drop_pa)))
        return max(ways, default=(self.given_pa(junction) or ATMOSPHERE_PA, 0.0))
