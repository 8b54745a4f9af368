"""Tells a sensor that has died from water that has truly run out of what it measures."""

from collections.abc import Iterable

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.kinds.water.scales import LEAST_READINGS, PLUME_S, SPARSE_S
from linewalker.signals.noise import SURE_SDS

_ZERO = 0.03  # of the level
_PLUNGE_S = 150.0  # and a reading's interval: the time in which a dead sensor gets to zero


class ZeroCheck:
    """Chlorine can be used up, so a gradual or noisy zero of it is believed for a time."""

    def __init__(self, measures: str, zero: float) -> None:
        """`zero` is what a reading of 0 is in SI."""
        self._can_be_used_up, self._zero = measures == "concentration", zero
        self._is_never_zero = measures in ("conductivity", "ph")
        self._first, self._plunged = (0.0, 0.0), False
        self._aside: list[tuple[float, float]] = []
        self.readings = 0  # in a row, at zero
        self.dead_since_s: float | None = None

    def add(
        self, t_s: float, value: float, gap_s: float, level: float, noise: float,
        earlier: Iterable[tuple[float, float]],
    ) -> list[tuple[float, float]]:  # fmt: skip
        """The readings to use: none while the sensor may be dead, and all that were set aside
        once it shows that it is not. With a `level` of NaN, zero is nothing odd.
        """
        size, level = abs(value - self._zero), abs(level - self._zero)
        floor = max(_ZERO * level, SURE_SDS * noise if self.readings else 0)
        if not (size <= floor and size <= level / 2) and (size or not self._is_never_zero):
            self.readings, self.dead_since_s, self._aside = 0, None, []
            return [(t_s, value)]
        if not self.readings:
            last = max((v for t, v in earlier if t >= t_s - gap_s - _PLUNGE_S), default=level)
            self._first = t_s, value
            self._plunged = last > level / 2 and gap_s <= SPARSE_S
        self.readings += 1
        self._plunged &= value == self._first[1]
        dead = self._plunged or not self._can_be_used_up
        # It must stay for an hour, or less in a record's first day.
        needed_s = HOUR_S * min(t_s / DAY_S, 1) if dead else PLUME_S
        if self.readings >= LEAST_READINGS and t_s - self._first[0] >= needed_s:
            self.dead_since_s = self._first[0]
        if self.dead_since_s is not None:
            return []
        self._aside.append((t_s, value))
        if dead:
            return []
        alive, self._aside = self._aside, []
        return alive
