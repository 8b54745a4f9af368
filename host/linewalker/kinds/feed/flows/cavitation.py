"""Finds the restrictions that cavitate, and so pass a flow that nothing downstream can change."""

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.feed.drops import CHOKING_LOSS
from linewalker.kinds.feed.flows.balance import FlowModel
from linewalker.kinds.feed.flows.circuits import Circuit
from linewalker.signals.noise import tick_noise

_RULED_OUT = 1.3  # times the scatter that the best form leaves
_MEAN_TICKS, _LEAST_TICKS = 5, 40


def possible_forms(circuit: Circuit, rows: Floats) -> list[Circuit]:
    """The circuit as stated, and with each restriction cavitating, less what these rows rule out.

    Only a chamber that moves can tell them apart, so a steady run leaves them all.
    """
    point, links = np.median(rows, axis=0), circuit.network.links
    inner = {
        i
        for path in circuit.paths
        if circuit.drop(point, path) > CHOKING_LOSS * circuit.pressure(point, path.start)
        for i in path.links
        if links[i].kind == "restriction" and links[i].end not in circuit.sinks
    }
    if not inner or any(links[i].cavitating for i in inner):
        return [circuit]
    forms = [circuit, *map(circuit.cavitating, sorted(inner))]
    if len(rows) < _LEAST_TICKS:
        return forms
    scatters = np.array([_scatter(FlowModel(form, point), rows) for form in forms])
    is_possible = (scatters <= _RULED_OUT * scatters.min(axis=0)).any(axis=1)
    return [forms[k] for k in np.flatnonzero(is_possible)]


def _scatter(balance: FlowModel, rows: Floats) -> Floats:
    """Of the residuals as they are, and beside what the sensors' own noise would give them.

    The first favours a form that feels the chamber less, and the second one that feels it more.
    """
    scatter, units = tick_noise(rows @ balance.residuals.T, _MEAN_TICKS), balance.bias_units
    scales = units[balance.circuit.checked], np.linalg.norm(balance.residuals * units, axis=1)
    return np.linalg.norm(scatter / np.array(scales), axis=1)
