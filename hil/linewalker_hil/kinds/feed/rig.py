"""What a scenario makes of a manifold, whichever way it is solved: its build, moves and leaks."""

from dataclasses import dataclass

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.feed.manifold import Manifold
from linewalker.kinds.feed.site import FLOW_UNITS
from linewalker_hil.scenario import Fault, Scenario, eased

_GEOMETRY = ("length", "diameter", "roughness")
_FLUID = ("density", "sound_speed", "viscosity")


class AsBuilt:
    """The manifold's figures, with the scenario's errors."""

    def __init__(self, manifold: Manifold, scenario: Scenario) -> None:
        factors = scenario.factors(*_GEOMETRY, *_FLUID, "friction", "supply_pressure")
        self.geometry = manifold.geometry * factors[:3]
        self.fluid = manifold.fluid * factors[3:6]
        self.friction, supply = factors[6:]
        self.supply = manifold.supply * [supply, 1]


@dataclass(frozen=True)
class Hole:
    fault: Fault
    pipe: int
    place: float  # from 0 to 1
    rate_kg_s: float


class Outflows:
    def __init__(self, manifold: Manifold, scenario: Scenario) -> None:
        site, names = manifold.site, manifold.names
        self.leaks = []
        for fault in scenario.plant_faults("leak"):
            pipe = scenario.choice(fault, "at", names)
            length = manifold.geometry[pipe, 0]
            if (fault.along or 0.0) > length:
                raise scenario.refusal(fault, "along", f"{fault.at} is only {length:g} m long")
            place = 0.5 if fault.along is None else fault.along / length
            self.leaks.append(Hole(fault, pipe, place, scenario.rate_kg_s(site, fault)))
        self._moves = [
            (
                move,
                1 + scenario.choice(move, "at", names[1:]),
                scenario.quantity(site, move, "to", *FLOW_UNITS),
            )
            for move in sorted(scenario.moves, key=lambda move: move.start)
        ]
        self._demand = manifold.draw.copy()

    def forget_before(self, t_s: float) -> None:
        """Moves that are over become the new starting point, so a long scenario stays cheap."""
        while self._moves and self._moves[0][0].start + self._moves[0][0].ramp < t_s:
            _, pipe, target = self._moves.pop(0)
            self._demand[pipe] = target

    def demands(self, t_s: Floats) -> Floats:
        """What is commanded of each pipe, as (time, pipe)."""
        demands = np.tile(self._demand, (len(t_s), 1))
        for move, pipe, target in self._moves:
            if move.start > t_s[-1]:
                break
            demands[:, pipe] += (target - demands[:, pipe]) * eased(t_s, move.start, move.ramp)
        return demands
