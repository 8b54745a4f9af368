"""Learns noise and flow turbulence, and so the thresholds, from healthy samples."""

from dataclasses import replace

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.feed.lumped.design import LumpedDesign, design_lumped
from linewalker.kinds.feed.lumped.fit import Fit, colours, first_guess, refine, stir_kg_s
from linewalker.kinds.feed.lumped.residual_noise import Disturbance
from linewalker.kinds.feed.lumped.spectrum import Spectrum
from linewalker.kinds.feed.manifold import Manifold
from linewalker.kinds.feed.operating_point import learned_noise
from linewalker.kinds.feed.site import FeedSite
from linewalker.nodes.linear import Linearised

_FITTED_ROWS = 8192
_TURBULENT = 15.0  # twice the log of the likelihood ratio
_MARGIN = 1.2
_ITERATIONS, _ENOUGH_GAIN = 30, 0.5  # a baseline is fitted once, so it can be fitted closely


def learn_lumped(site: FeedSite, values: Floats, dt_s: float) -> LumpedDesign:
    """`values` are evenly spaced rows without gaps."""
    manifold = Manifold(site)
    stated, noise = manifold.stated_noise(), learned_noise(manifold, values)
    pressures, _ = manifold.channels("pressure")
    fitted = values[-_FITTED_ROWS:]
    spectrum = Spectrum(manifold, fitted, noise[pressures], dt_s)
    fit = refine(Fit(spectrum, first_guess(manifold.n)), _ITERATIONS, enough=_ENOUGH_GAIN)
    still = Fit(spectrum, replace(fit.guess, stir=np.zeros(2)))
    noise[pressures] *= np.sqrt(fit.guess.noise)
    # Err high by two deviations of the estimate: the resonators have no other margin.
    noise *= (stated > 0) * (1 + 2 / np.sqrt(len(fitted)))
    if still.cost < fit.cost + _TURBULENT:
        return design_lumped(site, Disturbance(noise), dt_s)
    middle = np.exp(np.log(manifold.modes_rad_s() * dt_s).mean(keepdims=True))
    stir = float(np.sqrt(colours(middle) @ fit.guess.stir)[0])
    share = stir * stir_kg_s(spectrum, fit.guess.tuning)[1:] / manifold.draw[1:]
    disturbance = Disturbance(noise, _MARGIN * float(share.max()), fit.guess.tuning)
    design = design_lumped(site, disturbance, dt_s)
    if (excess := _excess(design, fitted)).max() > _MARGIN:
        return design_lumped(site, replace(disturbance, excess=excess), dt_s)
    return design


def _excess(design: LumpedDesign, values: Floats) -> Floats:
    """Turbulence need not be white, nor alike in each branch: what the model leaves out."""
    program = design.plan["program"]
    codes = (values - values[:100].mean(axis=0)) / design.converter.gain
    tested = [test[0] for test in program["tests"]]
    settled = min(design.plan["verdict"]["settle"], len(values) // 2)
    residuals = Linearised(program).simulate(codes[:, :, None], tested)[settled:, :, 0]
    return np.maximum((residuals**2).mean(axis=0) / design.spread.variance, 1)
