"""From a feed site to a proved plan, with its thresholds from a baseline if there is one."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np

from linewalker.base.events import percent
from linewalker.base.samples import Block, Floats
from linewalker.kinds.feed.changes import HeardChange
from linewalker.kinds.feed.design import FeedDesign
from linewalker.kinds.feed.lumped import glr
from linewalker.kinds.feed.lumped.fit import Fit, colours, first_guess, refine, stir_kg_s
from linewalker.kinds.feed.lumped.observers import Disturbance, Observers
from linewalker.kinds.feed.lumped.spectrum import Spectrum
from linewalker.kinds.feed.manifold import Manifold
from linewalker.kinds.feed.operating_point import BASELINE_MARGIN, learned_noise
from linewalker.kinds.feed.signatures import LATCH
from linewalker.kinds.feed.significance import NO_GAIN
from linewalker.kinds.feed.thresholds import onset_sizes
from linewalker.nodes.linear import Linearised
from linewalker_core import sprt

_SCHEMES: dict[str, Callable[[Observers], None]] = {
    "luenberger": Observers.luenberger,
    "hgo": Observers.high_gain,
    "uio": Observers.unknown_input,
    "uio_main": partial(Observers.unknown_input, pipes=1),
    "thermal": Observers.thermometers,
    "resonator": Observers.resonators,
    "onset": Observers.onset,
}
_DEFAULT_SCHEMES = ("luenberger", "hgo", "thermal", "resonator", "onset")

_LONGEST_SETTLING = 3000
_OFFSET_SIGMAS = 100  # the sensor offset that must have died away before watching starts
_SETTLING_MARGIN = 20  # samples, after the last in which a sensor's offset shows
_FITTED_ROWS = 8192
_ITERATIONS = 30  # a baseline is fitted once, so it can be fitted closely


@dataclass(frozen=True)
class LumpedDesign(FeedDesign):
    node_names_pipes, crest_scheme = True, "resonator"

    point: Manifold
    disturbance: Disturbance

    def smallest_leaks_kg_s(self) -> dict[str, float]:
        """The sudden leak in each pipe that alone, without the help of noise, raises an alarm."""
        _, drift, lower, upper = np.array(self.plan["program"]["tests"]).T[:, :, None]
        squares = self.responses**2 / 2**sprt.SQUARE_SHIFT + 1e-30
        samples = np.arange(1, len(squares) + 1)[:, None, None]
        needed = (upper + lower + (drift - sprt.VARIANCE) * samples) / squares.cumsum(axis=0)
        rates = np.sqrt(np.where(upper == 1, drift / squares, needed).min(axis=(0, 1)))
        if onset := self.plan["program"].get("onset"):
            rates = np.minimum(rates, onset_sizes(onset, self.responses[:LATCH]))
        return dict(zip(self.point.names, rates.tolist(), strict=True))

    def explain(
        self, capture: Block, alarm_s: float, leaking: Collection[int], was_calm: bool
    ) -> list[HeardChange]:
        return glr.explain(self.point, capture, alarm_s, leaking, was_calm)

    def modes_hz(self) -> Floats:
        return self.point.modes_rad_s() / (2 * np.pi)

    def residual_names(self, scheme: str) -> list[str]:
        """The paper's numbers: each pipe's pressure and temperature, and then the flows."""
        n = self.point.n
        numbers = [2 * n - 1, *range(1, 2 * n - 2, 2)]
        if scheme == "resonator":
            return self.point.names
        if scheme == "thermal":
            return [f"r{numbers[pipe] + 1}" for pipe in self.point.channels("temperature")[1]]
        return [f"r{number}" for number in (*numbers, *range(2 * n + 1, 3 * n))]

    def basis(self) -> tuple[str, dict[str, Any]]:
        text = "This site uses the lumped model, which leaves out the waves that real pipes carry."
        if not (share := self.disturbance.turbulence):
            return text, {}
        text += f" The baseline shows turbulence of {percent(share)} of the flow."
        return text, {"turbulence": share}


def design_lumped(
    manifold: Manifold, disturbance: Disturbance, dt: float,
    schemes: Collection[str] = _DEFAULT_SCHEMES,
) -> LumpedDesign:  # fmt: skip
    """Other `schemes` are "uio", the whole bank, and "uio_main", its member blind to the main."""
    if disturbance.tuning is not None:
        manifold = manifold.retuned(disturbance.tuning)
    # Residuals are scaled by their healthy deviation, which the program itself must first reveal.
    scales: Any = repeat(1.0)
    for _ in range(2):
        made = Observers(manifold, disturbance, dt, scales)
        for name in filter(schemes.__contains__, _SCHEMES):
            _SCHEMES[name](made)
        variance, colour = made.spread()
        scales = iter(np.sqrt(variance) / sprt.SIGMA)
    states = [made.leaks]
    while len(states) < _LONGEST_SETTLING:
        states.append(made.phi @ states[-1] + made.leaks)
    observed = made.schemes.get("resonator", slice(None)).start
    offsets = made.step_responses(len(states))[:, :observed] * made.noise / made.inputs.unit
    loud = (np.abs(offsets) * _OFFSET_SIGMAS > sprt.SIGMA).any(axis=(1, 2))
    settle = int(np.flatnonzero(loud).max(initial=0)) + _SETTLING_MARGIN
    leaks, pipes = np.array(states)[:, : manifold.n], np.arange(manifold.n)
    return LumpedDesign.proved(
        made, colour, settle, leaks, pipes, pipes[:, None], disturbance=disturbance
    )


def learn_lumped(manifold: Manifold, values: Floats, dt: float) -> LumpedDesign:
    """From the noise and turbulence in healthy, evenly spaced rows."""
    noise, pressures = learned_noise(manifold, values), manifold.channels("pressure")[0]
    spectrum = Spectrum(manifold, values := values[-_FITTED_ROWS:], noise[pressures], dt)
    fit = refine(Fit(spectrum, first_guess(manifold.n)), _ITERATIONS, enough=NO_GAIN)
    noise[pressures] *= np.sqrt(fit.guess.noise)
    # Err high by two deviations of the estimate: the resonators have no other margin.
    noise *= (manifold.stated_noise() > 0) * (1 + 2 / np.sqrt(len(values)))
    if Fit(spectrum, replace(fit.guess, stir=np.zeros(2))).cost < fit.cost + glr.WORTH_A_TRY:
        return design_lumped(manifold, Disturbance(noise), dt)
    middle = np.exp(np.log(manifold.modes_rad_s() * dt).mean(keepdims=True))
    stir = float(np.sqrt(colours(middle) @ fit.guess.stir)[0])
    share = stir * stir_kg_s(spectrum, fit.guess.tuning)[1:] / manifold.draw[1:]
    disturbance = Disturbance(noise, BASELINE_MARGIN * float(share.max()), fit.guess.tuning)
    design = design_lumped(manifold, disturbance, dt)
    # Turbulence need not be white, nor alike in each branch: the residuals show what is left out.
    program = design.plan["program"]
    settled = min(design.plan["verdict"]["settle"], len(values) // 2)
    codes = (values - values[:100].mean(axis=0))[:, :, None] / design.converter.gain[:, None]
    residuals = Linearised(program).simulate(codes, [test[0] for test in program["tests"]])
    excess = np.maximum((residuals[settled:, :, 0] ** 2).mean(axis=0) / sprt.SIGMA**2, 1)
    if excess.max() > BASELINE_MARGIN:
        return design_lumped(manifold, replace(disturbance, excess=excess), dt)
    return design
