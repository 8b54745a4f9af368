"""The plant of a site that is described as plumbing: a stand through its run, or a pipeline."""

import math

import numpy as np

from linewalker.base.durations import HOUR_S
from linewalker.base.events import Event
from linewalker.base.samples import Floats
from linewalker.base.units import ATMOSPHERE_PA, split_quantity
from linewalker.network.graph import Network, Place
from linewalker.site.channel import SI_UNITS
from linewalker.site.file import Site
from linewalker_hil.kinds.feed.disturbances import WARM_UP_S, Coloured, FeedTransducers, Lag, Supply
from linewalker_hil.plant import solver
from linewalker_hil.plant.carried import carry
from linewalker_hil.plant.grid import Probe, Signal
from linewalker_hil.plant.layout import Layout
from linewalker_hil.plant.moves import Moved
from linewalker_hil.plant.readout import Readout
from linewalker_hil.scenario import Fault, Move, Scenario, eased

_NOISE_SHARES = {"pressure": 3e-4, "flow": 2e-3, "mass": 2e-3}  # of the highest; a mass's, in 1 s
_NOISES = {"temperature": 0.1, "density": 0.2, "opening": 1e-3, "speed": 1e-3}
_STAND_DAMPING_HZ = 20.0  # hoses and fittings take this from any ringing
_CHAMBER_S, _ROUGHNESS_S = 0.02, 0.003
_LINE_DROOP, _OUTLET_VALVE_PA = 0.2, 2e5
_DRIFT_PERIODS_S = (7.0, 30.0)
_COOLING_S_M, _EXPANSION = 1.4e5, 8.4e-4  # for each metre of bore; and an oil's
_TANK_KG = 50.0
_SEALING_SPEED = 0.05  # below which a pump's valves close


class PlumbedPlant:
    def __init__(
        self, site: Site, network: Network, scenario: Scenario, rng: np.random.Generator,
        period_s: float, is_short: bool,
    ) -> None:  # fmt: skip
        if scenario.turbulence:
            raise scenario.refusal(
                None, "turbulence", "does not apply; give disturbances.tap_noise"
            )
        self.period_s = scenario.period or period_s
        self.duration_s = 10.0 if is_short else 6 * HOUR_S
        self._site, self._network, self._scenario, self._rng = site, network, scenario, rng
        self._layout = layout = Layout(site, network, scenario, self.period_s, is_short)
        self._grid, build = layout.grid, layout.build
        self._unplayed = set(scenario.moves)
        self._faults = scenario.plant_faults("leak", "blockage", "valve")
        self.injected: list[Event] = []
        self._trip: tuple[float, float] | None = None
        if is_short:
            damping = build.damping if "damping" in build.model_fields_set else _STAND_DAMPING_HZ
            self._grid.medium["damping"] = 2 * damping * self._grid.dt_s
            self._grid.start_s = -WARM_UP_S
        highest_pa = max(map(layout.pressure, layout.nodes))
        self._readout = Readout(site, scenario, self._grid, layout.density(network.links[0]))
        commands = {i: self._operate(i) for i in layout.lumps}
        for junction in network.sources:
            self._supply(junction)
        for junction in network.sinks:
            self._deliver(junction)
        for fault in self._faults:
            self._leak(fault) if fault.kind == "leak" else self._note(fault)
        for column in range(len(site.channels)):
            self._tap(column, commands)
        for move in self._unplayed:
            scenario.choice(move, "at", [*site.system.pipe_names])
            raise scenario.refusal(move, "at", "is no valve, pump, end or offtake")
        if layout.runs:
            cooling_s = _COOLING_S_M * max(link.diameter_m for link in network.links)
            sources = [layout.nodes[j] for j in network.sources]
            carry(self._grid, scenario, build, sources, cooling_s, _EXPANSION, rng)
        if any(not layout.link(i).opening for i in layout.lumps):
            self._start_shut()

        measures = [channel.measures for channel in site.channels]
        highest = {"pressure": highest_pa, "flow": layout.flows.max(), "mass": layout.flows.max()}
        usual = _NOISES | {key: share * highest[key] for key, share in _NOISE_SHARES.items()}
        self.noise = np.array(
            [s.noise or usual[m] for s, m in zip(site.scales, measures, strict=True)]
        )
        self._pressures = [i for i, name in enumerate(measures) if name == "pressure"]
        self._masses = [i for i, name in enumerate(measures) if name == "mass"]
        self._left_kg = np.full(len(self._masses), _TANK_KG)
        rest = np.full(len(self._pressures), highest_pa)
        self._transducers = FeedTransducers(build, highest_pa, rest, self._grid.dt_s, rng)
        self._readout.then = self._on_steps
        self._readout.transmit(build.instruments, self.noise, self.period_s, rng)

    def advance(self, t_s: Floats) -> Floats:
        return self._readout.sample(t_s)

    def shut_valves(self, t_s: float, ramp_s: float) -> None:
        """As a trip does, whatever the scenario's moves."""
        self._trip = self._trip or (t_s, ramp_s)

    def _on_steps(self, t_s: Floats, values: Floats) -> Floats:
        values[:, self._pressures] = self._transducers(t_s, values[:, self._pressures])
        drawn_kg = self._grid.dt_s * values[:, self._masses].cumsum(axis=0)
        values[:, self._masses] = self._left_kg - drawn_kg
        self._left_kg = values[-1, self._masses]
        return values

    def _moved(self, names: list[str], start: float, *units: str) -> Signal:
        """A value that the moves at any of these names, and in these units, take from `start`."""
        moves = [m for m in self._scenario.moves if m.at in names and self._is_in(m, units)]
        self._unplayed -= set(moves)
        quantity = self._scenario.quantity
        return Moved(start, [(move, quantity(self._site, move, "to", *units)) for move in moves])

    def _is_in(self, move: Move, units: tuple[str, ...]) -> bool:
        try:
            return any(map(split_quantity(move.to, units[0])[1].measures, units))
        except ValueError as error:
            raise self._scenario.refusal(move, "to", str(error)) from None

    def _operate(self, index: int) -> Signal:
        """Drives a valve, pump or restriction, and gives its command."""
        link, given, grid = self._network.links[index], self._layout.link(index), self._grid
        lump = self._layout.lumps[index]
        usual, boost = grid.lumps[lump]["conductance"], grid.lumps[lump]["boost"]
        planned = self._moved([link.name] * (link.kind != "restriction"), given.opening, "%")

        def command(t_s: Floats) -> Floats:
            trip = self._trip if link.kind == "valve" else None
            return planned(t_s) * (1 - eased(t_s, *trip) if trip else 1)

        if link.kind == "pump":
            grid.drive(solver.BOOST, lump, lambda t_s: boost * command(t_s) ** 2)
        faults = [
            (fault, self._scenario.quantity(self._site, fault, "size", "%"))
            for fault in self._faults
            if fault.at == link.name and fault.kind != "leak"
        ]
        lag = Lag(given.lag, grid.dt_s, np.array([given.opening]))
        periods_s, phases = self._rng.uniform(*_DRIFT_PERIODS_S, 2), self._rng.uniform(0, 1, 2)

        def conductance(t_s: Floats) -> Floats:
            opening, clear = lag(command(t_s)[:, None])[:, 0], np.ones(len(t_s))
            for fault, size in faults:
                if fault.kind == "valve":
                    opening = opening + (size - opening) * fault.share(t_s)
                else:
                    clear *= 1 - size * fault.share(t_s)
            if given.drift:
                clear *= 1 + given.drift * np.sin(
                    2 * np.pi * (t_s[:, None] / periods_s + phases)
                ).sum(1)
            passing = (opening / _SEALING_SPEED).clip(0, 1) if link.kind == "pump" else opening**2
            return usual * passing * clear

        grid.drive(solver.CONDUCTANCE, lump, conductance)
        return command

    def _through(self, junction: int) -> float:
        return abs(float(self._layout.flows @ self._network.incidence[junction]))

    def _supply(self, junction: int) -> None:
        layout, grid, name = self._layout, self._grid, self._network.junctions[junction]
        given, node = layout.junction(junction), layout.nodes[junction]
        p = layout.pressure(junction)
        if given.ullage:
            density = layout.density(self._network.links[self._network.leaving(junction)[0]])
            grid.nodes[node]["capacity"] = density * given.ullage / (1.25 * p)
            grid.nodes[node]["cushion_pa"] = p
            return
        pumped = not (layout.is_short or layout.fluid.is_gas)
        lost_pa = (_LINE_DROOP * pumped if given.droop is None else given.droop) * (
            p - ATMOSPHERE_PA
        )
        if lost_pa:
            behind, flow = grid.node(p + lost_pa), self._through(junction)
            grid.lump(behind, node, flow, flow / math.sqrt(lost_pa), check=True)
            node = behind
        level, speed = self._moved([name], p, "Pa"), self._moved([name], 1.0, "%")
        swing, floor_pa = Supply(layout.build, grid.dt_s, self._rng), 3 * ATMOSPHERE_PA

        def held_pa(t_s: Floats) -> Floats:
            return floor_pa + (level(t_s) * swing(t_s) + lost_pa - floor_pa) * speed(t_s) ** 2

        grid.drive(solver.HELD_PA, node, held_pa)

    def _deliver(self, junction: int) -> None:
        layout, grid, name = self._layout, self._grid, self._network.junctions[junction]
        given, node = layout.junction(junction), layout.nodes[junction]
        p = layout.pressure(junction)
        flow = self._through(junction)
        if given.chamber:
            resistance = (p - ATMOSPHERE_PA) / flow  # a choked throat
            grid.lump(node, grid.atmosphere, flow, 1e9 * flow, linear=resistance)
            grid.nodes[node]["capacity"] = _CHAMBER_S / resistance
            gusts = Coloured(_ROUGHNESS_S, grid.dt_s, 1, self._rng)
            size = given.roughness * flow * math.sqrt(1 + _CHAMBER_S / _ROUGHNESS_S)
            burning = self._burning()
            grid.draw([(node, size)], lambda t_s: gusts(len(t_s))[:, 0] * burning(t_s))
        elif layout.fluid.is_gas if given.holds_flow is None else given.holds_flow:
            grid.draw([(node, 1.0)], self._moved([name], flow, *SI_UNITS["flow"]))
        elif all(not self._network.links[i].is_pipe for i in self._network.entering(junction)):
            grid.drive(solver.HELD_PA, node, self._moved([name], p, "Pa"))
        else:  # the pipe's end is a valve that the site does not name
            lost_pa = p - (layout.given_pa(junction) or p - _OUTLET_VALVE_PA)
            lost_pa = lost_pa if lost_pa > 0 else _OUTLET_VALVE_PA
            tank, opening = grid.node(p - lost_pa), self._moved([name], 1.0, "%")
            grid.drive(solver.HELD_PA, tank, self._moved([name], p - lost_pa, "Pa"))
            usual = flow / math.sqrt(lost_pa)
            valve = grid.lump(node, tank, flow, usual)
            grid.drive(solver.CONDUCTANCE, valve, lambda t_s: usual * opening(t_s))

    def _burning(self) -> Signal:
        valves = [
            self._moved([link.name], self._layout.link(i).opening, "%")
            for i, link in enumerate(self._network.links)
            if link.kind == "valve"
        ]
        return lambda t_s: (
            np.max([opening(t_s) for opening in valves], axis=0) ** 2 if valves else 1.0
        )

    def _nodes_at(self, place: Place) -> list[tuple[int, float]]:
        if (junction := self._network.junction_at(place)) is not None:
            return [(self._layout.nodes[junction], 1.0)]
        assert place.link is not None
        share = place.along_m / self._network.links[place.link].length_m
        return self._layout.runs[place.link].around(share)

    def _leak(self, fault: Fault) -> None:
        network, scenario = self._network, self._scenario
        scenario.choice(fault, "at", self._site.system.pipe_names)
        index = next((i for i, link in enumerate(network.links) if link.name == fault.at), None)
        place, at_m = Place(None, index), None
        if index is None:
            place = Place(network.junctions.index(str(fault.at)))
        elif length_m := network.links[index].length_m:
            if (at_m := length_m / 2 if fault.along is None else fault.along) > length_m:
                raise scenario.refusal(fault, "along", f"{fault.at} is only {length_m:g} m long")
            place = Place(None, index, at_m)
        rate = scenario.rate_kg_s(self._site, fault)
        self._grid.hole(self._nodes_at(place), rate, fault.share)
        self.injected.append(Event("leak", fault.start, fault.end, fault.at, at_m, rate_kg_s=rate))

    def _note(self, fault: Fault) -> None:
        kinds = ("valve",) if fault.kind == "valve" else ("valve", "restriction")
        self._scenario.choice(fault, "at", [k.name for k in self._network.links if k.kind in kinds])
        self.injected.append(Event("blockage", fault.start, fault.end, fault.at))

    def _tap(self, column: int, commands: dict[int, Signal]) -> None:
        network = self._network
        channel, place = self._site.channels[column], network.places[column]
        if channel.measures in ("opening", "speed"):
            assert place.link is not None
            self._readout.repeat(column, commands[place.link])
        elif getattr(channel, "offtake", False):
            first = 0.0 if place.junction is None else self._layout.offtakes[place.junction]
            drawn = self._moved([channel.name, channel.at], first, *SI_UNITS["flow"])
            self._grid.draw(self._nodes_at(place), drawn)
            self._readout.repeat(column, drawn)
        else:
            flow: Probe = []
            for i in np.flatnonzero(network.metered(place)).tolist():
                link, run = network.links[i], self._layout.runs.get(i)
                along_m = (
                    place.along_m
                    if place.link == i
                    else link.length_m * (link.end == place.junction)
                )
                if run:
                    flow += run.flow(along_m / link.length_m)
                else:
                    flow.append((solver.LUMP_FLOW, self._layout.lumps[i], 1.0))
            self._readout.read(column, flow, self._nodes_at(place))

    def _start_shut(self) -> None:
        """What is behind a shut valve rests at its tank's pressure, and the rest is empty."""
        layout, grid = self._layout, self._grid
        resting = {j: layout.pressure(j) for j in self._network.sources}
        for i, link in enumerate(self._network.links):
            p = resting[link.start] if layout.link(i).opening else ATMOSPHERE_PA
            resting[link.end] = p
            for node in layout.runs[i].nodes if link.is_pipe else [layout.nodes[link.end]]:
                grid.nodes[node]["p"] = p
        for reach in grid.reaches:
            reach["q_start"] = reach["q_end"] = reach["mean"] = 0.0
        for lump in grid.lumps:
            lump["q"] = 0.0
