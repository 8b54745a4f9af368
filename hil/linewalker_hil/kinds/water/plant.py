"""Simulated water sites: EPANET for a network, and a mass balance for compartments."""

import math
from abc import ABC, abstractmethod
from functools import cache, partial

import numpy as np
from scipy.linalg import expm

from linewalker.base.durations import DAY_S
from linewalker.base.events import Event
from linewalker.base.samples import Floats
from linewalker.kinds.water.compartments import Compartments
from linewalker.kinds.water.network import STEP_S, WaterNetwork
from linewalker.kinds.water.site import WaterSite
from linewalker_hil.kinds.water.quality import Dose, Operation, QualityRun, Solute, uneven
from linewalker_hil.kinds.water.stations import CHLORINE, CONTAMINANT, MINERALS, Stations
from linewalker_hil.kinds.water.supply import WaterDisturbances, Waterworks
from linewalker_hil.scenario import Fault, Scenario

_SUBSTEPS = 10
_CARRIER_KG_M3 = 1e-3  # EPANET carries the minerals' share as this many kg/m³


class _WaterPlant(ABC):
    def __init__(
        self, site: WaterSite, scenario: Scenario, names: list[str], rng: np.random.Generator
    ) -> None:
        for move in scenario.moves:
            raise scenario.refusal(move, "at", "a water site has nothing to move")
        if scenario.turbulence:
            raise scenario.refusal(None, "turbulence", "does not apply to a water site")
        faults = scenario.plant_faults("contamination")
        self._disturbances = disturbances = scenario.disturbed(WaterDisturbances)
        stations_rng, supply_rng = rng.spawn(2)
        self._supply = cache(lambda source: Waterworks(disturbances, supply_rng.spawn(1)[0]))
        self.stations = Stations(site, disturbances, stations_rng)
        self.noise = self.stations.noise * (not disturbances.analysers)
        self._offset_s = site.water.first_sample
        self._injections = [
            Dose(
                scenario.choice(fault, "at", names),
                partial(self._rate, fault, scenario.rate_kg_s(site, fault)),
            )
            for fault in faults
        ]
        self.injected = [
            Event("contamination", fault.start, fault.end, candidates=[str(fault.at)])
            for fault in faults
        ]

    def _rate(self, fault: Fault, rate_kg_s: float, t_s: Floats) -> Floats:
        return rate_kg_s * fault.share(t_s - self._offset_s)

    @abstractmethod
    def water(self, t_s: Floats) -> Floats:
        """By time, channel, and CONTAMINANT, CHLORINE or MINERALS."""

    def advance(self, t_s: Floats) -> Floats:
        return self.stations.spoil(t_s, self.stations.truth(self.water(t_s)))


class NetworkPlant(_WaterPlant):
    def __init__(self, site: WaterSite, scenario: Scenario, rng: np.random.Generator) -> None:
        network = WaterNetwork(site)
        super().__init__(site, scenario, network.names, rng)
        self.period_s, self.duration_s = scenario.period or STEP_S, DAY_S
        total, each = scenario.factors("demand", "node_demands")
        demands = total * uneven(each - 1, len(network.names), rng)
        step_s = min(max(self.period_s, 60), STEP_S)
        given = self._disturbances
        operation = Operation(
            demands, given.hourly_demands, given.pump_times, int(rng.integers(2**32))
        )
        carried: dict[int, list[Dose] | Solute] = {}
        if self._injections:
            carried[CONTAMINANT] = self._injections
        if given.chlorine:
            supplied = partial(self._supplied, 0, given.chlorine)
            carried[CHLORINE] = Solute(supplied, given.chlorine, given.half_life)
        if len(site.signals) > 1 or site.channels[0].measures != "concentration":
            carried[MINERALS] = Solute(partial(self._supplied, 1, _CARRIER_KG_M3), _CARRIER_KG_M3)
        self._names = network.names
        self._contaminant = partial(
            QualityRun, network, self._injections, operation=operation, step_s=step_s
        )
        self._runs = {
            part: QualityRun(network, what, network.places, operation, step_s)
            for part, what in carried.items()
        }

    def grab(self, node: str, t_s: float) -> float:
        """The contaminant at any node."""
        run = self._contaminant(np.array([self._names.index(node)]))
        return float(run.read(np.array([t_s + self._offset_s]))[0, 0])

    def _supplied(self, column: int, usual: float, source: int, t_s: float) -> float:
        return usual * float(self._supply(source).at(np.array([t_s]))[0, column])

    def water(self, t_s: Floats) -> Floats:
        water = np.zeros((len(t_s), len(self.noise), 3))
        for part, run in self._runs.items():
            water[..., part] = run.read(t_s + self._offset_s)
        water[..., MINERALS] /= _CARRIER_KG_M3
        return water


class CompartmentPlant(_WaterPlant):
    """Tracks the mass in each compartment, in steps finer than the samples."""

    def __init__(self, site: WaterSite, scenario: Scenario, rng: np.random.Generator) -> None:
        model = Compartments(site)
        super().__init__(site, scenario, model.names, rng)
        self.period_s = scenario.period or 10.0 ** math.floor(math.log10(model.settle_s / 20))
        self.duration_s = 1000 * self.period_s
        flow, volume = scenario.factors("flows", "volumes")
        count = len(model.names)
        drains = (model.outflows_m3_s - model.flows_m3_s.sum(axis=0)).clip(0)
        flows = model.flows_m3_s * uneven(flow - 1, (count, count), rng)
        self._volumes_m3 = model.volumes_m3 * uneven(volume - 1, count, rng)
        rates = (flows - np.diag(flows.sum(axis=0) + drains)) / self._volumes_m3
        given = self._disturbances
        for key in {"hourly_demands", "pump_times"} & given.model_fields_set:
            raise scenario.refusal(None, f"disturbances.{key}", "applies only to a network")
        self._supplies_m3_s = (flows.sum(axis=0) + drains - flows.sum(axis=1)).clip(0)
        steps, self._masses_kg = [], np.zeros((3, count, 1))
        for part, usual in ((CONTAMINANT, 0), (CHLORINE, given.chlorine), (MINERALS, 1)):
            own = rates - np.eye(count) * np.log(2) / given.half_life * (part == CHLORINE)
            whole = np.block([[own, np.eye(count)], [np.zeros((count, 2 * count))]])
            steps.append(expm(whole * self.period_s / _SUBSTEPS)[:count])
            if usual:
                first = usual * self._supply(0).at(np.zeros(1))[0, part - CHLORINE]
                self._masses_kg[part, :, 0] = np.linalg.solve(-own, first * self._supplies_m3_s)
        self._keep, self._add = np.split(np.array(steps), 2, axis=2)
        self._sensors = model.places

    def water(self, t_s: Floats) -> Floats:
        within = (t_s[:, None] + self.period_s * (np.arange(_SUBSTEPS) + 0.5) / _SUBSTEPS).ravel()
        added = np.zeros((len(within), *self._masses_kg.shape))
        for injection in self._injections:
            added[:, CONTAMINANT, injection.node, 0] += injection.rate_kg_s(within)
        supplied = self._supply(0).at(within) * [self._disturbances.chlorine, 1]
        added[:, CHLORINE:, :, 0] = supplied[:, :, None] * self._supplies_m3_s
        # What each sample's substeps add is found for all samples at once.
        added = (self._add @ added).reshape(len(t_s), _SUBSTEPS, *self._masses_kg.shape)
        gained = np.zeros_like(added[:, 0])
        for substep in range(_SUBSTEPS):
            gained = self._keep @ gained + added[:, substep]
        keep, masses = np.linalg.matrix_power(self._keep, _SUBSTEPS), []
        for gain in gained:
            masses.append(self._masses_kg[..., 0].T)
            self._masses_kg = keep @ self._masses_kg + gain
        return (np.array(masses) / self._volumes_m3[:, None])[:, self._sensors]


def water_plant(
    site: WaterSite, scenario: Scenario, rng: np.random.Generator
) -> NetworkPlant | CompartmentPlant:
    if not site.channels:
        raise site.refusal(None, "it has no [[channel]] to simulate")
    return (NetworkPlant if site.water.network else CompartmentPlant)(site, scenario, rng)
