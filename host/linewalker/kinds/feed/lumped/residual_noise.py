"""The spectra of a lumped plan's residuals on a healthy line."""

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.feed.lumped.observers import Observers


def spread(made: Observers) -> tuple[Floats, Floats]:
    """Each residual's variance in counts², and its spectrum's peak over that variance."""
    manifold, disturbance, system = made.manifold, made.disturbance, made.system
    angles = system.angles(np.linalg.eigvals(made.phi).astype(complex))
    response = system.response(angles, made.tested)
    power = np.full(response.shape[2], 1 / 12)
    power[made.inputs.index] += (disturbance.noise / made.inputs.unit) ** 2
    power[[*made.moves.index, *made.demands.index]] = 0
    # A carried remainder takes each rounding error back a sample later.
    power = power * np.where(system.carried, 2 - 2 * np.cos(angles)[:, None], 1)
    shifted = np.exp(1j * angles)[:, None, None] * np.eye(2 * manifold.n) - made.phi
    rung = np.linalg.solve(shifted, (made.leaks * made.gusts)[None] + 0j)[:, : manifold.n]
    stirred = response[:, :, made.pressures.index] / made.pressures.unit @ rung
    spectrum = np.einsum("koi,ki->ko", np.abs(response) ** 2, power)
    spectrum = (spectrum + (np.abs(stirred) ** 2).sum(axis=2)) * disturbance.excess
    variance = np.trapezoid(spectrum, angles, axis=0) / np.pi
    return variance, spectrum.max(axis=0) / variance
