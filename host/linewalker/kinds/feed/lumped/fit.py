"""Fits a manifold's model, its noise and some sudden changes to a stretch of samples.

Sizes are solved for; times and the pipes' tuning follow by Gauss-Newton, and the variances by
MacKay's fixed point. While the tuning is wrong its errors pass for turbulence, which widens the
model's resonances and so keeps the search out of local minima.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import irfft

from linewalker.base.samples import Floats
from linewalker.kinds.feed.changes import VALVE_GAIN_SD
from linewalker.kinds.feed.lumped.spectrum import Modes, Spectrum
from linewalker.kinds.feed.lumped.tolerances import tuning_precision
from linewalker.nodes.linear import Complexes

KINDS = ("leak", "bias", "spike")

_LEAST_STIR = 1e-3
_NOISE_RANGE = (0.1, 2.0)  # wider, and a sensor whose ringing fits badly would pass for noisy
_LONGEST_RETUNE = 0.15
_SLOW_CORNER, _SLOW_MATCH = 0.02, 0.1  # radians a sample
_DEMAND_LAG = 10.0  # samples, as a deviation
_SUDDEN = 0.3  # the scale of a leak's blur, samples squared
_FIRST_STIRS = 0.3, 0.05  # only where the fit of the turbulence starts
_ONSET_PRECISION = 1e-2  # a deviation of ten rows, which only keeps a faint leak's fit regular
_MOST_BLUR = 2000  # rows squared; a slower opening rings too little to be timed


@dataclass(frozen=True)
class Onset:
    """A step in a pipe's outflow (kg/s), or a step or spike in its sensor (deviations)."""

    kind: str
    pipe: int
    row: float
    blur: float = 0.0  # the variance of the time in which a leak opens, in samples squared
    size: float = 0.0
    sigmas: float = 0.0


@dataclass(frozen=True)
class Guess:
    """`stir` holds the variances of white and slow turbulence, in deviations a sample."""

    tuning: Floats
    noise: Floats  # variances, over the spectrum's
    stir: Floats
    changes: tuple[Onset, ...] = ()


def first_guess(n: int) -> Guess:
    return Guess(np.zeros(2 * n), np.ones(n), np.array(_FIRST_STIRS) ** 2)


def stir_kg_s(spectrum: Spectrum, tuning: Floats) -> Floats:
    """Each pipe's turbulence, for a stir of 1. It drives the pressures alike for any tuning."""
    manifold = spectrum.manifold
    kicks = manifold.draw * manifold.k[:, 2] * spectrum.dt / spectrum.noise
    return manifold.draw / kicks[1:].max() / np.exp(tuning[manifold.n :])


def colours(angles: Floats) -> Floats:
    """The spectra of white and of slow turbulence, as (angle, kind)."""
    slow = _SLOW_MATCH**2 / (2 - 2 * np.cos(angles) + _SLOW_CORNER**2)
    return np.column_stack([np.ones(len(slow)), slow])


def _inner(a: Complexes, b: Complexes) -> Floats:
    return (a.reshape(-1, a.shape[2]).conj().T @ b.reshape(-1, b.shape[2])).real


class Fit:
    """The best sizes for a guess. `cost` is -2 log likelihood; `better` is the next guess."""

    def __init__(self, spectrum: Spectrum, guess: Guess) -> None:
        self.spectrum, self.guess = spectrum, guess
        self._modes = modes = Modes(spectrum, guess.tuning)
        self._leaks = modes.leaks()
        self._stir_kg_s = stir_kg_s(spectrum, guess.tuning)
        self._gusts = self._leaks / spectrum.step[:, None, None] * self._stir_kg_s
        self._colours = colours(spectrum.angles)
        self._stirred = self._gusts @ self._gusts.conj().transpose(0, 2, 1)
        covariance = self._stirred * (self._colours @ guess.stir)[:, None, None]
        covariance += np.diag(guess.noise)
        self._weights = np.linalg.inv(covariance)
        self._solve()
        self.cost += 2 * np.linalg.slogdet(covariance)[1].sum()
        self.cost += guess.tuning @ tuning_precision(spectrum.manifold.n) @ guess.tuning
        self.cost += sum(2 * math.log1p((c.blur / _SUDDEN) ** 2) for c in guess.changes)
        self._jacobian: tuple[Complexes, Floats, Floats] | None = None

    def _timed(self, change: Onset) -> tuple[Complexes, Complexes]:
        """A change's delay and blur in each bin, and a leak's kick at its first sample."""
        spectrum, modes, row = self.spectrum, self._modes, math.ceil(change.row)
        shift = np.exp(-1j * spectrum.angles * row - spectrum.angles**2 * change.blur / 2)
        kick = modes.kicks[:, change.pipe] * np.exp(modes.rates * (row - change.row))
        return shift * spectrum.unit, kick

    def _column(self, change: Onset) -> Complexes:
        shift, kick = self._timed(change)
        modes, step = self._modes, self.spectrum.step[:, None]
        if change.kind == "leak":
            shape = modes.heard(kick[:, None])[:, :, 0] + step * modes.steady[:, change.pipe]
        else:
            shape = np.eye(len(modes.steady))[change.pipe] * (step if change.kind == "bias" else 1)
        return (shape * shift[:, None])[:, :, None]

    def _solve(self) -> None:
        spectrum, modes, changes = self.spectrum, self._modes, self.guess.changes
        # A command changes evenly between two samples.
        self._pushes = (
            modes.kicks[:, spectrum.moving] / (modes.rates / np.expm1(modes.rates))[:, None]
        )
        pushed, step = modes.heard(self._pushes) * spectrum.moves[:, None, :], spectrum.step
        nuisance = modes.heard(modes.free), pushed, pushed / step[:, None, None], spectrum.trends
        self._columns = np.concatenate([*map(self._column, changes), *nuisance], axis=2)
        self._weighted = self._weights @ self._columns
        self._normal = _inner(self._columns, self._weighted)
        prior = 1e-11 * self._normal.diagonal()
        first, count = len(changes) + len(modes.rates), len(spectrum.moving)
        prior[first : first + 2 * count] = np.repeat([VALVE_GAIN_SD**-2, _DEMAND_LAG**-2], count)
        prior[first + 2 * count :] += spectrum.trend_precision
        self._normal += np.diag(prior)
        y = (spectrum.y - pushed.sum(axis=2))[:, :, None]
        covariance = np.linalg.inv(self._normal)
        self._sizes = sizes = covariance @ _inner(self._weighted, y)[:, 0]
        errors = y - (self._columns @ sizes)[:, :, None]
        self._pull = self._weights @ errors
        self.cost = float(_inner(errors, self._pull)[0, 0] + prior @ sizes**2)
        sigmas = np.abs(sizes) / np.sqrt(np.abs(covariance.diagonal()))
        self.changes = tuple(
            replace(change, size=float(sizes[i]), sigmas=float(sigmas[i]))
            for i, change in enumerate(changes)
        )

    def _gusted(self) -> Complexes:
        """The likeliest turbulence, over its variance."""
        return (self._gusts.conj().transpose(0, 2, 1) @ self._pull)[:, :, 0]

    def _linearise(self) -> tuple[Complexes, Floats, Floats]:
        """Weighted slopes for sizes, tuning, and each leak's row and blur; curvature; gradient."""
        if self._jacobian:
            return self._jacobian
        spectrum, modes, guess = self.spectrum, self._modes, self.guess
        free, moved = np.split(self._sizes[len(guess.changes) :], [len(modes.rates)])
        gusts = self._gusted() * (self._colours @ guess.stir)[:, None]
        kicked = (gusts / spectrum.step[:, None] * self._stir_kg_s) @ modes.kicks.T
        kicked += modes.free @ free
        kicked += (spectrum.moves * (1 + moved[: len(spectrum.moving)])) @ self._pushes.T
        slopes, precision, values = [], [], [guess.tuning]
        for i, change in enumerate(self.changes):
            if change.kind == "leak":
                shift, kick = self._timed(change)
                kicked += np.outer(shift * change.size, kick)
                later = modes.heard(-(modes.rates * kick)[:, None]) * shift[:, None, None]
                blurred = self._columns[:, :, i : i + 1] * -(spectrum.angles**2 / 2)[:, None, None]
                slopes += [later * change.size, blurred * change.size]
                precision += [_ONSET_PRECISION, 2 / (_SUDDEN**2 + change.blur**2)]
                values.append(np.array([0, change.blur]))
        tuned, n = modes.slopes(kicked), spectrum.manifold.n
        tuned[:, :, n:] -= self._gusts * gusts[:, None, :]
        columns = np.concatenate([tuned, *slopes], axis=2)
        weighted = self._weights @ columns
        prior = np.diag([0.0] * len(guess.tuning) + precision)
        prior[: len(guess.tuning), : len(guess.tuning)] = tuning_precision(spectrum.manifold.n)
        cross = _inner(self._columns, weighted)
        normal = np.block([[self._normal, cross], [cross.T, _inner(columns, weighted) + prior]])
        gradient = _inner(columns, self._pull)[:, 0] - prior @ np.concatenate(values)
        gradient = np.concatenate([np.zeros(len(cross)), gradient])
        self._jacobian = np.concatenate([self._weighted, weighted], axis=2), normal, gradient
        return self._jacobian

    def better(self, stride: float = 1.0) -> Guess:
        guess, (_, normal, gradient) = self.guess, self._linearise()
        move = stride * np.linalg.solve(normal, gradient)[len(self._sizes) :]
        move /= max(1, np.abs(move[: len(guess.tuning)]).max() / _LONGEST_RETUNE)
        retune, timings = np.split(move, [len(guess.tuning)])
        pairs, changes = iter(timings.reshape(-1, 2).tolist()), []
        for change in guess.changes:
            later, blur = next(pairs) if change.kind == "leak" else (0, 0)
            row = change.row + min(max(later, -2), 2)
            blur = min(max(change.blur + blur, 0), _MOST_BLUR)
            changes.append(replace(change, row=row, blur=blur))
        # Each variance is scaled by what it explains over what it should.
        heard = (np.abs(self._gusted()) ** 2).sum(axis=1) @ self._colours
        due = 2 * np.einsum("kij,kji->k", self._weights, self._stirred).real @ self._colours
        # Where there is no turbulence the plain rule creeps towards zero, so falls are hastened.
        ratios = np.minimum(heard / due, (heard / due) ** 2)
        stir = guess.stir * ratios**stride
        due = 2 * np.einsum("kii->i", self._weights).real
        noise = guess.noise * ((np.abs(self._pull[:, :, 0]) ** 2).sum(axis=0) / due) ** stride
        tuning, stir = (guess.tuning + retune).clip(-1, 1), stir.clip(_LEAST_STIR**2)
        return Guess(tuning, noise.clip(*_NOISE_RANGE), stir, tuple(changes))

    def scan(self) -> Floats:
        """One more change's signed size over its deviation, as (kind, pipe, row)."""
        spectrum, n = self.spectrum, self.spectrum.manifold.n
        weighted, normal, gradient = self._linearise()
        # What the present unknowns could take over does not count.
        root = np.linalg.inv(np.linalg.cholesky(normal))
        probes = np.concatenate([self._pull, weighted @ root.T], axis=2).astype(np.complex64)
        step, leaks = spectrum.step[:, None], self._leaks
        matched = leaks.conj().transpose(0, 2, 1) @ probes, step.conj()[..., None] * probes, probes
        bins = np.zeros((len(KINDS) * n, probes.shape[2], spectrum.rows // 2 + 1), np.complex64)
        bins[:, :, 1 : len(step) + 1] = np.concatenate(matched, axis=1).transpose(1, 2, 0)
        sums = irfft(bins, spectrum.rows) * (spectrum.rows / 2)
        own = np.einsum("kii->ki", self._weights).real
        rung = (leaks.conj() * (self._weights @ leaks)).real.sum(axis=1)
        whole = np.hstack([rung, own * np.abs(step) ** 2, own]).sum(axis=0)[:, None]
        left = whole - np.einsum("cpk,cpk->ck", sums[:, 1:], sums[:, 1:])
        # Part of the pull is towards a better value of the present unknowns.
        pull = sums[:, 0] - np.einsum(
            "cpk,p->ck", sums[:, 1:], (root @ gradient).astype(np.float32)
        )
        return (pull / np.sqrt(np.maximum(left, 1e-4 * whole))).reshape(len(KINDS), n, -1)

    def errors(self) -> Floats:
        """What is left as sensor noise, as (row, sensor)."""
        bins = np.pad(self._pull[:, :, 0] * self.guess.noise, ((1, 0), (0, 0)))
        return irfft(bins, self.spectrum.rows, axis=0) / self.spectrum.unit


def refine(fit: Fit, iterations: int, enough: float = 3.0) -> Fit:
    """Improve until an iteration gains less than `enough`."""
    stride = 1.0
    for _ in range(iterations):
        trial = Fit(fit.spectrum, fit.better(stride))
        gain = fit.cost - trial.cost
        if gain > 0:
            fit = trial
        if abs(gain) < enough:
            break
        stride = min(2 * stride, 1.0) if gain > 0 else stride / 3
    return fit
