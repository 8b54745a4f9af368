"""Works out, from each channel's own ticks, how far its next value can be trusted.

A value is judged with two ticks on each side of it, so rows come two ticks late.
"""

import math

import numba
import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.leak import rows as r
from linewalker.signals.ticks import COUNT, MEAN, REPEATS, STEP, Ticks

LOOKAHEAD = 2
ROUNDING_NOISE = 0.17  # of the rounding's variance; the least noise that a rounded channel is given

_MEMORY_TICKS, _LATELY_TICKS = 128, 16
_PLAINLY_LESS, _PLAINLY_MORE = 4.0, 1.6  # the recent variance, than the usual one
_NOISE_CLIP = 1.5  # deviations, so that spikes and transients are not learned as noise
_CLIP_LOSS = 0.778  # of a normal variance, by that clip
_LESSER_LOSS = 0.86  # of a normal variance, by taking the lesser of two estimates
_SIGNIFICANT = 4.0  # deviations
_BACKLASH = 3.0  # deviations
_STEADY_SHARE = 0.2  # of a steady change, that a wrong lag does not account for
# Of the reading. One that has never moved may be behind a dead band as wide as historians use;
# a least step wider than the second is taken for a real change.
_UNSEEN_BAND, _WIDEST_BAND = 0.005, 0.02
# A step shows a wider band if it is taken alone. Held readings that move together may be showing
# a leak, which must not pass for their band, so it takes this many such steps.
_TELLING_STEPS = 4
_BAND_SD = 0.3  # of a step, as for an even spread over it
_DITHERED, _UNDITHERED = 0.3, 0.7  # shares of repeated samples
_SHORTEST_HOLD_TICKS = 8
_GAP_TICKS = 4
# Shares of a turn's variance: that others show if it is the line's, and that counts if not.
_SHOWN, _ALONE = 0.2, 0.04
_TREND_TICKS = 8
_QUIET_TICKS = 5  # in a row, after which a ringing is over
_BURST_SHARE = 0.45  # of recent ticks that are rough; a spike or two make fewer

# A channel's settings, and what is remembered of it.
LAG, BAND, LEAST_NOISE, CUT_OFF = range(4)
_VARIANCE, _LATELY, _SEEN, _COUNT, _REPEATS, _STEP, _AGE, _TURN, _SINCE = range(9)
_STEPS, _TREND, _QUIET, _WILD, _WILD_VARIANCE, _LEVEL, _LAST, _BEFORE = range(9, 17)
_QUANTILE, _CHI2_AT_QUANTILE = 0.6, 0.708  # low enough to pass over transients
_USUAL_STEPS = 16  # over which the usual step is averaged, so that one gap hardly moves it


@numba.njit(cache=True, error_model="numpy")
def _median(five: Floats) -> float:
    low = max(min(five[0], five[1]), min(five[3], five[4]))
    high = min(max(five[0], five[1]), max(five[3], five[4]))
    return max(min(low, high), min(max(low, high), five[2]))


@numba.njit(cache=True, error_model="numpy")
def _rounding(
    tick: Floats, five: Floats, settings: Floats, memory: Floats, size: float, out: Floats
) -> float:
    """Fills in the rounding's variance and correlation, and returns its width."""
    if tick[COUNT]:
        share = tick[REPEATS] / tick[COUNT]
        memory[_REPEATS] += (share - memory[_REPEATS]) / memory[_SEEN]
    band = settings[BAND]
    if math.isnan(band):
        seen = memory[_STEPS] >= _TELLING_STEPS
        band = min(memory[_STEP], (_WIDEST_BAND if seen else _UNSEEN_BAND) * size)
    band *= min(max((memory[_REPEATS] - _DITHERED) / (_UNDITHERED - _DITHERED), 0.0), 1.0)
    if five[2] == 0 and five[1] == 0:
        band = max(band, settings[CUT_OFF])
    moved = abs(five[2] - five[1])
    memory[_AGE] = memory[_AGE] + 1 if moved <= 1e-6 * band else 0
    # However long a value holds, its error does not average out.
    kept = math.exp(-1 / max(memory[_AGE], _SHORTEST_HOLD_TICKS))
    out[r.HELD] = kept * max(1 - moved / band, 0.0) if band else 0.0
    out[r.ROUNDING] = (_BAND_SD * band) ** 2
    return band


@numba.njit(cache=True, error_model="numpy")
def _roughness(five: Floats) -> float:
    """A sample of the noise's variance. A spike spoils few second differences, and a wave that
    rings in the line few fourth ones."""
    second = five[1] - 2 * five[2] + five[3]
    fourth = five[0] + five[4] - 4 * second - 2 * five[2]
    return min(second**2 / 6, fourth**2 / 70) / _LESSER_LOSS


@numba.njit(cache=True, error_model="numpy")
def _noise(square: float, least: float, memory: Floats) -> float:
    """The variance of a tick: the usual one, unless it has lately been plainly otherwise."""
    lately = max(memory[_LATELY], least)
    usual = max(memory[_VARIANCE], least, lately / _PLAINLY_LESS)
    memory[_LATELY] += (min(square, _NOISE_CLIP**2 * lately) / _CLIP_LOSS - lately) / _LATELY_TICKS
    memory[_QUIET] = memory[_QUIET] + 1 if square < lately / _PLAINLY_LESS**2 else 0
    memory[_LATELY] = max(memory[_LATELY] / (2 if memory[_QUIET] > _QUIET_TICKS else 1), least)
    clipped = min(square, _NOISE_CLIP**2 * usual) / _CLIP_LOSS
    memory[_VARIANCE] += (clipped - memory[_VARIANCE]) / memory[_SEEN]
    memory[_VARIANCE] = min(memory[_VARIANCE], _PLAINLY_LESS * lately)
    return max(memory[_VARIANCE], least, lately / _PLAINLY_MORE)


@numba.njit(cache=True, error_model="numpy")
def _condition(t_s: Floats, ticks: Floats, settings: Floats, memories: Floats, out: Floats) -> None:
    five, turns = np.empty(5), np.empty(len(settings))
    for k in range(len(out)):
        turns[:] = 0.0
        dt = min(t_s[k + 2] - t_s[k + 1], t_s[k + 3] - t_s[k + 2])
        stepping = 0
        for j in range(len(settings)):
            repeats = memories[j, _REPEATS] > _UNDITHERED
            stepping += repeats and ticks[k + 1 : k + 5, j, STEP].min() < np.inf
        for j in range(len(settings)):
            tick, memory, row = ticks[k + 2, j], memories[j], out[k, j]
            if math.isnan(tick[MEAN]):
                row[r.VALUE], row[r.NOISE], row[r.LEVEL] = np.nan, np.inf, memory[_LEVEL]
                continue
            for i in range(5):
                other = ticks[k + i, j]
                five[i] = tick[MEAN] if math.isnan(other[MEAN]) else other[MEAN]
                memory[_STEP] = min(memory[_STEP], other[STEP])
            if tick[STEP] < np.inf:
                memory[_STEPS] += 1 if stepping > 1 else _TELLING_STEPS
            memory[_SEEN] = min(memory[_SEEN] + 1, _MEMORY_TICKS)
            memory[_COUNT] += (tick[COUNT] - memory[_COUNT]) / memory[_SEEN]
            median = _median(five)
            band = _rounding(tick, five, settings[j], memory, abs(median), row)
            least = settings[j, LEAST_NOISE] ** 2 + ROUNDING_NOISE * (_BAND_SD * band) ** 2
            square = _roughness(five)
            variance = _noise(square, least, memory)
            memory[_WILD] += ((square > _NOISE_CLIP**4 * variance) - memory[_WILD]) / _TREND_TICKS
            memory[_WILD_VARIANCE] += (square - memory[_WILD_VARIANCE]) / _TREND_TICKS
            variance *= max(memory[_COUNT] / max(tick[COUNT], 1.0), 1.0)
            sd = math.sqrt(variance)
            value = median if abs(five[2] - median) > _SIGNIFICANT * sd else five[2]
            row[r.VALUE], row[r.NOISE] = value, variance

            # Neither the level nor its rate holds any of this value's noise.
            past = min(max(memory[_LEVEL], five[1] - _BACKLASH * sd), five[1] + _BACKLASH * sd)
            far = abs(median - past) > 2 * _BACKLASH * sd
            row[r.LEVEL] = memory[_LEVEL] = median if far else past
            ahead = min(max(value, min(five[3], five[4])), max(five[3], five[4]))  # less spikes
            change, most = (ahead - memory[_LAST]) / 2, _SIGNIFICANT * sd
            memory[_TREND] += (
                min(max(five[1] - five[0], -2 * most), 2 * most) - memory[_TREND]
            ) / _TREND_TICKS
            if abs(change) < most:
                change = memory[_TREND] if abs(memory[_TREND]) > most / _TREND_TICKS else 0.0
            row[r.RATE] = 2 * change / (t_s[k + 3] - t_s[k + 1])

            floor = 6 * (_SIGNIFICANT * sd) ** 2
            turn = (value - 2 * memory[_LAST] + memory[_BEFORE]) ** 2
            turn = math.sqrt(max(turn - floor, 0.0))
            turn += _STEADY_SHARE * abs(value - memory[_LAST]) * (row[r.RATE] != 0)
            lag = settings[j, LAG]
            # Another channel may show the same turn up to about two lags later.
            memory[_SINCE] += dt
            held = memory[_TURN] * math.exp(-((memory[_SINCE] / (2 * max(lag, dt))) ** 2))
            if turn >= held:
                memory[_TURN], memory[_SINCE], held = turn, 0.0, turn
            coming = max((ahead - 2 * value + memory[_LAST]) ** 2 - floor, 0.0)
            rough = np.inf  # as in a burst of noise
            for i in range(3):
                rough = min(rough, (five[i] - 2 * five[i + 1] + five[i + 2]) ** 2)
            turns[j] = max(held**2, coming) * (1 + (lag / dt) ** 2) / 4
            row[r.TRANSIENT] = (five[2] - value) ** 2 + max(rough - floor / 4, 0.0)
            if memory[_WILD] > _BURST_SHARE:
                row[r.TRANSIENT] += 2 * memory[_WILD_VARIANCE]
            memory[_BEFORE], memory[_LAST] = memory[_LAST], value
        # When the line itself turns, more than one channel shows it.
        for j in range(len(settings)):
            others = 0.0  # at this one's scale
            for i in range(len(settings)):
                scale = settings[j, LEAST_NOISE] / settings[i, LEAST_NOISE]
                others = max(others, turns[i] * scale**2 * (i != j))
            out[k, j, r.TRANSIENT] += min(max(others / _SHOWN, _ALONE * turns[j]), turns[j])


def _first_noise(values: Floats) -> Floats:
    """Each column's variance, leaving out the large differences."""
    second, fourth = np.diff(values, 2, axis=0)[1:-1], np.diff(values, 4, axis=0)
    bends = np.minimum(second**2 / 6, fourth**2 / 70) / _LESSER_LOSS
    variance = np.zeros(values.shape[1])
    for j, column in enumerate(bends.T):
        if len(column := column[np.isfinite(column)]):
            usual = np.quantile(column, _QUANTILE) / _CHI2_AT_QUANTILE
            variance[j] = np.minimum(column, _NOISE_CLIP**2 * usual).mean() / _CLIP_LOSS
    return variance


class Conditioner:
    """`settings` has a row for each sensor. What it knows at first comes from the `first` ticks."""

    def __init__(self, settings: Floats, first: Ticks, start: Floats) -> None:
        self._settings, self._waiting = settings, first[:0]
        self._heads: Floats | None = None
        self._latest: Floats | None = None
        self._step_s = float(np.median(np.diff(first.times[:, 0])))
        values, counts = first.channels[..., MEAN], first.channels[..., COUNT]
        self._memories = memories = np.zeros((len(settings), _BEFORE + 1))
        memories[:, _VARIANCE], memories[:, _SEEN] = _first_noise(values), len(first) / 2
        memories[:, _LATELY], memories[:, _COUNT] = memories[:, _VARIANCE], counts.mean(axis=0)
        repeats = first.channels[..., REPEATS].sum(axis=0)
        memories[:, _REPEATS] = repeats / counts.sum(axis=0).clip(1)
        memories[:, _STEP] = first.channels[..., STEP].min(axis=0)
        memories[:, _STEPS] = _TELLING_STEPS * np.isfinite(memories[:, _STEP])
        memories[:, _LEVEL:] = start[:, None]

    def rows(self, ticks: Ticks, partial: Floats) -> Floats:
        """Complete the `partial` rows that go with these ticks, as far as they can be judged."""
        if self._heads is None:
            before = ticks[:1] + ticks[:1]
            before.times[:, 0] -= self._step_s * np.array([2, 1])
            self._waiting, self._heads = before, partial[:0]
        ticks, partial = self._waiting + ticks, np.vstack([self._heads, partial])
        count = max(len(ticks) - 2 * LOOKAHEAD, 0)
        self._waiting, self._heads, rows = ticks[count:], partial[count:], partial[:count]
        out = np.zeros((count, len(self._settings), r.FIELDS))
        _condition(ticks.times[:, 0].copy(), ticks.channels, self._settings, self._memories, out)
        rows[:, -len(self._settings) * r.FIELDS :] += out.reshape(count, out.shape[1] * r.FIELDS)
        rows[:, r.TIME] = ticks.times[LOOKAHEAD : LOOKAHEAD + count, 0]
        rows[:, r.KNOWN] = ticks.times[2 * LOOKAHEAD :, 1]
        return self._bridged(rows) if count else rows

    def _bridged(self, rows: Floats) -> Floats:
        """With two unmeasured rows in each gap, so that the pack after it is uncertain."""
        earlier = np.vstack([rows[:1] if self._latest is None else self._latest, rows[:-1]])
        self._latest, steps = rows[-1:].copy(), (rows[:, r.TIME] - earlier[:, r.TIME]).tolist()
        first = rows.shape[1] - len(self._settings) * r.FIELDS
        at, bridges = [], []
        for k, dt in enumerate(steps):
            usual = self._step_s
            self._step_s += (min(dt or usual, 2 * _GAP_TICKS * usual) - usual) / _USUAL_STEPS
            if dt > _GAP_TICKS * usual:
                for back_s in (max(dt / 8, 2 * usual), usual):
                    bridge = rows[k] * (1 - back_s / dt) + earlier[k] * back_s / dt
                    bridge[r.KNOWN] = rows[k, r.KNOWN]
                    bridge[first + r.NOISE :: r.FIELDS] = np.inf
                    at.append(k)
                    bridges.append(bridge)
        return np.insert(rows, at, bridges, axis=0) if at else rows


def first_values(values: Floats) -> Floats:
    """The median of each column's first few values, or 0 if it has none."""
    known = (column[np.isfinite(column)][:5] for column in values.T)
    return np.array([np.median(column) if len(column) else 0.0 for column in known])
