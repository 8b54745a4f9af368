"""A batch of another density, as a liquid's mass meters see it: each errs by as much, in turn."""

from collections.abc import Iterator, Sequence

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.model.estimator import Estimator
from linewalker.kinds.line.model.fault import LineFault
from linewalker.kinds.line.model.hypotheses import LEAK, SENSOR

_ARRIVAL = 0.75, 1.3  # times the volume between two meters, at which a batch reaches the second
# A pump makes head, so its pressure rises with a batch's density: by these shares of that rise.
_PUMP_RISE = 0.2, 2.0
_LEAST_STEP = 0.003  # of the flow


class Batches:
    """For a line with no densitometer. `meters` are those that a batch would fool."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self.meters = estimator, estimator.space.grid.untracked

    def pumped_kg(self, onset: int) -> float:
        return float(self._estimator.began[onset, -1])

    def meter_of(self, fault: LineFault) -> tuple[int, float] | None:
        """The mass meter that this fault may be an error of, and that error."""
        h, grid = self._estimator.hypotheses, self._estimator.space.grid
        if fault.kind == SENSOR and h.subjects[fault.candidate] in self.meters:
            return int(h.subjects[fault.candidate]), fault.peak
        named = (
            fault.event.evidence.get("may_be_meter", ())
            if fault.kind == LEAK and fault.event
            else ()
        )
        inlets = (
            j
            for j in self.meters
            if grid.names[j] in named and grid.leak_like.get(j, (0, 0))[1] > 0
        )
        return next(((j, fault.peak) for j in inlets), None)

    def is_due(self, fault: LineFault, meter: int, pumped_kg: Floats | float) -> np.ndarray:
        """Whether the fault's batch may reach this meter once so much has been pumped."""
        space, (first, _) = self._estimator.space, self.meter_of(fault) or (meter, 0)
        apart_m = space.grid.apart_m[space.grid.sensor_nodes[first], space.grid.sensor_nodes[meter]]
        between_kg = space.content_kg * apart_m / space.grid.lengths_m.sum()
        passed_kg = np.abs(pumped_kg - fault.pumped_kg)
        return (_ARRIVAL[0] * between_kg < passed_kg) & (passed_kg < _ARRIVAL[1] * between_kg)

    def expected(self, faults: Sequence[LineFault]) -> Iterator[tuple[int, float, np.ndarray]]:
        """Each meter that a batch would put out, the error or its sign, and the onsets."""
        estimator, grid = self._estimator, self._estimator.space.grid
        for meter in self.meters:
            for fault in faults:
                if fault.event and (first := self.meter_of(fault)):
                    yield meter, first[1], self.is_due(fault, meter, estimator.began[:, -1])
            # No leak beside a meter raises its reading and the pressure there together.
            beside = np.flatnonzero(
                grid.is_pressure & (grid.sensor_nodes == grid.sensor_nodes[meter])
            )
            for tap in beside[:1]:
                rises = estimator.seen.value / np.maximum(np.abs(estimator.began[:, :-1]), 1e-9) - 1
                ratios = rises[:, tap] / np.maximum(rises[:, meter], _LEAST_STEP)
                is_denser = (_PUMP_RISE[0] < ratios) & (ratios < _PUMP_RISE[1])
                others = np.delete(rises, meter, axis=1)[:, np.delete(grid.is_meter, meter)].max(
                    axis=1, initial=0
                )
                yield (
                    meter,
                    1.0,
                    is_denser & (others < rises[:, meter] / 2) & (rises[:, meter] > _LEAST_STEP),
                )
