"""What the sensors in use can show: how small a fault, and which faults look alike."""

import math
from dataclasses import dataclass

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.gas.hypotheses import RARE_COST, GasCause, least_size
from linewalker.kinds.line.gas.tracker import GasTracker

ROWS = 30  # within which a sensor's fault is to be found
END_SHARE = 0.1  # of the length: so near an end meter, a leak may be taken for its fault
_SETTLING_TIMES, _MOST_STRIDE = 2, 30  # a leak is given that long, in at most so many times ROWS
_ALIKE = 0.98  # a correlation at which a fault must be three times the smallest, to be told apart
# Twice a leak of so many deviations from its closest rival wins against it in 19 runs of 20.
_APART = 2.4


@dataclass(frozen=True)
class Sensitivity:
    """Infinity stands for a fault that is not found at any likely size."""

    bias: Floats  # of each sensor, in SI
    leak_kg_s: Floats  # at each site that is not beside an end meter
    window_s: float  # in which such a leak is found
    alike: dict[str, list[str]]  # for a sensor, the other causes that leave the same trace
    limit: str | None  # the sensor from whose fault the hardest leak must be told, if that is all
    worst_m: float  # that leak's place
    contrast: Floats  # a size for each hypothesis: a unit of it, less what that fault explains


def sensitivity(tracker: GasTracker) -> Sensitivity:
    """From the filter's last row, as if the line stayed as it is."""
    hypotheses, space = tracker.hypotheses, tracker.space
    sensors, sites = hypotheses.of[GasCause.BIAS], hypotheses.of[GasCause.LEAK]
    stride = math.ceil(_SETTLING_TIMES * tracker.leaks.settling_s / (ROWS * tracker.span_s))
    stride = min(stride, _MOST_STRIDE)
    C, long = _information(tracker, stride)
    limits = tracker.process_noise.gross()
    bias, detected = _smallest(tracker, C)[sensors], _smallest(tracker, long)[sites]
    bias[bias > limits[space.kinds]] = math.inf

    # What a sensor's bias explains as well does not make a leak, unless a leak is preferred.
    rivals = sensors[tracker.used & (hypotheses.costs[sensors] < hypotheses.costs[sites[0]])]
    shared = long[np.ix_(sites, rivals)] ** 2 / np.maximum(long.diagonal()[rivals], 1e-300)
    apart = long.diagonal()[sites] - shared.max(axis=1, initial=0)
    told = _APART / np.sqrt(np.maximum(apart, 1e-300))
    leaks = np.maximum(detected, told)
    leaks[leaks > limits[1]] = math.inf
    inner = np.flatnonzero(abs(space.sites_m / space.model.line.length - 0.5) < 0.5 - END_SHARE)
    worst = inner[leaks[inner].argmax()]
    rival = len(rivals) and told[worst] > detected[worst]
    limit, contrast = None, np.eye(len(hypotheses))[sites[worst]]
    if rival:
        nearest = rivals[shared[worst].argmax()]
        limit = hypotheses.name(nearest)
        contrast[nearest] = -long[sites[worst], nearest] / long[nearest, nearest]

    information = np.maximum(C.diagonal(), 1e-300)
    visible = [*sensors[np.isfinite(bias)], *sites[detected <= limits[1]]]
    alike = {}
    for i in sensors[np.isfinite(bias)]:
        close = abs(C[i, visible]) > _ALIKE * np.sqrt(information[i] * information[visible])
        if others := {hypotheses.name(j) for j in np.compress(close, visible) if j != i}:
            alike[hypotheses.name(i)] = sorted(others)
    window_s, worst_m = ROWS * stride * tracker.span_s, float(space.sites_m[worst])
    return Sensitivity(bias, leaks[inner], window_s, alike, limit, worst_m, contrast)


def _information(tracker: GasTracker, stride: int) -> tuple[Floats, Floats]:
    """C of causes that begin now, after ROWS rows and after `stride` times as many."""
    hypotheses, bank, F = tracker.hypotheses, tracker.bank, tracker.F
    forcing, direct = hypotheses.forcing(), hypotheses.direct[tracker.used]
    errors, C = hypotheses.births(F) + forcing, np.zeros((len(hypotheses),) * 2)
    # From row to row the errors go to A errors + b.
    A, b = F - F @ bank.K @ bank.H, forcing - F @ bank.K @ direct
    far, far_b = A, b
    for _ in range(stride - 1):
        far, far_b = A @ far, A @ far_b + b
    sums = []
    for (step, push), weight in (((A, b), 1), ((far, far_b), stride - 1)):
        for _ in range(ROWS if weight else 0):
            G = bank.H @ errors + direct
            C = C + weight * tracker.weight * (G.T @ bank.W @ G)
            errors = step @ errors + push
        # Whatever an ordinary move of a boundary could explain is no evidence.
        ordinary = ~hypotheses.faults & (hypotheses.groups >= 0) & (hypotheses.costs < RARE_COST)
        moves = np.flatnonzero(ordinary)
        of_moves = C[np.ix_(moves, moves)] + np.diag(tracker.precisions[moves])
        sums.append(C - C[:, moves] @ np.linalg.solve(of_moves, C[moves]))
    return sums[0], sums[1]


def _smallest(tracker: GasTracker, C: Floats) -> Floats:
    hypotheses, information = tracker.hypotheses, np.maximum(C.diagonal(), 1e-150)
    feigned = C[:, hypotheses.of[GasCause.BIAS]] / information[:, None]
    each = np.arange(len(hypotheses))
    tolerances = hypotheses.tolerances(
        tracker.process_noise, tracker.lasting, tracker.held, each, feigned
    )
    return least_size(hypotheses.costs, 1 / information, tolerances)
