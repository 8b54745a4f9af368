"""Finds rows in which no channel is live: all repeat their last values, or all read zero."""

import numpy as np

from linewalker.base.samples import Block
from linewalker.screening.frozen import TIMES_LONGEST, Mask
from linewalker.signals.noise import NO_FLOW
from linewalker.site.file import Site

_ROWS_TO_KNOW, _TURNING_SHARE = 30, 0.3  # of the rows that changed, for the plant to be noisy
_LEAP_PA = 0.5e5  # from which a fall to exactly zero in one row is not the plant's


class StallCheck:
    """Only a plant with pressures is checked. `reason` says why the last row is not live."""

    def __init__(self, site: Site) -> None:
        measures = np.array([channel.measures for channel in site.channels], str)
        self._pressures, self._flows = measures == "pressure", measures == "flow"
        self._applies = self._pressures.any() and (self._pressures | self._flows).sum() > 1
        self._zeros = site.to_si(np.zeros(len(measures)))
        self._last, self._step = np.full((2, len(measures)), np.nan)
        self._hold = self._longest = self._changes = self._turns = 0
        self._greatest, self._at_zero, self._is_frozen, self.reason = 0.0, False, False, ""

    def check(self, block: Block) -> Mask:
        stalled = np.zeros(len(block), bool)
        values = block.trusted()
        present = np.isfinite(values).sum(axis=1) > 1
        if self._applies and present.any():
            rows = np.vstack([self._last, values if present.all() else values[present]])
            zero, frozen = self._zero(rows), self._frozen(rows)
            stalled[present], self._last = zero | frozen, rows[-1]
            self.reason = "every channel has stopped changing" if frozen[-1] else ""
            self.reason = "every pressure and flow reads exactly zero" if zero[-1] else self.reason
        return stalled

    def _zero(self, rows: np.ndarray) -> Mask:
        off = np.abs(rows - self._zeros)
        zero = ~(off[1:, self._pressures | self._flows] > 0).any(axis=1)
        zero &= (off[1:, self._pressures] == 0).any(axis=1)
        leapt = (off[:-1, self._pressures] > _LEAP_PA).any(axis=1)
        for row in np.flatnonzero(zero).tolist():
            zero[row] = leapt[row] or (zero[row - 1] if row else self._at_zero)
        self._at_zero = bool(zero[-1])
        return zero

    def _frozen(self, rows: np.ndarray) -> Mask:
        steps = np.nan_to_num(np.diff(rows, axis=0))
        changed, index = steps.any(axis=1) | np.isnan(rows[:-1]).all(axis=1), np.arange(len(steps))
        moves = np.vstack([self._step, steps[changed]])
        turned = np.zeros(len(steps), bool)
        turned[changed] = (moves[1:] * moves[:-1] < 0).any(axis=1)
        changes, turns = self._changes + np.cumsum(changed), self._turns + np.cumsum(turned)
        holds = index - np.maximum.accumulate(np.where(changed, index, -1 - self._hold))
        flow = np.nan_to_num(np.abs(rows[1:, self._flows])).max(axis=1, initial=0.0)
        greatest = np.maximum.accumulate(np.append(self._greatest, flow))[1:]
        noisy = (changes >= _ROWS_TO_KNOW) & (turns > _TURNING_SHARE * changes)
        frozen = np.zeros(len(steps), bool)
        # Only a hold that is the longest yet can be too long, or can teach anything.
        ends = np.flatnonzero(np.append(changed[1:], True) & (holds > self._longest))
        if changed[0] and not self._is_frozen:
            self._longest = max(self._longest, self._hold)
        for end in ends.tolist():
            own = slice(max(end - int(holds[end]), 0), end + 1)
            # Behind dead bands, a plant at rest may well be still, unless it never has been.
            lively = noisy[own] & ((flow[own] > NO_FLOW * greatest[own]) | (self._longest == 0))
            frozen[own] = lively & (holds[own] >= TIMES_LONGEST * max(self._longest, 1))
            if not frozen[end] and end + 1 < len(steps):
                self._longest = max(self._longest, int(holds[end]))
        self._is_frozen = bool(frozen[-1])
        self._hold, self._step, self._greatest = int(holds[-1]), moves[-1], float(greatest[-1])
        self._changes, self._turns = int(changes[-1]), int(turns[-1])
        return frozen
