"""First guesses at one more change: matched filters over every moment of a capture."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from linewalker.base.samples import Floats
from linewalker.kinds.feed.changes import EDGE_ROWS
from linewalker.kinds.feed.distributed.fit import SHARPEST, Capture, Excitation
from linewalker.signals.whitening import Whitener

_PLACES = (6, 24)  # at least and at most; between them, one for each sample of the echo's delay
_OPENINGS_S = (0.001, 0.004, 0.01, 0.04, 0.2)
_SPAN_S = 0.07  # or two crossings, if that is longer
_SPAN_ROWS = (32, 192)

Guess = tuple[float, int, Excitation]  # twice the gain in log likelihood, the ends, and the cause


class CaptureScan:
    def __init__(self, capture: Capture) -> None:
        joints, dt = capture.lines[0].joints, capture.dt
        span_s = max(_SPAN_S, 2 * joints.crossing_s)
        self._span = int(np.clip(span_s / dt, *_SPAN_ROWS))
        openings = np.unique(np.maximum(np.array(_OPENINGS_S) / dt, SHARPEST)).tolist()
        timings = [(0.5, openings[0]), *((0.0, opening) for opening in openings)]
        causes = [Excitation("supply", j, 1.0, *t) for j in joints.supplies for t in timings[1:]]
        for pipe in range(len(joints.pipes)):
            count = int(np.clip(2 * capture.lines[0].transit_s[pipe] / dt, *_PLACES))
            places = np.linspace(1, 0, count, endpoint=False).tolist()
            causes += [Excitation("leak", pipe, 1.0, *t, x) for t in timings for x in places]
        for lump, pipe in enumerate(joints.beside.tolist()):
            if lump in joints.outlets:
                causes += [Excitation("valve", pipe, 1.0, 0.0, opening) for opening in openings[2:]]
            else:
                causes += [Excitation("throttle", lump, 1.0, 0.0, opening) for opening in openings]
        self._guesses = [(ends, cause) for ends in range(len(capture.lines)) for cause in causes]
        for tap in np.flatnonzero(~capture.frozen).tolist():
            sensor = [Excitation("bias", tap, 1.0, 0.0, o) for o in (SHARPEST, *openings[2:])]
            self._guesses += [(0, c) for c in (*sensor, Excitation("spike", tap, 1.0, 0.0))]
        heard = partial(capture.heard, rows=self._span, small=True)
        self._shapes = np.array([heard(c, capture.lines[ends]) for ends, c in self._guesses])

    def guesses(self, left: Floats, whitener: Whitener, until: int | None = None) -> list[Guess]:
        """Each shape's best moment, by the rows before `until`. The best is first."""
        span = self._span
        shapes = whitener.filtered(np.pad(self._shapes, ((0, 0), (whitener.order, 0), (0, 0))))
        errors = whitener(left)[: until and max(until - whitener.order, 3 * EDGE_ROWS)]
        windows = sliding_window_view(np.pad(errors, ((0, span), (0, 0))), span, axis=0)
        windows = windows[: len(errors)].transpose(0, 2, 1).reshape(len(errors), -1)
        sums = shapes.reshape(len(shapes), -1).astype(np.float32) @ windows.T.astype(np.float32)
        energies = (shapes**2).sum(axis=2).cumsum(axis=1)
        energies = energies[:, np.minimum(len(errors) - np.arange(len(errors)), span) - 1] + 1e-30
        gains = sums**2 / energies
        gains[:, :EDGE_ROWS] = gains[:, -EDGE_ROWS:] = 0
        found = []
        for i, row in enumerate(gains.argmax(axis=1).tolist()):
            ends, cause = self._guesses[i]
            onset, size = cause.onset + row + whitener.order, float(sums[i, row] / energies[i, row])
            found.append((float(gains[i, row]), ends, replace(cause, size=size, onset=onset)))
        return sorted(found, key=lambda guess: -guess[0])
