"""One resonator a pipe, tuned to the mode that a leak there rings most."""

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.feed.manifold import Manifold
from linewalker.nodes.linear import Complexes

# The band allows for a data sheet that is a few per cent off, and for an answer within 0.1 s.
_BAND = 0.02  # of the frequency
_LEAST_DECAY, _MOST_DECAY = 0.01, 0.3  # a sample


def tune(manifold: Manifold, noise: Floats, gusts: Floats, dt: float) -> tuple[Complexes, Floats]:
    """For each resonator: its pole, and its weights on the pressures, for noise of 1.

    Modes closer than a resonator's band act as one, as those of equal branches do. Behind a
    Kalman filter for outflows that fluctuate by `gusts`, ringing fades sooner.
    """
    root_k3 = np.sqrt(manifold.k[:, 2])
    coupling = root_k3[:, None] * manifold.inflow * np.sqrt(manifold.k[:, 0])
    squares, shapes = np.linalg.eigh(coupling @ coupling.T)
    angles = np.sqrt(squares) * dt
    # The amplitude in deviations, over dt, as (leaking pipe, mode, sensor).
    rung = np.einsum(
        "im,jm->imj", shapes * root_k3[:, None] / angles, shapes * (root_k3 / noise)[:, None]
    )
    fading = np.linalg.norm(rung * gusts[:, None, None], axis=(0, 2)) * angles * dt / 2
    decays = np.maximum(_BAND * angles, fading).clip(
        _LEAST_DECAY, np.maximum(np.minimum(angles / 3, _MOST_DECAY), _LEAST_DECAY)
    )
    together = np.abs(angles[:, None] - angles) < decays[:, None]
    clusters = np.einsum("cm,imj->icj", together, rung)
    # Sampling folds a fast mode down; near zero or half the rate it is no use.
    folded = np.abs(np.angle(np.exp(1j * angles)))
    usable = (np.minimum(folded, np.pi - folded) > 2 * decays) | (angles == angles[0])
    loudest = ((clusters**2).sum(axis=2) * usable / decays).argmax(axis=1)
    pipes = np.arange(manifold.n)
    weights = clusters[pipes, loudest]
    shares = (rung**2).sum(axis=2) * together[loudest]
    centres = shares @ angles / shares.sum(axis=1)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True) * noise
    return np.exp(-decays[loudest] + 1j * centres), weights
