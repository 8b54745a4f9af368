"""How complete and how sound a log was, for the output and the report."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from linewalker.base.diagnosis import Diagnosis
from linewalker.base.events import DEAD, percent, span
from linewalker.base.samples import GAP_STEPS, Block, Quality
from linewalker.base.section import Section
from linewalker.logs.reader import Log
from linewalker.screening.diagnosis import Screened

_COUNTED = {
    "missing": Quality.MISSING,
    "out_of_range": Quality.OUT_OF_RANGE,
    "frozen": Quality.STUCK,
}


class _Spacing:
    """The rows from each of a channel's values to the next. A grab sample is not in every row."""

    def __init__(self) -> None:
        self._gaps: Counter[int] = Counter()
        self._since = 0  # rows after the last value

    def add(self, present: NDArray[np.bool_]) -> None:
        rows = np.append(-1 - self._since, np.flatnonzero(present))
        gaps, counts = np.unique(np.diff(rows), return_counts=True)
        self._gaps.update(dict(zip(gaps.tolist(), counts.tolist(), strict=True)))
        self._since = len(present) - 1 - int(rows[-1])

    def not_due(self) -> int:
        """The empty rows that its usual spacing accounts for."""
        gaps, counts = np.array(sorted(self._gaps.items()) or [(1, 1)]).T
        usual = gaps[counts.cumsum().searchsorted(counts.sum() / 2)]
        if usual == 1 or counts.sum() == 1:
            return 0
        gaps, counts = np.append(gaps, self._since + 1), np.append(counts, 1)
        return int(counts @ (gaps - np.where(gaps > GAP_STEPS * usual, gaps // usual, 1)))


class DataQuality:
    def __init__(self, log: Log) -> None:
        self._log = log
        self._counts = np.zeros((len(log.site.channels), len(_COUNTED)), int)
        self._spacings = [_Spacing() for _ in log.site.channels]
        self._samples = self._gaps = 0
        self._latest_s, self._has_failed = 0.0, False
        self._longest_gap = (0.0, 0.0)  # its length and its start

    def add(self, block: Block) -> None:
        self._samples += len(block)
        self._counts[:, 0] += (block.quality == Quality.MISSING).sum(axis=0)
        for spacing, quality in zip(self._spacings, block.quality.T, strict=True):
            spacing.add(quality != Quality.MISSING)
        steps = np.diff(block.t_s, prepend=self._latest_s)
        gaps = np.flatnonzero(steps > GAP_STEPS * self._log.step_s)
        self._gaps += len(gaps)
        if len(gaps) and steps.max() > self._longest_gap[0]:
            self._longest_gap = steps.max(), block.t_s[steps.argmax()] - steps.max()
        self._latest_s = block.t_s[-1]

    def add_marks(self, diagnosis: Diagnosis) -> None:
        self._has_failed = any(e.fault in DEAD for e in diagnosis.events)
        if isinstance(diagnosis, Screened):
            self._counts = diagnosis.screen.counts[:, list(_COUNTED.values())]

    def _faults(self) -> dict[str, NDArray[np.int64]]:
        """By channel, the counts of `_COUNTED`."""
        counts = self._counts.copy()
        counts[:, 0] -= [spacing.not_due() for spacing in self._spacings]
        return {one.name: own for one, own in zip(self._log.site.channels, counts, strict=True)}

    def to_json(self) -> dict[str, Any]:
        log, faults = self._log, self._faults().items()
        return {
            "start": log.start and log.start.isoformat(),
            "span_s": log.span_s,
            "step_s": float(f"{log.step_s:.5g}"),
            "gaps": self._gaps,
            "longest_gap_s": self._longest_gap[0],
            "skipped": [
                {"reason": reason, "rows": entry.rows, "first_lines": entry.lines}
                | ({"files": entry.files} if entry.files else {})
                for reason, entry in log.remarks.skipped.items()
            ],
            "channels": {name: dict(zip(_COUNTED, own, strict=True)) for name, own in faults},
            "notes": log.remarks.notes,
        }

    def section(self) -> Section:
        log = self._log
        sentences = [f"{self._samples} samples over {span(log.span_s)}, {span(log.step_s)} apart."]
        if self._gaps:
            length, start = map(span, self._longest_gap)
            sentences.append(f"Gaps: {self._gaps}; the longest is {length}, from {start}.")
        for reason, entry in log.remarks.skipped.items():
            form = "{} of {}" if entry.files else "{}"
            lines = ", ".join(map(form.format, entry.lines, entry.files or entry.lines))
            lines += ", ..." * (entry.rows > len(entry.lines))
            s, why = "s" * (entry.rows > 1), "with " * (not reason.startswith("cut")) + reason
            sentences.append(f"Skipped {entry.rows} row{s} {why} (line{s} {lines}).")
        rows = [
            [name, *(f"{n} ({percent(n / self._samples, 3)})" if n else "0" for n in counts)]
            for name, counts in self._faults().items()
            if counts.any()
        ]
        if not (rows or self._has_failed):
            sentences.append("No value is missing, out of range or frozen.")
        heading = ["Channel", "Missing", "Out of range", "Frozen"]
        text = " ".join(sentences + log.remarks.notes)
        return Section("Data quality", text, rows and [heading, *rows])
