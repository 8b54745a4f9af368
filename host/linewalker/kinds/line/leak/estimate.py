"""What the filter knows at one tick, and what it starts from."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.leak import hydraulics as h
from linewalker.kinds.line.leak import kalman as k
from linewalker.kinds.line.leak import reference as ref
from linewalker.kinds.line.leak import rows as r
from linewalker.kinds.line.leak import state as st
from linewalker.kinds.line.leak import windows as w
from linewalker.kinds.line.leak.budget import Budget

_LONG_AGO_S = 1e7
_UNSETTLED_SHARE = 0.1  # of the flow, that a gas line may be packing when its log begins


@dataclass
class Estimate:
    """All that the filter knows after `tick` rows."""

    tick: int
    x: Floats
    p: Floats
    memory: Floats
    reference: Floats
    errors: Floats  # of the state, for each column of the bank
    bank: Floats
    marks: Floats
    scatter: Floats

    def copied(self, bank: Floats | None = None) -> "Estimate":
        """With another bank, if one is given."""
        twin = copy(self)
        twin.x, twin.p, twin.memory = self.x.copy(), self.p.copy(), self.memory.copy()
        twin.reference = self.reference.copy()
        if bank is None:
            twin.errors, twin.bank = self.errors.copy(), self.bank.copy()
            twin.marks, twin.scatter = self.marks.copy(), self.scatter.copy()
        else:
            twin.errors, twin.bank = np.zeros((len(self.x), bank.shape[1])), bank
        return twin

    @property
    def flow_scale(self) -> float:
        return float(self.memory[h.FLOW_SCALE])


NO_BANK = np.empty((k.COLUMN, 0))


def first_estimate(
    budget: Budget, noise: st.Uncertainty, subjects: int, row: Floats, bank: Floats,
    run: Callable[..., object],
) -> Estimate:  # fmt: skip
    """Of a line that was steady until this row. `run` takes an estimate through rows."""
    grid, row = budget.grid, row.copy()
    row[r.TIME] -= budget.step_s
    x, p, memory = budget.first_state(row[r.TIME] - _LONG_AGO_S)
    scatter = np.tile([0.0, 0.0, 1.0], (subjects * len(w.LIVES), 1))
    marks, errors = np.zeros((2, bank.shape[1])), np.zeros((len(x), bank.shape[1]))
    reference = np.zeros((ref.ROWS, grid.inputs))
    reference[ref.STATE] = x[: grid.inputs]
    estimate = Estimate(0, x, p, memory, reference, errors, bank, marks, scatter)
    # One long step in which nothing drifts, and nothing is measured.
    fields = row[r.HEAD + len(grid.rises) :].reshape(-1, r.FIELDS)
    fields[:, r.NOISE], fields[:, r.HELD], steady = np.inf, 0.0, estimate.copied(NO_BANK)
    still = noise._replace(walk=0 * x, memory_s=np.where(np.isinf(noise.memory_s), np.inf, 1e30))
    steady.p[budget.slopes, budget.slopes] = 0.0
    run(steady, row[None], noise=still)
    steady.p[budget.slopes, budget.slopes] = p[budget.slopes, budget.slopes]
    estimate.x, estimate.p, pressures = steady.x, steady.p, slice(1, grid.inputs, 2)
    memory[h.LAST_S], reference[:] = row[r.TIME], steady.reference
    reference[ref.CHANGE : ref.SMOOTHED] = 0.0
    pack_pa = _UNSETTLED_SHARE * budget.flow_scale * budget.settling_s / grid.capacity
    for mode in (1, 2, 3):
        shape = np.sin(mode * np.pi * grid.nodes) * pack_pa / mode**2
        estimate.p[pressures, pressures] += np.outer(shape, shape)
    return estimate
