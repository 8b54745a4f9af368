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
    models = [FlowModel(form, point) for form in forms]
    scatter = np.array([tick_noise(rows @ model.residuals.T, _MEAN_TICKS) for model in models])
    sizes = np.linalg.norm(scatter / models[0].bias_units[circuit.checked], axis=1)
    return [forms[k] for k in np.flatnonzero(sizes <= _RULED_OUT * sizes.min())]
