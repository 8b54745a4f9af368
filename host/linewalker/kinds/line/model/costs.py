"""What each cause must earn to be chosen, in nats: the log of the odds against it beforehand."""

import math
from collections.abc import Iterable

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.model.estimator import Estimator
from linewalker.kinds.line.model.fault import LineFault
from linewalker.kinds.line.model.hypotheses import FRICTION, INLET, LEAK, SENSOR

# Chance gives 14 about once in ten million tries. A leak costs less than a sensor, to win a tie.
LEAK_COST, _SENSOR_COST, _FRICTION_COST = 13.0, 16.0, 18.0
KNOWN_COST, _FROZEN_COST = 9.0, 6.0  # for more of a known fault; for a reading that has stopped
_RAMP_COST, _UNLIKELY = 1.5, 8.0  # more, for a ramp and for what seldom happens
DOUBT = 0.25  # of a leak's gain, that is conceded to a sensor which there is reason to suspect
DAYLIKE_S = 5400.0  # a cause that takes longer to show may be the day's heat
_UNDOING = 0.6  # of a meter's error; a loss of more than this is that error's end
_PLAIN_SDS = 7.0  # of a sensor's noise: an error so large shows in its own reading


class Costs:
    """By sign (positive, negative), term and candidate, as the line is now.

    `batches` are the meters that a batch is due at, each with its error and its onsets.
    """

    def __init__(
        self, estimator: Estimator, batches: Iterable[tuple[int, float, np.ndarray]]
    ) -> None:
        self._estimator, h, space = estimator, estimator.hypotheses, estimator.space
        by_kind = [LEAK_COST, _SENSOR_COST, _FRICTION_COST, _SENSOR_COST + _UNLIKELY]
        self._nats = nats = np.tile(np.take(by_kind, h.kinds), (2, estimator.bank.terms, 1))
        # Fluid appears only as a loss ends, and any slow gain is a meter's error.
        self.steps_only = np.outer([False, True], h.is_leak)
        nats[1] += _UNLIKELY * h.is_leak
        # A sensor seldom fails just as the line moves.
        nats += _UNLIKELY * np.outer(estimator.stirred.repeat(2), h.kinds == SENSOR)
        # Gas warms slowly and thermometers jump, but a lone one has nothing to contradict it.
        is_checked = int(np.count_nonzero(space.zeros) > len(space.feeds))
        nats[:, is_checked :: 1 + is_checked, h.kinds == INLET] = KNOWN_COST
        if not space.is_gas:  # a batch changes friction slowly, or all along the line
            nats[:, 1::2, h.kinds == FRICTION] = KNOWN_COST
            nats[..., (h.kinds == FRICTION) & (h.subjects == 0)] = LEAK_COST - 1
        if not space.grid.is_meter.any():  # the whole line's friction then only scales the flow
            nats[..., (h.kinds == FRICTION) & (h.subjects == 0)] = np.inf
        self._weigh_end_meters()
        self._doubts = np.zeros(estimator.bank.terms)  # of any leak
        for meter, error, onsets in batches:
            self._expect_batch(meter, error, onsets.repeat(2))

    def _weigh_end_meters(self) -> None:
        """No reading tells a meter that shows a loss from a leak beside it, so the leak wins.

        But among many sensors so few places look like a sensor's error that the sensor does, if
        its own reading has moved.
        """
        estimator, h, grid = self._estimator, self._estimator.hypotheses, self._estimator.space.grid
        for meter, (_, sign) in grid.leak_like.items():
            nats = self._nats[int(sign < 0), :, h.of_sensor(meter)]
            nats += 2 * _UNLIKELY
            if grid.is_dense:
                sizes, seen = self._sizes(h.of_sensor(meter))[0], estimator.seen
                moved = (seen.value[meter] - estimator.began[:, meter]).repeat(2)
                is_slight = sizes**2 < _PLAIN_SDS**2 * seen.noise[meter]
                is_first = estimator.bank.ticks.repeat(2) == estimator.ticks
                nats[(moved * sizes > sizes**2 / 2) | is_slight | is_first] = _SENSOR_COST
        self._nats += _UNLIKELY * grid.is_dense * np.isin(h.kinds, (LEAK, FRICTION))

    def _expect_batch(self, meter: int, error: float, due: np.ndarray) -> None:
        """It moves the pressures too, so its meter need not fit quite as well as a leak."""
        candidate = self._estimator.hypotheses.of_sensor(meter)
        sizes, sds = self._sizes(candidate)
        self._nats[int(error < 0), due, candidate] = KNOWN_COST
        self._doubts += DOUBT * due * ((sizes * np.sign(error)).clip(0, abs(error)) / sds) ** 2 / 2

    def expect(self, fault: LineFault, alike: np.ndarray, is_known: bool) -> None:
        """More of this fault, which would be one of the candidates that are `alike`."""
        estimator, nats = self._estimator, self._nats[..., alike]
        if fault.event and fault.kind == SENSOR:  # it stays to blame once a frozen one moves
            nats[int(fault.peak < 0)] = nats[int(fault.peak < 0)].clip(max=_SENSOR_COST)
        if is_known:
            nats, self.steps_only[:, alike] = nats.clip(max=KNOWN_COST), False
            like = estimator.space.grid.leak_like.get(
                estimator.hypotheses.subjects[fault.candidate]
            )
            if fault.kind == SENSOR and like:
                # What only undoes a part of a meter's error may as well be a leak.
                error = fault.size - sum(cause.size for cause in fault.causes)
                undone = -self._sizes(fault.candidate)[0] / (error * bool(fault.event) or math.inf)
                is_part = (undone < _UNDOING) | (undone > 1 / _UNDOING)
                nats[int(like[1] < 0), is_part] = _SENSOR_COST + _UNLIKELY
        self._nats[..., alike] = nats

    def nats(self) -> Floats:
        estimator, h, nats = self._estimator, self._estimator.hypotheses, self._nats.copy()
        for sensor in np.flatnonzero(estimator.seen.stillness).tolist():
            own = nats[..., h.of_sensor(sensor)]
            own[:] = (own - estimator.seen.stillness[sensor]).clip(_FROZEN_COST)
        nats[0] += np.outer(self._doubts, h.is_leak)
        nats[:, 1::2] += _RAMP_COST
        return nats * estimator.caution()

    def _sizes(self, candidate: int) -> tuple[Floats, Floats]:
        """Of a sensor's error, by term, if that were the only cause; and their deviations."""
        bank, first = self._estimator.bank, self._estimator.hypotheses.candidates.first
        columns = slice(first[candidate], None, len(bank.states))
        variances = 1 / (bank.information[columns] + 1e-200)
        return bank.d[columns] * variances * bank.extents, variances**0.5 * bank.extents
