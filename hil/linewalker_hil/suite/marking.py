"""Holds what the host reported against what a scenario expects."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from linewalker.base.events import Event, distance, span
from linewalker.kinds.table import kind_of
from linewalker.site.file import Site
from linewalker_hil.expectation import Expectation
from linewalker_hil.playback import PlayedTrip, Silence
from linewalker_hil.scenario import Scenario, unit_names

Finding = Event | Silence | PlayedTrip


@dataclass(frozen=True)
class Wanted:
    """An expectation, with its names checked against the site and its quantities in SI."""

    table: Expectation
    after_s: float
    position_m: float | None
    rate_kg_s: float | None

    def misses(self, found: Finding) -> list[str]:
        """How a finding of the right kind falls short; nothing, if it meets the expectation."""
        table, misses = self.table, []
        if found.start_s < self.after_s - 1e-6:
            misses.append(f"it should not come before {span(self.after_s)}")
        if table.by is not None and found.start_s > table.by + 1e-6:
            misses.append(f"it should come by {span(table.by)}")
        if isinstance(found, Silence):
            return misses + [f"it should be {table.node}"] * (table.node not in (None, found.node))
        if isinstance(found, PlayedTrip):
            return misses + self._differences(found, "node", "channel", "cause")
        if self.position_m is not None and table.within:
            if not _near(found.position_m, self.position_m, table.within):
                misses.append(f"it should be within {distance(table.within)} of {table.at}")
        elif table.at and found.kind in ("leak", "blockage"):
            if found.where != table.at:
                misses.append(f"it should be in {table.at}")
        elif table.at and table.at not in found.candidates[: table.among or 1]:
            place = f"among the first {table.among} candidates" if table.among else "ranked first"
            misses.append(f"{table.at} should be {place}")
        rate, share = self.rate_kg_s, table.tolerance or 0.0
        if rate is not None and not _near(found.rate_kg_s, rate, share * rate):
            misses.append(f"it should be within {100 * share:g} % of {table.rate}")
        return misses + self._differences(found, "channel", "fault")

    def _differences(self, found: Finding, *keys: str) -> list[str]:
        wrong = [k for k in keys if getattr(self.table, k) not in (None, getattr(found, k))]
        return [f"its {key} should be {getattr(self.table, key)}" for key in wrong]

    def headline(self) -> str:
        table = self.table
        subject = table.at or table.channel or table.node
        return f"{table.kind} at {subject}" if subject else table.kind


def _near(value: float | None, target: float, tolerance: float) -> bool:
    return value is not None and abs(value - target) <= tolerance


def resolve(site: Site, scenario: Scenario, table: Expectation) -> Wanted:
    """Raises `InputError` for an expectation that nothing on this site could meet."""
    if table.kind in ("leak", "contamination") and table.kind != site.system.fault:
        raise scenario.refusal(table, "kind", f"this kind of site cannot have a {table.kind}")
    if table.kind == "trip" and all(node.pins.trip is None for node in site.nodes):
        raise scenario.refusal(table, "kind", "no node of this site has pins.trip")
    try:
        position_m = site.system.position_m(table.at) if table.at else None
    except ValueError as error:
        raise scenario.refusal(table, "at", str(error)) from None
    if position_m is not None:
        if not table.within:
            raise scenario.refusal(table, "within", "this key is required with a place on a line")
    elif table.within:
        raise scenario.refusal(table, "within", "applies only to a line")
    elif table.at:
        scenario.choice(table, "at", kind_of(site).places(site))
    if table.channel:
        scenario.choice(table, "channel", [channel.name for channel in site.channels])
    if table.node:
        scenario.choice(table, "node", unit_names(site))
    rate_kg_s = None if table.rate is None else scenario.rate_kg_s(site, table)
    after_s = _first_cause_s(scenario, table) if table.after is None else table.after
    return Wanted(table, after_s, position_m, rate_kg_s)


def _first_cause_s(scenario: Scenario, table: Expectation) -> float:
    """An alarm from before the fault is a false one, however well it describes the fault."""
    kind = "link" if table.kind == "silent" else table.kind
    alike = [fault for fault in scenario.faults if kind in (fault.kind, "trip")]
    subject = (table.at, table.channel, table.node)
    same = [fault for fault in alike if (fault.at, fault.channel, fault.node) == subject]
    return min((fault.start for fault in same or alike), default=0.0)


def failures(wanted: list[Wanted], found: list[Finding]) -> list[str]:
    """Each expectation takes one finding, so that as many as possible are met. None may be left."""
    # A met expectation outweighs all near misses, which are paired only to explain a failure.
    costs = np.zeros((len(wanted), len(found)))
    for i, j in np.ndindex(costs.shape):
        if wanted[i].table.kind == found[j].kind:
            misses = len(wanted[i].misses(found[j]))
            costs[i, j] = -1 / misses if misses else -1 - len(wanted)
    pairs = {i: j for i, j in zip(*linear_sum_assignment(costs), strict=True) if costs[i, j]}
    lines = []
    for i, one in enumerate(wanted):
        if i not in pairs:
            lines.append(f"expect #{i + 1}, {one.headline()}: not reported")
        elif faults := one.misses(found[pairs[i]]):
            lines.append(f"expect #{i + 1}: got {describe(found[pairs[i]])}; {'; '.join(faults)}")
    taken = set(pairs.values())
    return lines + [f"unexpected: {describe(f)}" for j, f in enumerate(found) if j not in taken]


def describe(found: Finding) -> str:
    return f"{found.headline()} (raised at {span(found.start_s)})"
