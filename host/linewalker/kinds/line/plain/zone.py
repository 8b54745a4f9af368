"""A section that meters enclose, and the running totals from which its windows are taken."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from linewalker.base.samples import Floats
from linewalker.base.units import parse_unit
from linewalker.kinds.line.site import AnyLineSite
from linewalker.network.graph import Link
from linewalker.network.volumes import Volume, Volumes
from linewalker.signals.held import longest_wait_s
from linewalker.signals.lookback import Lookback

# The columns of the totals. The clock and the sums stand still over a gap.
CLOCK, COUNT, PACK, THROUGH, CURVE, DOUBT, PEGGED, REFILLED, UNSETTLED, IS_PEGGED, _OWN = range(11)

SHORTEST_TICK_S, TICKS_A_CROSSING = 0.5, 12
# Transmitters are damped, and scans are staggered, by up to 10 s; on a short rig, by less.
_LAG_S, _LAG_CROSSINGS = (0.5, 10.0), 20
_ACCURACY = 0.005  # of a meter, as data sheets commonly give
_DEAD_BAND, _HELD_TICKS = 0.005, 20  # of the flow, for a meter that has not moved for so long
_UNSEEN_PA = 3e6  # by which the pressure may change where no sensor tells
SETTLING_LAGS = 2.0 ** np.arange(-3, 3)  # how far back a move may still be felt
RUNNING_CREEPS = 5  # the least flow of a line that runs


@dataclass(frozen=True)
class Zone:
    """`meters` are columns, and `signs` is 1 for each that leads in and -1 for the others."""

    volume: Volume
    meters: np.ndarray
    signs: Floats
    names: tuple[str, ...]  # of its meters, and then of its taps
    stations: Floats  # for each of those, 1 at the place where it is
    spans: list[tuple[list[int], Link]]  # between pressures: which those are, and the longest pipe
    open_taps: list[int]  # which of its pressures lie next to an end with no meter
    weighs_liquid: bool  # so that a batch of another density unbalances its meters
    is_closed: bool
    lag_s: float
    accuracy: float

    @classmethod
    def of(
        cls,
        site: AnyLineSite,
        volumes: Volumes,
        links: list[int],
        signs: Floats,
        open_ends: Collection[int] = (),
    ) -> "Zone":
        volume, meters = volumes.volume(links), np.flatnonzero(signs)
        meters = meters[np.argsort(-signs[meters], kind="stable")]
        channels = [site.channels[i] for i in (*meters, *volume.taps)]
        usual_s = float(np.clip(_LAG_CROSSINGS * volume.crossing_s, *_LAG_S))
        lag_s = max([usual_s, *(channel.lag or 0.0 for channel in channels)])
        accuracy = max((site.channels[i].accuracy or _ACCURACY for i in meters), default=0.0)
        at = np.array([volumes.junctions[i] for i in (*meters, *volume.taps)])
        names, stations = tuple(c.name for c in channels), np.equal.outer(at, np.unique(at)) * 1.0
        groups = volumes.between_taps(links)
        spans = [
            (
                np.flatnonzero(np.isin(at[len(meters) :], list(volumes.ends_of(group)))).tolist(),
                max((volumes.network.links[i] for i in group), key=lambda link: link.length_m),
            )
            for group in groups
        ]
        weighs = any(parse_unit(site.channels[i].unit).measures("kg/s") for i in meters)
        tapped, outer = set(at[len(meters) :]), set(open_ends)
        for ends in map(volumes.ends_of, groups):
            outer |= ends if ends & set(open_ends) - tapped else set()
        # Of two taps that a wave passes within a tick, neither is seen to fall first.
        close_m = volume.length_m * min(1 / TICKS_A_CROSSING, SHORTEST_TICK_S / volume.crossing_s)
        close = (g for g in groups if sum(volumes.network.links[i].length_m for i in g) < close_m)
        outer = outer.union(*(ends for ends in map(volumes.ends_of, close) if ends & outer))
        open_taps = np.flatnonzero(np.isin(at[len(meters) :], list(outer))).tolist()
        return cls(
            volume,
            meters,
            signs[meters],
            names,
            stations,
            spans,
            open_taps,
            weighs and not volume.is_gas,
            not open_ends,
            lag_s,
            accuracy,
        )

    @property
    def title(self) -> str:
        names = np.array(self.names[: len(self.meters)])
        return f"{', '.join(names[self.signs > 0])} to {', '.join(names[self.signs < 0])}"

    @property
    def settling_s(self) -> float:
        """With no pressure at one end, the slowest mode is a quarter wave."""
        return self.volume.settling_s * (1 if len(self.volume.taps) > 1 else 4) + self.lag_s

    @property
    def passed(self) -> slice:
        """The columns of what each meter has passed inwards."""
        return slice(_OWN, _OWN + len(self.meters))

    @property
    def flows(self) -> slice:
        """The columns of what each meter passes inwards now."""
        return slice(self.passed.stop, self.passed.stop + len(self.meters))

    @property
    def pressures(self) -> slice:
        """The columns of how far each pressure has risen."""
        return slice(self.flows.stop, self.flows.stop + len(self.volume.taps))

    def record(self, past: Lookback, rows: Floats) -> Floats:
        """Adds rows, with how much fluid recent changes may have put where no sensor shows it."""
        past.add(rows)
        volume, rows = self.volume, past.rows[-len(rows) :]
        then = past.find(rows[:, CLOCK] - self.settling_s * SETTLING_LAGS[:, None])
        levels = past.rows[:, self.flows.start :].T
        moved = np.abs(levels[:, None, -len(rows) :] - levels.take(then, axis=1))
        flows, pressures = np.split(moved, [len(self.meters)])
        hidden_kg = volume.capacity_kg_pa * np.tensordot(volume.shares, pressures, 1)
        hidden_kg += (self.lag_s + volume.crossing_s / 4) * flows.max(axis=0, initial=0.0)
        rows[:, UNSETTLED] += (hidden_kg.T * np.exp(-SETTLING_LAGS)).max(axis=1)
        return rows

    def usable(self, values: Floats, pegged: np.ndarray) -> np.ndarray:
        """By row and meter. A bound is of use only if the true loss is then greater still."""
        return np.isfinite(values[:, self.meters]) & (pegged[:, self.meters] * self.signs >= 0)


class Totals:
    """Makes a zone's rows of totals from ticks in which all of its meters have a value."""

    def __init__(self, zone: Zone, tick_s: float) -> None:
        self._zone, self._tick_s = zone, tick_s
        self._row = np.zeros(zone.pressures.stop)
        self._t_s, self._step_s = -np.inf, np.inf
        self._p_pa = np.full(len(zone.volume.taps), np.nan)
        self._moved_at = np.zeros(len(zone.meters))

    def take(self, t_s: Floats, values: Floats, pegged: np.ndarray) -> Floats:
        zone, volume, last = self._zone, self._zone.volume, self._row
        flows = np.vstack([last[zone.flows], values[:, zone.meters] * zone.signs])
        p_pa = np.vstack([self._p_pa, values[:, volume.taps]])
        apart_s = np.diff(t_s, prepend=self._t_s)
        usual_s = np.maximum(np.append(self._step_s, apart_s[:-1]), self._tick_s)
        joined = apart_s < longest_wait_s(usual_s)
        dt_s, mean = np.where(joined, apart_s, 0.0), (flows[1:] + flows[:-1]) / 2
        # A pressure that is missing is taken to move as the others do.
        rises = np.diff(p_pa, axis=0)
        known = np.isfinite(rises) @ volume.shares
        common = np.nan_to_num(rises) @ volume.shares / np.where(known, known, 1.0)
        rises = np.where(np.isnan(rises), common[:, None], rises) * joined[:, None]
        count = last[COUNT] + 1 + np.arange(len(t_s))[:, None]
        moved_at = np.where(flows[1:] != flows[:-1], count, self._moved_at)
        moved_at = np.maximum.accumulate(moved_at, axis=0)
        held = (_DEAD_BAND * np.abs(mean) * (count - moved_at > _HELD_TICKS)).sum(axis=1)

        rows, through = np.zeros((len(t_s), len(last)), order="F"), np.abs(mean).sum(axis=1) / 2
        rows[:, CLOCK], rows[:, COUNT], rows[:, DOUBT] = dt_s, 1, held * dt_s
        rows[:, PACK] = volume.capacity_kg_pa * rises @ volume.shares
        rows[:, THROUGH], rows[:, CURVE] = through * dt_s, through**2 * dt_s
        rows[:, PEGGED] = is_pegged = pegged[:, zone.meters].any(axis=1)
        rows[:, zone.passed], rows[:, zone.pressures] = mean * dt_s[:, None], rises
        rows[0] += last
        rows = np.ascontiguousarray(np.cumsum(rows, axis=0))
        rows[:, zone.flows], rows[:, IS_PEGGED] = flows[1:], is_pegged
        # Between two rows, a change of flow may have come at any time.
        rows[:, UNSETTLED] = dt_s / 2 * np.abs(np.diff(flows, axis=0)).max(axis=1, initial=0.0)
        rows[:, UNSETTLED] += (1 - known) ** 2 * volume.capacity_kg_pa * _UNSEEN_PA / 2
        self._row, self._t_s, self._step_s = rows[-1].copy(), t_s[-1], apart_s[-1]
        self._p_pa, self._moved_at = p_pa[-1], moved_at[-1]
        return rows
