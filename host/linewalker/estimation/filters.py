"""The extended, unscented and ensemble Kalman filters, behind one interface.

x and P are the state's mean and covariance, F the step's Jacobian, and Q the process noise.
Readings are linear in the state: y = H x + noise, of diagonal covariance R.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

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


def inverse(S: Floats) -> Floats:
    if not len(S):
        return S
    root = lapack.dtrtri(square_root(S), lower=True)[0]
    return root.T @ root


def linearise(step: Step, x: Floats, P: Floats) -> tuple[Floats, Floats]:
    """The next state and F, by differences of a hundredth of each deviation."""
    return differences(step, x, np.maximum(0.01 * np.sqrt(P.diagonal()), 1e-9 * abs(x)))


def differences(step: Step, x: Floats, nudges: Floats) -> tuple[Floats, Floats]:
    moved = step(np.column_stack([x, x[:, None] + np.diag(nudges)]))
    return moved[:, 0], (moved[:, 1:] - moved[:, :1]) / nudges


class Filter(ABC):
    def __init__(self, x: Floats, P: Floats) -> None:
        self.x, self.P = x, P

    @abstractmethod
    def predict(self, step: Step) -> None:
        """Advance without process noise, which `widen` adds."""

    def predict_with(self, step: Step, moved: Floats, F: Floats) -> None:
        """The same, for a caller that has linearised the step already."""
        self.predict(step)

    @abstractmethod
    def jacobian(self) -> Floats:
        """F of the last prediction."""

    def widen(self, Q: Floats) -> None:
        self.P = self.P + Q

    def shift(self, change: Floats) -> None:
        self.x = self.x + change

    def update(
        self, y: Floats, H: Floats, R: Floats, K: Floats | None = None, HP: Floats | None = None
    ) -> None:
        """The gain `K` and the product `HP` can be given, if the caller has them already."""
        K = self._gain(H, R) if K is None else K
        self.x = self.x + K @ (y - H @ self.x)
        # Joseph's form, (I - KH) P (I - KH)' + K R K', factored to save products.
        P = self.P - K @ (H @ self.P if HP is None else HP)
        P += (K * R - P @ H.T) @ K.T
        self.P = (P + P.T) / 2

    def _gain(self, H: Floats, R: Floats) -> Floats:
        PH = self.P @ H.T
        return PH @ inverse(H @ PH + np.diag(R))


class Extended(Filter):
    def predict(self, step: Step) -> None:
        self.predict_with(step, *linearise(step, self.x, self.P))

    def predict_with(self, step: Step, moved: Floats, F: Floats) -> None:
        self.x, self._F, self.P = moved, F, F @ self.P @ F.T

    def jacobian(self) -> Floats:
        return self._F


class Unscented(Filter):
    def predict(self, step: Step) -> None:
        n = len(self.x)
        self._spread = spread = ALPHA * np.sqrt(n) * square_root(self.P)
        points = np.repeat(self.x[:, None], 2 * n + 1, axis=1)
        points[:, 1 : n + 1] += spread
        points[:, n + 1 :] -= spread
        moved = step(points)
        # Counted from the central point, whose weight of about -1e6 would swamp the rest.
        self._moved = offsets = moved[:, 1:] - moved[:, :1]
        weight = 1 / (2 * n * ALPHA**2)
        bias = weight * offsets.sum(axis=1)
        self.x = moved[:, 0] + bias
        self.P = weight * (offsets @ offsets.T) + (BETA - ALPHA**2) * np.outer(bias, bias)

    def jacobian(self) -> Floats:
        n = len(self.x)
        undo = lapack.dtrtri(self._spread, lower=True)[0]
        return (self._moved[:, :n] - self._moved[:, n:]) / 2 @ undo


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

    def update(
        self, y: Floats, H: Floats, R: Floats, K: Floats | None = None, HP: Floats | None = None
    ) -> None:
        if len(y):
            K = self._gain(H, R) if K is None else K
            readings = y[:, None] + self._draw(np.diag(R))
            self._keep(self.members + K @ (readings - H @ self.members))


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
