"""What the plants of a line of one pipe share: their moves, offtakes, leaks and channels."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress

from scipy.optimize import brentq

from linewalker.base.errors import suggest
from linewalker.base.events import Event
from linewalker.base.samples import Floats
from linewalker.base.units import STANDARD_K, split_quantity
from linewalker.kinds.line.site import LineSite
from linewalker.site.channel import SI_UNITS
from linewalker_hil.plant.grid import PipeRun, PlantBore, PlantGrid
from linewalker_hil.plant.moves import Moved, Targets
from linewalker_hil.plant.readout import Readout
from linewalker_hil.scenario import Fault, Move, Scenario

ENDS = ("inlet", "outlet")
METERS = ("inlet_meter", "outlet_meter")  # as a scenario's errors


class OnePipePlant:
    """A place is a share of the length. Moves set flows, and at an end any of these `units`.

    `_moves` has their targets by end or offtake, and then by "Pa", "K" or "kg/s".
    """

    def __init__(self, site: LineSite, scenario: Scenario, *units: str) -> None:
        self._site, self._scenario, line = site, scenario, site.line
        self._places = [line.position_m(channel.at) / line.length for channel in site.channels]
        self._ground_k = line.ground_temperature or line.nominal.inlet_temperature or STANDARD_K
        self.injected: list[Event] = []
        self._moves: dict[tuple[str, str], Targets] = defaultdict(list)
        for move in sorted(scenario.moves, key=lambda move: move.start):
            at = self._moved(move)
            target = scenario.quantity(site, move, "to", *units * (at in ENDS), *SI_UNITS["flow"])
            unit = next(filter(split_quantity(move.to, "Pa")[1].measures, units), "kg/s")
            if unit != "kg/s" and target <= 0:
                least = "a vacuum" if unit == "Pa" else "absolute zero"
                raise scenario.refusal(move, "to", f"should be above {least}")
            self._moves[at, unit].append((move, target))

    def _moved(self, move: Move) -> str:
        line = self._site.line
        names = [*ENDS, *(channel.name for channel in self._site.channels if channel.offtake)]
        if move.at in names:
            return move.at
        with suppress(ValueError):
            return ENDS[(0.0, line.length).index(line.position_m(move.at))]
        cause = f"a move is at an end of the line or an offtake; {suggest(move.at, names)}"
        raise self._scenario.refusal(move, "at", cause)

    def _leaks(self) -> Iterator[tuple[Fault, float, float]]:
        """Each with its place and its rate."""
        for fault in self._scenario.plant_faults("leak"):
            try:
                at_m = self._site.line.position_m(str(fault.at))
            except ValueError as error:
                raise self._scenario.refusal(fault, "at", str(error)) from None
            rate = self._scenario.rate_kg_s(self._site, fault)
            self.injected.append(Event("leak", fault.start, fault.end, None, at_m, rate_kg_s=rate))
            yield fault, at_m / self._site.line.length, rate

    def _connect(self, grid: PlantGrid, run: PipeRun, density: float, gains: list[float]) -> None:
        """`gains` are those of the `METERS`. An offtake is shut until it is moved."""
        self._readout = Readout(self._site, self._scenario, grid, density)
        for column, channel in enumerate(self._site.channels):
            place = self._places[column]
            if channel.offtake:
                grid.draw(run.around(place), drawn := Moved(0.0, self._moves[channel.name, "kg/s"]))
                self._readout.repeat(column, drawn)
            else:
                flow = [(what, i, gains[place >= 0.5] * part) for what, i, part in run.flow(place)]
                self._readout.read(column, flow, run.around(place))

    def _settled(
        self, bore: PlantBore, p_in: float, p_out: float, flow: float
    ) -> tuple[Floats, float]:
        """The pressures and the flow. What the site states is kept, whatever the plant's errors."""
        nominal, pressures = self._site.line.nominal, bore.steady_pressures
        if nominal.inlet_pressure and nominal.outlet_pressure:
            most = 1e3 * (abs(flow) + 1)
            flow = brentq(lambda q: pressures(p_in, q)[-1] - p_out, -most, most, rtol=1e-14)
        elif nominal.outlet_pressure:
            p_in = brentq(lambda p: pressures(p, flow)[-1] - p_out, -1e4 * p_in, 1e4 * p_in)
        along = pressures(p_in, flow)
        if along.min() <= 0:
            raise self._site.refusal("line.nominal", "leaves part of the line with no pressure")
        return along, flow

    def advance(self, t_s: Floats) -> Floats:
        return self._readout.sample(t_s)
