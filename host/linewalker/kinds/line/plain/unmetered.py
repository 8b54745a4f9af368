"""Watches for a rupture where meters do not enclose the line."""

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.plain.loss import Loss
from linewalker.kinds.line.plain.rupture import USUAL_CREEPS, find_ruptures
from linewalker.kinds.line.plain.zone import Totals, Zone
from linewalker.kinds.line.site import AnyLineSite
from linewalker.network.volumes import Volumes
from linewalker.signals.lookback import Lookback
from linewalker.tightness.isolation import SETTLINGS


def open_zone(site: AnyLineSite, volumes: Volumes) -> Zone | None:
    """The whole line, if some pressure lies inside of the ends that have no meter."""
    network, signs = volumes.network, np.zeros(len(site.channels))
    signs[volumes.offtakes] = -1
    ends = dict.fromkeys(network.sources, 1) | dict.fromkeys(network.sinks, -1)
    for meter in volumes.meters:
        signs[meter] = ends.pop(volumes.junctions[meter] or 0, 0)
    zone = Zone.of(site, volumes, list(range(len(network.links))), signs, ends)
    return zone if ends and len(zone.open_taps) < len(zone.volume.taps) else None


class UnmeteredRupture:
    """With no balance it cannot see a repair, so an operator ends its event."""

    def __init__(self, zone: Zone, tick_s: float, loss: Loss) -> None:
        self.zone, self.loss, self._tick_s = zone, loss, tick_s
        self._totals = Totals(zone, tick_s)
        self._past = Lookback(np.array([SETTLINGS * zone.settling_s]))

    def take(self, t_s: Floats, values: Floats, pegged: np.ndarray) -> None:
        zone, past = self.zone, self._past
        kept = np.flatnonzero(zone.usable(values, pegged).all(axis=1))
        while len(kept):
            own, kept = np.split(kept, [past.room])
            rows = zone.record(past, self._totals.take(t_s[own], values[own], pegged[own] != 0))
            scale_kg_s = USUAL_CREEPS * zone.volume.creep_kg_s
            found = find_ruptures(zone, past, rows, self._tick_s, scale_kg_s)
            if found and found.kg_s.any() and not self.loss.is_open:
                i = int(np.flatnonzero(found.kg_s)[0])
                leak = self.loss.burst(float(t_s[own[i]]), found, i)
                evidence = leak.evidence | {"end_unseen": True}
                self.loss.log.revise(leak, rate_kg_s=None, evidence=evidence)
            if not past.room:
                past.end_run()
