"""What a site's instruments read of a grid."""

from collections.abc import Callable

import numpy as np

from linewalker.base.events import span
from linewalker.base.samples import Floats
from linewalker.base.units import parse_unit
from linewalker.site.file import Site
from linewalker_hil.plant import solver
from linewalker_hil.plant.grid import Emptied, PlantGrid, Probe, Signal
from linewalker_hil.plant.instruments import PlantInstrument, Transmitter
from linewalker_hil.scenario import Scenario


class Readout:
    """The grid's probes are each channel's value, then its temperature, and then its batch.

    `then` may change the values on the solver's own steps, before they are sampled.
    """

    def __init__(self, site: Site, scenario: Scenario, grid: PlantGrid, density: float) -> None:
        self._site, self._scenario, self._grid, self._density = site, scenario, grid, density
        self._transmitters: list[Transmitter] = []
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

    def repeat(self, column: int, signal: Signal) -> None:
        """The channel reads what a drive is told."""
        self._repeated[column] = signal

    def transmit(
        self, instruments: dict[str, PlantInstrument], noise: Floats, period_s: float,
        rng: np.random.Generator,
    ) -> None:  # fmt: skip
        """These channels pass through field instruments, which take over their `noise`."""
        for name, settings in instruments.items():
            own = Transmitter(self._site, self._scenario, name, settings, noise, period_s, rng)
            self._transmitters.append(own)
            noise[own.column] = 0.0

    def _on_steps(self, t_s: Floats, values: Floats) -> Floats:
        for column, signal in self._repeated.items():
            values[:, column] = signal(t_s)
        return self.then(t_s, values)

    def sample(self, t_s: Floats) -> Floats:
        """A scenario that empties the line is refused."""
        grid = self._grid
        try:
            values, kelvins, batch = np.split(grid.sample(t_s), 3, axis=1)
        except Emptied as error:
            leaks = any(fault.kind == "leak" for fault in self._scenario.faults)
            cause = f"empties the line within {span(error.args[0])}: it cannot carry this flow"
            raise self._scenario.refusal(None, "fault" if leaks else "move", cause) from None
        heavier = np.interp(batch, range(len(grid.batches)), grid.batches[:, 0])
        swollen = 1 + grid.medium["expansion"] * (kelvins - grid.medium["ground_k"])
        for i, channel in enumerate(self._site.channels):
            unit = parse_unit(channel.unit)
            if channel.measures == "density":
                values[:, i] = self._density * heavier[:, i] / swollen[:, i]
            elif channel.measures == "flow" and i not in self._repeated:
                values[:, i] *= heavier[:, i] if unit.measures("kg/s") else 1
                values[:, i] *= swollen[:, i] if unit.measures("m3/s") else 1
        for transmitter in self._transmitters:
            values[:, transmitter.column] = transmitter.read(values[:, transmitter.column])
        return values
