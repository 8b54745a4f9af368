"""Pressure drops that no sensor gives."""

import numpy as np

from linewalker.base.samples import Floats
from linewalker.network.graph import Network
from linewalker.network.hydraulics import pipe_resistance

LEAST_DROP = 0.004  # of the whole drop; a smaller one is lost in the sensors' zeros
WORST_ZERO = 0.08  # of the whole drop: the most by which a sensor's zero is taken to be off
CHOKING_LOSS = 0.15  # of its inlet's pressure: a venturi that loses less does not cavitate
# How links with no tap between them are taken to share a drop, as shares of the whole.
USUAL_DROPS = {"pipe": 0.02, "valve": 0.2, "restriction": 0.6, "pump": 0.5}
_PIPE_WEIGHT = 100.0  # a pipe's friction is so much surer than such a share


def friction_pa(network: Network, flows: Floats) -> Floats:
    """Each link's; none but a pipe has any."""
    return np.array(
        [
            pipe_resistance(link, q, link.fluid.density or 1.0) * q * q if link.is_pipe else 0.0
            for link, q in zip(network.links, flows, strict=True)
        ]
    )


def filled_in(
    pressures: Floats, incidence: Floats, flows: Floats, friction: Floats, usual: Floats
) -> Floats:
    """With each NaN such that links keep their `friction`, or else share out as is `usual`."""
    unknown, pressures = np.isnan(pressures), np.nan_to_num(pressures)
    weights = np.where(friction > 0, _PIPE_WEIGHT, 1.0) * np.sqrt(flows / usual)
    left = np.where(friction > 0, friction, usual) + incidence.T @ pressures
    pressures[unknown] = np.linalg.lstsq((-incidence[unknown] * weights).T, weights * left)[0]
    return pressures
