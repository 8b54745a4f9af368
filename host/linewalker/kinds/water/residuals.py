"""Runs a bank of residual generators on the core's float engine."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import cont2discrete

from linewalker.base.samples import Floats
from linewalker.kinds.water.bank import Generator
from linewalker.nodes.program import ProgramBuilder
from linewalker_core.floating import FloatEngine

ZERO_CODE = 32768
CODES_A_DEVIATION = 8

_BITS = 60  # so that nothing saturates
_ROUGH = 4 * 6**0.5  # a second difference of noise alone stays under this
_MAX_TAIL, _TAIL = 2000, 10  # of a pulse response: steps, and time constants, that are followed
_LEAST_DECAY = 0.3  # a step; a faster envelope would magnify rounding
# Wrong flows could, at worst, hide any source of an ill-conditioned model. One that is more than
# this many tolerances of the largest other is believed all the same.
_MAX_MAGNIFIED = 8


def sampled(generator: Generator, period_s: float) -> tuple[Floats, ...]:
    """Exact for readings that run straight from one sample to the next."""
    system = (generator.f, generator.g, generator.h[None], generator.d[None])
    return cont2discrete(system, period_s, "foh")[:4]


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
            while len(pulse) < min(-_TAIL / np.log(decay), _MAX_TAIL):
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
        bend = np.abs(readings - 2 * self._recent[1] + self._recent[0])
        self._recent = np.array([self._recent[1], readings])
        self._rough = self._decays * self._rough + (bend - _ROUGH).clip(0)
        self._level = np.maximum(self._decays * self._level, np.abs(readings))
        self._peaks = np.maximum(self._decays.max() * self._peaks, np.abs(rates))
        others = (self._peaks * (1 - np.eye(len(rates)))).max(axis=1)
        mistuned = np.minimum((self._level * self._sizes).sum(axis=1), _MAX_MAGNIFIED * others)
        return rates, (self._envelopes * self._rough).sum(axis=1) + self._tolerance * mistuned
