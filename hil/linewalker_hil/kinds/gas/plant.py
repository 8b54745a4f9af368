"""A simulated gas line, on a grid four times as fine as the diagnosis's."""

import math
import sys

import numpy as np

from linewalker.base.durations import HOUR_S
from linewalker.base.events import Event
from linewalker.base.samples import Floats
from linewalker.base.units import split_quantity
from linewalker.kinds.line.gas.capability import DEFAULT_PERIOD_S
from linewalker.kinds.line.gas.model import CORRECTIONS
from linewalker.kinds.line.gas.noise import assumed_noise
from linewalker.kinds.line.gas.space import StateSpace
from linewalker.kinds.line.gas.steady import nominal_field, nominal_model
from linewalker.kinds.line.site import LineSite
from linewalker.site.channel import SI_UNITS
from linewalker_hil.kinds.gas.disturbances import Disturbances
from linewalker_hil.scenario import Move, Scenario, eased

_ERRORS = ("roughness", "friction", "heat_transfer", "diameter")
_METER_ERRORS = ("inlet_meter", "outlet_meter")
_TRICKLE = 0.02  # of the nominal flow
_UNITS = (("Pa",), SI_UNITS["flow"], ("K",))
# The outlet's flow, over its nominal one, in each hour of a scenario that moves no boundary.
_CYCLE_S = (0, 600, 900, 1800, 2100, 2700, 3000, HOUR_S)
_CYCLE_FLOW = (1, 1, 1.5, 1.5, 5 / 6, 5 / 6, 1, 1)
_PIECE_S = 5.0  # over which the boundaries are straight and the leaks constant


class GasPlant:
    duration_s = HOUR_S

    def __init__(
        self, site: LineSite, scenario: Scenario, rng: np.random.Generator,
        friction_gain: float = 1.0, most_pieces: int = sys.maxsize,
    ) -> None:  # fmt: skip
        """`most_pieces` between two rows trades the timing of moves and leaks for speed."""
        self._most_pieces = most_pieces
        self._scenario, self._rng, line = scenario, rng, site.line
        self.period_s = scenario.period or line.sample_period or DEFAULT_PERIOD_S
        self._disturbances = table = scenario.disturbed(Disturbances)
        if table.compressor_run + table.compressor_ramp > table.compressor_every:
            cause = "should be no less than compressor_run and compressor_ramp together"
            raise scenario.refusal(None, "disturbances.compressor_every", cause)
        *factors, inlet_meter, outlet_meter = scenario.factors(*_ERRORS, *_METER_ERRORS)
        self._model, self._nominal = nominal_model(
            _with_errors(site, scenario, factors), 4 * min(line.validation.nodes - 1, 80) + 1
        )
        self._space = space = StateSpace(self._model)
        self.noise = assumed_noise(space, self._nominal)
        self._gains = np.ones(len(self.noise))
        for i in space.along(1):
            self._gains[i] = inlet_meter if space.positions_m[i] < line.length / 2 else outlet_meter
        offtakes = [channel.name for channel in site.channels if channel.offtake]
        self._moves = []
        for move in sorted(scenario.moves, key=lambda move: move.start):
            index = _moved(scenario, move, offtakes)
            value = scenario.quantity(site, move, "to", *_UNITS[index if index < 3 else 1])
            if value <= 0 and index in (0, 2):
                raise scenario.refusal(move, "to", "should be above absolute zero")
            self._moves.append((move, index, value))
        # The three boundaries, and then the offtakes, which are shut until they are moved.
        self._start = np.append(self._nominal, np.zeros(len(offtakes)))
        self._leaks, self.injected = scenario.plant_faults("leak"), []
        places = []
        for fault in self._leaks:
            try:
                places.append(line.position_m(fault.at or ""))
            except ValueError as error:
                raise scenario.refusal(fault, "at", str(error)) from None
            rate = scenario.rate_kg_s(site, fault)
            self.injected.append(
                Event("leak", fault.start, fault.end, position_m=places[-1], rate_kg_s=rate)
            )
        self._rates = np.array([event.rate_kg_s for event in self.injected], float)
        self._losses = np.reshape(
            [self._model.downstream(s) for s in places], (-1, self._model.nodes)
        )
        self._steps = np.reshape(
            [self._space.leak_reading(s) for s in places], (len(places), len(site.channels))
        )
        self._field, self._t_s = nominal_field(self._model, self._nominal, friction_gain), 0.0
        self._corrections = np.zeros((CORRECTIONS, 1))
        self._corrections[0], self._corrections[-1] = friction_gain - 1, table.wall_share
        self._trickle_kg_s = max(_TRICKLE * abs(self._nominal[1]), 1e-9)

    def advance(self, t_s: Floats) -> Floats:
        space, readings = self._space, np.empty((len(t_s), len(self.noise)))
        x = np.zeros(space.size)
        for row, now_s in enumerate(t_s):
            pieces = min(
                max(math.ceil((now_s - self._t_s) / _PIECE_S - 1e-9), 1), self._most_pieces
            )
            times = np.linspace(self._t_s, now_s, pieces + 1)
            leaks = self._leaking((times[1:] + times[:-1]) / 2)
            imposed = self._imposed(times[1:])
            if now_s > self._t_s:
                self._run(times, imposed, leaks)
            x[space.field], x[space.offtakes] = self._field, imposed[-1, 3:]
            readings[row] = space.true_values(x) + leaks[-1] @ self._steps
        return readings * self._gains

    def _run(self, times: Floats, imposed: Floats, leaks: Floats) -> None:
        model, span_s = self._model, times[1] - times[0]
        for target, rates in zip(imposed, leaks, strict=True):
            lost = rates @ self._losses + self._space.offtake_shares @ target[3:]
            local = model.conditions(self._corrections, lost[:, None])
            change = target[:3] - self._field[model.boundaries]
            # Gas that flows out at the inlet keeps its own temperature.
            change[2] *= min(max(self._field[model.nodes] / self._trickle_kg_s, 0), 1)
            self._field = model.advance(self._field, change / span_s, local, span_s)
        self._t_s = times[-1]
        if not self._field[: model.nodes].min() > 0.25 * self._field[0]:
            cause = f"the line runs empty at {self._t_s:.0f} s: it cannot carry this flow"
            raise self._scenario.refusal(None, "move", cause)
        model.follow(self._field)

    def _leaking(self, t_s: Floats) -> Floats:
        shares = np.reshape([fault.share(t_s) for fault in self._leaks], (-1, len(t_s)))
        return shares.T * self._rates

    def _imposed(self, t_s: Floats) -> Floats:
        values = np.tile(self._start, (len(t_s), 1))
        if not self._moves:
            values[:, 1] *= np.interp(t_s % HOUR_S, _CYCLE_S, _CYCLE_FLOW)
        for move, index, value in self._moves:
            if move.start <= t_s[-1]:
                values[:, index] += eased(t_s, move.start, move.ramp) * (value - values[:, index])
        if self._disturbances.compressor_boost or self._disturbances.compressor_heating:
            values[:, :3] += self._disturbances.compressor(t_s)
        if self._scenario.turbulence:
            values[:, 1] *= 1 + self._scenario.turbulence * self._rng.standard_normal(len(t_s))
        return values


def _moved(scenario: Scenario, move: Move, offtakes: list[str]) -> int:
    """Which offtake a move sets, or which of the model's boundaries: its unit says."""
    outlet = scenario.choice(move, "at", ["inlet", "outlet", *offtakes])
    if outlet > 1:
        return 1 + outlet
    try:
        unit = split_quantity(move.to, "kg/s" if outlet else "Pa")[1]
    except ValueError as error:
        raise scenario.refusal(move, "to", str(error)) from None
    for index in (1,) if outlet else (0, 2):
        if any(map(unit.measures, _UNITS[index])):
            return index
    cause = "this line takes a pressure or a temperature at the inlet, and a flow at the outlet"
    raise scenario.refusal(move, "to", cause)


def _with_errors(site: LineSite, scenario: Scenario, factors: list[float]) -> LineSite:
    changes = {}
    for name, factor in zip(_ERRORS, factors, strict=True):
        if (value := getattr(site.line, name)) is not None:
            changes[name] = value * factor
        elif factor != 1:
            raise scenario.refusal(None, f"errors.{name}", f"the site gives no {name}")
    return site.model_copy(update={"line": site.line.model_copy(update=changes)})
