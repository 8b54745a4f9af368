"""The recent ticks, the model's errors on them, and those errors' means over several windows."""

import math
from collections.abc import Sequence

import numba
import numpy as np

from linewalker.line.leak.calibration import Calibration, modes
from linewalker.line.leak.changes import Change, ChangedModel
from linewalker.line.leak.model import Model
from linewalker.line.leak.ticks import TIME
from linewalker.samples import Floats

CAPACITY = 12288
WINDOWS = 4 * 2 ** np.arange(9)  # in ticks
IMBALANCE, COMMON = range(2)

_SPIKE_SDS = 4.5
_ROUGH_SDS = 3.5
_NOISE_SDS = 6.0
_SPIKE_S = 10.0
_GAP_STEPS = 5.0
_EXPLAINED_SHARE = 0.1  # by which a fitted change may be wrong
_FRICTION_SHARE = 0.1  # of a change in flow, by which the model may miss it


@numba.njit(cache=True, error_model="numpy")
def _median(values: Floats) -> float:
    for k in range(1, len(values)):
        while k and values[k - 1] > values[k]:
            values[k - 1], values[k] = values[k], values[k - 1]
            k -= 1
    return values[len(values) // 2]


@numba.njit(cache=True, error_model="numpy")
def _despike(
    raw: Floats, first: int, last: int, reach: int, scatter: Floats, out: Floats, rough: Floats
) -> None:
    """Hampel's filter: what is far from the median around it becomes that median.

    `rough` gets the noise of each end where it is far above the usual `scatter`, as a fading peak.
    """
    size, usual = 2 * reach + 1, _ROUGH_SDS * math.hypot(scatter[0], scatter[1])
    around = np.empty(size)
    for i in range(first, last):
        start = max(i - reach, 0)
        for end in range(2):
            noise, jumps = 0.97 * rough[i - 1, end] if i else 0.0, 0
            for k in range(size):
                around[k] = abs(raw[start + k, end] - raw[max(start + k - 1, 0), end])
                jumps += around[k] > usual
            if jumps > reach:
                noise = max(noise, _median(around))
            value, limit = raw[i, end], _SPIKE_SDS * max(scatter[end], noise)
            above = below = 0
            for k in range(size):
                around[k] = raw[start + k, end]
                above += around[k] > value + limit
                below += around[k] < value - limit
            out[i, end] = _median(around) if max(above, below) > reach else value
            rough[i, end] = noise


@numba.njit(cache=True, error_model="numpy")
def _doubt(t_s: Floats, errors: Floats, decay_s: float, state: Floats, out: Floats) -> None:
    """The model does not know what happened in a gap, so its first errors after one are excused."""
    before, step, level, fade_s, fresh = state[0], state[1], state[2], state[3], state[4]
    for i in range(len(t_s)):
        dt = t_s[i] - before
        level *= math.exp(-dt / fade_s)
        if dt > _GAP_STEPS * step:
            fade_s, fresh = max(min(decay_s, 3 * dt), fade_s if level > errors[i] else 0.0), 4.0
        if fresh > 0:
            level, fresh = max(level, errors[i]), fresh - 1
        before, step, out[i] = t_s[i], step + (min(dt, _GAP_STEPS * step) - step) / 8, level
    state[0], state[1], state[2], state[3], state[4] = before, step, level, fade_s, fresh


@numba.njit(cache=True, error_model="numpy")
def _average(
    t_s: Floats, series: Floats, first: int, fades_s: Floats, slow_s: float, sums: Floats,
    out: Floats,
) -> None:  # fmt: skip
    """`series` has both modes, their slacks, the loss, the packing of each half, and added noise.

    `out` gets the means of the first five, and the packing's as a peak that fades in `fades_s`.
    """
    longest, step_s, fades = np.argmax(fades_s), -1.0, np.zeros(len(WINDOWS))
    for i in range(first, first + len(series)):
        for k in range(8):
            sums[i + 1, k] = sums[i, k] + series[i - first, k]
        if i and t_s[i] - t_s[i - 1] != step_s:
            step_s = t_s[i] - t_s[i - 1]
            for j in range(len(WINDOWS)):
                fades[j] = math.exp(-step_s / fades_s[j])
        # A gas that has been packed goes on cooling, and taking in more, long after.
        follow = step_s / (slow_s + step_s) if i and slow_s else 0.0
        packed = series[i - first, 5] - series[i - first, 6]
        sums[i + 1, 8] = sums[i, 8] + follow * (packed - sums[i, 8])
        for j in range(len(WINDOWS) - 1, -1, -1):
            start, share = max(i + 1 - WINDOWS[j], 0), 1.0 / WINDOWS[j]
            for k in range(5):
                out[i, k, j] = (sums[i + 1, k] - sums[start, k]) * share
            noise = _NOISE_SDS * (sums[i + 1, 7] - sums[start, 7]) * share * math.sqrt(share)
            out[i, 2, j], out[i, 3, j] = out[i, 2, j] + noise, out[i, 3, j] + noise
            packing = abs(sums[i + 1, 5] - sums[start, 5]) + abs(sums[i + 1, 6] - sums[start, 6])
            held = max(fades[j] * out[i - 1, 5, j] if i else 0.0, abs(sums[i + 1, 8]))
            out[i, 5, j] = max(packing * share, held, out[i, 5, longest] if j < longest else 0.0)


class Residuals:
    """Holds `count` ticks, of which `done` are worked out: a spike shows only once it has passed.

    A row a tick: `modelled` flows and despiked `errors` at each end, both for a line without the
    changes. By tick, mode and window: the `means` of what the changes leave unexplained, and the
    `slack` that those are allowed. By tick and window: the whole `loss`, and the `packing`.
    """

    def __init__(self, calibration: Calibration, changes: Sequence[Change], ticks: Floats) -> None:
        self.calibration, self.count, self.done = calibration, 0, 0
        self.reach = int(np.clip(round(_SPIKE_S / calibration.step_s), 3, 10))
        pipe, packing = calibration.pipe, calibration.packing
        self._model = Model(pipe, packing)
        self._changed = ChangedModel(pipe, changes, packing) if changes else None
        self._unchanged = ChangedModel(pipe, [], packing) if pipe.model != "default" else None
        self._decay_s = (1 + 2.5 * calibration.tested_share) * calibration.settling_s
        # What is over sooner than the line settles is also forgotten sooner.
        spans_s = WINDOWS * calibration.step_s
        brief = (spans_s < calibration.settling_s) & (WINDOWS[-1] > WINDOWS)
        self._fades_s = np.where(brief, np.minimum(2 * spans_s, 0.9 * self._decay_s), self._decay_s)
        self._gap = np.array([-np.inf, calibration.step_s, 0.0, self._decay_s, 0.0])
        self.ticks, self.modelled = np.empty((CAPACITY, 6)), np.empty((CAPACITY, 3))
        self.raw, self.errors, self._explained, self._rough = np.empty((4, CAPACITY, 2))
        self._t_s, self._sums = np.empty(CAPACITY), np.zeros((CAPACITY + 1, 9))
        self._windowed = windowed = np.empty((CAPACITY, 6, len(WINDOWS)))
        self.means, self.slack = windowed[:, :2], windowed[:, 2:4]
        self.loss, self.packing = windowed[:, 4], windowed[:, 5]
        self.doubt = np.empty(CAPACITY)
        self.extend(ticks)

    def extend(self, ticks: Floats) -> None:
        calibration, new = self.calibration, slice(self.count, self.count + len(ticks))
        inputs = calibration.inputs(ticks)
        self.ticks[new], self._t_s[new] = ticks, ticks[:, TIME]
        self.modelled[new] = flows = self._model.run(inputs)
        self.raw[new] = calibration.flows(ticks) - flows[:, :2]
        self._explained[new] = 0.0
        if self._changed:
            unchanged = self._unchanged.run(inputs) if self._unchanged else flows
            self._explained[new] = modes(self._changed.run(inputs) - unchanged)
        self.count = new.stop
        if self.count > 2 * self.reach:
            self._work_out(slice(self.done, self.count - self.reach))

    def unexplained(self, rows: slice) -> Floats:
        """The errors at each end, less what the changes explain."""
        return self.errors[rows] - self._explained[rows] @ np.array([[0.5, -0.5], [1.0, 1.0]])

    def _work_out(self, rows: slice) -> None:
        calibration = self.calibration
        scatter = np.array(calibration.scatter)
        _despike(self.raw, rows.start, rows.stop, self.reach, scatter, self.errors, self._rough)
        errors, flows, explained = self.errors[rows], self.modelled[rows], self._explained[rows]
        loss = modes(errors)
        left = loss - explained
        beyond_noise = np.abs(left[:, 0]) + 2 * np.abs(left[:, 1]) - 3 * scatter.sum()
        t_s, doubt = self._t_s[rows], self.doubt[rows]
        _doubt(t_s, beyond_noise.clip(0), self._decay_s, self._gap, doubt)
        # A spike that the model made is followed by its opposite, which is left in the errors.
        spikes = np.abs(self.raw[rows] - errors)
        surge = np.abs(flows[:, :2] - flows[:, 2:])
        doubt += np.where(surge > spikes / 2, spikes, 0).sum(axis=1)
        flow = np.abs(flows[:, 2] - calibration.flow)
        metered = np.abs((flows[:, :2] + errors).mean(axis=1) - calibration.flow)
        slack = doubt[:, None] + _EXPLAINED_SHARE * np.abs(explained)
        slack[:, IMBALANCE] += 3 * (calibration.zero_sd + calibration.gain_sd * metered)
        slack[:, COMMON] += _FRICTION_SHARE * np.minimum(flow, metered)
        slack[:, COMMON] += calibration.stalled(self.ticks[rows], flows)
        rough = np.hypot(*self._rough[rows].T)
        series = np.column_stack([left, slack, loss[:, 0], flows[:, :2] - flows[:, 2:], rough])
        slow_s = calibration.pipe.slow_s if calibration.pipe.slow_share > 0.1 else 0.0
        _average(self._t_s, series, rows.start, self._fades_s, slow_s, self._sums, self._windowed)
        doubt += rough / 2
        self.done = rows.stop
