"""Sharp waves that the grid cannot carry. While they last, the model is trusted less."""

import math

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.gas.process_noise import GasProcessNoise
from linewalker.kinds.line.gas.space import StateSpace

_NEGLIGIBLE = 2e-3  # of the flow
_SMOOTH_CELLS = 2  # a change that may have been spread over more is smaller on the grid
_AHEAD = 0.4  # of a wave, which the stencil shows in each further cell ahead of it
_DISPERSION = 0.04  # of a wave, lost in each cell that it crosses
_SPENT = 0.05  # of the negligible size
_ERROR_SHARE = 0.4  # of a wave, which is one deviation of the model's error


class UnmodelledWaves:
    """Their likely size at each node, as a flow; a wave's pressure follows from the impedance."""

    def __init__(self, space: StateSpace) -> None:
        self._space, nodes = space, np.arange(space.model.nodes)
        self._cells = abs(nodes[:, None] - nodes)
        self._flows: Floats = np.zeros(len(nodes))

    def excite(
        self, process_noise: GasProcessNoise, place_m: float, flow_kg_s: float, span_s: float
    ) -> None:
        """A change that came unforeseen within this span. In a long one it may have been smooth."""
        model = self._space.model
        crossed = span_s * process_noise.sound_m_s / model.spacing_m
        size = (
            abs(flow_kg_s) * min(1, _SMOOTH_CELLS / crossed) - _NEGLIGIBLE * process_noise.flow_kg_s
        )
        if size > 0:
            beyond = np.maximum(abs(model.positions_m - place_m) / model.spacing_m - crossed, 0)
            self._flows = np.maximum(self._flows, size * _AHEAD**beyond)

    def excite_ends(self, process_noise: GasProcessNoise, moves: Floats, span_s: float) -> None:
        self.excite(process_noise, 0, moves[0] / process_noise.impedance, span_s)
        self.excite(process_noise, self._space.model.line.length, moves[1], span_s)

    def advance(self, process_noise: GasProcessNoise, span_s: float) -> None:
        """They spread at the speed of sound, and friction wears them down."""
        if not self._flows.any():
            return
        crossed = span_s * process_noise.sound_m_s / self._space.model.spacing_m
        whole = math.floor(crossed)
        reach = (self._cells <= whole) + (self._cells == whole + 1) * (crossed - whole) ** 0.5
        fading = math.exp(-span_s * process_noise.damping_per_s - _DISPERSION * crossed)
        self._flows = (reach * self._flows).max(axis=1) * fading
        self._flows[self._flows < _SPENT * _NEGLIGIBLE * process_noise.flow_kg_s] = 0

    def variance(self, process_noise: GasProcessNoise) -> Floats:
        """Of the field: a row each for p, m and T."""
        return np.outer([process_noise.impedance, 1, 0], _ERROR_SHARE * self._flows) ** 2
