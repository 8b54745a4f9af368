"""What monitoring stations read in water of a given chlorine, mineral and contaminant content."""

import numpy as np

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.samples import Floats
from linewalker.kinds.water.site import WaterSite
from linewalker_hil.kinds.water.supply import WaterDisturbances

CONTAMINANT, CHLORINE, MINERALS = range(3)

# In SI: the usual reading, its change with the minerals' share and with 1 kg/m³ of contaminant,
# the noise, and the last digit shown. A further concentration is of organic carbon.
_SIGNALS = {
    "chlorine": (0.0, 0.0, 0.0, 1e-5, 1e-5),
    "concentration": (1.5e-3, 1.5e-3, 0.5, 3e-5, 1e-5),
    "conductivity": (0.045, 0.045, 1.0, 1e-4, 1e-4),
    "ph": (7.8, -1.0, -100.0, 0.01, 0.01),
    "turbidity": (0.15, 0.2, 200.0, 0.01, 0.01),
    "redox": (0.7, -0.05, -50.0, 1e-3, 1e-3),
    "temperature": (283.15, 5.0, 0.0, 0.05, 0.1),
}
# An analyser's mishaps: how many a day, and the least and the most hours that each lasts.
_MISHAPS = {
    "spike": (0.5, 0.02, 0.2),
    "held": (0.03, 1.0, 8.0),
    "silent": (0.05, 0.2, 12.0),
    "zero": (0.03, 0.05, 0.7),
}
_FOULING_A_DAY = 0.003  # of the reading, until the analyser is next calibrated
_CALIBRATED_EVERY_DAYS = 10


class Stations:
    def __init__(
        self, site: WaterSite, disturbances: WaterDisturbances, rng: np.random.Generator
    ) -> None:
        self._disturbances, self._rng = disturbances, rng
        kinds = [channel.measures for channel in site.channels]
        for i in site.signals[0]:
            kinds[i] = "chlorine" if kinds[i] == "concentration" else kinds[i]
        self._first = np.array(kinds) == "chlorine"
        table = np.array([_SIGNALS[kind] for kind in kinds]).T
        self._usual, self._by_minerals, self.by_contaminant, noise, self._digit = table
        if not disturbances.chlorine:
            self.by_contaminant[self._first] = 1.0
        else:
            self.by_contaminant[self._first] = -disturbances.chlorine_demand
        stated = zip(site.scales, noise, strict=True)
        self.noise = np.array([scale.noise or usual for scale, usual in stated])
        self._fouls = ~np.isin(kinds, ["ph", "temperature"]) * rng.uniform(-1, 1, len(kinds))
        self._calibrated_s = rng.uniform(0, _CALIBRATED_EVERY_DAYS * DAY_S, len(kinds))
        self._mishaps: list[tuple[int, str, float, float, float]] = []
        self._held: dict[tuple[int, str, float, float, float], float] = {}
        self._planned_s = 0.0
        self._grab_s = rng.uniform(0, disturbances.grab_samples or 0, len(kinds))

    def truth(self, water: Floats) -> Floats:
        """`water` is by time, channel, and CONTAMINANT, CHLORINE or MINERALS."""
        values = self._usual + self._by_minerals * (water[..., MINERALS] - 1)
        values += self.by_contaminant * water[..., CONTAMINANT]
        return (values + self._first * water[..., CHLORINE]).clip(0)

    def spoil(self, t_s: Floats, truth: Floats) -> Floats:
        """Field analysers add their own noise, since it comes before their rounding."""
        values = self._analysed(t_s, truth) if self._disturbances.analysers else truth.copy()
        if every_s := self._disturbances.grab_samples:
            taken = np.zeros(values.shape, bool)
            for row, now_s in enumerate(t_s):
                taken[row] = due = self._grab_s <= now_s
                self._grab_s[due] = now_s + every_s * self._rng.uniform(0.5, 1.5, due.sum())
            values[~taken] = np.nan
        return values

    def _analysed(self, t_s: Floats, truth: Floats) -> Floats:
        days = (t_s[:, None] - self._calibrated_s) / DAY_S % _CALIBRATED_EVERY_DAYS
        values = truth * (1 + _FOULING_A_DAY * self._fouls * days)
        values += self.noise * self._rng.standard_t(5, truth.shape) * 0.6**0.5
        while self._planned_s <= t_s[-1]:
            self._plan_a_day()
        for mishap in self._mishaps:
            channel, what, start_s, end_s, size = mishap
            rows, own = np.flatnonzero((t_s >= start_s) & (t_s < end_s)), values[:, channel]
            if len(rows) and what == "spike":
                own[rows] += size * self.noise[channel]
            elif len(rows) and what == "held":
                own[rows] = self._held.setdefault(mishap, own[rows[0]])
            elif len(rows):
                own[rows] = 0.0 if what == "zero" else np.nan
        self._mishaps = [mishap for mishap in self._mishaps if mishap[3] > t_s[-1]]
        return (values / self._digit).round().clip(0) * self._digit

    def _plan_a_day(self) -> None:
        rng = self._rng
        for what, (a_day, least_h, most_h) in _MISHAPS.items():
            for channel in rng.integers(len(self.noise), size=rng.poisson(a_day * len(self.noise))):
                start_s = self._planned_s + rng.uniform(0, DAY_S)
                end_s = start_s + HOUR_S * least_h * (most_h / least_h) ** rng.random()
                self._mishaps.append((channel, what, start_s, end_s, 30 * rng.standard_normal()))
        self._planned_s += DAY_S
