"""Which sudden changes explain the samples around an alarm.

A generalised likelihood ratio. The line may already be ringing, moving or turbulent, and its data
sheet wrong: all of that is fitted with each hypothesis, so none of it counts as evidence.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from linewalker.base.events import span
from linewalker.base.samples import Block, Floats
from linewalker.kinds.feed.changes import (
    EDGE_ROWS,
    NEAR_ROWS,
    VAST,
    HeardChange,
    frozen_columns,
    grown_noisy,
)
from linewalker.kinds.feed.lumped.fit import KINDS, Fit, Guess, Onset, first_guess, refine
from linewalker.kinds.feed.lumped.spectrum import Spectrum
from linewalker.kinds.feed.lumped.tolerances import leak_scale
from linewalker.kinds.feed.manifold import Manifold
from linewalker.kinds.feed.operating_point import LOWEST_NOISE
from linewalker.kinds.feed.significance import MOST_STEPS, PROOF, UNMISTAKABLE
from linewalker.signals.noise import white_noise

# Twice the log of the likelihood ratio.
_PROOF, WORTH_A_TRY = 38.0, 18.0  # lower than for waves, as there are fewer causes to try
_UNLIKELY_CLOSING = 0.6  # weighs a fall of outflow where no leak is known

_MINOR = 0.05  # of the largest change: what a model's errors can imitate
_COMMANDED = 0.7  # of a change's size: a command's step that could account for it
_SLOW_RADIANS = 10  # of the fastest mode, while a leak opens
_TRIED_SPEEDS = np.linspace(-0.1, 0.1, 11)


def explain(
    manifold: Manifold, capture: Block, alarm_s: float, leaking: Collection[int] = (),
    was_calm: bool = False,
) -> list[HeardChange]:  # fmt: skip
    """`leaking` are the pipes known to leak. `was_calm` if nothing rang before this alarm."""
    channels, _ = manifold.channels("pressure")
    values = capture.values
    # Never trust a channel far beyond its data sheet: a simulated one may have no noise at all.
    stated = np.array([manifold.site.scales[i].noise or 0.0 for i in channels])
    least = np.maximum(LOWEST_NOISE * stated, manifold.converter().gain[channels])
    noise = np.maximum(white_noise(values[:, channels]), least)
    dt = float(capture.t_s[-1] - capture.t_s[0]) / (len(capture) - 1)
    frozen = frozen_columns(values[:, channels])
    noise = np.where(frozen, VAST * noise, noise)
    spectrum = Spectrum(manifold, values, noise, dt)
    fit, before = _search(Fit(spectrum, first_guess(manifold.n)), leaking), 0
    if not fit.changes:
        alarm = int(np.searchsorted(capture.t_s, alarm_s))
        if noisy := grown_noisy(fit.errors() * ~frozen, alarm):
            return [HeardChange("noise", channels[noisy[0]], alarm_s, 0.0, noisy[1])]
        if was_calm:
            fit, before = _search_from_calm(fit, values), len(values)
    demands = values[:, manifold.channels("demand")[0]]
    scale = leak_scale(fit.guess.tuning, spectrum.drops, spectrum.surplus, noise)
    found = []
    for step in _merged(fit.changes):
        if _commanded(step, demands) or _drowned(step, spectrum):
            continue
        t_s, opening_s = capture.t_s[0] + (step.row - before) * dt, (12 * step.blur) ** 0.5 * dt
        if step.kind != "leak":
            size = step.size * float(noise[step.pipe])
            found.append(HeardChange(step.kind, channels[step.pipe], float(t_s), size, step.sigmas))
            continue
        leak = HeardChange("leak", step.pipe, float(t_s), step.size * scale, step.sigmas)
        slow = opening_s * manifold.modes_rad_s()[-1] > _SLOW_RADIANS
        if slow and step.size > 0 and step.pipe not in leaking:
            # Only the slowest mode rang, and every pipe's leak rings that alike.
            note = f"It took about {span(round(opening_s, 3))} to open: too slow to locate."
            leak = replace(leak, subject=None, note=note)
        found.append(leak)
    return found


def _merged(changes: Collection[Onset]) -> list[Onset]:
    """In order of time. A leak that opens gradually can be fitted as a few steps."""
    merged: list[Onset] = []
    for change in sorted(changes, key=lambda change: change.row):
        for i, first in enumerate(merged):
            alike = (first.kind, first.pipe) == (change.kind, change.pipe) != ("spike", first.pipe)
            is_leak = first.kind == "leak"
            reach = NEAR_ROWS if first.size * change.size > 0 else EDGE_ROWS * is_leak
            if alike and change.row - first.row < reach:
                blur = first.blur + change.blur + (change.row - first.row) ** 2 / 4
                sigmas = max(first.sigmas, change.sigmas)
                merged[i] = replace(first, size=first.size + change.size, blur=blur, sigmas=sigmas)
                break
        else:
            merged.append(change)
    return merged


def _commanded(change: Onset, demands: Floats) -> bool:
    """A valve's step looks like a leak if its moment is not quite the command's."""
    row = round(change.row)
    near = demands[max(row - NEAR_ROWS, 0) : row + NEAR_ROWS]
    step = np.abs(np.diff(near, 2, axis=0)).max(initial=0)
    return change.kind == "leak" and step > _COMMANDED * abs(change.size)


def _drowned(change: Onset, spectrum: Spectrum) -> bool:
    """Loud ringing that fades at another rate than the model's leaves the trace of a tiny leak."""
    ringing = np.sqrt(2 * (np.abs(spectrum.y) ** 2).sum(axis=0).max() / spectrum.rows)
    rung = abs(change.size) * spectrum.manifold.impedance[change.pipe] / spectrum.noise.min()
    return change.kind == "leak" and rung < _MINOR * ringing


def _best(fit: Fit, leaking: Collection[int]) -> tuple[Onset, float]:
    sigmas = fit.scan()
    scores = sigmas**2
    closing = (sigmas[0] < 0) & ~np.isin(np.arange(len(sigmas[0])), list(leaking))[:, None]
    scores[0] *= np.where(closing, _UNLIKELY_CLOSING, 1)
    scores[1:] *= WORTH_A_TRY / _PROOF  # a sensor's change gains nothing from a better tuning
    scores[:, :, :EDGE_ROWS] = scores[:2, :, -3:] = 0
    kind, pipe, row = np.unravel_index(scores.argmax(), scores.shape)
    return Onset(KINDS[kind], int(pipe), float(row)), float(scores.max())


def _refitted(fit: Fit, changes: Collection[Onset]) -> Fit:
    return refine(Fit(fit.spectrum, replace(fit.guess, changes=tuple(changes))), MOST_STEPS)


def _search(fit: Fit, leaking: Collection[int]) -> Fit:
    """Add changes while they help, then keep those that are proved."""
    fit, settled = refine(fit, 1), False
    for _ in range(fit.spectrum.manifold.n + 4):
        opened = [c.pipe for c in fit.changes if c.kind == "leak" and c.size > 0]
        change, score = _best(fit, [*leaking, *opened])
        if score < WORTH_A_TRY:
            if settled:
                break
            fit, settled = refine(fit, MOST_STEPS), True
            continue
        trial = _pruned(_refitted(fit, (*fit.changes, change)))
        if trial.cost > fit.cost - WORTH_A_TRY:
            break
        fit, settled = trial, True
    while fit.changes and min(change.sigmas for change in fit.changes) ** 2 < UNMISTAKABLE:
        simpler = _less_weakest(fit)
        if simpler.cost > fit.cost + _PROOF:
            break
        fit = simpler
    return fit


def _less_weakest(fit: Fit) -> Fit:
    return _refitted(fit, sorted(fit.changes, key=lambda change: change.sigmas)[1:])


def _pruned(fit: Fit) -> Fit:
    """A later change can make an earlier one needless."""
    while sigmas := [change.sigmas for change in fit.changes]:
        if min(sigmas) > max(WORTH_A_TRY**0.5, _MINOR * max(sigmas)):
            break
        fit = _less_weakest(fit)
    return fit


def _search_from_calm(fit: Fit, values: Floats) -> Fit:
    """A faint leak may be older than the capture. It is the one cause of ringing on a calm line."""
    spectrum, n = fit.spectrum, fit.spectrum.manifold.n
    calm = np.vstack([np.broadcast_to(values.mean(axis=0), values.shape), values])
    demands, _ = spectrum.manifold.channels("demand")
    calm[: len(values), demands] = values[0, demands]
    longer = Spectrum(spectrum.manifold, calm, spectrum.noise, spectrum.dt)
    still = Guess(np.zeros(2 * n), fit.guess.noise, np.full(2, 1e-5))
    starts = [Fit(longer, replace(still, tuning=np.repeat([0, 2 * s], n))) for s in _TRIED_SPEEDS]
    scores = [start.scan()[0, :, len(values) // 2 : -EDGE_ROWS] for start in starts]
    speed, pipe, row = np.unravel_index(np.argmax(scores), np.shape(scores))
    leak = Onset("leak", int(pipe), float(row + len(values) // 2))
    found = _refitted(starts[speed], [leak])
    (leak,) = found.changes
    proved = leak.size > 0 and leak.sigmas**2 > PROOF
    return found if proved else fit
