"""Carries nearby fields across one interval of a log, at a cost that a long interval barely raises.

An input is a column: the field, the boundaries' rates, the corrections, and the flow that has
leaked out upstream of each node.
"""

import math

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.gas.model import CORRECTIONS, GasModel

_DIRECT_STEPS = 12
_PIECES = 2
_FASTEST_M_S = 500  # above the speed of sound in a natural gas
_STEP_MARGIN = 1.1  # as the stable step changes a little with the state


def transport(model: GasModel, inputs: Floats, span_s: float) -> Floats:
    """The fields after `span_s`. Over many steps, all but the first follow its linearisation."""
    if inputs.shape[1] == 1 or span_s < _DIRECT_STEPS * model.spacing_m / _FASTEST_M_S:
        return _advance(model, inputs, span_s)
    size, piece_s = 3 * model.nodes, span_s / _PIECES
    centre, offsets = inputs[:, :1].copy(), inputs - inputs[:, :1]
    step_s = model.slopes(centre[:size], model.conditions(centre[size + 3 :][:CORRECTIONS]))[1]
    if not step_s > 0:
        return np.full_like(inputs[:size], np.nan)
    doublings = max(math.ceil(math.log2(_STEP_MARGIN * piece_s / step_s)), 0)
    step_s = piece_s / 2**doublings
    nudges = np.concatenate(
        [
            np.repeat([1.0, 1e-4, 1e-4], model.nodes),
            np.array([1.0, 1e-4, 1e-4]) / step_s,
            np.full(CORRECTIONS + model.nodes, 1e-4),
        ]
    )
    for _ in range(_PIECES):
        centre[:size] = _advance(model, centre, piece_s / 2)
        moved = _advance(model, np.hstack([centre, centre + np.diag(nudges)]), step_s)
        jacobian = np.eye(len(centre))
        jacobian[:size] = (moved[:, 1:] - moved[:, :1]) / nudges
        offsets = np.linalg.matrix_power(jacobian, 2**doublings) @ offsets
        centre[:size] = _advance(model, centre, piece_s / 2)
    return (centre + offsets)[:size]


def _advance(model: GasModel, inputs: Floats, span_s: float) -> Floats:
    size = 3 * model.nodes
    local = model.conditions(inputs[size + 3 : -model.nodes], inputs[-model.nodes :])
    return model.advance(inputs[:size], inputs[size : size + 3], local, span_s)
