"""What a site's perfect instruments read of a grid."""

from collections.abc import Callable

import numpy as np

from linewalker.base.errors import InputError
from linewalker.base.events import span
from linewalker.base.samples import Floats
from linewalker.base.units import parse_unit
from linewalker.site.file import Site
from linewalker_hil.plant import solver
from linewalker_hil.plant.grid import Emptied, PipeRun, PlantGrid, Probe, Signal
from linewalker_hil.plant.instruments import Transmitter
from linewalker_hil.scenario import Scenario


class Readout:
    """The grid's probes are each channel's value, then its temperature, and then its batch.

    `then` may change the values on the solver's own steps, before they are sampled.
    """

    def __init__(self, site: Site, grid: PlantGrid, density: float) -> None:
        self._site, self._grid, self._density = site, grid, density
        self._width = len(site.channels)
        self._repeated: dict[int, Signal] = {}
        grid.probes = [[] for _ in range(3 * self._width)]
        grid.between = self._on_steps
        self.then: Callable[[Floats, Floats], Floats] = lambda t_s, values: values

    def read(self, column: int, probe: Probe, nodes: list[tuple[int, float]]) -> None:
        """A flow's `probe`, or none; and the nodes whose pressure and fluid the channel has."""
        measures, probes = self._site.channels[column].measures, self._grid.probes
        what = {"pressure": solver.PRESSURE, "temperature": solver.TEMPERATURE}.get(measures)
        probes[column] = probe if what is None else [(what, *node) for node in nodes]
        for k, what in enumerate((solver.TEMPERATURE, solver.NODE_BATCH), 1):
            probes[k * self._width + column] = [(what, *node) for node in nodes]

    def on_pipe(self, column: int, run: PipeRun, place: float, gain: float = 1.0) -> None:
        flow = [(what, reach, gain * weight) for what, reach, weight in run.flow(place)]
        self.read(column, flow, run.around(place))

    def repeat(self, column: int, signal: Signal) -> None:
        """The channel reads what a drive is told."""
        self._repeated[column] = signal

    def _on_steps(self, t_s: Floats, values: Floats) -> Floats:
        for column, signal in self._repeated.items():
            values[:, column] = signal(t_s)
        return self.then(t_s, values)

    def sample(self, t_s: Floats) -> Floats:
        grid = self._grid
        values, kelvins, batch = np.split(grid.sample(t_s), 3, axis=1)
        heavier = np.interp(batch, range(len(grid.batches)), grid.batches[:, 0])
        swollen = 1 + grid.medium["expansion"] * (kelvins - grid.medium["ground_k"])
        for i, channel in enumerate(self._site.channels):
            unit = parse_unit(channel.unit)
            if channel.measures == "density":
                values[:, i] = self._density * heavier[:, i] / swollen[:, i]
            elif channel.measures == "flow" and i not in self._repeated:
                values[:, i] *= heavier[:, i] if unit.measures("kg/s") else 1
                values[:, i] *= swollen[:, i] if unit.measures("m3/s") else 1
        return values

    def transmitted(
        self, t_s: Floats, transmitters: list[Transmitter], scenario: Scenario
    ) -> Floats:
        """As field instruments pass it on. A scenario that empties the line is refused."""
        try:
            values = self.sample(t_s)
        except Emptied as error:
            raise emptied(scenario, error) from None
        for transmitter in transmitters:
            values[:, transmitter.column] = transmitter.read(values[:, transmitter.column])
        return values


def emptied(scenario: Scenario, error: Emptied) -> InputError:
    cause = f"empties the line within {span(error.args[0])}: more leaves than can be supplied"
    leaks = any(fault.kind == "leak" for fault in scenario.faults)
    return scenario.refusal(None, "fault" if leaks else "move", cause)
