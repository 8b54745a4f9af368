"""Finds the causes that best explain a capture, one after another, each against its rivals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.fft import rfft

from linewalker.kinds.feed.changes import CALM_ROWS
from linewalker.kinds.feed.distributed.fit import Capture, Excitation, Hypothesis
from linewalker.kinds.feed.distributed.scan import CaptureScan, Guess
from linewalker.kinds.feed.significance import PROOF, UNMISTAKABLE, WORTH_A_TRY
from linewalker.signals.noise import OUTLIER_SDS
from linewalker.signals.whitening import Whitener

_CONTENDING = 0.5  # of the best one's gain
_MOST_FITS = 6  # at each stage of a contest
_ROUGHNESS = 0.03  # of the gain: what an early fit can still make up
_PROLONGATIONS = np.geomspace(1.2, 16, 16).tolist()
_MOST_ROUNDS = 4  # of adding a cause, of stepping back to its start, and of fitting it anew
_LINEAR = 0.15  # of the flow: the misfit of a larger change would pass for further causes
_EARLY_TRANSITS, _EARLY_ROWS = 2, 20
_POOR = 0.15  # of the energy heard, left unexplained
_PLAINLY = 2.5  # times the power that chance gives
_OUT_OF_SAMPLE = 1.3  # a whitener's errors on new rows, over those on the rows it was fitted to
_MINOR = 0.2  # of an earlier cause's effect: what its misfit can imitate
LEAST_PLACE_SD = 0.03  # of a pipe's length, which is itself not known much better


@dataclass(frozen=True)
class Contest:
    """`fits` each add one cause, their last, to `before`. The best is first."""

    before: Hypothesis
    fits: list[Hypothesis]

    @property
    def gain(self) -> float:
        """Of the likelihood alone."""
        return self.before.whitener.cost - self.fits[0].whitener.cost if self.fits else 0.0

    @property
    def colour(self) -> float:
        """What the winner's shape finds at other moments, over what it would in white noise."""
        fit = self.fits[0]
        shape, left = rfft(
            [fit.whitener(self.before.left - fit.left), fit.whitener(fit.left)], axis=1
        )
        elsewhere = (np.abs((shape.conj() * left).sum(axis=1)) ** 2).sum()
        return float(elsewhere / (np.abs(shape) ** 2).sum() / (np.abs(left) ** 2).mean())


def subject(cause: Excitation) -> tuple[str, int]:
    """A valve is a leak at its pipe's end."""
    return "leak" if cause.kind == "valve" else cause.kind, cause.index


class Search:
    def __init__(self, capture: Capture, calm_rows: int = 0) -> None:
        """Nothing is thought to have happened until shortly before row `calm_rows`."""
        self.capture, self._scan = capture, CaptureScan(capture)
        self._calm_rows = calm_rows
        crossing = capture.lines[0].joints.crossing_s
        self.early_rows = max(round(_EARLY_TRANSITS * crossing / capture.dt), _EARLY_ROWS)

    @cached_property
    def undisturbed(self) -> list[Hypothesis]:
        """The answer to the commands alone, for each kind of end. The best is first."""
        commanded = self.capture.commanded
        return self.with_each_end(commanded) if commanded else [self.capture.weigh()]

    def with_each_end(self, causes: tuple[Excitation, ...]) -> list[Hypothesis]:
        capture, whitener = self.capture, self.capture.weigh().whitener
        starts = (capture.weigh(causes, ends) for ends in range(len(capture.lines)))
        fits = (self._settled(capture.refine(start, whitener)) for start in starts)
        return sorted(fits, key=lambda fit: fit.cost)

    @cached_property
    def first(self) -> Contest:
        return self.contest(self.undisturbed[0])

    def run(self) -> tuple[Hypothesis, list[Contest]]:
        """The best explanation, and the contest that each of its causes won."""
        known = self.undisturbed[0]
        won: list[Contest] = []
        while len(won) < _MOST_ROUNDS:
            contest = self.contest(known) if won else self.first
            if not self._is_won(contest) or won and self._is_minor(contest.fits[0]):
                break
            known = contest.fits[0]
            won.append(contest)
            if self.capture.share(known.causes[-1]) > _LINEAR:
                break
        if len(won) < 2:
            return known, won
        # The first to be chosen may have stood for several, so each is contested again.
        again = []
        for _ in won:
            causes = list(known.causes)
            del causes[len(self.capture.commanded)]
            rest = self.capture.weigh(tuple(causes), known.ends, known.errors)
            contest = self.contest(rest, known.causes[len(self.capture.commanded)])
            known = rest
            if self._is_won(contest):
                known = contest.fits[0]
                again.append(contest)
        return known, again

    def contest(self, known: Hypothesis, holder: Excitation | None = None) -> Contest:
        """`holder` is a cause that has been found before, and takes part whatever the scan says."""
        loudest = self._scan.guesses(known.left, known.whitener)[0]
        row = holder.onset if holder else loudest[2].onset if loudest[0] > WORTH_A_TRY else None
        if known is self.undisturbed[0] and not holder and loudest[0] < UNMISTAKABLE:
            # Loud ringing that fits no cause is learned by the whitener, and so hides itself.
            row = self.grew_loud or row
        if row is None:
            return Contest(known, [])
        whitener, guesses, until = self._earliest(known, row)
        starts = [(known.ends, holder)] if holder else []
        starts += _contenders(guesses)
        fits = [self._begun(known, whitener, *start, until) for start in starts]
        margin = WORTH_A_TRY + _ROUGHNESS * guesses[0][0]
        leading = _leaders(fits, margin, lambda fit: fit.early_cost)
        swapped = [(fit.ends, c) for fit in leading for c in self._swapped(fit.causes[-1])]
        leading += [self._begun(known, whitener, *start, until) for start in swapped[:2]]
        leading = _leaders(leading, margin, lambda fit: fit.early_cost)
        whole = [self.capture.refine(self._prolonged(fit, until), whitener) for fit in leading]
        settled = [self._settled(fit) for fit in _leaders(whole, 2 * margin, lambda fit: fit.cost)]
        return Contest(known, sorted(settled, key=lambda fit: fit.cost))

    @cached_property
    def grew_loud(self) -> int | None:
        """The row at which the errors' variance rose unmistakably, by Page's test."""
        known = self.undisturbed[0]
        whitener = self._whitener_before(known, self._calm_rows - 2 * self.early_rows)
        sums = np.cumsum((whitener(known.left) ** 2 - _PLAINLY * _OUT_OF_SAMPLE).sum(axis=1))
        end = int((sums - np.minimum.accumulate(sums)).argmax())
        start = int(sums[: end + 1].argmin())
        return start + whitener.order if sums[end] - sums[start] > UNMISTAKABLE else None

    def _earliest(self, known: Hypothesis, row: float) -> tuple[Whitener, list[Guess], int]:
        """Guesses at what began about this row, with a whitener that has not seen it, and the
        row up to which they hold. Ringing repeats itself, so the start is sought backwards."""
        for _ in range(_MOST_ROUNDS):
            whitener = self._whitener_before(known, row - 2 * self.early_rows)
            until = round(row) + 2 * self.early_rows
            guesses = self._scan.guesses(known.left, whitener, until)
            if guesses[0][2].onset > row - self.early_rows / 4:
                break
            row = guesses[0][2].onset
        return whitener, guesses, until

    def _whitener_before(self, fit: Hypothesis, row: float) -> Whitener:
        autoregression = self.capture.autoregression
        return autoregression.fit(fit.left, max(int(row), autoregression.order + CALM_ROWS))

    def _is_won(self, contest: Contest) -> bool:
        """Ringing with more modes than the whitener can learn matches a leak's at any moment, so
        where some is left, the samples must also have grown louder."""
        if contest.gain <= PROOF:
            return False
        fit = contest.fits[0]
        if contest.colour < _PLAINLY:
            return True
        heard, _, chance = self._energies(fit, fit.causes[-1])
        return heard > _PLAINLY * chance

    def is_poor(self, fit: Hypothesis, cause: Excitation) -> bool:
        """Whether much of what followed this cause is left unexplained."""
        heard, left, chance = self._energies(fit, cause)
        return left > chance + _POOR * max(heard - chance, 0)

    def _energies(self, fit: Hypothesis, cause: Excitation) -> tuple[float, float, float]:
        """What was heard, what is left of it, and the most that chance would give."""
        calm = int(cause.onset) - 2
        whitener = self._whitener_before(fit, calm)
        start = max(calm - whitener.order, 0)
        rows = slice(start, start + int(cause.opening) + 2 * self.early_rows)
        without = self.capture.y if cause.kind == "command" else self.undisturbed[0].left
        heard, left = (whitener(series)[rows] for series in (without, fit.left))
        chance = _OUT_OF_SAMPLE * (left.size + OUTLIER_SDS * np.sqrt(2 * left.size))
        return float((heard**2).sum()), float((left**2).sum()), float(chance)

    def _swapped(self, leak: Excitation) -> list[Excitation]:
        """In a pipe from a tank, the tank's echo ends a leak's wave, so its delay and the opening
        time shape the same pulse if they change places."""
        line = self.capture.lines[0]
        if leak.kind != "leak" or not line.joints.held[line.joints.pipes[leak.index, 0]]:
            return []
        transit = line.transit_s[leak.index] / self.capture.dt
        if (place := leak.opening / (2 * transit)) > 1 or not leak.place:
            return []
        onset, size = leak.onset + (place - leak.place) * transit, leak.size * leak.place / place
        return [Excitation("leak", leak.index, size, onset, 2 * transit * leak.place, place)]

    def _begun(
        self, known: Hypothesis, whitener: Whitener, ends: int, cause: Excitation, until: int
    ) -> Hypothesis:
        start = replace(known, causes=(*known.causes, cause), ends=ends)
        return self.capture.refine(start, whitener, until, roughly=True)

    def _prolonged(self, fit: Hypothesis, until: int) -> Hypothesis:
        """A cause that is still growing where the early rows end may go on at that pace."""
        *others, last = fit.causes
        if last.kind == "spike" or last.onset + 2 * last.opening < until:
            return fit
        longer = (
            replace(last, opening=last.opening * k, size=last.size * k) for k in _PROLONGATIONS
        )
        tried = (self.capture.weigh((*others, cause), fit.ends, fit.errors) for cause in longer)
        return min(fit, *tried, key=lambda one: one.cost)

    def _settled(self, fit: Hypothesis) -> Hypothesis:
        """As less is left unexplained, the whitener forgets the cause, and more of it counts."""
        for _ in range(_MOST_ROUNDS):
            better = self.capture.refine(fit, fit.whitener)
            if better.cost > fit.cost - WORTH_A_TRY:
                return min(fit, better, key=lambda one: one.cost)
            fit = better
        return fit

    def _is_minor(self, fit: Hypothesis) -> bool:
        """Whether the last cause is slight beside what the others ring at its time."""
        capture, line = self.capture, self.capture.line(fit.ends, fit.errors)
        *others, last = fit.causes
        rows = slice(int(last.onset), int(last.onset) + self.early_rows)
        own, rest = (
            np.diff(sum(capture.heard(cause, line, capture.rows) for cause in causes), axis=0)[rows]
            for causes in ([last], others)
        )
        return bool(np.linalg.norm(own) < _MINOR * np.linalg.norm(rest))


def _contenders(guesses: list[Guess]) -> list[tuple[int, Excitation]]:
    """The best guess of each subject, and then further ones that differ, to escape local minima."""
    close = [(ends, c) for gain, ends, c in guesses if gain > _CONTENDING * guesses[0][0]]
    subjects: dict[tuple[str, int], tuple[int, Excitation]] = {}
    shapes: dict[tuple[str, int, int, int], tuple[int, Excitation]] = {}
    for ends, cause in close:
        subjects.setdefault((cause.kind, cause.index), (ends, cause))
        shapes.setdefault((cause.kind, cause.index, ends, int(3.99 * cause.place)), (ends, cause))
    chosen = list(subjects.values())[:_MOST_FITS]
    return chosen + [start for start in shapes.values() if start not in chosen][:_MOST_FITS]


def _leaders(
    fits: list[Hypothesis], margin: float, cost: Callable[[Hypothesis], float]
) -> list[Hypothesis]:
    ranked, kept = sorted(fits, key=cost), list[Hypothesis]()
    for fit in ranked:
        if cost(fit) < cost(ranked[0]) + margin and not any(is_same(fit, k) for k in kept):
            kept.append(fit)
    return kept[:_MOST_FITS]


def is_same(first: Hypothesis, second: Hypothesis) -> bool:
    one, other = first.causes[-1], second.causes[-1]
    alike = (one.kind, one.index, first.ends) == (other.kind, other.index, second.ends)
    return (
        alike and abs(one.place - other.place) < LEAST_PLACE_SD and abs(one.onset - other.onset) < 1
    )
