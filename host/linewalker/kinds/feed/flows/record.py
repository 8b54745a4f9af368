"""What a run has shown: its phases, the detection limit in each, and its links' resistances."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.events import percent, span
from linewalker.base.samples import Floats
from linewalker.kinds.feed.flows.circuits import Circuit, Path, unwatched
from linewalker.kinds.feed.flows.phases import Phase
from linewalker.kinds.feed.flows.steps import SUDDEN_S
from linewalker.kinds.feed.flows.watch import Watch
from linewalker.kinds.feed.site import AnyFeedSite
from linewalker.report.trace import Trace
from linewalker.report.wording import MOST_ROWS

_USUAL_QUANTILE = 0.9  # of the running time, for which the stated limit has held
_ALIKE = 1.5  # limits within this ratio are stated as one
NEEDS = "That needs a flow meter, or a pressure sensor between two measured or stated pressures."
_NO_LIMIT = {
    Phase.UNKNOWN: "too few sensors give a reading",
    Phase.SHUT: "nothing flows",
    Phase.STARTING: "the flow has not settled",
    Phase.STOPPING: "the flow is stopping",
    Phase.DRY: "the tank has run dry",
    Phase.RUNNING: "the flow has only just settled, or is too unsteady",
}


@dataclass
class PhaseSpan:
    """`limit_share` is the worst while it lasted, or None if no leak could be found."""

    name: Phase
    start_s: float
    end_s: float
    limit_share: float | None = None


@dataclass
class _CircuitRecord:
    """While it ran: its rows, each followed by the limits at its places."""

    circuit: Circuit
    trace: Trace
    flow_kg_s: float | None = None


class RunRecord:
    def __init__(self, site: AnyFeedSite) -> None:
        self.measured, self.limit = Trace(len(site.channels)), Trace(1)
        self.phases: deque[PhaseSpan] = deque(maxlen=MOST_ROWS)
        self.zeros: dict[int, float] = {}
        self._site, self._width = site, len(site.channels)
        self._running: dict[tuple[int, ...], _CircuitRecord] = {}

    def add(self, t_s: float, row: Floats, watches: list[Watch]) -> None:
        name = min((watch.phase for watch in watches), key=list(Phase).index, default=Phase.UNKNOWN)
        if not self.phases or self.phases[-1].name != name:
            self.phases.append(PhaseSpan(name, self.phases[-1].end_s if self.phases else t_s, t_s))
        phase, limits = self.phases[-1], [x for watch in watches for x in watch.limits.values()]
        phase.end_s = t_s
        if limits:
            phase.limit_share = max(phase.limit_share or 0.0, *limits)
        self.limit.add(now_s := np.array([t_s]), np.array([[max(limits, default=np.nan)]]))
        for watch in (watch for watch in watches if watch.gauge.has_zeros):
            self.zeros |= {c: float(watch.zeros[c]) for c in watch.circuit.pressures}
        row = row - [self.zeros.get(column, 0.0) for column in range(len(row))]
        for watch in (watch for watch in watches if watch.phase == Phase.RUNNING):
            own = [watch.limits.get(name, np.nan) for name in watch.circuit.places.values()]
            if (key := tuple(watch.circuit.columns)) not in self._running:
                self._running[key] = _CircuitRecord(watch.circuit, Trace(len(row) + len(own)))
            self._running[key].trace.add(now_s, np.append(row, own)[None])
            if watch.limits:
                self._running[key].flow_kg_s = watch.flow_kg_s

    def resistances(self) -> dict[str, tuple[float, float | None]]:
        """For each path, its median share of its circuit's drop, and its CdA in m² if known."""
        found = {}
        for run in self._running.values():
            circuit, rows = run.circuit, np.nan_to_num(run.trace.mean[:, : self._width])
            for path in circuit.paths:
                drops = circuit.drop(rows, path)
                share = float(np.median(drops / circuit.span(rows).clip(1.0)))
                found[circuit.name(path)] = share, _effective_area(circuit, path, rows, drops)
        return found

    def cover(self, watches: list[Watch], lacking: list[str], is_over: bool, taught: bool) -> Cover:
        usual = {
            name: (float(np.nanquantile(limits, _USUAL_QUANTILE)), run.flow_kg_s)
            for run in self._running.values()
            for name, limits in zip(
                run.circuit.places.values(), run.trace.greatest.T[self._width :], strict=True
            )
            if np.isfinite(limits).any()
        }
        now = {n: (s, w.flow_kg_s) for w in watches for n, s in w.limits.items()}
        names = [channel.name for channel in self._site.channels]
        figures: dict[str, Any] = {
            "smallest_leak_kg_s": None,
            "phase": self.phases[-1].name.value if self.phases else None,
            "phases": [vars(phase) | {"name": phase.name.value} for phase in self.phases],
            "zeros": {names[c]: zero / self._site.scales[c].gain for c, zero in self.zeros.items()},
        }
        watched = [watch for watch in watches if watch.circuit.is_watched]
        if not (now or is_over and usual and (watched or not lacking)):
            if lacking and not watched:
                return Cover.blinded(f"no usable reading of {', '.join(lacking)}", figures)
            if not self.phases:
                return Cover.blinded("too few samples so far", figures | {"calibrating": True})
            if not watched:
                return Cover.blinded("too few sensors to balance any flow", figures, NEEDS)
            name = Phase.STARTING if is_over and len(self.phases) > 1 else self.phases[-1].name
            return Cover.blinded(_NO_LIMIT[name], figures | {"idle": True})
        usual |= {name: limit for name, limit in now.items() if name not in usual}
        for key, limits in (("smallest_leak", usual), ("smallest_leak_now", usual | now)):
            if key == "smallest_leak" or any(now[name][0] > usual[name][0] for name in now):
                figures[f"{key}_share"] = {name: share for name, (share, _) in limits.items()}
                rates = {name: share * flow for name, (share, flow) in limits.items() if flow}
                figures[f"{key}_kg_s"] = rates or None
        figures["opening_s"] = SUDDEN_S
        by_size = sorted((usual if is_over else now).items(), key=lambda item: item[1][0])
        (best, (least, _)), (worst, (most, _)) = by_size[0], by_size[-1]
        stated = f"at most {percent(most)} of the flow"
        if most > _ALIKE * least:
            stated = f"from {percent(least)} of the flow at {best} to {percent(most)} at {worst}"
        summary = (
            f"While running, the flow balance's detection limit is {stated}, for a leak that "
            f"opens within {span(SUDDEN_S)}."
        )
        poor = [name for w in watched for name in w.circuit.places.values() if name not in usual]
        if unseen := [*dict.fromkeys(poor + unwatched(self._site, (w.circuit for w in watches)))]:
            summary += f" The flow balance does not watch: {', '.join(unseen)}."
        if not taught:
            summary += " An earlier run as --baseline finds smaller and slower leaks."
        return Cover(summary, False, figures)


def _effective_area(circuit: Circuit, path: Path, rows: Floats, drops: Floats) -> float | None:
    """By a meter; or else as if the usual flow had passed at the run's median drop."""
    (usual, in_kg_s), link = circuit.usual, path.links[-1]
    flows = [rows[:, c] * usual[link] / (w @ usual) for c, w in circuit.meters.items()]
    if not (flows or in_kg_s) or np.median(drops) <= 0:
        return None
    density = circuit.network.links[link].fluid.density or 1.0
    flow = np.mean(flows, axis=0) if flows else usual[link]
    return float(np.median(flow / np.sqrt(2 * density * drops.clip(1.0))))
