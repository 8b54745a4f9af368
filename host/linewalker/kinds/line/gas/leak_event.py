"""The event of one leak in the filter's state."""

import math
from typing import Any

import numpy as np

from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Floats
from linewalker.kinds.line.gas.prior import CLOSED_LEAK_SD
from linewalker.kinds.line.gas.space import StateSpace

_CONFIRM_ROWS, _CLOSE_ROWS = 3, 15
# In deviations of the rate: to raise the event, to drop a leak that never was, and to end one.
_SURE, _UNSUPPORTED, _STOPPED = 2.5, 2.0, 3.0
# Shares of the greatest rate so far: under which the leak is closing, so that its estimates
# describe no leak that ever was; and the least and most that can count as closed.
_CLOSING, _RESIDUE, _MOST_RESIDUE = 0.9, 0.05, 0.3
# Growth is news from so many deviations plus the share of the flow that a thermal transient can
# feign, and from the share of the leak that a change of pressure would give.
_GROWTH_DEVIATIONS, _GROWTH_FLOW, _GROWTH_SHARE = 4.0, 0.01, 0.15
_SETTLING_TIMES = 2.0  # for which a new rate is still being found
# A position is less sure than the linearised filter makes it: by a factor, and by these shares of
# a cell and of the gap between pressure sensors.
_CAUTION, _GRID_SD, _GAP_SD = 1.5, 0.07, 0.03
_BESIDE_SDS = 3.0  # of its position, within which an end meter's error would look the same
_UNLOCATED = 0.25  # of the length: a deviation near that of a blind guess


class LeakEvent:
    """Turns one leak of the state into an event, and says when it has closed."""

    def __init__(
        self, space: StateSpace, states: tuple[int, int], log: EventLog, t_s: float,
        evidence: dict[str, Any],
    ) -> None:  # fmt: skip
        self._space, self.states, self._log, self._evidence = space, states, log, evidence
        self._onset_s = t_s - evidence.get("gathered_over_s", 0.0)
        self.event: Event | None = None
        self._at_full_flow: dict[str, Any] = {}
        self._sure_rows = self._grown_rows = self._dry_rows = 0
        self._dry_since_s = self._peak_kg_s = self._announced_kg_s = 0.0
        self._announced_s = t_s

    def update(self, t_s: float, x: Floats, P: Floats, settling_s: float) -> bool:
        """Whether it is still open."""
        rate, _ = self.states
        rate_kg_s, rate_sd = float(x[rate]), math.sqrt(P[rate, rate])
        sure = rate_kg_s > _SURE * rate_sd
        self._sure_rows = self._sure_rows + 1 if sure else 0
        if not self.event and self._sure_rows >= _CONFIRM_ROWS:
            self.event = self._raised(t_s)
        if self.event and sure and rate_kg_s > _MOST_RESIDUE * self._peak_kg_s:
            flow_kg_s = float(abs(x[self._space.field].reshape(3, -1)[1]).mean())
            unsure_kg_s = _GROWTH_DEVIATIONS * rate_sd + _GROWTH_FLOW * flow_kg_s
            self._announce(self.event, t_s, rate_kg_s, unsure_kg_s, settling_s)
            self._log.revise(self.event, **(estimates := self._estimates(x, P)))
            if (least := rate_kg_s - _UNSUPPORTED * rate_sd) > _CLOSING * self._peak_kg_s:
                self._peak_kg_s, self._at_full_flow = max(self._peak_kg_s, least), estimates
        residue = _STOPPED * rate_sd + _RESIDUE * self._peak_kg_s
        residue = min(residue, _MOST_RESIDUE * self._peak_kg_s)
        dry = rate_kg_s < (residue if self.event else _UNSUPPORTED * rate_sd)
        if not (dry and self._dry_rows):
            self._dry_since_s = t_s
        self._dry_rows = self._dry_rows + 1 if dry else 0
        if self._dry_rows < _CLOSE_ROWS:
            return True
        if self.event:
            self._close(self.event, t_s)
        return False

    def _announce(
        self, event: Event, t_s: float, rate_kg_s: float, unsure_kg_s: float, settling_s: float
    ) -> None:
        """Mark the event as grown, if its rate is well above what people were last told."""
        growth = max(unsure_kg_s, _GROWTH_SHARE * self._announced_kg_s)
        grown = rate_kg_s > self._announced_kg_s + growth
        self._grown_rows = self._grown_rows + 1 if grown else 0
        if t_s - self._announced_s < _SETTLING_TIMES * settling_s or not self._announced_kg_s:
            self._announced_kg_s = max(self._announced_kg_s, rate_kg_s)
        elif self._grown_rows >= _CONFIRM_ROWS:
            self._log.revise(event, rate_kg_s=self._announced_kg_s)
            self._log.grow(event, t_s, rate_kg_s)
            self._announced_s, self._announced_kg_s = t_s, rate_kg_s
        else:
            self._announced_kg_s = min(self._announced_kg_s, rate_kg_s + growth)

    def _raised(self, t_s: float) -> Event:
        why = "The pressures and flows fit a line that is losing gas, and no one sensor's fault."
        note = ""
        if rivals := self._evidence.get("could_also_be"):
            why = "The pressures and flows fit a line that is losing gas."
            note = f"At first these sensors barely told it from {' or '.join(rivals)}."
        evidence = {"why": why, **self._evidence}
        return self._log.add(
            Event("leak", t_s, onset_s=self._onset_s, note=note, evidence=evidence)
        )

    def _estimates(self, x: Floats, P: Floats) -> dict[str, Any]:
        assert self.event
        (rate, place), model = self.states, self._space.model
        floor_m = _GRID_SD * model.spacing_m + _GAP_SD * self._space.gap_m(x[place], 1)
        place_sd = math.hypot(_CAUTION * math.sqrt(P[place, place]), floor_m)
        located = place_sd < _UNLOCATED * model.line.length
        meters = self._space.along(1)
        near = np.abs(self._space.positions_m - x[place]) < _BESIDE_SDS * place_sd
        ends = [i for i in dict.fromkeys(meters[:1] + meters[-1:]) if near[i] or not located]
        return {
            "could_also_be": [f"a drift of {model.site.channels[i].name}" for i in ends],
            "rate_kg_s": float(x[rate]),
            "position_m": float(x[place]) if located else None,
            "position_sd_m": place_sd if located else None,
            "evidence": self.event.evidence | {"rate_sd_kg_s": math.sqrt(P[rate, rate])},
        }

    def _close(self, event: Event, t_s: float) -> None:
        self._log.revise(event, **self._at_full_flow)
        # A loss that went as a sensor was set aside was that sensor's doing.
        for fault in self._log.open("sensor"):
            brief = self._dry_since_s - fault.start_s < t_s - self._dry_since_s
            if fault.start_s > self._onset_s and brief:
                self._log.withdraw(
                    event, self._dry_since_s, f"it was the fault of {fault.channel}."
                )
        self._log.end(event, self._dry_since_s)

    def without(self, x: Floats, P: Floats) -> tuple[Floats, Floats]:
        """The estimate with this leak closed."""
        x, P, states = x.copy(), P.copy(), list(self.states)
        x[states] = 0, -self._space.model.line.length
        P[states], P[:, states] = 0, 0
        P[states, states] = np.square(CLOSED_LEAK_SD)
        return x, P
