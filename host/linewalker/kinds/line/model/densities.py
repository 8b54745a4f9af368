"""Carries a densitometer's readings down the line, to turn each mass meter's into a volume."""

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.model.space import Space

_ARRIVAL = 0.1  # of its journey, by which a front may be early or late
_SMOOTH = 0.001  # a range of density that is no front
_CREDIBLE = 0.4, 2.5  # times the stated density
_PARCELS = 500  # in the line


class Densities:
    """For the liquid that passes one mass meter, from a densitometer `upstream_m` before it."""

    def __init__(self, space: Space, meter: int, upstream_m: float) -> None:
        self._parcel_kg, self._stated = space.content_kg / _PARCELS, space.rho[0]
        self._journey = round(_PARCELS * upstream_m / space.grid.lengths_m.sum())
        self._parcels: Floats = np.full(round((1 + _ARRIVAL) * self._journey) + 1, np.nan)
        from_m = (upstream_m - space.grid.apart_m[space.grid.sensor_nodes[meter]]).clip(0)
        self._nodes = np.rint(_PARCELS * from_m / space.grid.lengths_m.sum()).astype(int)
        self._passed = 0.0

    def take(self, kg: Floats, readings: Floats) -> tuple[Floats, Floats]:
        """From what the meter passed in each tick: each node's density over the stated one, and
        the range that the meter's may have, as a front is near."""
        ratios, ranges = np.ones((len(kg), len(self._nodes))), np.zeros(len(kg))
        for k, ratio in enumerate((readings / self._stated).tolist()):
            ratio = ratio if _CREDIBLE[0] < ratio < _CREDIBLE[1] else self._parcels[0]
            if np.isnan(ratio):
                continue
            moved, self._passed = divmod(self._passed + max(kg[k], 0) / self._parcel_kg, 1)
            self._parcels = np.roll(np.nan_to_num(self._parcels, nan=ratio), int(moved))
            self._parcels[: max(int(moved), 1)] = ratio
            near = self._parcels[round((1 - _ARRIVAL) * self._journey) :]
            ratios[k], ranges[k] = self._parcels[self._nodes], np.ptp(near)
        return ratios, (ranges - _SMOOTH).clip(0)
