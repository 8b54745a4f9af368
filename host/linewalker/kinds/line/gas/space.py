"""The state that the filters estimate, how it moves, and what the sensors read of it."""

import math

import numpy as np

from linewalker.base.durations import HOUR_S
from linewalker.base.samples import Floats
from linewalker.kinds.line.gas.model import CORRECTIONS, GRAVITY, KINDS, GasModel
from linewalker.kinds.line.gas.transport import transport

LEAKS = 3  # that can be open at once
RATES_FADE_S = HOUR_S
_WALL_SHARES = (-0.3, 0.9)
_LEAST_SPAN = 0.02  # of the spacing; a sensor on a node makes no span of its own


class StateSpace:
    """The state is the field, the boundaries' rates, the corrections, a rate and a position for
    each leak, each offtake's flow and, if `calibrated`, the sensors' offsets and gains.
    """

    def __init__(self, model: GasModel, calibrated: bool = False) -> None:
        self.model, nodes, channels = model, model.nodes, model.site.channels
        self.calibrated = calibrated
        self.kinds = np.array([KINDS.index(channel.measures) for channel in channels], int)
        self.positions_m = np.array([model.line.position_m(channel.at) for channel in channels])
        self.is_offtake = np.array([channel.offtake for channel in channels], bool)
        self.gained = np.flatnonzero(calibrated & (self.kinds < 2))
        # What each sensor's gain multiplies: its true value, without the jitter.
        self.levels: Floats = np.zeros(len(channels))
        sizes = [3 * nodes, 3, CORRECTIONS, LEAKS, LEAKS, int(self.is_offtake.sum())]
        sizes += [len(channels) * calibrated, len(self.gained)]
        ends = np.cumsum(sizes).tolist()
        parts = [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
        self.field, self.rates, self.corrections = parts[:3]
        self.leak_rates, self.leak_places, self.offtakes, self.offsets, self.gains = parts[3:]
        self.size: int = ends[-1]
        self.weights = model.interpolation(self.positions_m)
        # The height of each sensor over the pipe as the grid sees it.
        heights = model.height_m(model.positions_m)
        self.raised_m = model.height_m(self.positions_m) - self.weights @ heights
        self.weights[self.is_offtake] = 0
        self._flows = (self.kinds == 1) & ~self.is_offtake
        drawn = [model.downstream(at) for at in self.positions_m[self.is_offtake]]
        self.offtake_shares = np.reshape(drawn, (-1, nodes)).T
        self._H = self._field_readings()
        # A new leak is tried in the middle of each span between nodes and flow sensors.
        marks = np.unique(np.append(model.positions_m, self.positions_m[self.kinds == 1]))
        wide = np.diff(marks) > _LEAST_SPAN * model.spacing_m
        self.sites_m = ((marks[1:] + marks[:-1]) / 2)[wide]
        self._site_losses = np.column_stack([model.downstream(site) for site in self.sites_m])
        self.site_readings = np.column_stack([self.leak_reading(site) for site in self.sites_m])
        self.site_forcing = np.zeros((3 * nodes, len(self.sites_m)))

    def _field_readings(self) -> Floats:
        model = self.model
        p, _, t, _ = model.gas.box
        scale_height_m = model.gas.at(p, t)[0] * model.gas.gas_constant * t / GRAVITY
        H = np.zeros((len(self.kinds), self.size))
        for i, kind in enumerate(self.kinds):
            gain = math.exp(-self.raised_m[i] / scale_height_m) if kind == 0 else 1.0
            H[i, kind * model.nodes : (kind + 1) * model.nodes] = gain * self.weights[i]
        for state, meter in enumerate(np.flatnonzero(self.is_offtake), self.offtakes.start):
            H[:, state] = self.leak_reading(self.positions_m[meter])
            H[meter, state] = 1
        np.fill_diagonal(H[:, self.offsets], 1)
        return H

    def read_field(self, field: Floats) -> Floats:
        """What true sensors read on a line without leaks."""
        return self._H[:, self.field] @ field

    def true_values(self, x: Floats) -> Floats:
        """The same, with the offtakes' flows."""
        return self.read_field(x[self.field]) + self._H[:, self.offtakes] @ x[self.offtakes]

    def leak_reading(self, leak_m: float) -> Floats:
        """Flow steps at a leak, where the nodes' flows spread it over a cell."""
        past = self.positions_m > min(leak_m, self.model.line.length * (1 - 1e-9))
        return self._flows * (self.weights @ self.model.downstream(leak_m) - past)

    def along(self, kind: int) -> list[int]:
        """The line's own sensors of p, m or T, from the inlet on."""
        order = np.argsort(self.positions_m, kind="stable").tolist()
        return [i for i in order if self.kinds[i] == kind and not self.is_offtake[i]]

    def gap_m(self, place_m: float, reach: int) -> float:
        """The span of line around this place, out to so many pressure sensors on each side."""
        ends = [0, self.model.line.length]
        marks = np.unique(np.append(self.positions_m[self.kinds == 0], ends))
        after = int(np.searchsorted(marks, place_m).clip(1, len(marks) - 1))
        return float(np.ptp(marks[max(after - reach, 0) : after + reach]))

    def places(self) -> Floats:
        """Where each state is, in nodes; NaN for those of the whole line."""
        places, nodes = np.full(self.size, np.nan), self.model.nodes
        places[self.field] = np.tile(np.arange(nodes), 3)
        places[self.rates] = (0, nodes - 1, 0)
        at = self.positions_m / self.model.spacing_m
        places[self.offtakes], places[self.gains] = at[self.is_offtake], at[self.gained]
        places[self.offsets] = at if self.calibrated else []
        return places

    def leaks(self, x: Floats) -> list[tuple[int, int]]:
        """The states of each open leak's rate and position. A closed one is off the line."""
        first_rate, first_place = self.leak_rates.start, self.leak_places.start
        off = -self.model.line.length / 2
        return [(first_rate + i, first_place + i) for i in range(LEAKS) if x[first_place + i] > off]

    def bounded(self, x: Floats) -> Floats:
        """With each leak on the line, and a wall with which the model is stable."""
        x = x.copy()
        for _, place in self.leaks(x):
            x[place] = x[place].clip(0, self.model.line.length)
        x[self.corrections.stop - 1] = x[self.corrections.stop - 1].clip(*_WALL_SHARES)
        return x

    def _losses(self, place_m: float) -> tuple[Floats, Floats]:
        """Each node's share of a leak, and how that changes with its position."""
        model, reach = self.model, self.model.spacing_m / 4
        change = model.downstream(place_m + reach) - model.downstream(place_m - reach)
        return model.downstream(place_m), change / (2 * reach)

    def readings(self, x: Floats) -> tuple[Floats, Floats]:
        """H near this state, and what the sensors read beyond H x."""
        H, beyond = self._H.copy(), np.zeros(len(self.kinds))
        H[self.gained, self.gains] = np.diag(self.levels[self.gained])
        for rate, place in self.leaks(x):
            H[:, rate] = self.leak_reading(x[place])
            H[:, place] = x[rate] * self._flows * (self.weights @ self._losses(x[place])[1])
            beyond -= H[:, place] * x[place]
        return H, beyond

    def step(self, states: Floats, span_s: float) -> Floats:
        """States side by side, `span_s` later.

        Leaves in `site_forcing` what 1 kg/s at each site would have done to the first one's field.
        """
        members, x = states.shape[1], states[:, 0]
        lost = self.offtake_shares @ states[self.offtakes]
        for rate, place in self.leaks(x):
            # Linear in the position, as a kink would upset the unscented transform.
            share, change = self._losses(x[place])
            lost += states[rate] * (share[:, None] + np.outer(change, states[place] - x[place]))
        after = states.copy()
        after[self.rates] *= math.exp(-span_s / RATES_FADE_S)
        inputs = np.vstack([after[: self.corrections.stop], lost])
        if members > 1:
            trials = np.repeat(inputs[:, :1], len(self.sites_m), axis=1)
            trials[-self.model.nodes :] += 1e-3 * self._site_losses
            inputs = np.hstack([inputs, trials])
        fields = transport(self.model, inputs, span_s)
        after[self.field] = fields[:, :members]
        if members > 1:
            self.site_forcing = (fields[:, members:] - fields[:, :1]) / 1e-3
        return after
