"""The noise to assume of a sensor that states none."""

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.gas.space import StateSpace

_ASSUMED = np.array([2e-4, 5e-3, 0.3])  # of the pressure, of the flow, in kelvins


def assumed_noise(space: StateSpace, boundary: Floats) -> Floats:
    """Each sensor's deviation as the site gives it, or a usual one for this operating point."""
    usual = (_ASSUMED * (boundary[0], max(abs(boundary[1]), 1), 1))[space.kinds]
    scales = space.model.site.scales
    return np.array([scale.noise or other for scale, other in zip(scales, usual, strict=True)])
