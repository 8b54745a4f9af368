"""A pump at the inlet and a valve at the outlet, and a scenario's moves of them."""

import math

import numpy as np

from linewalker.base.errors import suggest
from linewalker.base.samples import Floats
from linewalker.base.units import split_quantity
from linewalker.kinds.line.site import LineSite
from linewalker.site.channel import SI_UNITS
from linewalker_hil.kinds.feed.disturbances import Coloured
from linewalker_hil.kinds.waves.disturbances import WANDER_S, WaveDisturbances
from linewalker_hil.scenario import Move, Scenario, eased

_ENDS = ("inlet", "outlet")
_WIDEST = 10.0
_LEAST_LOSS_PA = 2e4  # of a line that barely flows


class Ends:
    """Each is a pressure behind a resistance.

    A move to a pressure shifts the pressure behind, as a pump's speed or a regulator would. A move
    to a flow sets the valve to the opening that gives this flow in the end.
    """

    def __init__(
        self, site: LineSite, scenario: Scenario, given: WaveDisturbances,
        start: tuple[float, float, float, float], step_s: float, rng: np.random.Generator,
    ) -> None:  # fmt: skip
        """`start` is the pressure at each end, the flow, and what the line loses to friction."""
        *pressures, flow, loss_pa = start
        scale = max(flow, 1e-3 * site.line.diameter**2) ** 2
        shares = np.array([given.inlet_loss, given.outlet_loss])
        self._resistances = shares * max(loss_pa, _LEAST_LOSS_PA) / scale
        drops = self._resistances * flow**2
        # The pressures behind the two ends, and then their openings.
        self._held = np.array([pressures[0] + drops[0], pressures[1] - drops[1], 1.0, 1.0])
        self._wander = given.wander
        self._noise = Coloured(WANDER_S, step_s, 2, rng)
        self._moves: list[tuple[Move, int, float]] = []
        for move in sorted(scenario.moves, key=lambda move: move.start):
            end = _end(site, scenario, move)
            target = scenario.quantity(site, move, "to", "Pa", *SI_UNITS["flow"])
            if split_quantity(move.to, "Pa")[1].measures("Pa"):
                if target <= 0:
                    raise scenario.refusal(move, "to", "should be above a vacuum")
                self._moves.append((move, end, self._held[end] + target - pressures[end]))
                continue
            if target < 0:
                raise scenario.refusal(move, "to", "cannot be negative: the pump has a check valve")
            others = loss_pa + drops[1 - end]
            needed = (others + drops[end]) * (flow / target) ** 2 - others if target else math.inf
            if needed * _WIDEST**2 <= drops[end]:
                raise scenario.refusal(move, "to", "is more than the line carries, wide open")
            self._moves.append((move, 2 + end, math.sqrt(drops[end] / needed)))

    def at(self, t_s: Floats) -> Floats:
        """The pressures behind the two ends, and then their conductances."""
        moves = self._moves
        # Moves that are over become the new starting point, so a long scenario stays cheap.
        while len(t_s) and moves and moves[0][0].start + moves[0][0].ramp < t_s[0]:
            _, column, self._held[column] = moves.pop(0)
        values = np.tile(self._held, (len(t_s), 1))
        for move, column, target in moves:
            if not len(t_s) or move.start > t_s[-1]:
                break
            values[:, column] += (target - values[:, column]) * eased(t_s, move.start, move.ramp)
        values[:, :2] += self._wander * self._noise(len(t_s))
        values[:, 2:] = values[:, 2:] / np.sqrt(self._resistances)
        return values


def _end(site: LineSite, scenario: Scenario, move: Move) -> int:
    if move.at in _ENDS:
        return _ENDS.index(move.at)
    try:
        return (0.0, site.line.length).index(site.line.position_m(move.at))
    except ValueError:
        cause = f"a move is at an end of the line; {suggest(move.at, _ENDS)}"
        raise scenario.refusal(move, "at", cause) from None
