"""A site's plant and sensors, run through a scenario."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from linewalker.base.events import Event
from linewalker.base.samples import Block, Floats
from linewalker.site.file import Site
from linewalker_hil.kinds.table import make_plant
from linewalker_hil.scenario import Scenario
from linewalker_hil.sensors import SimulatedSensors

MAX_ROWS = 10**9
_BLOCK_ROWS = 1000


class Plant(Protocol):
    """Built from (site, scenario, random generator). It is never a diagnosis's own model."""

    period_s: float
    duration_s: float  # for a scenario that gives none
    noise: Floats  # of each channel, in SI
    injected: list[Event]  # the plant's own faults

    def advance(self, t_s: Floats) -> Floats:
        """What perfect sensors read at these times, which go on evenly from the last call's."""


class Simulation:
    """The same seed gives the same samples."""

    def __init__(self, site: Site, scenario: Scenario, seed: int = 0) -> None:
        plant_rng, sensor_rng = np.random.default_rng(seed).spawn(2)
        self.plant: Plant = make_plant(site, scenario, plant_rng)
        self._sensors = SimulatedSensors(site, scenario, self.plant.noise, sensor_rng)
        self.period_s = self.plant.period_s
        self.rows = max(round((scenario.duration or self.plant.duration_s) / self.period_s), 1)
        if self.rows > MAX_ROWS:
            raise scenario.refusal(
                None, "duration", f"is more than the limit of {MAX_ROWS:,} samples"
            )
        self.injected = sorted(
            self.plant.injected + scenario.sensor_events(), key=lambda e: e.start_s
        )
        self._row = 0

    def take(self, rows: int) -> Block:
        """The next rows, within the scenario's duration or past it."""
        t_s = (self._row + np.arange(rows)) * self.period_s
        self._row += rows
        return self._sensors.measure(t_s, self.plant.advance(t_s))

    def __iter__(self) -> Iterator[Block]:
        while self._row < self.rows:
            yield self.take(min(_BLOCK_ROWS, self.rows - self._row))
