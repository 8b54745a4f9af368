"""What instruments make of the truth: noise and faults."""

import numpy as np

from linewalker.base.samples import Block, Floats
from linewalker.site.channel import SI_UNITS
from linewalker.site.file import Site
from linewalker_hil.scenario import Fault, Scenario


class SimulatedSensors:
    def __init__(
        self, site: Site, scenario: Scenario, noise: Floats, rng: np.random.Generator
    ) -> None:
        self._noise = noise
        self._rng, self._fault_rng = rng.spawn(2)
        self._faults: list[tuple[Fault, int, float]] = []
        self._frozen: dict[Fault, float] = {}
        self._spiked: set[Fault] = set()
        for fault in scenario.faults:
            if fault.kind == "sensor":
                column = scenario.choice(
                    fault, "channel", [channel.name for channel in site.channels]
                )
                units = SI_UNITS[site.channels[column].measures]
                size = (
                    scenario.quantity(site, fault, "size", *units, difference=True)
                    if fault.size
                    else 0
                )
                self._faults.append((fault, column, size))

    def measure(self, t_s: Floats, truth: Floats) -> Block:
        values = truth + self._noise * self._rng.standard_normal(truth.shape)
        for fault, column, size in self._faults:
            self._spoil(fault, size, t_s, values[:, column])
        return Block.of(t_s, values)

    def _spoil(self, fault: Fault, size: float, t_s: Floats, values: Floats) -> None:
        share = fault.share(t_s)
        rows = np.flatnonzero(share)
        if not len(rows):
            return
        match fault.fault:
            case "bias":
                values += size * share
            case "drift":
                values[rows] += size * (t_s[rows] - fault.start) / fault.ramp
            case "noise":
                values[rows] += size * share[rows] * self._fault_rng.standard_normal(len(rows))
            case "frozen":
                values[rows] = self._frozen.setdefault(fault, values[rows[0]])
            case "dropout":
                values[rows] = np.nan
            case "spike" if fault not in self._spiked:
                self._spiked.add(fault)
                values[rows[0]] += size
