"""The filter, with the recent rows and enough of its past states to run over them again."""

from dataclasses import replace

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.leak import kalman as k
from linewalker.kinds.line.leak import rows as r
from linewalker.kinds.line.leak import state as st
from linewalker.kinds.line.leak import windows as w
from linewalker.kinds.line.leak.budget import DAILY, Budget
from linewalker.kinds.line.leak.estimate import Estimate, first_estimate
from linewalker.kinds.line.leak.subjects import Change, Subjects
from linewalker.kinds.line.uncertainty import ACCURACY

CHECKPOINT_TICKS = 32
KEPT_TICKS = 12288

_YOUNG_TICKS = 96  # in which too little is seen to know how the instruments wander
_NO_WINDOWS = w.Windows(*np.empty((3, 0), np.int64))


class FilterRun:
    """Rows are counted from the first ever. `now` has taken those before `now.tick`."""

    def __init__(self, budget: Budget, first_row: Floats) -> None:
        self.budget, self.subjects = budget, Subjects(budget)
        self.levels: dict[str, float] = {}
        self.noise = budget.uncertainty(self.levels)
        self.changes: list[Change] = []
        self._model = self.subjects.in_model([])
        self.windows, bank = w.lay_out(len(self.subjects.tested))
        self._results = np.empty((0, w.MODELLED + len(budget.layout.hydraulic)))
        self._rows, self.first, self.count = np.empty((0, len(first_row))), 0, 0
        self._started = 0
        tested = len(self.subjects.tested)
        self.now = first_estimate(budget, self.noise, tested, first_row, bank, self.run)
        self._checkpoints = [self.now.copied()]

    def run(
        self,
        estimate: Estimate,
        rows: Floats,
        *,
        noise: st.Uncertainty | None = None,
        model: k.Changes | None = None,
        directions: Floats | None = None,
        known: float = 0.0,
        believed: bool = True,
    ) -> Floats:
        """Take an estimate that has a bank of its own through the rows. Returns their sums."""
        sums, results = np.zeros(k.SUMS), np.empty((len(rows), self._results.shape[1]))
        w.run(
            self.budget.grid, self.budget.sensors, noise or self.noise, model or self._model,
            self.subjects.tested if directions is None else directions, float(known), believed,
            rows, estimate.x, estimate.p, estimate.memory, estimate.reference, estimate.errors,
            estimate.bank, sums, _NO_WINDOWS, 0, estimate.marks, estimate.scatter, False, results,
        )  # fmt: skip
        estimate.tick += len(rows)
        return sums

    def forget_offsets(self, estimate: Estimate) -> None:
        estimate.p += np.diag(self.budget.offset_variances())

    def _forget_coefficients(self, estimate: Estimate) -> None:
        x, p, _ = self.budget.first_state(0.0)
        at = (self.budget.terms == ACCURACY) | self.noise.by_activity
        estimate.x[at], estimate.p[at], estimate.p[:, at] = x[at], 0.0, 0.0
        estimate.p[at, at] = p[at, at]

    def add(self, rows: Floats) -> None:
        held = self.count - self.first
        if held + len(rows) > len(self._rows):
            drop = self._checkpoints[0].tick - self.first
            self.first, held = self.first + drop, held - drop
            spare = len(rows) + min(held, KEPT_TICKS // 4) + CHECKPOINT_TICKS
            self._rows, self._results = (
                np.vstack([table[drop : drop + held], np.empty((spare, table.shape[1]))])
                for table in (self._rows, self._results)
            )
        self._rows[held : held + len(rows)] = rows
        self.count += len(rows)

    def rows(self, start: int, stop: int | None = None) -> Floats:
        return self._rows[
            start - self.first : (self.now.tick if stop is None else stop) - self.first
        ]

    def results(self, start: int) -> Floats:
        return self._results[start - self.first : self.now.tick - self.first]

    @property
    def latest(self) -> Floats:
        return self.rows(self.now.tick - 1)[0]

    @property
    def known_s(self) -> float:
        """When the latest row could be judged, which is the time of any alarm."""
        return float(self.latest[r.KNOWN])

    @property
    def oldest(self) -> int:
        """The first tick from which the filter can be run again."""
        return self._checkpoints[0].tick

    def tick_at(self, t_s: float) -> int:
        """The first row after this time."""
        return self.oldest + int(np.searchsorted(self.rows(self.oldest)[:, r.TIME], t_s, "right"))

    def before(self, tick: int) -> Estimate:
        """The latest checkpoint that has not taken this row."""
        return next((c for c in self._checkpoints[::-1] if c.tick <= tick), self._checkpoints[0])

    def restarted(
        self, tick: int, levels: dict[str, float], bank: Floats | None = None
    ) -> Estimate:
        """A copy of the checkpoint before this row. The first is scaled to these levels."""
        estimate = self.before(tick).copied(bank)
        if not estimate.tick:
            factors = [
                levels.get(term, 1.0) if term == DAILY else 1.0 for term in self.budget.terms
            ]
            estimate.p *= np.outer(factors, factors)
        return estimate

    def advance(self, stop: int, *, stops: bool = True) -> bool:
        """Take rows up to `stop`, or to an alarm if that `stops` it. Says if there was one."""
        now, alarmed = self.now, False
        while now.tick < stop and not (alarmed and stops):
            end = min(stop, (now.tick // CHECKPOINT_TICKS + 1) * CHECKPOINT_TICKS)
            taken = w.run(
                self.budget.grid, self.budget.sensors, self.noise, self._model,
                self.subjects.tested, 0.0, True, self.rows(now.tick, end), now.x, now.p,
                now.memory, now.reference, now.errors, now.bank, np.zeros(k.SUMS), self.windows,
                now.tick, now.marks, now.scatter, stops, self._results[now.tick - self.first :],
            )  # fmt: skip
            alarmed |= taken > 0
            now.tick = now.tick + taken if taken and stops else end
            if now.tick % CHECKPOINT_TICKS == 0:
                self._keep(now.copied())
        return alarmed

    def _keep(self, checkpoint: Estimate) -> None:
        """Older checkpoints are kept further apart."""
        self._checkpoints = [
            each
            for each in self._checkpoints
            if (age := checkpoint.tick - each.tick) <= KEPT_TICKS
            and (each.tick in (0, self._started) or age <= 12 * (each.tick & -each.tick))
        ]
        self._checkpoints.append(checkpoint)

    def restate(self, changes: list[Change], since_s: float, unsettled: int = 0) -> None:
        """Put these changes in the model, and run again from a time before any that differ.

        What the filter and the windows have learned up to the tick `unsettled` is forgotten.
        """
        tick, start = self.now.tick, self.restarted(self.tick_at(since_s), self.levels)
        self.changes, self._model = changes, self.subjects.in_model(changes)
        self._checkpoints = [each for each in self._checkpoints if each.tick <= start.tick]
        self.now = start
        if unsettled:
            self.advance(unsettled, stops=False)
            self._forget_coefficients(start)
            self.forget_offsets(start)
            start.scatter[:], start.marks[:] = (0.0, 0.0, 1.0), 0.0
            start.bank[k.SCORE :], start.errors[:], start.bank[k.ONSET] = 0.0, 0.0, np.inf
        self.advance(tick, stops=False)

    def start_windows(self) -> None:
        """Every window begins now, and no later run goes back past this.

        The losses so far are taken as known, so that their errors do not count in a later one.
        """
        now, grid = self.now, self.budget.grid
        self.changes = [replace(c, walk=0.0) if c.cause == "loss" else c for c in self.changes]
        self._model = self.subjects.in_model(self.changes)
        known = now.p[grid.draws : grid.frictions]
        now.p -= known.T @ np.linalg.pinv(known[:, grid.draws : grid.frictions], 1e-9) @ known
        now.bank[k.ONSET], now.bank[k.SCORE :], now.errors[:] = self.latest[r.TIME], 0.0, 0.0
        self._checkpoints.append(now.copied())
        self._started = now.tick

    def statistics(self) -> Floats:
        """Each window's square, over the scatter that its kind has shown."""
        bank, scatter = self.now.bank, self.now.scatter[self.windows.groups, w.SCATTER]
        return bank[k.SCORE] ** 2 / (bank[k.INFORMATION] + 1e-300) / scatter

    def scatter(self, age_ticks: float, estimate: Estimate | None = None) -> Floats:
        """Of each tested subject's windows of about this age."""
        life = min(int(np.searchsorted(w.LIVES, age_ticks)), len(w.LIVES) - 1)
        young = 1 + (_YOUNG_TICKS / max(self.now.tick, 1)) ** 2
        return (estimate or self.now).scatter[life :: len(w.LIVES), w.SCATTER].clip(young)

    def fields(self, rows: Floats) -> Floats:
        """By (row,) sensor and field."""
        fields = rows[..., r.HEAD + len(self.budget.grid.rises) :]
        return fields.reshape(*rows.shape[:-1], -1, r.FIELDS)
