"""Decides, from the bank's residuals, which of a compartment model's sources are running."""

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.water.alarms import Flags
from linewalker.kinds.water.background import SIDES
from linewalker.kinds.water.bank import Generator
from linewalker.kinds.water.residuals import SourceRates

_MAX_STEPS_A_GAP = 500  # the generators have long settled by then
_UNUSED = 1e-9  # of its largest gain: a generator with less does not use the sensor
_MEMORY = 8  # time constants, after which an error in a state is gone
_LATE, _LOST = 1.6, 3.5  # periods: one reading was missed; several were
_JUMP = 6.0  # deviations, which noise does not give
_BIAS_GAIN = 2.0  # a residual sums several sensors' biases
# Page's cumulative sum, in deviations. Gaussian noise reaches the limit about once in 1e11
# samples. One sample adds little over half of it, so a spike cannot, and two high samples do.
_DRIFT, _LIMIT, _CAP = 1.5, 8.0, 5.6


class Naming:
    """Takes rows at any times, and runs the bank on an even grid between them."""

    def __init__(
        self, bank: list[Generator], noise: Floats, period_s: float, tolerance: float
    ) -> None:
        self.bank, self._noise, self._period_s = bank, noise, period_s
        self._residuals = SourceRates(bank, period_s, tolerance)
        self._steady = np.array([generator.steady for generator in bank])
        self._uses = np.array([np.abs(g.d) + np.abs(g.response(0)) for g in bank])
        self._uses = self._uses > _UNUSED * self._uses.max(axis=1, keepdims=True)
        self._memory_s = np.array([_MEMORY / np.abs(g.poles.real).min() for g in bank])
        self._sums, self._raised = np.zeros((2, len(bank))), np.zeros((2, len(bank)), bool)
        self._muted_until_s = np.full(len(bank), -np.inf)
        self._last: tuple[float, Floats] | None = None
        self._read_s = np.zeros(len(noise))
        self._grid_s = 0.0
        self.rates_kg_s: Floats = np.zeros(len(bank))

    def running(self, sign: int) -> Flags:
        """The sources that raise the readings, or for a sign of -1 those that lower them."""
        return self._raised[SIDES.index(sign)]

    def add(self, t_s: float, excess: Floats, bias: float) -> None:
        """`bias` is the most that a background may be off, in deviations."""
        readings = excess / self._noise
        if self._last is None:
            self._last = t_s - self._period_s, np.zeros(len(readings))
            self._read_s[:] = self._grid_s = self._last[0]
        before_s, before = self._last
        known = np.isfinite(readings)
        readings = np.where(known, readings, before)
        self._last = t_s, readings
        # A held reading is wrong by however much it then jumps, and so are the generators' states.
        stale = ~known | (
            (t_s - self._read_s > _LATE * self._period_s) & (abs(readings - before) > _JUMP)
        )
        lost = stale & (t_s - self._read_s > _LOST * self._period_s)
        self._read_s[known] = t_s
        self._muted_until_s = np.where(
            (self._uses & lost).any(axis=1), t_s + self._memory_s, self._muted_until_s
        )
        muted = (t_s < self._muted_until_s) | (self._uses & stale).any(axis=1)

        self._grid_s = max(self._grid_s, t_s - _MAX_STEPS_A_GAP * self._period_s)
        allowance = None
        while self._grid_s + self._period_s <= t_s + 1e-3 * self._period_s:
            self._grid_s += self._period_s
            share = (self._grid_s - before_s) / (t_s - before_s)
            self.rates_kg_s, allowance = self._residuals.add(before + share * (readings - before))
        if allowance is not None:
            noise = self._residuals.noise_kg_s
            allowance = allowance + _BIAS_GAIN * bias * noise
            rates = np.where(self._steady, self.rates_kg_s, np.abs(self.rates_kg_s))
            steps = ((np.outer(SIDES, rates) - allowance) / noise).clip(-_CAP, _CAP) - _DRIFT
            self._sums = (self._sums + np.where(muted, 0, np.nan_to_num(steps))).clip(0, 2 * _LIMIT)
            self._raised = (self._sums >= _LIMIT) | (self._raised & (self._sums > 0))
