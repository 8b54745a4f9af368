"""Names a change in a circuit: the gravest cause that fits, and the others that fit too."""

from dataclasses import dataclass, replace

import numpy as np

from linewalker.base.events import Event
from linewalker.base.samples import Floats
from linewalker.base.units import ATMOSPHERE_PA
from linewalker.kinds.feed.flows.balance import FlowModel
from linewalker.kinds.feed.flows.circuits import Circuit
from linewalker.kinds.feed.flows.phases import BURNING, FOLLOWS
from linewalker.kinds.feed.flows.steps import residual_covariance
from linewalker.kinds.feed.significance import TIE, WORTH_A_TRY
from linewalker.kinds.feed.site import AnyFeedSite
from linewalker.network.graph import Link
from linewalker.signals.noise import OUTLIER_SDS

_MOST_NAMED = 4
_WANDER = 0.003  # of each link's flow, while a fault opens
_MODEL_ERROR = 0.04  # of the fault's size, in each link's flow
# The same in a pipe, whose own drop is small and little known; more so with no flow stated.
_PIPE_ERROR, _UNKNOWN_PIPE_ERROR = 0.4, 2.0
_ALONE = 0.25  # what may be left of a change that one end's reading makes by itself
_WIDE = 0.9  # of its travel, from which a valve can open no further

_LEAK, _BLOCKAGE, _STRAY_VALVE, _PIPE_BLOCKAGE, _MOVE, _SENSOR = range(6)  # the gravest first
_WHY = {
    _LEAK: "The pressure drops show more flow upstream of this point than downstream of it.",
    _STRAY_VALVE: "The valve's resistance has changed while its logged opening has not.",
}
_BLOCKED = "Its pressure drop has risen against the rest of the line, and no valve was commanded."


@dataclass(frozen=True)
class Verdict:
    """`report` is None for a move that is no fault. `biases` are the sensors' that would fit."""

    report: Event | None
    biases: dict[int, float]
    is_clear: bool = True  # or else it is still faint, or causes of opposite effects fit alike


@dataclass(frozen=True)
class Shift:
    """How a row of readings has changed."""

    change: Floats
    covariance: Floats  # of that change
    own: Floats  # how far each reading has left its own course
    own_sds: Floats
    wander: float  # how far each link's flow may have strayed

    def doubt(self, balance: FlowModel) -> Floats:
        """The covariance of its residuals."""
        return residual_covariance(balance, self.covariance, np.hypot(_WANDER, self.wander / 2))


@dataclass(frozen=True, eq=False)
class _FittedCause:
    """Cause `k` of a balance, fitted to a shift. `index` is its junction, link or column."""

    balance: FlowModel
    k: int
    index: int
    rank: int
    amplitude: float
    misfit: float

    @property
    def link(self) -> Link:
        return self.balance.circuit.network.links[self.index]

    @property
    def place(self) -> str:
        return self.balance.circuit.places[self.index] if self.rank == _LEAK else self.link.name

    @property
    def rises(self) -> bool:
        """Whether it lifts the inner pressures."""
        circuit = self.balance.circuit
        rows = np.isin(circuit.checked, circuit.inner_columns or circuit.checked)
        return bool(self.balance.signatures[rows, self.k].sum() * self.amplitude > 0)

    @property
    def bias(self) -> float:
        return float(self.amplitude * self.balance.bias_units[self.index])

    def words(self, site: AnyFeedSite) -> str:
        if self.rank == _SENSOR:
            way = "high" if self.bias > 0 else "low"
            return f"a {way} reading of {site.channels[self.index].name}"
        if self.rank == _LEAK:
            return f"a leak at {self.place}"
        if self.link.kind == "valve":
            return f"{self.place} {'closing' if self.amplitude > 0 else 'opening'}"
        return f"a blockage of {self.place}"


def name_change(
    site: AnyFeedSite, balances: list[FlowModel], shift: Shift, chamber_is_known: bool
) -> Verdict:
    """There is a balance for each form that the circuit may have, the likeliest first."""
    balance, circuit = balances[0], balances[0].circuit
    change, growth = balance.straightened(shift.change)
    residual = balance.residuals @ change
    precision = np.linalg.inv(shift.doubt(balance))

    def misfit(left: Floats) -> float:
        return float(left @ precision @ left)

    for j in circuit.taps.keys() & set(circuit.ends):
        column, most = circuit.taps[j][0], _ALONE**2 * misfit(residual)
        alone = balance.residuals[:, column] * shift.own[column]
        fits = misfit(balance.residuals @ shift.own - alone) < most > misfit(residual - alone) / 4
        if fits and abs(shift.own[column]) > OUTLIER_SDS * shift.own_sds[column]:
            blamed = j in circuit.sources or chamber_is_known
            return Verdict(_bias(site, column, shift.own[column]) if blamed else None, {})

    by_cause = zip(*(_fit(one, change, shift) for one in balances), strict=True)
    ranked = sorted((min(c, key=lambda c: c.misfit) for c in by_cause), key=lambda c: c.misfit)
    # A sensor must fit far better than any fault of the plant.
    lead = WORTH_A_TRY if ranked[0].rank == _SENSOR else TIE
    fitting = [c for c in ranked if c.misfit < ranked[0].misfit + (lead if c.rank < _MOVE else TIE)]
    # A graver cause that would have moved the pressures the other way must fit almost as well.
    best = next((c for c in fitting if c.rank < _MOVE), fitting[0])
    near = [c for c in fitting if c.rises == best.rises or c.misfit < best.misfit + TIE / 2]
    gravest = [c for c in near if c.rank == min(c.rank for c in near)]
    first, sensors = gravest[0], [c for c in fitting if c.rank == _SENSOR]
    biases = {c.index: c.bias for c in sensors}
    if first.rank == _MOVE:
        return Verdict(None, biases)
    if first.rank == _SENSOR:
        report, named = _bias(site, first.index, first.bias), gravest
    else:
        report = _fault(gravest, growth)
        report.evidence["sensors_that_fit"] = [site.channels[c.index].name for c in sensors]
        named = [c for c in gravest if c.place == report.where] + gravest[_MOST_NAMED:]
        # An outlet's valve that opens draws flow just as a leak does.
        moves = [c.link for c in fitting if c.rank == _MOVE and c.link.kind == "valve"]
        if outlet := next((valve for valve in moves if valve.end in circuit.sinks), None):
            report.note = f"It may be the {outlet.name}, whose moves are not logged."
    rivals = [c for c in fitting if c not in named and (c in gravest or not _is_pipe(c))]
    report.could_also_be = list(dict.fromkeys(c.words(site) for c in rivals))
    is_torn = any(c.rank <= _BLOCKAGE and c.rises != first.rises for c in fitting)
    is_faint = len(residual) > 1 and misfit(residual) < WORTH_A_TRY
    return Verdict(report, biases, not (is_torn or is_faint))


def _fit(balance: FlowModel, change: Floats, shift: Shift) -> list[_FittedCause]:
    """Each cause, by least squares. A link's law is doubted as far as the cause stirs it."""
    circuit, s = balance.circuit, balance.signatures.T[..., None]
    residual = balance.residuals @ change
    covariance = shift.doubt(balance)
    known = circuit.friction_pa[circuit.links] > 0
    errors = np.where(
        circuit.is_pipe, np.where(known, _PIPE_ERROR, _UNKNOWN_PIPE_ERROR), _MODEL_ERROR
    )
    amplitudes, errors = np.zeros(len(s)), errors * balance.stirs
    for _ in range(3):
        doubts = (errors * amplitudes[:, None]) ** 2
        total = covariance + (balance.wander * doubts[:, None]) @ balance.wander.T
        weighted = np.linalg.solve(total, s)[..., 0]
        amplitudes = weighted @ residual / np.maximum((weighted * s[..., 0]).sum(axis=1), 1e-30)
    left = residual[:, None] - s * amplitudes[:, None, None]
    # Those doubts cost half their usual price, so that ties stay ties.
    misfits = (left * np.linalg.solve(total, left)).sum(axis=(1, 2))
    misfits += np.linalg.slogdet(total)[1] / 2
    found = []
    for k, (kind, index) in enumerate(balance.causes):
        rank, amplitude = _rank(circuit, kind, index), amplitudes[k]
        kind = circuit.network.links[index].kind if kind == "blockage" else kind
        column = circuit.openings[index] if rank == _STRAY_VALVE else None
        is_wide = column not in (None, *circuit.demands) and balance.point[column] > _WIDE
        is_hidden = kind == "pump" or not balance.is_seen[k]
        if is_hidden or amplitude < 0 and (is_wide or kind not in ("valve", "sensor")):
            misfits[k] = np.inf
        elif _chamber_denies(balance, balance.outflow_change(k) * amplitude, shift):
            misfits[k] += 2 * TIE
        found.append(_FittedCause(balance, k, index, rank, amplitude, misfits[k]))
    return found


def _is_pipe(cause: _FittedCause) -> bool:
    return cause.rank in (_PIPE_BLOCKAGE, _MOVE) and cause.link.is_pipe


def _rank(circuit: Circuit, kind: str, index: int) -> int:
    if kind != "blockage":
        return _LEAK if kind == "leak" else _SENSOR
    link = circuit.network.links[index]
    if link.kind == "valve":
        return _STRAY_VALVE if index in circuit.openings else _MOVE
    # A pipe seldom blocks, so it is not blamed where a valve in series may have been moved.
    shares_a_valve = any(index in p.links and "valve" in circuit.kinds(p) for p in circuit.paths)
    return _BLOCKAGE if not link.is_pipe else _MOVE if shares_a_valve else _PIPE_BLOCKAGE


def _chamber_denies(balance: FlowModel, outflow: float, shift: Shift) -> bool:
    """A burning chamber's pressure cannot rise as its flow falls, nor fall as that rises."""
    change, sds = shift.own, shift.own_sds
    for column in balance.circuit.chambers:
        gauge_pa = balance.point[column] + max(change[column], 0) - ATMOSPHERE_PA
        least = max(OUTLIER_SDS * sds[column], FOLLOWS * min(abs(outflow), 1) * gauge_pa)
        if gauge_pa > BURNING * balance.span_pa and -np.sign(outflow) * change[column] > least:
            return True
    return False


def _fault(fitting: list[_FittedCause], growth: float) -> Event:
    first, circuit = fitting[0], fitting[0].balance.circuit
    network, places = circuit.network, {cause.index for cause in fitting}
    evidence = {"why": _WHY.get(first.rank, _BLOCKED), "found_by": "the flow observers"}
    if first.rank != _LEAK:
        within = list(dict.fromkeys(cause.place for cause in fitting))
        share = abs(first.balance.size(first.k, first.amplitude / growth))
        event = Event("blockage", 0.0, where=None if within[1:] else within[0], rate_share=share)
        return replace(event, evidence=evidence | {"within": within})
    tapped = [cause for cause in fitting if cause.index in circuit.taps]
    first, *others = tapped or fitting
    beside = [link.name for link in network.links if {link.start, link.end} & places]
    within = list(dict.fromkeys([*(network.junctions[c.index] for c in fitting), *beside]))
    share = abs(first.balance.size(first.k, first.amplitude / growth)) * growth**0.5
    event = Event("leak", 0.0, rate_share=share, evidence=evidence | {"within": within})
    event.where = None if others else first.place
    event.rate_kg_s = share * first.balance.flow_kg_s if first.balance.flow_kg_s else None
    return event


def _bias(site: AnyFeedSite, column: int, size: float) -> Event:
    channel = site.channels[column]
    evidence = {"error": size / site.scales[column].gain, "unit": channel.unit}
    return Event("sensor", 0.0, channel=channel.name, fault="bias", evidence=evidence)
