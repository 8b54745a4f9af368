"""What a run has shown: its phases, the detection limit in each, and its links' resistances."""

from collections import deque
from dataclasses import dataclass, field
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

_MOST_PHASES = 500
_USUAL_QUANTILE = 0.9  # of the running time, for which the stated limit has held
_ALIKE = 1.5  # limits within this ratio are stated as one
_NO_LIMIT = {
    Phase.UNKNOWN: "too few sensors give a reading",
    Phase.SHUT: "nothing flows",
    Phase.STARTING: "the flow has not settled",
    Phase.STOPPING: "the flow is stopping",
    Phase.DRY: "the tank has run dry",
    Phase.RUNNING: "the flow has only just settled, or is too rough",
}


@dataclass
class PhaseSpan:
    """`limit_share` is the worst while it lasted, or None if no leak could be found."""

    name: Phase
    start_s: float
    end_s: float
    limit_share: float | None = None


@dataclass
class _Running:
    """A circuit's rows and limits while it ran."""

    circuit: Circuit
    rows: Trace
    limits: dict[str, Trace] = field(default_factory=dict)
    flow_kg_s: float | None = None


class RunRecord:
    def __init__(self, site: AnyFeedSite) -> None:
        self.measured, self.limit = Trace(len(site.channels)), Trace(1)
        self.phases: deque[PhaseSpan] = deque(maxlen=_MOST_PHASES)
        self.zeros: dict[int, float] = {}
        self._site = site
        self._running: dict[tuple[int, ...], _Running] = {}
        self._waiting: list[tuple[float, Floats, list[tuple[_Running, dict[str, float]]]]] = []

    def add(self, t_s: float, row: Floats, watches: list[Watch]) -> None:
        name = min((watch.phase for watch in watches), key=list(Phase).index, default=Phase.UNKNOWN)
        if not self.phases or self.phases[-1].name != name:
            self.phases.append(PhaseSpan(name, self.phases[-1].end_s if self.phases else t_s, t_s))
        phase, running = self.phases[-1], []
        phase.end_s = t_s
        for watch in watches:
            if watch.gauge.has_zeros:
                self.zeros |= {c: float(watch.zeros[c]) for c in watch.circuit.pressures}
        row = row - [self.zeros.get(column, 0.0) for column in range(len(row))]
        for watch in (watch for watch in watches if watch.phase == Phase.RUNNING):
            key, limits = tuple(watch.circuit.columns), watch.limits
            if key not in self._running:
                self._running[key] = _Running(watch.circuit, Trace(len(row)))
            if limits:
                self._running[key].flow_kg_s = watch.flow_kg_s
                phase.limit_share = max(phase.limit_share or 0.0, *limits.values())
            running.append((self._running[key], limits))
        self._waiting.append((t_s, row, running))
        if len(self._waiting) >= _MOST_PHASES:
            self.gather()

    def gather(self) -> None:
        """Ticks go into the traces in batches, as one at a time is slow."""
        waiting, self._waiting = self._waiting, []

        def add(trace: Trace, pairs: list[tuple[float, Any]]) -> None:
            if pairs:
                t_s, values = map(np.array, zip(*pairs, strict=True))
                trace.add(t_s, values.reshape(len(t_s), -1))

        worst = [
            (t, max((v for _, own in r for v in own.values()), default=np.nan))
            for t, _, r in waiting
        ]
        add(self.limit, worst)
        for run in self._running.values():
            own = [(t, row, limits) for t, row, r in waiting for other, limits in r if other is run]
            add(run.rows, [(t, row) for t, row, _ in own])
            for name in {name for _, _, limits in own for name in limits}:
                pairs = [(t, limits[name]) for t, _, limits in own if name in limits]
                add(run.limits.setdefault(name, Trace(1)), pairs)

    def running_rows(self) -> list[tuple[Circuit, Floats]]:
        self.gather()
        return [(run.circuit, np.nan_to_num(run.rows.mean)) for run in self._running.values()]

    def resistances(self) -> dict[str, tuple[float, float | None]]:
        """For each path, its median share of its circuit's drop, and its CdA in m² if known."""
        found = {}
        for circuit, rows in self.running_rows():
            for path in circuit.paths:
                drops = circuit.drop(rows, path)
                share = float(np.median(drops / circuit.span(rows).clip(1.0)))
                found[circuit.name(path)] = share, _effective_area(circuit, path, rows, drops)
        return found

    def cover(self, watches: list[Watch], lacking: list[str], is_over: bool, taught: bool) -> Cover:
        self.gather()
        usual = {
            name: (float(np.quantile(trace.greatest, _USUAL_QUANTILE)), run.flow_kg_s)
            for run in self._running.values()
            for name, trace in run.limits.items()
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
                advice = "That takes a pressure between two measured or stated ones, or a meter."
                return Cover.blinded("too few sensors to balance any flow", figures, advice)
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
        stated = f"{percent(most)} of the flow"
        if most > _ALIKE * least:
            stated = f"from {percent(least)} of the flow at {best} to {percent(most)} at {worst}"
        summary = (
            f"While running, the detection limit is {stated}, for a leak that opens within "
            f"{span(SUDDEN_S)}."
        )
        poor = [name for w in watched for name in w.circuit.places.values() if name not in usual]
        if unseen := [*dict.fromkeys(poor + unwatched(self._site, (w.circuit for w in watches)))]:
            summary += f" Not watched: {', '.join(unseen)}."
        if not taught:
            summary += " An earlier run as --baseline lowers it, and finds slower leaks."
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
