"""What each fault does to a lumped plan's residuals."""

from dataclasses import dataclass

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.feed.manifold import Manifold, hold
from linewalker.kinds.feed.signatures import amplitudes, finding, sensor_signatures
from linewalker.nodes.linear import Linearised
from linewalker_core import registers


@dataclass(frozen=True)
class FaultResponses:
    """Residuals in counts as (sample, residual, case), from the moment of a fault."""

    leak: Floats  # 1 kg/s from each pipe
    bias: Floats  # a step of one code in each channel


def fault_responses(
    system: Linearised,
    outputs: list[int],
    manifold: Manifold,
    code_units: Floats,
    dt: float,
    samples: int,
) -> FaultResponses:
    n = manifold.n
    phi, leaks = hold(manifold.hydraulics(), manifold.leak_input(), dt)
    channels, _ = manifold.channels("pressure")
    codes = np.zeros((samples, len(code_units), n))
    state = np.zeros_like(leaks)
    for k in range(samples):
        state = phi @ state + leaks
        codes[k, channels] = state[:n] / code_units[channels, None]
    steps = np.broadcast_to(np.eye(len(code_units)), (samples, len(code_units), len(code_units)))
    return FaultResponses(system.simulate(codes, outputs), system.simulate(steps, outputs))


def signature_matrix(manifold: Manifold, responses: FaultResponses) -> dict[int, Floats]:
    """For each finding, the residuals' amplitudes when the latch closes."""
    leaks = amplitudes(responses.leak)
    matrix = {finding(registers.CAUSE_LEAK, pipe): leaks[:, pipe] for pipe in range(manifold.n)}
    return matrix | dict(sensor_signatures(manifold, responses.bias))
