"""Names a change in a circuit: the gravest cause that fits, and the others that fit too."""

from dataclasses import dataclass, replace

import numpy as np

from linewalker.base.events import Event
from linewalker.base.samples import Floats
from linewalker.base.units import ATMOSPHERE_PA
from linewalker.kinds.feed.flows.circuits import Circuit
from linewalker.kinds.feed.flows.model import Model, place_name
from linewalker.kinds.feed.flows.steps import filters
from linewalker.kinds.feed.site import AnyFeedSite

_MOST_NAMED = 4
_CLEAR = 30.0  # of chi-square, that a change must have before one of several residuals names it
_TIE = 9.0  # of chi-square, within which causes fit alike
_NEAR = _TIE / 2
_WANDER = 0.003  # of each link's flow, while a fault opens
_MODEL_ERROR = 0.04  # of the fault's size, in each link's flow
# The same in a pipe, whose own drop is small and little known; more so with no flow stated.
_PIPE_ERROR, _UNKNOWN_PIPE_ERROR = 0.4, 2.0
_OCCAM = 2.0  # by which the price of those doubts is divided, so that ties stay ties
_OWN_SWINGS = 2.5  # by which an end's reading must leave its course, to be blamed
_BLAME = 16.0  # of chi-square, by which a sensor must fit better than any fault of the plant
_ALONE = 0.25  # what may be left of a change that one end's reading makes by itself
_BURNING = 0.1  # of the span, above which a chamber's pressure follows the flow
_CONTRARY_SDS, _CONTRARY_SHARE = 4.0, 0.3


@dataclass(frozen=True)
class Verdict:
    """`report` is None for a move that is no fault. `biases` are the sensors' that would fit."""

    report: Event | None
    biases: dict[int, float]
    is_clear: bool = True  # or else causes of opposite effects still fit alike


@dataclass(frozen=True)
class Shift:
    """How a row of readings has changed."""

    change: Floats
    sds: Floats
    own: Floats  # how far each reading has left its own course
    swing: Floats  # how far each had been straying from that
    wander: Floats  # how far each link's flow may have


def name_change(site: AnyFeedSite, model: Model, shift: Shift, chamber_is_known: bool) -> Verdict:
    circuit, own, sds = model.circuit, shift.own, shift.sds
    change, growth = model.straightened(shift.change)
    residual = model.residuals @ change
    covariance = filters(model, sds**2, np.hypot(_WANDER, shift.wander / 2))[1]
    precision = np.linalg.inv(covariance)

    def misfit(left: Floats) -> Floats:
        return np.einsum("i...,ij,j...->...", left, precision, left)

    for j in circuit.taps.keys() & set(circuit.ends):
        column = circuit.taps[j][0]
        alone, most = model.residuals[:, column] * own[column], _ALONE**2 * misfit(residual)
        fits = misfit(model.residuals @ own - alone) < most and misfit(residual - alone) < 4 * most
        if fits and abs(own[column]) > _OWN_SWINGS * shift.swing[column]:
            blamed = j in circuit.sources or chamber_is_known
            return Verdict(_bias(site, column, own[column]) if blamed else None, {})

    amplitudes, misfits = _fit(model, residual, covariance)
    for k, cause in enumerate(model.causes):
        kind = circuit.network.links[cause.index].kind if cause.kind == "blockage" else cause.kind
        if kind == "pump" or amplitudes[k] < 0 and kind not in ("valve", "sensor"):
            misfits[k] = np.inf
        elif _chamber_denies(
            model, model.outflow_change(k) * amplitudes[k], own, np.maximum(sds, shift.swing / 3)
        ):
            misfits[k] += 2 * _TIE
    order = np.argsort(misfits).tolist()
    ranks = {k: _gravity(model, k) for k in order}
    blames = ranks[order[0]] == _SENSOR
    ties = {k: _TIE + _BLAME * (blames and ranks[k] < _MOVE) for k in order}
    fitting = [k for k in order if misfits[k] < misfits.min() + ties[k]]
    plant = [k for k in fitting if ranks[k] < _SENSOR]
    ways = {k: np.sign(model.inner_rise(k) * amplitudes[k]) for k in plant}
    # A graver cause that would have moved the pressures the other way must fit almost as well.
    best = next((k for k in plant if ranks[k] < _MOVE), fitting[0])
    near = [
        k for k in fitting if ways.get(k) == ways.get(best) or misfits[k] < misfits[best] + _NEAR
    ]
    gravest = [k for k in near if ranks[k] == min(ranks[k] for k in near)]
    # A chamber that has followed the fault's flow clears the sensors.
    contrary = -model.outflow_change(gravest[0]) * amplitudes[gravest[0]]
    biases = {
        model.causes[k].index: amplitudes[k] * model.bias_units[model.causes[k].index]
        for k in fitting
        if ranks[k] == _SENSOR and not _chamber_denies(model, contrary, own, sds / 2)
    }
    rivals = [k for k in fitting if k not in gravest and not _is_pipe(model, k)]
    others = [_in_words(site, model, k, amplitudes[k]) for k in rivals]
    first = model.causes[gravest[0]]
    if first.kind == "sensor":
        report = _bias(site, first.index, amplitudes[gravest[0]] * model.bias_units[first.index])
    elif ranks[gravest[0]] == _MOVE:
        return Verdict(None, biases)
    else:
        report = _fault(model, gravest, amplitudes / growth, growth)
        for k in (k for k in rivals if ranks[k] == _MOVE):
            valve = circuit.network.links[model.causes[k].index].name
            report = replace(report, note=f"It may be the {valve}, whose moves are not logged.")
        others += [
            _in_words(site, model, k, 1.0)
            for k in gravest[:_MOST_NAMED]
            if not _is_named(model, k, report)
        ]
    is_clear = len(set(ways.values())) < 2 and (
        len(residual) == 1 or float(misfit(residual)) > _CLEAR
    )
    return Verdict(replace(report, could_also_be=list(dict.fromkeys(others))), biases, is_clear)


_LEAK, _BLOCKAGE, _STRAY_VALVE, _PIPE_BLOCKAGE, _MOVE, _SENSOR = range(6)


def _fit(model: Model, residual: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Each cause's amplitude and misfit. A link's law is doubted as far as the cause stirs it."""
    circuit, s = model.circuit, model.signatures.T[..., None]
    pipes = np.array([circuit.network.links[i].is_pipe for i in circuit.links])
    known = circuit.friction_pa[circuit.links] > 0
    errors = np.where(pipes, np.where(known, _PIPE_ERROR, _UNKNOWN_PIPE_ERROR), _MODEL_ERROR)
    amplitudes = np.zeros(len(s))
    for _ in range(3):
        doubts = (errors * model.stirs * amplitudes[:, None]) ** 2
        total = covariance + (model.wander * doubts[:, None]) @ model.wander.T
        weighted = np.linalg.solve(total, s)[..., 0]
        amplitudes = weighted @ residual / np.maximum((weighted * s[..., 0]).sum(axis=1), 1e-30)
    left = residual[:, None] - s * amplitudes[:, None, None]
    misfits = (left * np.linalg.solve(total, left)).sum(axis=(1, 2))
    return amplitudes, misfits + np.linalg.slogdet(total)[1] / _OCCAM


def _is_pipe(model: Model, k: int) -> bool:
    cause = model.causes[k]
    return cause.kind == "blockage" and model.circuit.network.links[cause.index].is_pipe


def _is_named(model: Model, k: int, report: Event) -> bool:
    cause, network = model.causes[k], model.circuit.network
    is_leak = cause.kind == "leak"
    return report.where == (
        place_name(network, cause.index) if is_leak else network.links[cause.index].name
    )


def _gravity(model: Model, k: int) -> int:
    cause = model.causes[k]
    if cause.kind != "blockage":
        return _LEAK if cause.kind == "leak" else _SENSOR
    link = model.circuit.network.links[cause.index]
    if link.kind == "valve":
        return _STRAY_VALVE if cause.index in model.circuit.openings else _MOVE
    # A pipe seldom blocks, so it is not blamed where a valve in series may have been moved.
    shares_a_valve = any(
        cause.index in path.links and "valve" in model.circuit.kinds(path)
        for path in model.circuit.paths
    )
    return _BLOCKAGE if not link.is_pipe else _MOVE if shares_a_valve else _PIPE_BLOCKAGE


def _chamber_denies(model: Model, outflow: float, change: Floats, sds: Floats) -> bool:
    """A burning chamber's pressure cannot rise as its flow falls, nor fall as that rises."""
    for j in model.circuit.taps.keys() & set(model.circuit.sinks):
        column = model.circuit.taps[j][0]
        gauge_pa = model.point[column] - ATMOSPHERE_PA
        least = max(_CONTRARY_SDS * sds[column], _CONTRARY_SHARE * abs(outflow) * gauge_pa)
        if gauge_pa > _BURNING * model.span_pa and -np.sign(outflow) * change[column] > least:
            return True
    return False


def _fault(model: Model, fitting: list[int], amplitudes: Floats, growth: float) -> Event:
    circuit, network = model.circuit, model.circuit.network
    kind, places = model.causes[fitting[0]].kind, [model.causes[k].index for k in fitting]
    if kind == "leak":
        k = next((k for k in fitting if model.causes[k].index in circuit.taps), fitting[0])
        pipes = [i for i in circuit.links if network.links[i].is_pipe]
        joined = [
            {end for i in group for end in (network.links[i].start, network.links[i].end)}
            for group in network.groups(pipes)
        ]
        one_place = (
            len(circuit.taps.keys() & set(places)) == 1
            or len(places) == 1
            or any(set(places) <= group for group in joined)
        )
        named = _nearest_tap(circuit, model.causes[k].index)
        where = place_name(network, named) if one_place else None
        beside = [link.name for link in network.links if {link.start, link.end} & set(places)]
        within = [*(network.junctions[j] for j in places), *beside]
        why = "More flows in, by the pressure drops upstream, than flows on by those downstream."
    else:
        k, within = fitting[0], [network.links[i].name for i in places]
        where = within[0] if len(set(within)) == 1 else None
        why = "Its pressure drop has risen against the other links', with no command."
        if network.links[places[0]].kind == "valve":
            why = "The valve's resistance has changed while its stated opening has not."
    share = abs(model.size(k, amplitudes[k])) * (growth**0.5 if kind == "leak" else 1)
    rate = share * model.flow_kg_s if kind == "leak" and model.flow_kg_s else None
    evidence = {"why": why, "within": list(dict.fromkeys(within)), "found_by": "the flow observers"}
    return Event(kind, 0.0, where=where, rate_kg_s=rate, rate_share=share, evidence=evidence)  # type: ignore[arg-type]


def _nearest_tap(circuit: Circuit, junction: int) -> int:
    """Along plain pipe, whose friction is too little known to place a leak by."""
    network, j = circuit.network, junction
    while j not in circuit.taps and len(leaving := network.leaving(j)) == 1:
        if not network.links[leaving[0]].is_pipe:
            break
        j = network.links[leaving[0]].end
    return j if j in circuit.taps and j in circuit.inner else junction


def _bias(site: AnyFeedSite, column: int, size: float) -> Event:
    channel = site.channels[column]
    evidence = {"error": size / site.scales[column].gain, "unit": channel.unit}
    return Event("sensor", 0.0, channel=channel.name, fault="bias", evidence=evidence)


def _in_words(site: AnyFeedSite, model: Model, k: int, amplitude: float) -> str:
    cause = model.causes[k]
    if cause.kind == "sensor":
        return f"{site.channels[cause.index].name} reading too {'high' if amplitude > 0 else 'low'}"
    if cause.kind == "leak":
        return f"a leak at {place_name(model.circuit.network, cause.index)}"
    link = model.circuit.network.links[cause.index]
    if link.kind == "valve":
        return f"{link.name} {'closing' if amplitude > 0 else 'opening'}"
    return f"a blockage of {link.name}"
