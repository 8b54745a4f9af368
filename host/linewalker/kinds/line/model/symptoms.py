"""Faults that show in a sensor's own readings: it freezes, spikes or grows noisy."""

import numpy as np

from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Floats

# Each test adds up its evidence, in nats. A sensor is left out at the first level, which costs
# little, and is named at the second.
_SUSPECT, _SURE = 8.0, 24.0
_MOST_A_TICK = 4.0  # so that no one turn of the line is enough
_NOISIER = 3.0  # times its deviation, that Page's test looks for
_INDEPENDENT = 0.6  # of a second difference's evidence, as it shares readings with the next
_FEWEST_TICKS, _MEMORY_TICKS = 8, 128  # from which a sensor's usual noise is known
_RELAPSE_TICKS = 30  # within which a fault that comes back is the same one
_NOTES = {
    "frozen": "It repeats one value, while the other sensors vary.",
    "noise": "Its readings scatter far more than they did.",
    "spike": "One of its readings was far from those before and after it.",
}


class Symptoms:
    """No event is raised before `healthy_s`."""

    def __init__(self, names: list[str], log: EventLog, healthy_s: float) -> None:
        self._names, self._log, self._healthy_s = names, log, healthy_s
        self._latest: dict[int, Event] = {}
        self._noisy, self._noisiest_s = np.zeros((2, len(names)))
        self._usual, self._least, self._counts = np.zeros((3, len(names)))  # of the noise
        self._values = np.full((3, len(names)), np.nan)
        self._steps, self._t_s = np.full(len(names), np.inf), 0.0  # the least change of each

    def take(self, t_s: Floats, seen: np.recarray, unrest: Floats) -> np.ndarray:
        """By tick and sensor, whether it is left out. `unrest` is the line's own bend at each."""
        rows = zip(t_s.tolist(), seen, unrest, strict=True)
        return np.array([self._tick(*row) for row in rows])

    def _tick(self, t_s: float, seen: np.recarray, unrest: Floats) -> np.ndarray:
        held, known = seen["held"], np.isfinite(seen["value"])
        tick_s, self._t_s = t_s - self._t_s, t_s
        # If most stand still, it is the line that does.
        frozen = seen["stillness"] * (2 * (held > 1).sum() < known.sum())
        self._weigh_noise(t_s, seen, unrest)
        spikes = seen["spike"] > (_NOISIER * unrest + seen["step"]) ** 2  # and so no overshoot
        # While the line moves its flow may turn, and a thermometer then meets other gas.
        spikes &= np.isfinite(self._values).all(axis=0) & ((unrest > 0) == unrest.any())
        for j, event in self._latest.items():
            if event.is_open and event.fault == "noise" and self._noisy[j] < _SURE / 2:
                self._log.end(event, max(self._noisiest_s[j], event.start_s + tick_s))
            elif event.is_open and event.fault != "noise" and known[j] and not held[j]:
                self._log.end(event, t_s)
        shown = {"spike": spikes, "noise": self._noisy == _SURE, "frozen": frozen >= _SURE}
        for fault, sensors in shown.items() if t_s >= self._healthy_s else ():
            for j in np.flatnonzero(sensors).tolist():
                self._raise(j, fault, t_s, tick_s)
        return spikes | (frozen >= _SUSPECT) | (self._noisy > _SURE / 2)

    def _weigh_noise(self, t_s: float, seen: np.recarray, unrest: Floats) -> None:
        self._steps = np.fmin(self._steps, np.where(seen["step"] > 0, seen["step"], np.inf))
        self._values = np.vstack([self._values[1:], seen["value"]])
        square = np.diff(self._values, 2, axis=0)[0] ** 2 / 6
        least = seen["usual"] + seen["band"] ** 2 + self._steps**2
        is_usual = np.isfinite(square) & (self._noisy < _SUSPECT / 2) & (not unrest.any())
        self._counts = np.minimum(self._counts + is_usual, _MEMORY_TICKS)
        self._least = np.where(is_usual, least, self._least)
        usual = np.maximum(self._usual, self._least)
        clipped = np.minimum(square, _NOISIER**2 * usual)
        self._usual += np.where(is_usual, clipped - self._usual, 0) / self._counts.clip(1)
        square /= np.where(self._counts > _FEWEST_TICKS, usual + 1e-300, np.nan)
        gain = np.minimum(square * (1 - _NOISIER**-2) / 2 - np.log(_NOISIER), _MOST_A_TICK)
        gain *= _INDEPENDENT
        self._noisy = np.clip(self._noisy + np.nan_to_num(gain) * (not unrest.any()), 0, _SURE)
        self._noisiest_s[self._noisy == _SURE] = t_s

    def _raise(self, sensor: int, fault: str, t_s: float, tick_s: float) -> None:
        event = self._latest.get(sensor)
        if not event or t_s - (event.end_s or t_s) > _RELAPSE_TICKS * tick_s:
            event = self._log.add(Event("sensor", t_s, channel=self._names[sensor]))
        if fault != "spike" or not event.fault:
            self._log.revise(event, fault=fault, note=_NOTES[fault])
        self._log.reopen(event)
        self._latest[sensor] = event
