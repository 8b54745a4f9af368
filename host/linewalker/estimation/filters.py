"""The extended, unscented and ensemble Kalman filters, behind one interface.

x and P are the state's mean and covariance, F the step's Jacobian, and Q the process noise.
Readings are linear in the state: y = H x + noise, of diagonal covariance R.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from linewalker.base.samples import Floats

Step = Callable[[Floats], Floats]  # takes and gives states side by side, the mean first

ALPHA, BETA = 1e-3, 2.0
MEMBERS = 40


def square_root(P: Floats) -> Floats:
    """Cholesky's lower factor, with a little more variance where rounding has taken it all."""
    L, failed = lapack.dpotrf(P, lower=True)
    for extra in (1e-12, 1e-9, 1e-6, 1e-3):
        if failed:
            L, failed = lapack.dpotrf(P + np.diag(extra * abs(P.diagonal())), lower=True)
    if failed:
        raise np.linalg.LinAlgError("a covariance is not positive definite")
    return L


def whitener(S: Floats) -> Floats:
    """The root whose root' root is the inverse of S."""
    return lapack.dtrtri(square_root(S), lower=True)[0]


def linearise(step: Step, x: Floats, P: Floats) -> tuple[Floats, Floats]:
    """The next state and F, by differences of a hundredth of each deviation."""
    return differences(step, x, np.maximum(0.01 * np.sqrt(P.diagonal()), 1e-9 * abs(x)))


def differences(step: Step, x: Floats, nudges: Floats) -> tuple[Floats, Floats]:
    moved = step(np.column_stack([x, x[:, None] + np.diag(nudges)]))
    return moved[:, 0], (moved[:, 1:] - moved[:, :1]) / nudges


@dataclass(slots=True)
class Jacobian:
    """An F whose first `rows` depend on some leading states, and whose others are a diagonal."""

    rows: Floats
    kept: Floats  # a column, of the diagonal

    def __matmul__(self, columns: Floats) -> Floats:
        moved, (count, leading) = self.kept * columns, self.rows.shape
        self.rows.dot(columns[:leading], out=moved[:count])
        return moved


@dataclass(slots=True)
class Gain:
    """One update. `root` whitens the innovations: their inverse covariance is root' root."""

    H: Floats
    K: Floats
    root: Floats
    innovations: Floats


class Filter(ABC):
    def __init__(self, x: Floats, P: Floats) -> None:
        self.x, self.P = x, P

    @abstractmethod
    def predict(self, step: Step) -> None:
        """Advance without process noise, which `widen` adds."""

    def predict_with(self, step: Step, moved: Floats, F: Floats | Jacobian) -> None:
        """The same, for a caller that has linearised the step already."""
        self.predict(step)

    @abstractmethod
    def jacobian(self) -> Floats:
        """F of the last `predict`."""

    def widen(self, Q: Floats) -> None:
        self.P = self.P + Q

    def shift(self, change: Floats) -> None:
        self.x = self.x + change

    def update(self, y: Floats, H: Floats, R: Floats) -> Gain:
        HP = H.dot(self.P)
        S = HP.dot(H.T)
        S.flat[:: len(y) + 1] += R
        root = whitener(S)
        white = root.dot(HP)
        gain = Gain(H, white.T.dot(root), root, y - H.dot(self.x))
        self.correct(gain, white.T.dot(white), R)
        return gain

    def correct(self, gain: Gain, KHP: Floats, R: Floats) -> None:
        self.x, self.P = self.x + gain.K.dot(gain.innovations), self.P - KHP


class Extended(Filter):
    def predict(self, step: Step) -> None:
        moved, self._F = linearise(step, self.x, self.P)
        self.predict_with(step, moved, self._F)

    def predict_with(self, step: Step, moved: Floats, F: Floats | Jacobian) -> None:
        self.x, self.P = moved, F @ np.ascontiguousarray((F @ self.P).T)

    def jacobian(self) -> Floats:
        return self._F


class Unscented(Filter):
    def predict(self, step: Step) -> None:
        n = len(self.x)
        self._spread = spread = np.multiply(square_root(self.P), ALPHA * n**0.5, order="C")
        x = self.x[:, None]
        moved = step(np.concatenate([x, x + spread, x - spread], axis=1))
        # Counted from the central point, whose weight of about -1e6 would swamp the rest.
        self._moved = offsets = moved[:, 1:] - moved[:, :1]
        weight = 1 / (2 * n * ALPHA**2)
        bias = weight * offsets.sum(axis=1)
        self.x = moved[:, 0] + bias
        self.P = weight * (offsets @ offsets.T) + (BETA - ALPHA**2) * np.outer(bias, bias)

    def jacobian(self) -> Floats:
        undo = lapack.dtrtri(self._spread, lower=True)[0]
        return np.subtract(*np.hsplit(self._moved, 2)) / 2 @ undo


class Ensemble(Filter):
    """With perturbed readings. So few members give a singular P, so it is tapered by `taper`."""

    def __init__(
        self, x: Floats, P: Floats, taper: Floats, rng: np.random.Generator, members: int = MEMBERS
    ) -> None:
        self._taper, self._rng, self._count = taper, rng, members
        self._keep(x[:, None] + self._draw(P))

    def _draw(self, P: Floats) -> Floats:
        """Centred, so that noise spreads the members without moving their mean."""
        draws = self._rng.standard_normal((len(P), self._count))
        draws -= draws.mean(axis=1, keepdims=True)
        return square_root(P + np.diag(1e-9 * P.diagonal() + 1e-300)) @ draws

    def _keep(self, members: Floats) -> None:
        self.members, self.x = members, members.mean(axis=1)
        offsets = members - self.x[:, None]
        self.P = offsets @ offsets.T / (self._count - 1) * self._taper

    def predict(self, step: Step) -> None:
        self._before = (step, self.x, self.P)
        self._keep(step(np.column_stack([self.x, self.members]))[:, 1:])

    def jacobian(self) -> Floats:
        return linearise(*self._before)[1]

    def widen(self, Q: Floats) -> None:
        self._keep(self.members + self._draw(Q))

    def shift(self, change: Floats) -> None:
        self._keep(self.members + change[:, None])

    def correct(self, gain: Gain, KHP: Floats, R: Floats) -> None:
        spread = self._draw(np.diag(R)) - gain.H @ (self.members - self.x[:, None])
        self._keep(self.members + gain.K @ (gain.innovations[:, None] + spread))


class ExactEnsemble(Filter):
    """Members drawn afresh at each step, in opposite pairs whose mean and covariance are exactly x
    and P. With no sampling error it needs no taper, and feigns no fault."""

    def __init__(self, x: Floats, P: Floats, rng: np.random.Generator) -> None:
        super().__init__(x, P)
        self._rng = rng
        self._draws = np.linalg.qr(rng.standard_normal(P.shape))[0] * np.sqrt(len(x))

    def predict(self, step: Step) -> None:
        L, draws = square_root(self.P), self._rng.permutation(self._draws)
        spread, x = L @ draws, self.x[:, None]
        members = step(np.hstack([x, x + spread, x - spread]))[:, 1:]
        self.x = members.mean(axis=1)
        offsets = members - self.x[:, None]
        self.P = offsets @ offsets.T / members.shape[1]
        self._slopes = np.subtract(*np.hsplit(members, 2)) / 2, spread

    def jacobian(self) -> Floats:
        moved, spread = self._slopes
        return np.linalg.solve(spread.T, moved.T).T


def make_filter(
    name: str, x: Floats, P: Floats, places: Floats | None = None, seed: int = 0
) -> Filter:
    """`places` holds each state's position in nodes, or NaN for one of the whole line."""
    if name != "enkf":
        return {"ekf": Extended, "ukf": Unscented}[name](x, P)
    if places is None:
        return ExactEnsemble(x, P, np.random.default_rng(seed))
    # A Gaussian taper two nodes wide, built from its square root so that it stays positive.
    grid = np.arange(np.nanmin(places) - 6, np.nanmax(places) + 7)
    root = np.nan_to_num(np.exp(-((places[:, None] - grid) ** 2) / 4), nan=1.0)
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return Ensemble(x, P, root @ root.T, np.random.default_rng(seed))
