"""Learns noise and flow turbulence, and so the thresholds, from healthy samples."""

from collections.abc import Iterable

import numpy as np
from scipy.signal import periodogram
from scipy.stats import chi2

from linewalker.errors import InputError
from linewalker.feed.design import FeedDesign, design_feed, stated_disturbance
from linewalker.feed.even import Evener
from linewalker.feed.healthy import Disturbance
from linewalker.feed.manifold import Manifold
from linewalker.plan.linear import Linearised
from linewalker.plan.node import period_us
from linewalker.samples import Block, Floats
from linewalker.site.file import Site

MIN_ROWS = 500
MAX_ROWS = 60000
_LOWEST_NOISE = 0.1  # of the stated noise: a baseline that is too clean must not set hair triggers


def design_from_log(site: Site, blocks: Iterable[Block]) -> FeedDesign:
    """A node's plan, with thresholds from the first rows of a healthy log."""
    held: list[Block] = []
    for block in blocks:
        held.append(block)
        if sum(map(len, held)) >= MAX_ROWS:
            break
    require_rows(sum(map(len, held)))
    healthy, dt_s = Block.join(held)[:MAX_ROWS], period_us(site.nodes[0]) / 1e6
    logged_s = float(np.median(np.diff(healthy.t_s)))
    if abs(logged_s / dt_s - 1) > 0.01:
        cause = f"has {1 / logged_s:.4g} samples a second, and the node takes {1 / dt_s:.4g}"
        raise InputError(None, "the baseline", cause)
    return learn_design(site, Evener(dt_s, Manifold(site).at_rest()).take(healthy).values, dt_s)


def require_rows(rows: int) -> None:
    if rows < MIN_ROWS:
        cause = f"holds {rows} samples; learning the noise takes {MIN_ROWS}"
        raise InputError(None, "the baseline", cause)


def learn_design(site: Site, values: Floats, dt_s: float) -> FeedDesign:
    """`values` are evenly spaced rows without gaps."""
    stated = stated_disturbance(Manifold(site)).noise
    # The median passes over the narrow peaks of ringing.
    _, power = periodogram(values, window="hann", axis=0)
    white = np.sqrt(np.median(power, axis=0) / (2 * np.log(2))) * (1 + 2 / np.sqrt(len(values)))
    noise = np.where(stated > 0, np.maximum(white, _LOWEST_NOISE * stated), 0)
    design = design_feed(site, Disturbance(noise), dt_s)
    turbulence = _turbulence(design, values)
    return design_feed(site, Disturbance(noise, turbulence), dt_s) if turbulence else design


def _turbulence(design: FeedDesign, values: Floats) -> float:
    """An upper bound on the turbulence that would explain residuals larger than noise gives."""
    program = design.plan["program"]
    codes = (values - values[:100].mean(axis=0)) / design.converter.gain
    tested = [test[0] for test in program["tests"]]
    settled = min(design.plan["verdict"]["settle"], len(values) // 2)
    residuals = Linearised(program).simulate(codes[:, :, None], tested)[settled:, :, 0]
    healthy = design.healthy
    excess = (residuals**2).mean(axis=0) - healthy.variance
    real = excess > 5 * healthy.variance * np.sqrt(2 * healthy.colour / len(residuals))
    real &= design.turbulent > 0.1 * design.turbulent.max()
    if not real.any():
        return 0.0
    # A lightly damped mode changes its amplitude slowly, so a short baseline sees little of it.
    decay = -np.linalg.eigvals(design.manifold.hydraulics()).real.max()
    freedom = max(2.0, 2 * decay * len(residuals) * design.dt_s)
    return float(
        np.sqrt((excess[real] / design.turbulent[real]).max() * freedom / chi2.ppf(0.1, freedom))
    )
