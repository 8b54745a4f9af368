"""The smallest leak and the smallest bias that a line's filter would find, as it stands."""

import math

import numpy as np

from linewalker.base.durations import DAY_S
from linewalker.base.samples import Floats
from linewalker.estimation.glr import OLDEST_TICKS, signatures_ahead
from linewalker.kinds.line.model.estimator import THRESHOLD_SDS, Estimator

_LEAST_LEAK, _HIDDEN = 1e-3, 0.6  # of the flow; and of the meters' dead bands, added up
_STRAYS = 1.5  # times what the meters have strayed the other way, as real ones do in bursts
_WINDOW_SETTLINGS, _WINDOW_TICKS = 3, 32  # within which a sudden leak counts as found
_NEARLY = 1.15  # times the least size, which is found much sooner
_UNTIMED = 1.5  # times a slow leak's least size, as the bank has no old onset at just its time
_FAINT = 0.09  # of the length: so near an end with no meter, no leak is promised


def least_leak_kg_s(estimator: Estimator) -> float:
    """Below this a loss is no event, however sure the statistics are of it."""
    bands = np.sort(estimator.seen.band[estimator.space.grid.is_meter])[-2:]
    hidden = max(_HIDDEN * float(bands.sum()), _STRAYS * estimator.strayed_kg_s)
    return max(_LEAST_LEAK * estimator.space.flow, hidden)


def least_biases(estimator: Estimator) -> Floats:
    """The same for each sensor's error."""
    instruments, grid = estimator.space.errors.instruments, estimator.space.grid
    is_passed = ~(
        grid.is_pressure | grid.is_meter | np.isin(grid.sensor_nodes, estimator.space.feeds)
    )
    fronts = 2 * estimator.heat.front_k * is_passed  # which the soil and the grid delay and smear
    return instruments.tolerances * instruments.sizes + estimator.seen.band + fronts


class DetectionLimits:
    """In SI, for faults that begin now. A size is infinite where nothing would be found.

    `pieces` and `biases` are found within `window_s`. `worst` is the hardest leak, as a state.
    """

    def __init__(self, estimator: Estimator) -> None:
        update = estimator.typical
        assert update
        space, grid, tick_s = estimator.space, estimator.space.grid, estimator.tick_s
        self._least, unit = least_leak_kg_s(estimator), np.eye(len(space.layout))
        nodes = unit[:, space.leaks] / space.leak_rates(estimator.filter.x)
        leaks = (nodes[:, grid.starts] + nodes[:, grid.ends]) / 2
        horizon_s = max(_WINDOW_SETTLINGS * space.settling_s, _WINDOW_TICKS * tick_s)
        self.slow_s = max(min(DAY_S, OLDEST_TICKS * tick_s / 2), 2 * horizon_s)
        self._widths, self._white = signatures_ahead(
            update.F, update.gain, np.hstack([leaks, unit[:, space.errors.offsets]]),
            self.slow_s / tick_s,
        )  # fmt: skip
        self._ages_s = tick_s * self._widths.cumsum()
        information = ((self._white**2).sum(axis=1) * self._widths[:, None]).cumsum(axis=0)
        caution = estimator.caution(self._widths.cumsum())[:, None]
        self._sizes = THRESHOLD_SDS * np.sqrt(caution / (information + 1e-200))
        self._delay_s = 2 * tick_s  # before a tick is complete, and confirmed

        last = int(np.searchsorted(self._ages_s, horizon_s))
        pieces, biases = np.split(self._sizes[last], [len(grid.pipes)])
        bare = [node for node in grid.tips if node not in grid.sensor_nodes[grid.is_meter]]
        apart_m = (grid.apart_m[grid.starts] + grid.apart_m[grid.ends])[:, bare] / 2
        is_faint = (apart_m < _FAINT * grid.lengths_m.sum()).any(axis=1)
        self._watched = np.flatnonzero((pieces < space.flow) & ~estimator.slack.pieces & ~is_faint)
        self._piece = max(self._watched, key=pieces.item, default=0)
        sizes = np.maximum(self._sizes[:, self._piece], self._least)
        last = int(np.argmax(sizes <= _NEARLY * sizes[last]))
        self.ticks, self.worst = int(self._widths[: last + 1].sum()), leaks[:, self._piece]
        self.window_s, self.noisy_kg_s = (
            self._ages_s[last] + self._delay_s,
            self._sizes[last, self._piece],
        )
        self.pieces = np.full(len(pieces), np.inf)
        self.pieces[self._watched] = np.maximum(self._sizes[last, self._watched], self._least)
        self.biases = np.maximum(biases, least_biases(estimator))
        self.biases[self.biases > space.errors.instruments.sizes] = np.inf

    @property
    def sudden_kg_s(self) -> float | None:
        return float(self.pieces[self._watched].max()) if len(self._watched) else None

    def within(self, span_s: float) -> float:
        """The smallest sudden leak that is found so soon, at the worst place."""
        if span_s <= self._delay_s + self._ages_s[0]:
            return math.inf
        sizes = self._sizes[:, self._watched].max(axis=1)
        return max(float(np.interp(span_s - self._delay_s, self._ages_s, sizes)), self._least)

    @property
    def slow_kg_s(self) -> float:
        """The size at which one is found that grows evenly for `slow_s`."""
        widths = self._widths[:, None]
        ramp = (self._white[:, :, self._piece] * widths).cumsum(axis=0) / widths.sum()
        size = _UNTIMED * THRESHOLD_SDS / math.sqrt((ramp**2 * widths).sum() + 1e-300)
        return max(size, self.sudden_kg_s or 0.0)
