"""Runs a site's diagnosis on live rows, stores its state, and replaces its baseline safely.

A restart takes the stored state, and feeds it the few rows that came after. A new baseline is
learned beside the old one, which goes on watching, and is begun anew if that finds a loss.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from linewalker.base.diagnosis import Cover, Diagnosis
from linewalker.base.durations import HOUR_S
from linewalker.base.errors import InputError
from linewalker.base.events import Event
from linewalker.base.history import History
from linewalker.base.samples import Block
from linewalker.monitor import state
from linewalker.monitor.calibrated import Baseline, Calibrated
from linewalker.monitor.records import Records
from linewalker.site.file import Site

_SLICE_ROWS = 50
MOST_WAITING = 100000  # visits or blocks, for a thread that has fallen behind
_UNSAVED_ROWS, _UNSAVED_WORK_S = 2000, 3.0  # the most that a restart has to do again
_PASSED_S = HOUR_S / 2  # for which the diagnosis that ran must have seen a loss, and let it pass
_DRIFT_LIMITS = 4  # times the detection limit; a greater loss is a leak, whoever let it pass
_UNSTATED_SPAN_S = HOUR_S  # for which the old baseline watches over a new one of no stated span


class LiveDiagnosis:
    """`wanted` is the baseline that is to follow, and begins no earlier than its `start_s`.

    `stored` are the rows that `current` has yet to see. `note` hears what becomes of baselines.
    """

    def __init__(
        self,
        site: Site,
        period_s: float,
        note: Callable[[str], None],
        current: Calibrated,
        successor: Calibrated | None,
        wanted: Baseline | None,
        diagnosed_s: float | None,
        stored: Iterable[Block],
    ) -> None:
        self.wanted = wanted
        self._is_held = False  # whether that waits for a fault to end
        self.diagnosed_s = diagnosed_s  # the last row whose events are recorded
        self.failure = ""
        self.cover = Cover.blinded("no samples yet")
        self._site, self._period_s, self._note = site, period_s, note
        self._current, self._successor = current, successor
        self._waiting = deque(stored)
        self._histories: deque[History] = deque(maxlen=MOST_WAITING)
        self._replay_until_s = diagnosed_s if self._waiting or self._is_fed else None
        self._added_s = current.fed_s
        t_s = np.concatenate([[current.fed_s] * self._is_fed, *(b.t_s for b in self._waiting)])
        self._skips_rows = bool((np.diff(t_s) > _PASSED_S).any())
        self._has_cover = self._successor_is_ready = False
        self._unsaved_rows, self._unsaved_work_s = 0, 0.0
        self._saved_faults: list[Any] | None = None

    @property
    def baseline(self) -> Baseline:
        return self._current.baseline

    @property
    def diagnosis(self) -> Diagnosis:
        return self._current.diagnosis

    @property
    def drift_kg_s(self) -> float:
        return sum(event.size for event in self._current.drifts)

    @property
    def _is_fed(self) -> bool:
        return self._current.fed_s > -math.inf

    @property
    def busy(self) -> bool:
        return bool(self._waiting or self._histories and self._is_fed) or self.catching_up

    @property
    def catching_up(self) -> bool:
        return self._replay_until_s is not None

    @property
    def starting(self) -> bool:
        return self.catching_up or not (self._has_cover or self.failure)

    @property
    def behind_s(self) -> float:
        """How much of the samples' time waits to be diagnosed."""
        return 0.0 if self.starting or self.failure else self._added_s - self._current.fed_s

    def add(self, block: Block) -> None:
        if len(self._waiting) >= MOST_WAITING:
            self._fail("it cannot keep up with the samples")
        if not self.failure:
            self._added_s = float(block.t_s[-1])
            self._waiting.append(block)

    def add_history(self, history: History) -> None:
        if not self.failure:
            self._histories.append(history)

    def work(self, budget_s: float) -> None:
        """Feed what is waiting for about so long. Another thread may `add` meanwhile."""
        deadline, before_s = time.monotonic() + budget_s, time.thread_time()
        try:
            while self._waiting and not self._has_caught_up():
                self._feed(self._next_slice())
                if time.monotonic() > deadline:
                    break
            # History is not stored, so it waits for the first row, and for a replay's end.
            while self._histories and self._is_fed and not (self._waiting or self.catching_up):
                history = self._histories.popleft()
                for each in filter(None, (self._current, self._successor)):
                    each.feed_history(history)
            if self._is_fed:
                self.cover, self._has_cover = self.diagnosis.cover(), True
                self._successor_is_ready = self._can_succeed()
        except InputError as error:
            self._fail(str(error))
        except Exception as error:  # noqa: BLE001 - nodes' events and the samples must still be kept
            self._fail(f"{type(error).__name__}: {error}")
        self._unsaved_work_s += time.thread_time() - before_s

    def _feed(self, block: Block) -> None:
        self._current.feed(block)
        self._unsaved_rows += len(block)
        wanted = self.wanted
        if self._is_successor_outdated():
            self._successor = None
        if wanted and not self._is_held and (rows := block.split(wanted.start_s or 0.0)[1]):
            self._successor = self._successor or self._fresh(wanted)
            self._successor.feed(rows)

    def _fresh(self, wanted: Baseline) -> Calibrated:
        return Calibrated(self._site, replace(wanted, start_s=None), self._period_s)

    def _is_successor_outdated(self) -> bool:
        wanted, successor = self.wanted, self._successor
        return not (wanted and successor and successor.start_s >= (wanted.start_s or 0.0))

    def _can_succeed(self) -> bool:
        if not (successor := self._successor) or (cover := successor.diagnosis.cover()).calibrating:
            return False
        span_s = successor.baseline.span_s or (0.0 if self.cover.blind else _UNSTATED_SPAN_S)
        is_no_worse = self.cover.blind or not cover.blind
        return is_no_worse and successor.fed_s >= successor.start_s + span_s

    def report(self, records: Records) -> None:
        """Record what `work` has found."""
        current = self._current
        if self.failure and self.wanted:
            self._note(f"the old baseline cannot be used: {self.failure}")
            self.failure = ""
            self._succeed(self._fresh(self.wanted), records)
        if self.failure or not self._is_fed:
            return
        if self._replay_until_s is None or self._has_caught_up():
            for event in current.reports():
                self._record(event, records)
            self.diagnosed_s = current.fed_s if self._replay_until_s is None else self.diagnosed_s
            self._replay_until_s = None
        if self.wanted and not self.catching_up:
            self._review_wanted(self.wanted, records)

    def _record(self, event: Event, records: Records) -> None:
        """A replay skips rows in which the meters drifted, so a small loss may be no news."""
        current, until_s = self._current, self._replay_until_s
        if until_s is None and event not in current.drifts:
            records.take(event, None, current.start_s)
            return
        until_s = current.fed_s if until_s is None else until_s
        most_kg_s = _DRIFT_LIMITS * min(self.cover.limit.usual_kg_s.values(), default=0.0)
        is_small = event.is_open and 0 < (event.rate_kg_s or 0.0) < most_kg_s
        was_passed = self._skips_rows and current.start_s + event.start_s < until_s - _PASSED_S
        is_unrecorded = was_passed and not records.knows(event, current.start_s)
        if is_small and (event in current.drifts or is_unrecorded):
            current.drifts.add(event)
        else:
            current.drifts.discard(event)
            records.take_replayed(event, current.start_s, until_s)

    def _review_wanted(self, wanted: Baseline, records: Records) -> None:
        faults = [r.event for r in records.by_id.values() if r.event.kind != "sensor"]
        was_held, self._is_held = self._is_held, any(event.is_open for event in faults)
        ends_s = [self._current.fed_s if e.end_s is None else e.end_s for e in faults]
        self.wanted = replace(wanted, start_s=max([wanted.start_s or 0.0, *ends_s]))
        if self._is_held and not was_held:
            self._note(
                f"the new baseline would learn the open {self._site.system.fault} as normal, so "
                "it waits until that has ended, or is closed as a false alarm"
            )
        successor, old = None if self._is_successor_outdated() else self._successor, self.baseline
        # One that was never finished has nothing to watch with, and may hold what was put right.
        is_unfinished = (self.wanted.start_s or 0.0) < self._current.start_s + (old.span_s or 0.0)
        if self._is_held:
            return
        if successor and self._successor_is_ready:
            self._succeed(successor, records)
            self._note("the new baseline is in use")
        elif is_unfinished and wanted.corrections == old.corrections:
            self._succeed(successor or self._fresh(wanted), records)

    def _succeed(self, successor: Calibrated, records: Records) -> None:
        """A sensor that both find faulty keeps its event."""
        orphans = records.release(self._current.reports())
        for event in successor.reports():
            records.take_replayed(event, successor.start_s, successor.fed_s)
        for record in orphans:
            if not record.open_reports and record.event.kind == "sensor":
                records.close(record, self._current.fed_s)
        self._current, self._successor, self.wanted = successor, None, None
        self._saved_faults, self._successor_is_ready = None, False
        self._has_cover = self._is_fed
        self.cover = self.diagnosis.cover() if self._is_fed else Cover.blinded("no samples yet")

    def checkpoint(self) -> bytes | None:
        """The state, when one is due; empty if there is none to keep. Not during `work`."""
        if self.failure:
            return b""
        if self.catching_up or not self._is_fed:
            return None
        # A wave's leak rests on history, which is not stored, so each such news is saved at once.
        faults = [(e, e.end_s, e.grew_s) for e in self.diagnosis.events if e.kind != "sensor"]
        overdue = self._unsaved_rows >= _UNSAVED_ROWS or self._unsaved_work_s >= _UNSAVED_WORK_S
        if not overdue and faults == self._saved_faults:
            return None
        self._saved_faults, self._unsaved_rows, self._unsaved_work_s = faults, 0, 0.0
        return state.encode((self._current, self._successor))

    def _has_caught_up(self) -> bool:
        if self._replay_until_s is None or not self._is_fed:
            return False
        return not self._waiting or self._waiting[0].t_s[0] > self._replay_until_s

    def _next_slice(self) -> Block:
        block, rows = self._waiting.popleft(), _SLICE_ROWS
        if self._replay_until_s is not None:
            rows = min(rows, max(int((block.t_s <= self._replay_until_s).sum()), 1))
        if len(block) > rows:
            self._waiting.appendleft(block[rows:])
        return block[:rows]

    def _fail(self, cause: str) -> None:
        self.failure = cause
        self.cover = Cover.blinded(f"the diagnosis has stopped: {cause}")
        self._replay_until_s = None
        self._waiting.clear()
        self._histories.clear()
