"""Runs a bank of residual generators on the core's float engine, to say which sources run."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag, expm

from linewalker.base.samples import MISSED_STEPS, Floats
from linewalker.kinds.water.bank import Generator
from linewalker.kinds.water.compartments import ROUNDING
from linewalker.kinds.water.network import Flags
from linewalker.kinds.water.scales import GAP_INTERVALS, RARE, SIDES, USUAL
from linewalker.nodes.program import ProgramBuilder
from linewalker.signals.noise import SURE_SDS
from linewalker_core.floating import FloatEngine

ZERO_CODE = 32768
CODES_A_DEVIATION = 8

_BITS = 60  # so that nothing saturates
_MEMORY = 8  # time constants, after which an error in a state is gone
_MAX_TAIL = 2000  # steps of a pulse response that are followed
_LEAST_DECAY = 0.3  # a step; a faster envelope would magnify rounding
# Wrong flows could, at worst, hide any source of an ill-conditioned model. One that is more than
# this many tolerances of the largest other is believed all the same.
_MAX_MAGNIFIED = 8
# Page's cumulative sum, in deviations. Gaussian noise reaches the limit about once in 1e11
# samples. One sample adds at most half of it, so a spike cannot, and two high samples do.
_DRIFT = 1.5


def sampled(generator: Generator, period_s: float) -> tuple[Floats, ...]:
    """Exact for readings that run straight from one sample to the next."""
    states, inputs = generator.g.shape
    whole = np.eye(states + 2 * inputs, k=inputs)  # the readings and their slope are states too
    whole[:states] = period_s * np.hstack([generator.f, generator.g, 0 * generator.g])
    a, by_level, by_slope = np.split(expm(whole)[:states], [states, states + inputs], axis=1)
    through = generator.d + generator.h @ by_slope
    return a, by_level - by_slope + a @ by_slope, generator.h[None], through[None]


def bank_program(bank: list[Generator], period_s: float) -> dict[str, Any]:
    """The signals are the inputs, the residuals in kg/s, and then the states.

    Its weights are not whole numbers, so only the float engine can run it.
    """
    a, b, c, d = zip(*(sampled(generator, period_s) for generator in bank), strict=True)
    inputs = b[0].shape[1]
    state = inputs + len(bank)

    def step(first: int, from_inputs: Floats, from_states: Floats) -> dict[str, Any]:
        between = np.zeros((len(from_inputs), len(bank)))
        matrix = np.hstack([from_inputs / CODES_A_DEVIATION, between, from_states])
        rows = [[0, 0, np.flatnonzero(row).tolist(), row[row != 0].tolist()] for row in matrix]
        return {"op": "linear", "first": first, "carry": False, "rows": rows}

    builder = ProgramBuilder(np.full(inputs, ZERO_CODE), np.ones(inputs))
    builder.signals(np.ones(len(bank) + sum(map(len, a))), bits=_BITS)
    builder.program["steps"] += [
        step(inputs, np.vstack(d), block_diag(*c)),
        step(state, np.vstack(b), block_diag(*a)),
    ]
    return builder.program


class SourceRates:
    """Each source's rate, and how much of it could be crosstalk, sample by sample.

    The generators are exact only for an exact model and unbroken readings. The allowance covers
    flows that are off by `tolerance`, and whatever happened between samples that do not line up.
    """

    def __init__(self, bank: list[Generator], period_s: float, tolerance: float) -> None:
        self._engine = FloatEngine(bank_program(bank, period_s))
        self._tolerance = tolerance
        inputs = len(bank[0].d)
        self._signals = range(inputs, inputs + len(bank))
        self._recent = np.zeros((2, inputs))
        self._rough, self._level = np.zeros((2, len(bank), inputs))
        self._peaks = np.zeros(len(bank))
        decays, envelopes, self._sizes, deviations = [], [], [], []
        for generator in bank:
            a, b, c, d = sampled(generator, period_s)
            decay = max(np.abs(np.linalg.eigvals(a)).max() ** 0.5, _LEAST_DECAY)
            pulse = [d[0]]
            while len(pulse) < min(-_MEMORY / np.log(decay), _MAX_TAIL):
                pulse.append(c[0] @ b)
                b = a @ b
            sizes = np.abs(pulse)
            decays.append([decay])
            envelopes.append((sizes[1:] / decay ** np.arange(len(sizes) - 1)[:, None]).max(axis=0))
            self._sizes.append(np.maximum(np.abs(generator.response(0)), sizes[0]))
            deviations.append(np.linalg.norm(sizes))
        self._decays, self._envelopes = np.array(decays), np.array(envelopes)
        self.noise_kg_s = np.array(deviations)

    def add(self, readings: Floats) -> tuple[Floats, Floats]:
        """`readings` are above background, in deviations."""
        self._engine.run(ZERO_CODE + CODES_A_DEVIATION * readings, 0, 1)
        rates = np.array([self._engine.signal(signal) for signal in self._signals])
        # Noise alone gives a second difference of √6 deviations.
        bend = np.abs(readings - 2 * self._recent[1] + self._recent[0])
        self._recent = np.array([self._recent[1], readings])
        self._rough = self._decays * self._rough + (bend - SURE_SDS * 6**0.5).clip(0)
        self._level = np.maximum(self._decays * self._level, np.abs(readings))
        self._peaks = np.maximum(self._decays.max() * self._peaks, np.abs(rates))
        others = (self._peaks * (1 - np.eye(len(rates)))).max(axis=1)
        mistuned = np.minimum((self._level * self._sizes).sum(axis=1), _MAX_MAGNIFIED * others)
        return rates, (self._envelopes * self._rough).sum(axis=1) + self._tolerance * mistuned


class Naming:
    """Takes rows at any times, and runs the bank on an even grid between them."""

    def __init__(
        self, bank: list[Generator], noise: Floats, period_s: float, tolerance: float, t_s: float
    ) -> None:
        self.bank, self.noise, self._period_s = bank, noise, period_s
        self._residuals = SourceRates(bank, period_s, tolerance)
        self._steady = np.array([generator.steady for generator in bank])
        gains = np.array([np.abs(g.d) + np.abs(g.response(0)) for g in bank])
        self._uses = gains > ROUNDING * gains.max(axis=1, keepdims=True)
        self._memory_s = np.array([_MEMORY / np.abs(g.poles.real).min() for g in bank])
        self._sums, self._raised = np.zeros((2, len(bank))), np.zeros((2, len(bank)), bool)
        self._muted_until_s = np.full(len(bank), -np.inf)
        self._grid_s = t_s - period_s
        self._last = self._grid_s, np.zeros(len(noise))
        self._read_s = np.full(len(noise), self._grid_s)
        self.rates_kg_s: Floats = np.zeros(len(bank))

    def running(self, sign: int) -> Flags:
        """The sources that raise the readings, or for a sign of -1 those that lower them."""
        return self._raised[SIDES.index(sign)]

    def add(self, t_s: float, excess: Floats, bias: float) -> None:
        """`bias` is the most that a background may be off, in deviations."""
        (before_s, before), known = self._last, np.isfinite(excess)
        readings = np.where(known, excess / self.noise, before)
        periods, self._last = (t_s - self._read_s) / self._period_s, (t_s, readings)
        self._read_s[known] = t_s
        # A held reading is wrong by however much it then jumps, and so are the generators' states.
        stale = self._uses & (~known | ((periods > MISSED_STEPS) & (abs(readings - before) > RARE)))
        lost = (stale & (periods >= GAP_INTERVALS)).any(axis=1)
        self._muted_until_s[lost] = t_s + self._memory_s[lost]
        muted = (t_s < self._muted_until_s) | stale.any(axis=1)

        allowance = None
        self._grid_s = max(self._grid_s, t_s - self._memory_s.max() - self._period_s)
        while self._grid_s + self._period_s <= t_s + 1e-3 * self._period_s:
            self._grid_s += self._period_s
            share = (self._grid_s - before_s) / (t_s - before_s)
            self.rates_kg_s, allowance = self._residuals.add(before + share * (readings - before))
        if allowance is not None:
            rates = np.where(self._steady, self.rates_kg_s, np.abs(self.rates_kg_s))
            scores = (np.outer(SIDES, rates) - allowance) / self._residuals.noise_kg_s
            scores -= USUAL * bias
            steps = np.where(muted, 0, np.nan_to_num(scores.clip(-RARE, RARE) - _DRIFT))
            limit = 2 * (RARE - _DRIFT)
            self._sums = (self._sums + steps).clip(0, 2 * limit)
            self._raised = (self._sums >= limit) | (self._raised & (self._sums > 0))
