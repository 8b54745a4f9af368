"""What holds each end of a simulated line, what its offtakes draw, and a scenario's moves."""

import numpy as np

from linewalker.base.errors import suggest
from linewalker.base.samples import Floats
from linewalker.base.units import split_quantity
from linewalker.kinds.line.site import LineSite
from linewalker.site.channel import SI_UNITS
from linewalker_hil.scenario import Move, Scenario, eased

_ENDS = ("inlet", "outlet")


class LineEnds:
    """An end holds what its moves set; without any, its nominal pressure, or else the flow.

    `start` has a row of both ends' pressures, and one of their flows. Offtakes begin shut. They
    follow the two ends in what `at` gives.
    """

    def __init__(self, site: LineSite, scenario: Scenario, start: Floats) -> None:
        nominal = site.line.nominal
        offtakes = [channel.name for channel in site.channels if channel.offtake]
        ends = [not nominal.inlet_pressure, not nominal.outlet_pressure]
        self.by_flow = np.array(ends + [True] * len(offtakes), float)
        self._moves: list[tuple[Move, int, float]] = []
        moved: set[int] = set()
        for move in sorted(scenario.moves, key=lambda move: move.start):
            drawn = move.at in offtakes
            end = 2 + offtakes.index(move.at) if drawn else _end(site, scenario, move, offtakes)
            units = SI_UNITS["flow"] if drawn else ("Pa", *SI_UNITS["flow"])
            target = scenario.quantity(site, move, "to", *units)
            is_flow = not split_quantity(move.to, "Pa")[1].measures("Pa")
            if end in moved and self.by_flow[end] != is_flow:
                cause = f"the {_ENDS[end]} holds either a pressure or a flow, not each in turn"
                raise scenario.refusal(move, "to", cause)
            if not is_flow and target <= 0:
                raise scenario.refusal(move, "to", "should be above a vacuum")
            moved.add(end)
            self.by_flow[end] = is_flow
            self._moves.append((move, end, target))
        self._held = np.append(
            np.where(self.by_flow[:2] > 0, start[1], start[0]), [0.0] * len(offtakes)
        )

    def at(self, t_s: Floats) -> Floats:
        # Moves that are over become the new starting point, so a long scenario stays cheap.
        while (
            len(t_s) and self._moves and self._moves[0][0].start + self._moves[0][0].ramp < t_s[0]
        ):
            _, end, self._held[end] = self._moves.pop(0)
        values = np.tile(self._held, (len(t_s), 1))
        for move, end, target in self._moves:
            if not len(t_s) or move.start > t_s[-1]:
                break
            values[:, end] += (target - values[:, end]) * eased(t_s, move.start, move.ramp)
        return values


def _end(site: LineSite, scenario: Scenario, move: Move, offtakes: list[str]) -> int:
    line = site.line
    assert line
    if move.at in _ENDS:
        return _ENDS.index(move.at)
    try:
        return (0.0, line.length).index(line.position_m(move.at))
    except ValueError:
        known = suggest(move.at, [*_ENDS, *offtakes])
        cause = f"a move is at an end of the line or an offtake; {known}"
        raise scenario.refusal(move, "at", cause) from None
