"""From a feed site to a proved plan."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from linewalker.base.events import percent
from linewalker.base.samples import Block, Floats
from linewalker.kinds.feed.changes import HeardChange
from linewalker.kinds.feed.design import (
    KEEN_NOISE,
    LATCH,
    FeedDesign,
    onset_sizes,
    refusing_unsound,
    require_rate,
)
from linewalker.kinds.feed.lumped import glr
from linewalker.kinds.feed.lumped.observers import Observers, SchemeResiduals, residual_names
from linewalker.kinds.feed.lumped.residual_noise import Disturbance, Spread, spectra, spread
from linewalker.kinds.feed.lumped.responses import FaultResponses, fault_responses, signature_matrix
from linewalker.kinds.feed.manifold import Manifold
from linewalker.kinds.feed.signatures import naming_tables
from linewalker.kinds.feed.site import FeedSite
from linewalker.kinds.feed.steps import RESIDUAL_BITS
from linewalker.kinds.feed.thresholds import crest_tests, onset_test, wald_tests
from linewalker.nodes.design import node_plan, period_us
from linewalker.nodes.linear import Linearised
from linewalker.nodes.program import ProgramBuilder
from linewalker.nodes.proof import prove_no_overflow, prove_stable
from linewalker_core import sprt

DEFAULT_SCHEMES = ("luenberger", "hgo", "thermal", "resonator", "onset")

_CREST_SIGMAS = 44**0.5  # of a resonator whose envelope has 22 times its healthy energy
_LONGEST_SETTLING = 3000
_OFFSET_SIGMAS = 100  # the sensor offset that must have died away before watching starts
_SETTLING_MARGIN = 20  # samples, after the last in which a sensor's offset shows
_FASTEST_FOLLOW = 1 / 16  # a sample; a faster mean would take part of a leak's first ringing


@dataclass(frozen=True)
class LumpedDesign(FeedDesign):
    node_names_pipes = True

    point: Manifold
    disturbance: Disturbance
    spread: Spread
    responses: FaultResponses

    def smallest_leaks_kg_s(self) -> dict[str, float]:
        """The sudden leak in each pipe that alone, without the help of noise, raises an alarm."""
        _, drift, lower, upper = np.array(self.plan["program"]["tests"]).T[:, :, None]
        squares = self.responses.leak**2 / 2**sprt.SQUARE_SHIFT
        samples = np.arange(1, len(squares) + 1)[:, None, None]
        needed = (upper + lower + (drift - sprt.VARIANCE) * samples) / np.maximum(
            squares.cumsum(axis=0), 1e-30
        )
        on_a_crest = drift / np.maximum(squares, 1e-30)
        rates = np.sqrt(np.where(upper == 1, on_a_crest, needed).min(axis=(0, 1)))
        if "onset" in self.plan["program"]:
            rates = np.minimum(rates, list(self.smallest_onsets_kg_s().values()))
        return dict(zip(self.point.names, rates.tolist(), strict=True))

    def smallest_onsets_kg_s(self, level: int = 0) -> dict[str, float]:
        rates = onset_sizes(self.plan["program"]["onset"], self.responses.leak, level)
        return dict(zip(self.point.names, rates.tolist(), strict=True))

    def explain(
        self, capture: Block, alarm_s: float, leaking: Collection[int], was_calm: bool
    ) -> list[HeardChange]:
        return glr.explain(self.point, capture, alarm_s, leaking, was_calm)

    def modes_hz(self) -> Floats:
        return self.point.modes_rad_s() / (2 * np.pi)

    def residual_names(self, scheme: str) -> list[str]:
        return residual_names(self.point, scheme)

    def basis(self) -> tuple[str, dict[str, Any]]:
        text = "The model is the paper's lumped one, which real pipes do not follow."
        if not (share := self.disturbance.turbulence):
            return text, {}
        text += f" The baseline shows turbulence of {percent(share)} of flow."
        return text, {"turbulence": share}


def design_lumped(
    site: FeedSite,
    disturbance: Disturbance | None = None,
    dt_s: float | None = None,
    schemes: Sequence[str] = DEFAULT_SCHEMES,
) -> LumpedDesign:
    """`disturbance` comes from a baseline; `dt_s` replaces the node's period, for a log.

    Other `schemes` are "uio", the whole bank, and "uio_main", its member blind to the main.
    """
    manifold = Manifold(site)
    disturbance = disturbance or Disturbance(manifold.stated_noise())
    if disturbance.tuning is not None:
        manifold = manifold.retuned(disturbance.tuning)
    dt_s = dt_s or period_us(site.nodes[0]) / 1e6
    with refusing_unsound(site):
        return _design(manifold, disturbance, dt_s, schemes)


def _design(
    manifold: Manifold, disturbance: Disturbance, dt: float, wanted: Sequence[str]
) -> LumpedDesign:
    require_rate(manifold, dt)
    converter = manifold.converter()
    noise = np.hypot(disturbance.noise, converter.gain / np.sqrt(12))
    # Residuals are scaled by their healthy deviation, which the program itself must first reveal.
    sigma: Any = sprt.SIGMA
    for _ in range(2):
        builder = ProgramBuilder(converter.codes(manifold.at_rest()), converter.gain)
        observers = Observers(builder, manifold, noise, disturbance.turbulence, dt)
        schemes, tested = _add_schemes(observers, wanted, sigma)
        jolts = observers.jolts() if "onset" in wanted else []
        program = builder.program
        slowest_pole = prove_stable(program)
        system = Linearised(program)
        angles, quiet, stirred = spectra(
            system, tested, manifold, converter.gain, disturbance.noise, dt
        )
        healthy = spread(angles, (quiet + disturbance.turbulence**2 * stirred) * disturbance.excess)
        sigma = sigma * np.sqrt(healthy.variance) / sprt.SIGMA
    keen = schemes["resonator"].start if "resonator" in schemes else len(tested)
    program["tests"] = wald_tests(tested[:keen], healthy.colour[:keen]) + crest_tests(
        tested[keen:], _CREST_SIGMAS
    )
    keen_level = 0
    if "onset" in wanted:
        program["onset"] = onset_test(list(range(manifold.n)), jolts, healthy.colour)
        keen_level = round(KEEN_NOISE * program["onset"]["healthy"])
    responses = fault_responses(system, tested, manifold, converter.gain, dt, _LONGEST_SETTLING)
    matrix = signature_matrix(manifold, responses)
    verdict = {
        "settle": _settling(responses.bias[:, :keen], noise / converter.gain),
        "latch": LATCH,
        "first_keen": keen,
        "keen_level": keen_level,
        **naming_tables(manifold, list(matrix.items()), schemes, healthy.colour),
    }
    site = manifold.site
    plan = node_plan(site, site.nodes[0], converter, period_s=dt)
    plan |= {"engine": site.nodes[0].engine, "program": program, "verdict": verdict}
    return LumpedDesign(
        manifold, converter, dt, plan, schemes, slowest_pole, prove_no_overflow(program),
        disturbance, healthy, responses,
    )  # fmt: skip


def _add_schemes(
    observers: Observers, wanted: Sequence[str], sigma: Any
) -> tuple[dict[str, slice], list[int]]:
    """Each scheme's tests, and their signals: residuals less their means, in `sigma` counts."""
    manifold, builder = observers.manifold, observers.builder
    makers: dict[str, Callable[[], SchemeResiduals | None]] = {
        "luenberger": observers.luenberger,
        "hgo": observers.high_gain,
        "uio": lambda: observers.unknown_input(range(manifold.n)),
        "uio_main": lambda: observers.unknown_input([0]),
        "thermal": observers.thermal,
    }
    found = [r for r in (make() for name, make in makers.items() if name in wanted) if r]
    count = sum(len(residuals.units) for residuals in found)
    sigmas = np.broadcast_to(sigma, count + manifold.n * ("resonator" in wanted))
    # Offsets and wrong friction give steady residuals; a leak's ringing is faster than this.
    follow = min(manifold.modes_rad_s()[0] * observers.dt / 3, _FASTEST_FOLLOW)
    schemes: dict[str, slice] = {}
    tested: list[int] = []
    for residuals in found:
        rows = schemes[residuals.scheme] = slice(len(tested), len(tested) + len(residuals.units))
        means = builder.signals(residuals.units)
        scaled = builder.signals(residuals.units * sigmas[rows] / sprt.SIGMA, bits=RESIDUAL_BITS)
        builder.assign(scaled, *residuals.terms, (-1, means))
        builder.assign(means, (1, means), (follow, scaled), carry=True)
        tested += scaled.index.tolist()
    builder.program["restart"] = [[] for _ in tested]
    if "resonator" in wanted:
        schemes["resonator"] = slice(count, len(sigmas))
        out, rates = observers.resonators(sigmas[count:])
        tested += out.index.tolist()
        # Offsets ring them at the start for longer than the observers take to settle.
        builder.program["restart"] += np.column_stack([out.index, rates.index]).tolist()
    return schemes, tested


def _settling(biased: Floats, noise_codes: Floats) -> int:
    loud = (np.abs(biased) * noise_codes * _OFFSET_SIGMAS > sprt.SIGMA).any(axis=(1, 2))
    return int(np.flatnonzero(loud).max(initial=0)) + _SETTLING_MARGIN
