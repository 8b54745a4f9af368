"""Van Waarde's compartment model: x' = A x + B f, y = C x.

x is each compartment's concentration in kg/m³, and f each source's rate in kg/s.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from linewalker.base.samples import Floats
from linewalker.kinds.water.scales import SETTLINGS
from linewalker.kinds.water.site import WaterSite

ROUNDING = 1e-10  # a gain or a singular value below this is none
_BEYOND = 5  # times slower or faster than any compartment, the response is simple
_LONGER = 1.4  # the step of the search for the settling time


class Compartments:
    def __init__(self, site: WaterSite) -> None:
        tables = site.water.compartments
        self.names = [table.name for table in tables]
        index = self.names.index
        self.volumes_m3 = np.array([table.volume for table in tables])
        self.outflows_m3_s = np.array([table.outflow for table in tables])
        self.flows_m3_s = np.zeros((len(tables),) * 2)  # to, from
        for i, table in enumerate(tables):
            self.flows_m3_s[[index(name) for name in table.to], i] = list(table.to.values())
        self.sources = np.array([index(name) for name in site.water.faults or self.names])
        self.places = np.array([index(channel.at) for channel in site.channels], np.intp)
        self.sensors = self.places[site.stations]
        self.ends = np.argwhere(self.flows_m3_s.T)  # rows of (from, to)
        self.a = (self.flows_m3_s - np.diag(self.outflows_m3_s)) / self.volumes_m3[:, None]
        self.b = np.diag(1 / self.volumes_m3)[:, self.sources]
        self.c = np.eye(len(tables))[self.sensors]

    def transfer(self, s: float) -> Floats:
        """From each source to every compartment, for a real s ≥ 0."""
        # In this form no pivot is needed and nothing cancels, so even tiny entries are accurate.
        balance = np.diag(self.outflows_m3_s + s * self.volumes_m3) - self.flows_m3_s
        return np.linalg.solve(balance, np.eye(len(balance))[:, self.sources])

    def speeds(self, count: int) -> Floats:
        """In 1/s, from well below the slowest compartment's to well above the fastest's."""
        rates = -self.a.diagonal()
        slowest = min(rates.min(), 1 / self.settle_s)
        return np.geomspace(slowest / _BEYOND, _BEYOND * rates.max(), count)

    def steps(self, period_s: float, count: int, places: NDArray[np.intp]) -> Floats:
        """The readings after 1 kg/s starts at each source, as (time, place, source)."""
        final, decay = self.transfer(0), expm(self.a * period_s)
        left, readings = final, []
        for _ in range(count):
            readings.append((final - left)[places])
            left = decay @ left
        return np.array(readings)

    @cached_property
    def settle_s(self) -> float:
        """A time in which every sensor gets within 5 % of its final answer to any source."""
        watched = self.places if len(self.places) else slice(None)
        final, left = self.transfer(0), np.exp(-SETTLINGS)
        t_s = float(1 / np.abs(self.a).max())
        while (expm(self.a * t_s) @ final > left * final + 1e-12 * final.max())[watched].any():
            t_s *= _LONGER
        return t_s

    def overfilled(self, tolerance: float) -> list[str]:
        """Compartments that are sent more water than they pass on."""
        surplus = self.flows_m3_s.sum(axis=1) > (1 + tolerance + ROUNDING) * self.outflows_m3_s
        return [self.names[i] for i in np.flatnonzero(surplus)]
