"""The node's observers for pipes that carry waves. Each residual is a row of weights on taps."""

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.feed.distributed import spectra
from linewalker.kinds.feed.distributed.taps import Selection, Taps
from linewalker.kinds.feed.distributed.waveguide import Waveguide
from linewalker.kinds.feed.program import PROCESS_NOISE

# The most taps in a sum. They set the node's time a sample.
_LUENBERGER_TERMS = 16
_HIGH_GAIN_TERMS = 12
_MATCHED_TERMS = 36

_SMOOTHING = 4.0  # grains: the high-gain observers' epsilon
_WORST_CASE_POWER = 6  # the higher, the more a design gives up for its faintest leak
_ITERATIONS = 25


def luenberger(taps: Taps, covariance: Floats, lines: list[Waveguide], noise: Floats) -> Floats:
    """Each pressure less its prediction from the past of all of them.

    That is the innovation of the line's steady Kalman filter, in observer canonical form and cut
    to its largest terms. Process noise at the ends makes it follow ringing.
    """
    n = taps.sensors
    for line in lines:
        joints = line.joints
        gusts = PROCESS_NOISE * noise.mean() / line.impedance[joints.beside] / np.sqrt(len(lines))
        inflows = np.column_stack([joints.across(lump) for lump in range(len(gusts))])
        stirred = spectra.driven(line, taps.dt, inflows * gusts)
        covariance = covariance + taps.covariance(stirred)
    selection, now = Selection(covariance), np.eye(n, len(covariance))
    past = np.arange(len(covariance)) >= n
    return now - [
        selection.nearest(selection.direction(row), _LUENBERGER_TERMS, past) for row in now
    ]


def branches(line: Waveguide) -> list[tuple[int, int]]:
    """The outlets, and their pipes, that have a sensor at each end and no loss but friction."""
    joints = line.joints
    pairs = [(lump, int(joints.beside[lump])) for lump in joints.outlets]
    tapped = np.isin(joints.pipes, joints.taps).all(axis=1) & (line.inlet_loss == 0)
    return [(lump, pipe) for lump, pipe in pairs if tapped[pipe]]


def high_gain(taps: Taps, line: Waveguide) -> Floats:
    """One observer a branch, which takes the tee's pressure as its input.

    With all its gain on the measurement, its error is p(t) + R p(t - 2τ) - (1 + R) p_tee(t - τ),
    whatever the supply and the other branches do. That is smoothed over epsilon.
    """
    angles, n = spectra.angles(taps.dt), taps.sensors
    late, pole = np.exp(-1j * angles), 1 - 1 / (_SMOOTHING * taps.delays[0])
    smooth = taps.gains[:, 0] * (1 - pole) / (1 - pole * late)
    flat = Selection(taps.covariance(spectra.white(np.ones(n), taps.dt)))
    basis = np.vstack([taps.gains.real, taps.gains.imag])
    rows = []
    for lump, pipe in branches(line):
        tee, branch = (line.joints.taps.tolist().index(j) for j in line.joints.pipes[pipe])
        crossed = np.exp(-1j * angles * line.transit_s[pipe] / taps.dt)
        reflection, wanted = line.reflection[lump], np.zeros((len(angles), n), complex)
        wanted[:, branch] = smooth * (1 + reflection * crossed**2)
        wanted[:, tee] = -smooth * (1 + reflection) * crossed
        weights = np.linalg.lstsq(basis, np.vstack([wanted.real, wanted.imag]))[0].ravel()
        own = np.isin(taps.sensor, (tee, branch))
        rows.append(flat.nearest(flat.direction(weights), _HIGH_GAIN_TERMS, own))
    return np.reshape(rows, (-1, len(taps.sensor)))


def matched(covariance: Floats, leaks: Floats, groups: np.ndarray, count: int) -> Floats:
    """Filters that between them hear the faintest of each group's leaks best, in this noise.

    `leaks` are the taps after each, as (case, sample, tap), and `groups` gives each one's group.
    """
    selection = Selection(covariance)
    cases = selection.whitened(leaks).astype(np.float32)
    own = cases[each := np.arange(len(cases)), np.linalg.norm(cases, axis=2).argmax(axis=1)]
    own /= np.linalg.norm(own, axis=1, keepdims=True)
    heard = np.abs(cases @ own.T).max(axis=1).astype(float) + 1e-9
    members = np.equal.outer(np.unique(groups), groups)
    best, chosen = np.zeros(len(cases)), []
    for _ in range(count):
        faintness = np.log(members @ np.maximum(heard, best[:, None]) ** -_WORST_CASE_POWER)
        chosen.append(int(faintness.sum(axis=0).argmin()))
        best = np.maximum(best, heard[:, chosen[-1]])
    directions = own[chosen]
    for turn in range(_ITERATIONS):
        # Each filter turns towards the cases that rely on it, the faint ones most.
        outputs = (cases @ directions.T).reshape(len(cases), -1)
        at = np.abs(outputs).argmax(axis=1)
        peak, (sample, test) = outputs[each, at].astype(float), np.divmod(at, count)
        pull = np.abs(peak) ** -_WORST_CASE_POWER
        pull /= (members @ pull) @ members * peak
        slope = (np.equal.outer(np.arange(count), test) * pull) @ cases[each, sample]
        slope /= np.maximum(np.linalg.norm(slope, axis=1, keepdims=True), 1e-30)
        directions += (slope / (turn / 2 + 3)).astype(np.float32)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return np.array([selection.nearest(row.astype(float), _MATCHED_TERMS) for row in directions])
