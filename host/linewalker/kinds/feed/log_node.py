"""Takes a log's rows as a node and its host would: alarm, capture, fit."""

from collections import Counter, deque
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from linewalker.base.samples import Block, Floats
from linewalker.kinds.feed.design import FeedDesign
from linewalker.kinds.feed.significance import SELDOM_S
from linewalker.kinds.feed.verdicts import Verdicts
from linewalker.nodes.converter import Codes
from linewalker.nodes.replay import Replay
from linewalker.report.trace import Trace
from linewalker.signals.held import BRIDGED_SAMPLES, HeldResampler
from linewalker_core import registers, sprt
from linewalker_core.detector import ALARM, VERDICT
from linewalker_core.registers import CAPTURE_BEFORE, CAPTURE_FRAMES

BLIND = (registers.COVER_SETTLING, registers.COVER_DEGRADED)

_SILENT_SAMPLES = 100
_TRACE_STRIDE = 20
_KEPT_ROWS = 8 * CAPTURE_FRAMES
_COARSE_REPEATS = 0.6  # the share of repeated values from which a channel is taken for coarse


@dataclass(frozen=True)
class _Pending:
    """A record, or a settling span to review, that waits for the rows of its capture."""

    record: Sequence[int] | None
    t_s: float
    first: int | None


def _sticks(values: Floats, groups: list[list[int]]) -> list[bool]:
    """Whether repeated values mean a frozen sensor; in a coarse or noiseless log they do not."""
    repeats = (~(np.abs(np.diff(values, axis=0)) > 0)).mean(axis=0)
    sticks = (repeats < _COARSE_REPEATS) | (repeats == 1) & np.isfinite(values).all(axis=0)
    for channels in groups:
        sticks[channels] &= (repeats[channels] < _COARSE_REPEATS).any()
    return sticks.tolist()


class ReplayedNode:
    def __init__(
        self, design: FeedDesign, verdicts: Verdicts, healthy_until_s: float, opening: Block
    ) -> None:
        point, channels = design.point, design.point.site.channels
        width = len(design.converter.gain)
        self.design = design
        self._pressures, _ = point.channels("pressure")
        temperatures, _ = point.channels("temperature")
        checks = deepcopy(design.plan["checks"])
        codes = np.rint(opening.trusted() / design.converter.gain)
        sticks = _sticks(codes, [self._pressures, temperatures])
        for row, channel, sticky in zip(checks["channels"], channels, sticks, strict=True):
            row[2] *= sticky or channel.stuck_after is not None
        self.replay = Replay({**design.plan, "checks": checks, "oversample": 1})
        self.energies = Trace(len(design.plan["program"]["tests"]))
        self.verdicts = verdicts
        self._healthy_until_s = healthy_until_s
        self._resampler = HeldResampler(design.dt_s, point.at_rest(), design.plan["oversample"])
        # A command holds until the next; a sensor that stays silent reads as a broken wire.
        self._patience = np.full(width, np.inf)
        self._patience[self._pressures] = _SILENT_SAMPLES
        self._patience[temperatures] = max(SELDOM_S / design.dt_s, _SILENT_SAMPLES)
        self._kept: Codes = np.empty((0, width), np.uint16)
        self._rows = self._first_kept = 0
        self._breaks = deque([0], maxlen=_KEPT_ROWS)  # rows at which sound samples start again
        self._pending: deque[_Pending] = deque()
        self._alarm = _Pending(None, 0.0, 0)
        self._cover = self.replay.detector.cover

    @property
    def seconds(self) -> Counter[int]:
        """Spent in each state of the detector."""
        return Counter({state: n * self.design.dt_s for state, n in self.replay.samples.items()})

    def feed(self, block: Block) -> None:
        rows = self._resampler.take(block)
        silent = rows.age > self._patience
        codes = self.design.converter.codes(np.where(silent, np.nan, rows.values))
        held = ((rows.age > BRIDGED_SAMPLES) & ~silent)[:, self._pressures]
        self._kept = np.vstack([self._kept[-_KEPT_ROWS:], codes])
        self._first_kept = self._rows + len(codes) - len(self._kept)
        row = 0
        for stop in [*np.flatnonzero(rows.after_gap | held.any(axis=1)).tolist(), len(codes)]:
            if stop > row:
                self._run(codes[row:stop], rows.t_s[row:stop])
            if (row := stop) < len(codes):
                self._suspend()

    def _suspend(self) -> None:
        self._conclude(ended=True)
        self._breaks.append(self._rows)
        self.replay.detector.suspend(registers.COVER_DEGRADED)
        self._cover = registers.COVER_DEGRADED

    def _run(self, codes: Codes, t_s: Floats) -> None:
        replay, detector, start = self.replay, self.replay.detector, self._rows
        tests = range(len(self.design.plan["program"]["tests"]))
        stride = _TRACE_STRIDE * self.energies.rows_a_span
        times, energies = [], []
        for row, news in replay.run(codes, stride):
            now, self._rows = float(t_s[row]), start + row + 1
            if self._rows % stride == 0 and detector.cover not in BLIND:
                times.append(now)
                energies.append([detector.engine.energy(j) for j in tests])
            if self._cover in BLIND and detector.cover not in BLIND:
                settling = self.design.plan["verdict"]["settle"]
                self._breaks.append(max(self._rows - settling - 1, self._breaks[-1]))
                since = self._rows - 1 - self._breaks[-1] - CAPTURE_BEFORE
                self._pending.append(
                    _Pending(None, now - since * self.design.dt_s, self._breaks[-1])
                )
            self._cover = detector.cover
            if news == ALARM:
                self._alarm = _Pending(None, now, self._rows - 1 - CAPTURE_BEFORE)
            elif news:
                self._note(list(replay.record), now, news)
            self._conclude()
        self._rows = start + len(codes)
        self._conclude()
        self.energies.add(np.array(times), np.array(energies) / sprt.HEALTHY_ENERGY)

    def _note(self, record: list[int], now_s: float, news: int) -> None:
        ended = record[registers.EVENT_FINDING] & registers.FINDING_ENDED
        cause, channel = divmod(record[registers.EVENT_FINDING], 1 << registers.FINDING_CAUSE_SHIFT)
        if cause == registers.CAUSE_SPIKE:
            # To the checks, a short silence is a jump to zero and back.
            recent = self._kept[: self._rows - self._first_kept, channel][-_SILENT_SAMPLES:]
            if not recent.all():
                dropout = registers.CAUSE_DROPOUT << registers.FINDING_CAUSE_SHIFT
                record[registers.EVENT_FINDING] = dropout | channel
        if news == VERDICT and not ended:
            self._pending.append(_Pending(record, self._alarm.t_s, self._alarm.first))
        else:
            self._pending.append(_Pending(record, now_s, None))

    def _conclude(self, ended: bool = False) -> None:
        """Pass on, in order, whatever has its capture, or will get no more of it."""
        while self._pending:
            item, capture = self._pending[0], None
            if item.first is not None:
                if self._rows < item.first + CAPTURE_FRAMES and not ended:
                    return
                capture = self._capture(item.first, item.t_s)
            self._pending.popleft()
            if item.record and (capture is None or item.t_s >= self._healthy_until_s):
                self.verdicts.add(item.record, item.t_s, capture)
            elif capture and not item.record and capture.t_s[-1] >= self._healthy_until_s:
                self.verdicts.review(capture)

    def _capture(self, first: int, alarm_s: float) -> Block:
        start = max((row for row in self._breaks if row <= first + CAPTURE_BEFORE), default=first)
        start, stop = max(first, start, self._first_kept), min(first + CAPTURE_FRAMES, self._rows)
        codes = self._kept[start - self._first_kept : stop - self._first_kept]
        return self.design.captured(codes, alarm_s + (start - first) * self.design.dt_s)

    def finish(self) -> None:
        """An alarm in the last moments is named from what there is."""
        cut_short = self.replay.guard.conclude()
        if cut_short:
            self._note(list(self.replay.guard.record), 0.0, VERDICT)
        self._conclude(ended=True)
        for event in self.verdicts.log.events:
            if cut_short and event.start_s >= self._alarm.t_s:
                note = event.note or "The log ends too soon after the alarm to confirm it."
                self.verdicts.log.revise(event, note=note)
