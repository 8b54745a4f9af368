"""A residual generator for each source, which answers to that source and to no other.

Van Waarde proves that they exist. The construction is Massoumnia's geometric one: project away
all that the other sources can reach, and run a Kalman filter on what is left.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_continuous_are

from linewalker.base.samples import Floats
from linewalker.kinds.water.compartments import ROUNDING, Compartments

MAX_CROSSTALK = 1e-7

# Rank decisions are delicate, so each of these is tried until a design passes its check.
_TOLERANCES = (1e-10, 1e-13, 1e-8, 1e-15, 1e-6)
_LEAST_STEADY_SHARE = 0.05  # of its peak gain: with less, a generator shows only changes
_CHECKED_SPEEDS = 40  # several to a decade


@dataclass(frozen=True)
class Generator:
    """z' = f z + g y and r = h z + d y, with y in deviations of noise and r in kg/s.

    `steady` is False if only a change in the source's rate shows; r is then scaled by its peak.
    """

    source: int  # its place among the model's sources
    f: Floats
    g: Floats
    h: Floats
    d: Floats
    steady: bool = True
    crosstalk: float = 0.0  # the largest gain from another source, at any frequency

    @property
    def poles(self) -> NDArray[np.complex128]:
        return np.linalg.eigvals(self.f).astype(complex)

    def response(self, s: complex) -> NDArray[np.complex128]:
        shifted = s * np.eye(len(self.f), dtype=complex) - self.f
        return np.asarray(self.h @ np.linalg.solve(shifted, self.g) + self.d, complex)


def design_bank(model: Compartments, noise: Floats, sources: list[int]) -> list[Generator]:
    """Verified generators for these sources; one that cannot be verified is left out."""
    s = np.concatenate([[0], 1j * model.speeds(_CHECKED_SPEEDS)])
    plant = np.array([np.linalg.solve(x * np.eye(len(model.a)) - model.a, model.b) for x in s])
    plant = plant[:, model.sensors] / noise[:, None]
    # Compartments that no source feeds or no sensor sees would only add rounding errors.
    reach = np.linalg.inv(np.diag(model.outflows_m3_s) - model.flows_m3_s) != 0
    used = reach[:, model.sources].any(axis=1) & reach[model.sensors].any(axis=0)
    a, b, c = model.a[np.ix_(used, used)], model.b[used], model.c[:, used] / noise[:, None]
    volumes = model.volumes_m3[used]

    bank = []
    for source in sources:
        others = np.delete(b, source, axis=1) != 0
        designs: list[Generator] = []
        for scale, tolerance in ((v, t) for t in _TOLERANCES for v in (volumes**0, volumes)):
            try:
                scaled = a * scale[:, None] / scale
                design = _verified(
                    source, _innovations(scaled, others, c / scale, tolerance), s, plant
                )
            except (np.linalg.LinAlgError, ValueError):
                continue
            designs.append(design)
            if design.crosstalk < ROUNDING:
                break
        if good := [design for design in designs if design.crosstalk < MAX_CROSSTALK]:
            bank.append(min(good, key=lambda design: design.crosstalk))
    return bank


def _split(matrix: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Orthonormal bases of a matrix's image and of what is orthogonal to it."""
    left, values, _ = np.linalg.svd(matrix)
    rank = int((values > tolerance).sum())
    return left[:, :rank], left[:, rank:]


def _grown(basis: Floats, more: Floats, tolerance: float) -> Floats:
    rest = _split(basis, 0.5)[1]
    return np.hstack([basis, rest @ _split(rest.T @ more, tolerance)[0]])


def _innovations(a: Floats, others: Floats, c: Floats, tolerance: float) -> tuple[Floats, ...]:
    """A stable filter whose outputs are white, and blind to the other sources."""
    speed = np.abs(a).max()
    a = a / speed
    gains = np.linalg.norm(c, axis=1).clip(np.abs(c).max() * 1e-30)
    picks = c / gains[:, None]
    # W: the least subspace that holds the other sources and that output injection can keep.
    w = _split(others.astype(float), 0.5)[0]
    while True:
        unseen = _split((picks @ w).T, tolerance)[1]
        wider = _grown(w, a @ w @ unseen, tolerance)
        if wider.shape == w.shape:
            break
        w = wider
    p = _split(w, 0.5)[1].T
    seen = w @ _split((picks @ w).T, tolerance)[0]
    h = np.linalg.svd(c @ seen)[0][:, seen.shape[1] :].T
    # z = P x obeys z' = F z + G y whatever the other sources do, and H y = M z.
    g = p @ a @ seen @ np.linalg.pinv(c @ seen)
    f, m = (p @ a - g @ c) @ p.T, h @ c @ p.T
    if not m.size:
        raise ValueError("the other sources explain every reading")

    observed = _split(m.T / np.abs(c).max(), tolerance)[0]
    while (wider := _grown(observed, f.T @ observed, tolerance)).shape != observed.shape:
        observed = wider
    size = np.abs(c).max()
    f, g, m = observed.T @ f @ observed, observed.T @ g * size, m @ observed / size
    if not len(f):
        raise ValueError("no sensor sees the source")
    # The noise that enters through G is independent of that in H y. The small extra term moves
    # any pole that is left on the imaginary axis.
    noise = g @ g.T + 1e-12 * np.eye(len(f))
    kalman = solve_continuous_are(f.T, m.T, noise, np.eye(len(m))) @ m.T
    return speed * (f - kalman @ m), speed * (g + kalman @ h), -m, h


def _verified(
    source: int, innovations: tuple[Floats, ...], s: NDArray[np.complex128],
    plant: NDArray[np.complex128],
) -> Generator:  # fmt: skip
    """Combines the outputs into one of unit gain, and measures it against the whole model."""
    f, g, h, d = innovations
    raw = Generator(source, f, g, h, d)
    if raw.poles.real.max() >= 0:
        raise ValueError("unstable")
    gains = np.array([raw.response(x) for x in s]) @ plant
    own = gains[:, :, source]
    sizes = np.linalg.norm(own, axis=1)
    if not sizes.max() > 0:
        raise ValueError("no sensor sees the source")
    steady = bool(sizes[0] > _LEAST_STEADY_SHARE * sizes.max())
    mix = own[0].real if steady else np.linalg.svd(np.vstack([own.real, own.imag]))[2][0]
    mix = mix / np.abs(own @ mix)[0 if steady else slice(None)].max()
    crosstalk = np.abs(np.delete(mix @ gains, source, axis=1)).max(initial=0.0)
    return Generator(source, f, g, mix @ h, mix @ d, steady, float(crosstalk))
