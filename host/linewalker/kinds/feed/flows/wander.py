"""How far a healthy circuit's balance may wander, for each of the step tests.

It starts at what real burns show, and shrinks to what healthy running of this circuit has shown.
"""

from dataclasses import dataclass, field

import numpy as np

from linewalker.base.samples import Floats

# The tests: the time in which each one's fault opens, and whether it foretells by a line.
OPENINGS_S = np.repeat([0.06, 0.25, 0.6, 1.2, 2.2], 2)
ORDERS = np.tile([0, 1], 5)
RECENT_S = np.maximum(OPENINGS_S / 3, 0.1)
REFERENCE_S = np.maximum(1.2 * OPENINGS_S, 0.4)
SPANS_S = RECENT_S + OPENINGS_S + REFERENCE_S
# As shares of the flow: nitrous oxide's resistance drifts by up to a tenth in a second.
PRIOR = 0.06 + np.where(ORDERS, 0.1 * OPENINGS_S, 0.15 * SPANS_S)
LEAST_KNEE = 0.005  # of the supply's pressure
_LEAST = 0.02  # as one run is but one sample of the next
# Over the most that has been shown; and up to the prior, as a stand that wanders does so
# differently in each run.
_MARGIN, _WIDE_MARGIN = 1.6, 4.0
_SPANS_TO_SHRINK = 30.0  # of running, after which the prior falls as one over the time
_FORGET_S = 600.0


@dataclass(frozen=True)
class Lesson:
    """One look's: by test and cause, how far the amplitude went beyond its noise."""

    t_s: float
    excess: Floats
    counted_s: Floats
    knee: float


@dataclass
class Wander:
    """`peaks` are by test and cause."""

    peaks: Floats = field(default_factory=lambda: np.zeros((len(ORDERS), 1)))
    seen_s: Floats = field(default_factory=lambda: np.zeros(len(ORDERS)))
    knee: float = LEAST_KNEE

    def learn(self, lesson: Lesson, look_s: float) -> None:
        kept = 1 - look_s / _FORGET_S
        self.peaks = np.maximum(kept * self.peaks, lesson.excess)
        self.seen_s = self.seen_s + lesson.counted_s
        self.knee = max(kept * self.knee, lesson.knee, LEAST_KNEE)

    def attest(self) -> None:
        """A whole healthy run stands for all that the tests which it reached will meet."""
        self.seen_s = np.where(self.seen_s > 0, np.inf, 0.0)

    def allowed(self, reach: Floats) -> tuple[Floats, np.ndarray]:
        """By test and cause; and whether the circuit has been shown to be calm.

        `reach` is each cause's share of a link's wander.
        """
        shrunk = PRIOR * np.minimum(_SPANS_TO_SHRINK * SPANS_S / (self.seen_s + 1e-9), 1)
        prior, wide = np.outer(PRIOR, reach), _WIDE_MARGIN * self.peaks
        shown = np.maximum(_MARGIN * self.peaks, np.minimum(wide, prior))
        is_calm = (shrunk < PRIOR / 2)[:, None] & (wide < prior / 2).all(axis=0)
        return np.maximum(shown, np.outer(shrunk.clip(_LEAST), reach)), is_calm
