"""The history of what the diagnosis could see: blind time, detection limit and balances."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

from linewalker.base.diagnosis import Cover
from linewalker.base.durations import HOUR_S
from linewalker.base.events import plain
from linewalker.monitor.rows import MOST_UNSTORED, CoverSpan, Imbalance

_SHORTEST_SPAN_S, _SPAN_S = 10.0, 600.0  # a steady month is about 4,500 rows
_IMBALANCE_S = 0.9  # about once a second
_BALANCED_DAYS = 400

Balance = dict[str, Any]  # of one section, as a line's diagnosis gives it


class CoverLog:
    """`spans` and `imbalance` hold what the store is yet to have."""

    def __init__(self) -> None:
        self.spans: dict[float, CoverSpan] = {}
        self.imbalance: deque[Imbalance] = deque(maxlen=MOST_UNSTORED)
        self._span: CoverSpan | None = None
        self._imbalance_s = -math.inf

    def add(self, cover: Cover, wall: float, t_s: float | None) -> None:
        """`t_s` is the site time of the last row that has been diagnosed."""
        figures, last = cover.figures, self._span
        blind = "calibrating" if cover.calibrating else f"Blind: {cover.reason}".strip(": ")
        blind = blind if cover.blind else ""
        smallest = None if blind else cover.limit.poorest_kg_s
        if last:
            last = self.spans[last.start] = last._replace(until=wall)
        if not last or _is_over(last, blind, smallest):
            last = CoverSpan(wall, wall, blind, smallest)
        elif smallest is not None:
            last = last._replace(smallest_kg_s=max(smallest, last.smallest_kg_s or 0.0))
        self._span = self.spans[last.start] = last
        if len(self.spans) > MOST_UNSTORED:
            del self.spans[next(iter(self.spans))]
        if "imbalance_kg_s" in figures and t_s and t_s >= self._imbalance_s + _IMBALANCE_S:
            self._imbalance_s = t_s
            keys = ("imbalance_kg_s", "imbalance_threshold_kg_s")
            loss, threshold = (None if blind else plain(figures.get(key)) for key in keys)
            self.imbalance.append(Imbalance(t_s, loss, threshold))

    def interrupt(self) -> None:
        """The time since the last `add` was not monitored, or is a step of the clock."""
        self._span = None


def _is_over(span: CoverSpan, blind: str, smallest_kg_s: float | None) -> bool:
    """A span keeps its poorest limit, so a transient's must not stand for the minutes around it."""
    low, high = sorted((span.smallest_kg_s or 0.0, smallest_kg_s or 0.0))
    longest_s = _SHORTEST_SPAN_S if high > 2 * low else _SPAN_S
    return span.blind[:13] != blind[:13] or span.until > span.start + longest_s


def dated_balances(cover: Cover, started: float, earlier: Sequence[Balance]) -> list[Balance]:
    """By the wall clock, given when the diagnosis `started`; and with the `earlier` days."""
    known = {balance["section"]: balance for balance in earlier}
    for balance in cover.figures.get("balances", ()):
        hours, days = (
            [row | {key: started + row[key] for key in ("start_s", "end_s")} for row in rows]
            for rows in (balance["hourly"], balance["daily"])
        )
        first = days[0]["start_s"] - HOUR_S if days else math.inf
        before = known.get(balance["section"], {"daily": []})["daily"]
        days = [*(row for row in before if row["start_s"] < first), *days][-_BALANCED_DAYS:]
        known[balance["section"]] = balance | {"hourly": hours, "daily": days}
    return list(known.values())
