"""A line's plain checks on the same ticks: balances with their ruptures, tightness and gradient."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.events import Event, first_few, percent, span
from linewalker.base.samples import Block, Floats, Quality
from linewalker.base.section import Section
from linewalker.kinds.line.plain.balance import Balance
from linewalker.kinds.line.plain.gradient import Gradient
from linewalker.kinds.line.plain.loss import Loss
from linewalker.kinds.line.plain.unmetered import UnmeteredRupture, open_zone
from linewalker.kinds.line.plain.zone import SHORTEST_TICK_S, TICKS_A_CROSSING, Zone
from linewalker.kinds.line.site import AnyLineSite, LineSite
from linewalker.network.volumes import Volumes
from linewalker.report.balances import balance_sections
from linewalker.report.wording import Wording
from linewalker.signals.lookback import Latest, PromptMeans
from linewalker.tightness.isolation import Isolation
from linewalker.tightness.watch import ShutInWatch
from linewalker_core.codes import BOTTOM, TOP

_OVERRANGE = BOTTOM / (TOP - BOTTOM)  # to 0 mA: a value farther below the range is a fault's code


class PlainChecks:
    """It takes screened blocks. Each of its `methods` has one open leak at most."""

    def __init__(self, site: AnyLineSite, baseline_s: float | None) -> None:
        volumes, is_named = Volumes(site.network, site.channels), not isinstance(site, LineSite)
        self._wording, columns = Wording.of(site), len(site.channels)
        cells = volumes.enclosed(volumes.meters)
        # The whole is watched too, for when a meter between two sections fails.
        outer = sum((signs for _, signs in cells), np.zeros(columns))
        bounds = [i for i in volumes.meters if outer[i]]
        cells += [
            whole for whole in volumes.enclosed(bounds) if all(whole[0] != c[0] for c in cells)
        ]
        zones = [Zone.of(site, volumes, *cell) for cell in cells if np.count_nonzero(cell[1]) > 1]
        whole = volumes.volume(range(len(volumes.network.links)))
        crossing_s = min((zone.volume.crossing_s for zone in zones), default=whole.crossing_s)
        tick_s = max(crossing_s / TICKS_A_CROSSING, SHORTEST_TICK_S)
        self.balances = [
            Balance(site, zone, tick_s, Loss(zone, is_named), baseline_s) for zone in zones
        ]
        unmetered = open_zone(site, volumes)
        self._unmetered = unmetered and UnmeteredRupture(
            unmetered, tick_s, Loss(unmetered, is_named)
        )
        isolation = Isolation(volumes)
        self._shut_in = None
        if isolation.sections:
            self._shut_in = ShutInWatch(isolation, tick_s, baseline_s or 0.0, is_named)
        self._gradient, self.settling_s = Gradient(volumes, is_named), whole.settling_s
        self._means = PromptMeans(tick_s, 2 * columns)
        # A channel may be logged less often than the others.
        self._latest = Latest(2 * columns, TICKS_A_CROSSING * tick_s)
        self._ranges = (
            np.array([scale.range or (np.nan, np.nan) for scale in site.scales]).reshape(-1, 2).T
        )
        self._is_flow = np.array([channel.measures == "flow" for channel in site.channels], bool)
        self._extremes, self.now_s = np.full((2, columns), np.nan), 0.0

    @property
    def methods(self) -> list[list[Event]]:
        logs = [each.loss.log for each in (*self.balances, self._unmetered) if each]
        return [log.events for log in ([self._shut_in.log] if self._shut_in else []) + logs]

    def feed(self, block: Block) -> None:
        self.now_s = float(block.t_s[-1])
        t_s, means = self._means.take(block.t_s, np.hstack(self._bounded(block)))
        if not len(t_s):
            return
        values, pegged = np.hsplit(self._latest.take(t_s, means), 2)
        pegged = np.sign(np.nan_to_num(pegged))
        slack = self._gradient.take(t_s, values)
        for balance in self.balances:
            balance.take(t_s, values, pegged, slack)
        if self._unmetered:
            self._unmetered.take(t_s, values, pegged)
        if self._shut_in:
            self._shut_in.take(t_s, values)

    def _bounded(self, block: Block) -> tuple[Floats, Floats]:
        """The usable values, and 1 or -1 for each that is pegged at its top or its bottom.

        One is pegged just beyond its range, or if it has stuck at the farthest that it has been.
        """
        values, (low, high), good = block.values, self._ranges, block.trusted()
        least = np.fmin.accumulate(np.vstack([self._extremes[0], good]))
        most = np.fmax.accumulate(np.vstack([self._extremes[1], good]))
        self._extremes = np.array([least[-1], most[-1]])
        stuck, beyond = block.quality == Quality.STUCK, block.quality == Quality.OUT_OF_RANGE
        stuck &= most[1:] > least[1:]
        margin, usable = _OVERRANGE * (high - low), np.isfinite(good) | stuck | beyond
        top = self._is_flow & usable & ((values >= high) | (stuck & (values >= most[1:])))
        bottom = (beyond & (values < low) & (values > low - margin)) | (
            stuck & (values <= least[1:])
        )
        bounded = np.where(top | bottom, np.fmin(values, high + margin), good)
        return bounded, np.where(np.isnan(bounded), np.nan, 1.0 * top - bottom)

    def slack_spans(self) -> list[tuple[float, float]]:
        """The latest times for which a stretch was slack, or was refilling."""
        return [each for balance in self.balances for each in balance.slack_s]

    def remarks(self) -> list[str]:
        """What an operator should know, whichever method gives the detection limit."""
        if any(leak.is_open and leak.rupture for own in self.methods for leak in own):
            return []
        remarks = self._gradient.remarks()
        if not remarks and any(balance.is_refilling for balance in self.balances):
            remarks.append("A stretch that ran part full (slack) may still be refilling.")
        return remarks + (self._shut_in.remarks() if self._shut_in else [])

    def figures(self) -> dict[str, Any]:
        books = [{"section": b.zone.title, **b.ledger.figures()} for b in self.balances]
        return {"balances": books} if books else {}

    def cover(self) -> Cover:
        if self._shut_in and (limit_kg_s := self._shut_in.limit_kg_s()):
            summary = (
                f"While the line is shut in, the detection limit is {limit_kg_s:.2g} kg/s, from "
                "the fall in pressure."
            )
            return Cover(summary, False, {"smallest_leak_kg_s": limit_kg_s})
        if not self.balances:
            return Cover.blinded("no section has a flow meter at each of its ends")
        fed = [balance for balance in self.balances if not balance.lacking]
        if not fed:
            return Cover.blinded(f"no usable reading of {', '.join(self.balances[-1].lacking)}")
        if any(balance.is_calibrating or not balance.limit for balance in fed):
            return Cover.blinded("still calibrating", {"calibrating": True})
        if not all(balance.is_credible for balance in fed):
            more = "Check their units and directions, and whether the line was already leaking."
            return Cover.blinded("the meters disagree", more=more)
        limit = max((b.limit for b in fed if b.limit), key=lambda limit: limit.kg_s)
        summary = (
            f"The flow balance from {' and from '.join(b.zone.title for b in fed)} has a "
            f"detection limit of {limit.kg_s:.2g} kg/s within {span(limit.window_s, 2)}."
        )
        return Cover(summary, False, {"smallest_leak_kg_s": limit.kg_s, "window_s": limit.window_s})

    def needed_channels(self, wanted: list[str]) -> list[str]:
        """Those of the channels that an estimator wants, which every balance needs too."""
        meters = [b.zone.names[: len(b.zone.meters)] for b in self.balances]
        return [name for name in wanted if all(name in own for own in meters)]

    def capability(self, on_nodes: Sequence[list[str]] = ()) -> Section:
        """What the site file alone says that these checks will watch."""
        rows = [["Check", "Watches", "Finds"]]
        titles: dict[str, list[str]] = {}
        for balance in self.balances:
            titles.setdefault(percent(balance.share), []).append(balance.zone.title)
        for share, alike in titles.items():
            finds = f"At best {share} of the flow; meter noise raises this"
            rows.append(["Balance", first_few(alike), finds])
        zones = [each.zone for each in (*self.balances, self._unmetered) if each]
        if taps := list(dict.fromkeys(n for zone in zones for n in zone.names[len(zone.meters) :])):
            finds = "A sudden loss of about a third of the flow"
            rows.append(["Rupture", first_few(taps), finds])
        if self._shut_in and self._shut_in.can_be_shut:
            rows.append(["Tightness", "Each shut section", "A fall that cooling does not explain"])
        for check, finds in dict.fromkeys((row[0], row[2]) for row in on_nodes):
            alike = [row[1] for row in on_nodes if (row[0], row[2]) == (check, finds)]
            rows.append([check, first_few(alike), finds])
        text = "" if self.balances else "A balance needs a flow meter at every end of a section."
        return Section("Balance, rupture and tightness checks", text, rows if rows[1:] else ())

    def sections(self) -> list[Section]:
        return balance_sections(self.figures().get("balances", []), self._wording)
