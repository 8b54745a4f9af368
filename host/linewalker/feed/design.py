"""From a feed site to a proved plan."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from linewalker.feed.healthy import Disturbance, Spread, spectra, spread, variance, wald_tests
from linewalker.feed.manifold import Manifold
from linewalker.feed.observers import Observers
from linewalker.feed.signatures import Responses, fault_responses, naming_tables, signature_matrix
from linewalker.plan.converter import Codes, Converter
from linewalker.plan.linear import Linearised
from linewalker.plan.node import node_plan, period_us
from linewalker.plan.program import ProgramBuilder
from linewalker.plan.proof import DesignError, prove_no_overflow, prove_stable
from linewalker.samples import Block, Floats
from linewalker.site.file import Site
from linewalker_core import sprt
from linewalker_core.registers import CAPTURE_BEFORE

_LATCH = 200  # samples, to match the engine's memory
_CALM_SPANS = 4
_RESIDUAL_BITS = 13
_LONGEST_SETTLING = 3000
_OFFSET_SIGMAS = 100  # the sensor offset that must have died away before watching starts
_ASSUMED_NOISE = 0.002  # of a channel's range


@dataclass(frozen=True)
class FeedDesign:
    manifold: Manifold
    converter: Converter
    disturbance: Disturbance
    dt_s: float
    plan: dict[str, Any]
    schemes: dict[str, slice]  # each one's tests
    healthy: Spread
    turbulent: Floats  # each residual's variance for turbulence of 1
    responses: Responses
    slowest_pole: float
    largest_integer: int

    def captured(self, codes: Codes, alarm_s: float) -> Block:
        """A node's capture, as the samples around its alarm."""
        t_s = alarm_s + (np.arange(len(codes)) - CAPTURE_BEFORE) * self.dt_s
        return Block.of(t_s, self.converter.values(codes))

    def smallest_leaks_kg_s(self) -> dict[str, float]:
        """The sudden leak in each pipe that alone, without the help of noise, raises an alarm."""
        _, drift, lower, upper = np.array(self.plan["program"]["tests"]).T[:, :, None]
        gained = np.cumsum(self.responses.leak**2, axis=0) / 2**sprt.SQUARE_SHIFT
        samples = np.arange(1, len(gained) + 1)[:, None, None]
        needed = upper + lower + (drift - sprt.VARIANCE) * samples
        rates = np.sqrt((needed / np.maximum(gained, 1e-30)).min(axis=(0, 1)))
        return dict(zip(self.manifold.names, rates.tolist(), strict=True))


def stated_disturbance(manifold: Manifold) -> Disturbance:
    """The site file's noise; where it gives none, a guess from the channel's range."""
    guesses = _ASSUMED_NOISE * manifold.converter().gain * 65536 * 2 / 3
    noise = np.array(
        [s.noise or guess for s, guess in zip(manifold.site.scales, guesses, strict=True)]
    )
    noise[manifold.channels("demand")[0]] = 0
    return Disturbance(noise)


def design_feed(
    site: Site, disturbance: Disturbance | None = None, dt_s: float | None = None
) -> FeedDesign:
    """`disturbance` comes from a baseline; `dt_s` replaces the node's period, for a log."""
    manifold = Manifold(site)
    dt_s = dt_s or period_us(site.nodes[0]) / 1e6
    try:
        with np.errstate(divide="raise", over="raise", invalid="raise"):
            return _design(manifold, disturbance or stated_disturbance(manifold), dt_s)
    except DesignError as error:
        raise site.refusal("feed", f"no sound plan exists: {error}") from None
    except (np.linalg.LinAlgError, FloatingPointError, ValueError):
        cause = "no observer can be designed; check the units of the pipes, the fluid and the noise"
        raise site.refusal("feed", cause) from None


def _design(manifold: Manifold, disturbance: Disturbance, dt: float) -> FeedDesign:
    _check_rate(manifold, dt)
    converter = manifold.converter()
    noise = np.hypot(disturbance.noise, converter.gain / np.sqrt(12))
    # Residuals are scaled by their healthy deviation, which the program itself must first reveal.
    sigma: Any = sprt.SIGMA
    for _ in range(2):
        program, schemes, tested = _program(manifold, converter, noise, dt, sigma)
        slowest_pole = prove_stable(program)
        system = Linearised(program)
        angles, quiet, stirred = spectra(
            system, tested, manifold, converter.gain, disturbance.noise, dt
        )
        healthy = spread(angles, quiet + disturbance.turbulence**2 * stirred)
        sigma = sigma * np.sqrt(healthy.variance) / sprt.SIGMA
    program["tests"] = wald_tests(tested, healthy.colour)
    responses = fault_responses(system, tested, manifold, converter.gain, dt, _LONGEST_SETTLING)
    matrix = signature_matrix(manifold, responses, _LATCH)
    verdict = {
        "settle": _settling(responses, noise / converter.gain),
        "latch": _LATCH,
        "calm_spans": _CALM_SPANS,
        **naming_tables(manifold, matrix, schemes, healthy.colour),
    }
    site = manifold.site
    plan = {**node_plan(site, site.nodes[0], converter), "program": program, "verdict": verdict}
    plan["period_us"] = round(dt * 1e6)
    turbulent = variance(angles, stirred)
    return FeedDesign(
        manifold, converter, disturbance, dt, plan, schemes, healthy, turbulent, responses,
        slowest_pole, prove_no_overflow(program),
    )  # fmt: skip


def _check_rate(manifold: Manifold, dt: float) -> None:
    slowest_hz = manifold.modes_rad_s()[0] / (2 * np.pi)
    if slowest_hz * dt > 0.4:
        raise DesignError(
            f"the manifold rings at {slowest_hz:.3g} Hz and above, "
            f"too fast for {1 / dt:.4g} samples a second"
        )


def _program(
    manifold: Manifold, converter: Converter, noise: Floats, dt: float, sigma: Any
) -> tuple[dict[str, Any], dict[str, slice], list[int]]:
    """The observers, and their residuals less their running means, in units of `sigma` counts."""
    builder = ProgramBuilder(converter.codes(manifold.at_rest()), converter.gain)
    observers = Observers(builder, manifold, noise, dt)
    found = [r for r in (observers.luenberger(), observers.high_gain(), observers.thermal()) if r]
    sigmas = np.broadcast_to(sigma, sum(len(residuals.units) for residuals in found))
    # Offsets and wrong friction give steady residuals; a leak's ringing is faster than this.
    follow = min(manifold.modes_rad_s()[0] * dt / 3, 1 / 16)
    schemes: dict[str, slice] = {}
    tested: list[int] = []
    for residuals in found:
        rows = schemes[residuals.scheme] = slice(len(tested), len(tested) + len(residuals.units))
        means = builder.signals(residuals.units)
        scaled = builder.signals(residuals.units * sigmas[rows] / sprt.SIGMA, bits=_RESIDUAL_BITS)
        builder.assign(scaled, *residuals.terms, (-1, means))
        builder.assign(means, (1, means), (follow, scaled), carry=True)
        tested += scaled.index.tolist()
    return builder.program, schemes, tested


def _settling(responses: Responses, noise_codes: Floats) -> int:
    loud = (np.abs(responses.bias) * noise_codes * _OFFSET_SIGMAS > sprt.SIGMA).any(axis=(1, 2))
    return int(np.flatnonzero(loud).max(initial=0)) + 20
