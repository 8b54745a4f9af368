"""Everything that can make the readings surprise the filter, each with an unknown size."""

from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from linewalker.base.samples import Floats
from linewalker.estimation.local_filters import GATE
from linewalker.kinds.line.gas.process_noise import GasProcessNoise
from linewalker.kinds.line.gas.space import LEAKS, StateSpace

MARGIN = 5.0  # in nats, by which a fault must beat every other explanation
LEAST_BIAS = 0.25  # a lasting error of this share of a sensor's noise is never held against it
_LEAST_LEAK = 1e-3  # the same for a leak, as a share of the flow


class GasCause(IntEnum):
    BIAS = 0
    DRIFT = 1
    LEAK = 2
    # The rest are no fault: a boundary turns, or steps early or late in an interval.
    TURN = 3
    EARLY_STEP = 4
    LATE_STEP = 5
    LEAK_CHANGE = 6


# The log-likelihood ratio that a cause must earn, in nats. For one row a late step looks just like
# a sensor's, so it costs a little more. The inlet's temperature seldom steps.
_COSTS = np.array([11.0, 12.5, 12.5, 6.5, 10.5, 12.0, 7.0])
RARE_COST = 20.0
_CLEAR = 2.0  # its own deviations, by which a size must clear what the model could feign
_DELAYED_COPIES = 3
# Sizes before any evidence. They are vague on purpose, and only keep the regression well posed.
_LARGE = np.array([0.1, 1.0, 20.0])  # of the pressure, of the flow, and in kelvins
_STEP_SHARE, _SENSOR_TIMES = 0.5, 1e3  # of that, for a step or a leak; and for a sensor's error
_TURN_S = 100.0  # in which a boundary that turns may move that far
_NO_LEAK_KG_S = 1e-9  # by which a leak that is not open may change
FEW_SENSORS = 24  # with more, a sensor is checked by its neighbours


def least_size(cost: Any, variance: Any, tolerance: Any) -> Any:
    """The size from which a fault counts, given the variances of its estimate and of the model."""
    by_noise = np.sqrt(2 * (cost + MARGIN) * variance)
    return np.maximum(by_noise, GATE * np.sqrt(tolerance) + _CLEAR * np.sqrt(variance))


class GasHypotheses:
    """`subjects` are sensors, leak sites, boundaries or leaks, as the cause says."""

    def __init__(self, space: StateSpace) -> None:
        self._space, sensors = space, len(space.kinds)
        # Between others of its kind, a drifting sensor is caught as well by the test for a bias.
        exposed: list[int] = []
        for kind in range(3):
            along = space.along(kind)
            exposed += along if sensors <= FEW_SENSORS else sorted(set(along[:2] + along[-2:]))
        exposed += np.flatnonzero(space.is_offtake).tolist()
        # The first thermometer's drift is followed as real, and shows only once that gas has
        # reached the next. So it keeps more onsets, and takes them by the clock.
        first, *later = [*space.along(2), None]
        exposed += [] if first is None else [first] * (_DELAYED_COPIES - 1)
        marks = [space.positions_m[i] for i in later if i is not None]
        start_m = 0.0 if first is None else space.positions_m[first]
        self._next_m = min((m for m in marks if m > start_m), default=space.model.line.length)
        boundaries = range(3)
        # Where sensors are few, a leak that grows must compete with their drifts on equal terms.
        sites = len(space.sites_m)
        subjects = [range(sensors), exposed, [*range(sites)] * (1 + (sensors <= FEW_SENSORS))]
        subjects += [boundaries, boundaries, boundaries, range(LEAKS)]
        self.causes: NDArray[np.intp] = np.repeat(list(GasCause), [len(part) for part in subjects])
        self.subjects: NDArray[np.intp] = np.array([i for part in subjects for i in part])
        self.of = {cause: np.flatnonzero(self.causes == cause) for cause in GasCause}
        self.of[GasCause.LEAK], self.slow_leaks = np.split(self.of[GasCause.LEAK], [sites])
        self.grows = self.causes == GasCause.DRIFT  # so that its size is for each second of its age
        self.grows[self.slow_leaks] = True
        self.of_sensor = self.causes <= GasCause.DRIFT
        self.faults = self.causes <= GasCause.LEAK
        # Hypotheses of one group are the same verdict: a sensor, a boundary, or a leak.
        self.groups = np.where(self.of_sensor, self.subjects, sensors + self.subjects)
        self.groups[self.causes == GasCause.LEAK], self.groups[self.of[GasCause.LEAK_CHANGE]] = (
            -1,
            -2,
        )
        # Which of p, m and T each one's size is.
        self.kinds = np.where(self.groups < 0, 1, self.subjects)
        self.kinds[self.of_sensor] = space.kinds[self.subjects[self.of_sensor]]
        self.delayed = np.flatnonzero((self.causes == GasCause.DRIFT) & (self.subjects == first))
        self.costs = _COSTS[self.causes]
        for cause in (GasCause.EARLY_STEP, GasCause.LATE_STEP):
            self.costs[self.of[cause][2]] = RARE_COST
        # An offtake's meter that reads low is a leak there, to every other sensor.
        offtakes = self.of_sensor & np.isin(self.subjects, np.flatnonzero(space.is_offtake))
        self._usual_costs = self.costs + MARGIN * offtakes

        # What a unit of each does: to the last state, to this one, and directly to the readings.
        self.kicks = np.zeros((space.size, len(self)))
        self._late_kicks = np.zeros_like(self.kicks)
        self.direct = np.zeros((sensors, len(self)))
        self.kicks[space.rates, self.of[GasCause.TURN]] = np.eye(3)
        self.kicks[space.model.boundaries, self.of[GasCause.EARLY_STEP]] = 1
        self.kicks[space.leak_rates, self.of[GasCause.LEAK_CHANGE]] = np.eye(LEAKS)
        self._late_kicks[space.model.boundaries, self.of[GasCause.LATE_STEP]] = 1
        self.direct[self.subjects[self.of_sensor], self.of_sensor] = 1
        self._leaks = np.flatnonzero(self.causes == GasCause.LEAK)
        self.direct[:, self._leaks] = space.site_readings[:, self.subjects[self._leaks]]

    def __len__(self) -> int:
        return len(self.causes)

    def weigh(self, used: NDArray[np.bool_], compressing: bool) -> None:
        """Where a meter that is out leaves no balance, a leak comes before a second faulty sensor.
        And while a compressor starts or stops, the inlet's temperature may step like any boundary.
        """
        meters = self._space.along(1)
        unbalanced = used[meters].sum() < min(len(meters), 2)
        if len(used) <= FEW_SENSORS:
            unbalanced |= not used[meters[:1] + meters[-1:]].all()
        self.costs = self._usual_costs + MARGIN * (unbalanced & self.of_sensor & (self.kinds < 2))
        if compressing:
            self.costs[~self.faults] = _COSTS[self.causes[~self.faults]]

    def delay_s(self, process_noise: GasProcessNoise) -> float:
        """How long the `delayed` hypotheses take to show."""
        return self._next_m / process_noise.speed_m_s

    def births(self, F: Floats) -> Floats:
        """The error of this row's prediction, for a unit of each that began since the last row."""
        return F @ self.kicks + self._late_kicks

    def forcing(self) -> Floats:
        """What each adds to that error in every row."""
        forcing = np.zeros_like(self.kicks)
        space = self._space
        forcing[space.field, self._leaks] = space.site_forcing[:, self.subjects[self._leaks]]
        return forcing

    def readings(self, ages_s: Floats) -> Floats:
        """What each adds directly to the readings, for a row of ages a slot."""
        return self.direct[:, None] * np.where(self.grows, ages_s, 1.0)

    def precisions(self, process_noise: GasProcessNoise, x: Floats) -> Floats:
        """The inverse of the variance of each one's size, before any evidence."""
        large = _LARGE * (process_noise.pressure_pa, process_noise.flow_kg_s, 1)
        sd = _STEP_SHARE * large[self.kinds]
        sd[self.of_sensor] = _SENSOR_TIMES * large[self.kinds[self.of_sensor]]
        sd[self.of[GasCause.TURN]], sd[self.slow_leaks] = large / _TURN_S, large[1] / _TURN_S
        sd[self.of[GasCause.LEAK_CHANGE]] = _NO_LEAK_KG_S
        for rate, _ in self._space.leaks(x):
            sd[self.of[GasCause.LEAK_CHANGE][rate - self._space.leak_rates.start]] = (
                process_noise.flow_kg_s
            )
        return sd**-2

    def tolerances(
        self,
        process_noise: GasProcessNoise,
        lasting: Floats,
        held: Floats,
        of: NDArray[np.intp],
        feigned: Floats,
    ) -> Floats:
        """The variance of the size that lasting errors of the model could feign, `of` these.

        `feigned` has a row for each: its size for a unit error of each sensor. The `held` part
        of the sensors' errors is so steady that it can pass for a fault elsewhere.
        """
        own = np.full(len(self), (_LEAST_LEAK * process_noise.flow_kg_s) ** 2)
        own[self.of_sensor] = np.maximum(lasting, held)[self.subjects[self.of_sensor]]
        others = self.groups[of][:, None] != np.arange(len(lasting))
        # A thermometer's is mostly an allowance, and says little of the flows and pressures.
        others &= (self.kinds[of][:, None] == 2) | (self._space.kinds < 2)
        return np.maximum(own[of], (others * feigned**2 * held).max(axis=1))

    def name(self, hypothesis: int) -> str:
        subject = self.subjects[hypothesis]
        if self.of_sensor[hypothesis]:
            return self._space.model.site.channels[subject].name
        if self.causes[hypothesis] in (GasCause.LEAK, GasCause.LEAK_CHANGE):
            return "a leak"
        return f"a change of {('inlet pressure', 'outlet flow', 'inlet temperature')[subject]}"
