"""Stands in for the nodes on a fast log: it keeps the history, and runs their trigger program."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from linewalker.base.history import History
from linewalker.base.samples import Block, Floats
from linewalker.kinds.line.waves.design import FEWEST_TRANSIT_ROWS, SAMPLES_A_ROW, fetching, row_s
from linewalker.kinds.line.waves.layout import SLOWEST_HZ, Layout
from linewalker.kinds.line.waves.trigger import Test, design_tests, trigger_program
from linewalker.nodes.ranges import CODES_A_SIGMA
from linewalker.signals.even import EvenResampler
from linewalker.signals.held import carried
from linewalker.signals.spectrum import LEAST_NOISE_PA
from linewalker_core.detector import IDLE_SAMPLES
from linewalker_core.fixed import FixedEngine

_RUN = 16  # intervals, which show a log's rate
JITTER = 1.05


class RateCheck:
    """Finds the first rows that come fast enough for waves."""

    def __init__(self, layout: Layout) -> None:
        transit_s = max(route.stated_s for route in layout.neighbours)
        self._slowest_s = JITTER * min(1 / SLOWEST_HZ, transit_s / FEWEST_TRANSIT_ROWS)
        self._latest_s: dict[int, Floats] = {t.column: np.empty(0) for t in layout.transducers}

    def first_fast(self, block: Block) -> tuple[int, float] | None:
        """The row that completes a run of them, and their interval."""
        runs = []
        for column, latest_s in self._latest_s.items():
            t_s = np.append(latest_s, block.t_s[np.isfinite(block.values[:, column])])
            self._latest_s[column] = t_s[-_RUN:]
            intervals_s = (t_s[_RUN:] - t_s[:-_RUN]) / _RUN
            runs += [
                (int(np.searchsorted(block.t_s, t_s[i + _RUN])), float(intervals_s[i]))
                for i in np.flatnonzero(intervals_s <= self._slowest_s)[:1]
            ]
        return min(runs, default=None)


class LogNode:
    """Its thresholds come from each survey, during which everything is searched anyway."""

    def __init__(self, layout: Layout, interval_s: float) -> None:
        self._row_s = max(row_s(layout), float(f"{interval_s:.2g}"))
        self._every = min(max(math.floor(JITTER * self._row_s / interval_s), 1), SAMPLES_A_ROW)
        self.period_s = self._row_s / self._every
        columns = [[transducer.column for transducer in s.transducers] for s in layout.stations]
        self._resampler = EvenResampler(columns, self.period_s, interval_s)
        self._fetching = fetching(layout)
        self._designed = design_tests(layout.sides, self.period_s, self._row_s)
        self.tests: dict[int, Test] = {}
        self._survey: deque[Floats] = deque()
        self._survey_s = self._wanted_s = -math.inf
        self._engine: FixedEngine | None = None
        self._code_pa = 1.0
        self._levels = self._latest = np.full(len(self._resampler.columns), np.nan)

    def take(self, block: Block, until_s: float) -> tuple[History, bool]:
        """The rows of history that are complete, and whether the host would have fetched them."""
        first, samples = self._resampler.take(block, until_s, self._every)
        wanted = self._fetching
        if until_s >= self._survey_s + wanted.every_s or not (self._engine or self._survey):
            self._survey_s = until_s
            self._survey.clear()
        surveying = until_s <= self._survey_s + wanted.survey_s
        if surveying:
            self._survey.append(samples)
        elif self._survey:
            self._learn(np.vstack(self._survey))
            self._survey.clear()
            self._wanted_s = max(self._wanted_s, until_s + wanted.before_s)
        if self._fires(samples):
            self._wanted_s = until_s + wanted.after_s
        rows = samples.reshape(-1, self._every, samples.shape[1]).mean(axis=1)
        columns = tuple(self._resampler.columns)
        history = History(columns, 0, first // self._every, rows, self._row_s / 2, self._row_s)
        deaf = len(self.tests) < len(self._designed)
        return history, surveying or deaf or until_s <= self._wanted_s

    def _learn(self, samples: Floats) -> None:
        """The quietest survey counts: a threshold that is too low costs only time."""
        from linewalker.nodes.compiled import compiled_kernel

        columns, changed = self._resampler.columns, False
        for k, designed in enumerate(self._designed):
            test = designed.learned(dict(zip(columns, samples.T, strict=True)))
            if test and (k not in self.tests or 2 * test.sd_pa < self.tests[k].sd_pa):
                self.tests[k], changed = replace(test, sd_pa=max(test.sd_pa, LEAST_NOISE_PA)), True
        if changed:
            tests = list(self.tests.values())
            self._code_pa = min(test.sd_pa for test in tests) / CODES_A_SIGMA
            program = trigger_program(tests, columns, np.full(len(columns), self._code_pa))
            self._engine = FixedEngine(program, compiled_kernel(program))

    def _fires(self, samples: Floats) -> bool:
        filled = carried(np.vstack([self._latest, samples]))
        self._latest = filled[-1]
        if not (self._engine and len(samples)):
            self._levels = self._latest
            return False
        # The program uses only changes, so the codes may wrap round, which merely fires it.
        counts = np.rint(np.nan_to_num(filled[1:] - self._levels) / self._code_pa).astype(np.int64)
        codes = (counts + 32768).astype(np.uint16).ravel()
        self._levels = np.where(np.isnan(self._levels), self._latest, self._levels)
        self._engine.wait(max(IDLE_SAMPLES, len(samples) + 1), 0)
        self._engine.run(codes.data, 0, len(samples))
        return bool(self._engine.take_seen())
