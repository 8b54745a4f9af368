"""Runs a plan's checks and detector over many frames, with the results that a node would get."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from linewalker.nodes.converter import Codes
from linewalker_core.guard import Guard

_BATCH = 4096


class Decimator:
    """Averages conversions into samples as a node's ring does, carrying each remainder on."""

    def __init__(self, oversample: int, width: int) -> None:
        self._oversample = oversample
        self._sums = np.zeros(width, np.int64)
        self._phase = 0

    def take(self, codes: Codes) -> tuple[Codes, range]:
        """The samples that these conversions complete, and the row that completes each."""
        n = self._oversample
        rows = range(n - 1 - self._phase, len(codes), n)
        if n == 1 or not len(codes):
            return codes, rows
        totals = self._sums + np.cumsum(codes, axis=0, dtype=np.int64)
        means = np.diff(totals[rows.start :: n] // n, axis=0, prepend=0)
        self._sums = totals[-1] - n * means.sum(axis=0)
        self._phase = (self._phase + len(codes)) % n
        return means.astype(np.uint16), rows


class Replay:
    """`samples` counts the samples taken under each kind of cover."""

    def __init__(self, plan: dict[str, Any], compiled: bool = True) -> None:
        """Only the fixed-point engine can be `compiled`."""
        from linewalker.nodes.compiled import compile_checks, compiled_kernel

        self._width, compiled = plan["program"]["inputs"], compiled and plan["engine"] == "fixed"
        self._decimator = Decimator(plan.get("oversample", 1), self._width)
        self.guard = Guard(plan, _BATCH, compiled_kernel(plan["program"]) if compiled else None)
        if compiled:
            compile_checks(self.guard.checks)
        self.detector, self.record = self.guard.detector, self.guard.record
        self.samples: Counter[int] = Counter()

    def run(self, codes: Codes, stride: int) -> Iterator[tuple[int, int]]:
        """Yields (row, news) on news, on a change of cover, and at each `stride` of samples.

        `codes` are conversions, and `row` is the one that completes the sample.
        """
        frames, rows = self._decimator.take(codes)
        first = self.samples.total()
        flat = np.require(frames, np.uint16, ["C", "W"]).ravel().data
        guard, detector, taken = self.guard, self.detector, 0
        while taken < len(frames):
            cover, most = detector.cover, stride - (first + taken) % stride
            done = guard.step(flat, taken * self._width, min(len(frames) - taken, _BATCH), most)
            taken += done
            self.samples[cover] += done
            self.record = guard.record
            if guard.news or detector.cover != cover or done == most:
                yield rows[taken - 1], guard.news
