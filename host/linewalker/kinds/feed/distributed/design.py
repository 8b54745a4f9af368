"""From a feed site to a proved plan, by the transmission-line model."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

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
from linewalker.kinds.feed.distributed import observers
from linewalker.kinds.feed.distributed.baseline import learn_background, stated_background
from linewalker.kinds.feed.distributed.glr import explain
from linewalker.kinds.feed.distributed.knowledge import SHEET_SPEED_SD, Knowledge, LineNoise
from linewalker.kinds.feed.distributed.linearise import linearise
from linewalker.kinds.feed.distributed.search import PROOF
from linewalker.kinds.feed.distributed.taps import Taps
from linewalker.kinds.feed.distributed.waveguide import Waveguide, ramp
from linewalker.kinds.feed.manifold import Manifold
from linewalker.kinds.feed.operating_point import OperatingPoint
from linewalker.kinds.feed.signatures import (
    NAMED_AFTER,
    Signature,
    amplitudes,
    finding,
    naming_tables,
    sensor_signatures,
)
from linewalker.kinds.feed.steps import (
    RESIDUAL_BITS,
    add_detrended,
    add_jolts,
    add_moves,
    add_thermal,
)
from linewalker.kinds.feed.thresholds import crest_tests, onset_test, wald_tests
from linewalker.nodes.checks import leave_spikes_to_captures
from linewalker.nodes.converter import Converter
from linewalker.nodes.design import node_plan
from linewalker.nodes.program import ProgramBuilder
from linewalker.nodes.proof import prove_no_overflow, prove_stable
from linewalker_core import registers, sprt

# The leaks that a plan is made for, and that its cover speaks of. The supply holds its pressure,
# so a leak next to it cannot be heard.
MAIN_PLACES = (0.35, 0.45, 0.55, 0.7, 0.85, 1.0)
BRANCH_PLACES = (0.1, 0.3, 0.5, 0.7, 0.85, 1.0)
OPENINGS_S = (0.001, 0.01)
_CASES = len(BRANCH_PLACES) * len(OPENINGS_S)
_ALARM_WITHIN_S = 0.049  # or two crossings of the manifold, if that is longer

_INAUDIBLE = 1e-4  # of the wave that a leak sends
_FILTERS_A_PIPE = 2
_MOST_FILTERS = 12
_CREST_SIGMAS = 6.5  # noise alone reaches it about once a month, and the host then weighs it
_SURE_SIGMAS = 1.65  # above a threshold, so that noise hides even the faintest leak once in twenty
_BASELINE_HEADROOM = 1.2  # of a threshold over the baseline's highest crest
_GRAINS_A_CROSSING = 25  # at most, so that the taps span two crossings
_SETTLING_GRAINS = 280  # three times the slow mean's memory, which starts from one noisy sample
_THERMAL_FOLLOW = 1 / 32
_THERMAL_MARGIN = 1.05  # a thermometer's innovations over its noise
_FALSE_STEP = 1.0  # of the wave from a command's step, which the observers are not told of
_LEAST_ALARM_SAMPLES = 8  # however slow the sampling, an alarm rests on several
_LEVEL_SAMPLES = 20  # give a stretch's first level with little of their noise


@dataclass(frozen=True)
class DistributedDesign(FeedDesign):
    node_names_pipes = False

    background: LineNoise
    pipes: np.ndarray  # of each leak that the plan is made for
    responses: Floats  # of the tests to 1 kg/s of each, in counts, as (sample, test, leak)

    @property
    def knowledge(self) -> Knowledge:
        return self.background.knowledge

    def knowing(self, knowledge: Knowledge) -> Self:
        return replace(self, background=replace(self.background, knowledge=knowledge))

    def smallest_leaks_kg_s(self) -> dict[str, float]:
        """A typical leak of this size is found half the time, and the faintest at twice it."""
        heard = np.abs(self.responses[:, self.schemes["matched"]]).max(axis=(0, 1)) / sprt.SIGMA
        sure = max(_CREST_SIGMAS, PROOF**0.5) + _SURE_SIGMAS
        return {
            name: float(max(_CREST_SIGMAS / np.median(own), sure / 2 / own.min()))
            for name, own in self._by_name(heard).items()
        }

    def smallest_onsets_kg_s(self, level: int = 0) -> dict[str, float]:
        rates = self._by_name(onset_sizes(self.plan["program"]["onset"], self.responses, level))
        calm = self.smallest_leaks_kg_s()
        return {name: max(float(own.max()), calm[name]) for name, own in rates.items()}

    def _by_name(self, values: Floats) -> dict[str, Floats]:
        names = np.array(self.point.names)[self.pipes]
        return {name: values[names == name] for name in dict.fromkeys(names.tolist())}

    def explain(
        self, capture: Block, alarm_s: float, leaking: Collection[int], was_calm: bool
    ) -> list[HeardChange]:
        return explain(self.point, self.background, capture, alarm_s)

    def modes_hz(self) -> Floats:
        return self.knowledge.lines(self.point)[0].modes_hz()

    def residual_names(self, scheme: str) -> list[str]:
        names, tests = self.point.names, self.schemes[scheme]
        if scheme == "thermal":
            return [names[pipe] for pipe in self.point.channels("temperature")[1]]
        if scheme == "matched":
            return [f"m{j + 1}" for j in range(tests.stop - tests.start)]
        if scheme == "hgo":
            return [names[pipe] for _, pipe in observers.branches(linearise(self.point)[0])]
        channels = [self.point.site.channels[i] for i in self.point.channels("pressure")[0]]
        return [channel.at for channel in channels]

    def basis(self) -> tuple[str, dict[str, Any]]:
        manifold = isinstance(self.point, Manifold)
        text, figures = self.knowledge.describe(self.point) if manifold else ("", {})
        joints = linearise(self.point)[0].joints
        for name, start in zip(self.point.names, joints.pipes[:, 0], strict=True):
            if joints.held[start]:
                text += f" In the first {100 * MAIN_PLACES[0]:.0f} % of {name}, next to the supply,"
                text += " the limit is higher."
        return text.strip(), figures


def design_distributed(
    point: OperatingPoint, healthy: Floats | None, dt: float, oversample: int
) -> DistributedDesign:
    """`healthy` are rows of all channels, `dt` apart, each the mean of `oversample` samples."""
    converter = point.converter()
    with refusing_unsound(point.site):
        require_rate(point, dt)
        if healthy is None:
            noise = point.stated_noise() / oversample**0.5
            background = stated_background(point, dt, Knowledge(), noise)
        else:
            background = learn_background(point, healthy, dt)
        return _design(point, converter, background, dt, oversample)


def _leaks(
    lines: list[Waveguide], speed_sd: float, dt: float, rows: int
) -> tuple[Floats, np.ndarray]:
    """Pressures as (case, sample, sensor) for 1 kg/s, and each case's pipe."""
    found, pipes = [], []
    for line in lines:
        steps = line.steps_a_sample(dt)
        for pipe, (from_tank, to_tank) in enumerate(line.joints.held[line.joints.pipes]):
            places = np.array(MAIN_PLACES if from_tank else BRANCH_PLACES)
            for i, place in enumerate(places * (1 - MAIN_PLACES[0] * to_tank)):
                for j, opening_s in enumerate(OPENINGS_S):
                    # Neighbours err in opposite ways, and open at other moments of a sample.
                    slower = 1 + speed_sd / 2 * (-1) ** (i + j)
                    off = replace(line, transit_s=line.transit_s * slower)
                    drive = ramp(rows, steps, i % 3 / 3, opening_s / dt)
                    found.append(off.respond((pipe, place), drive, dt, steps))
                    pipes.append(pipe)
    # A pipe that a tank or a cavitating venturi hides from every sensor gets no filter.
    loudest = np.abs(found).max(axis=(1, 2)) / lines[0].impedance[pipes]
    heard = ~np.isin(pipes, np.array(pipes)[loudest < _INAUDIBLE])
    return np.array(found)[heard], np.array(pipes)[heard]


def _design(
    point: OperatingPoint, converter: Converter, background: LineNoise, dt: float, oversample: int
) -> DistributedDesign:
    n = len(channels := point.channels("pressure")[0])
    lines, noise = background.knowledge.lines(point), background.noise[channels]
    crossing_s = lines[0].joints.crossing_s
    grain = max(crossing_s / _GRAINS_A_CROSSING / dt, 1.0)
    taps = Taps(n, grain, dt)
    unit_pa = taps.unit_pa(noise, point.supply_pa)
    covariance = taps.covariance(background.spectrum) + np.eye(len(taps.sensor)) * unit_pa**2 / 6
    within_s = max(_ALARM_WITHIN_S, 2 * crossing_s)
    within = min(max(round(within_s / dt), _LEAST_ALARM_SAMPLES), LATCH)
    speed_sd = SHEET_SPEED_SD * (background.knowledge.speed is None)
    leaks, pipes = _leaks(lines, speed_sd, dt, NAMED_AFTER)
    groups = np.arange(len(pipes)) // _CASES  # a pipe with a kind of end
    count = min(_FILTERS_A_PIPE * len(set(pipes)) + 2, _MOST_FILTERS)
    parts = {
        "luenberger": observers.luenberger(taps, covariance, lines, noise),
        "hgo": observers.high_gain(taps, lines[0]),
        "matched": observers.matched(covariance, taps.of(leaks[:, :within]), groups, count),
    }
    weights = np.vstack(list(parts.values()))
    weights /= np.sqrt(np.einsum("ti,ij,tj->t", weights, covariance, weights))[:, None]
    filters = taps.filters(weights)
    colour = np.einsum("kti,kij,ktj->kt", filters, background.spectrum, filters.conj()).real.max(0)
    # Upsets that come and go, such as a tank's refill, are louder than their spectrum says.
    for stretch in background.stretches:
        sums = taps.sums(weights[-count:], stretch[None] - stretch[:_LEVEL_SAMPLES].mean(axis=0))[0]
        crests = np.abs(sums[round(_SETTLING_GRAINS * grain) :]).max(axis=0, initial=0)
        weights[-count:] /= np.maximum(_BASELINE_HEADROOM * crests / _CREST_SIGMAS, 1)[:, None]

    builder = ProgramBuilder(converter.codes(point.at_rest()), converter.gain)
    demands, branches = point.channels("demand")
    moves = add_moves(builder, builder.inputs[demands])
    states, needed = taps.add(
        builder, builder.inputs[channels], unit_pa, np.abs(weights).sum(axis=0) > 0
    )
    sums = builder.signals(np.full(len(weights), 1 / sprt.SIGMA), bits=RESIDUAL_BITS)
    builder.assign(sums, (weights[:, needed], states))
    tested, observed = sums.index.tolist(), len(weights) - count
    schemes = {"luenberger": slice(0, n), "hgo": slice(n, observed)}
    schemes = {name: tests for name, tests in schemes.items() if tests.stop > tests.start}
    thermometers, _ = point.channels("temperature")
    if thermometers and isinstance(point, Manifold):
        innovations = add_thermal(builder, point, background.noise, dt)
        unit = _THERMAL_MARGIN * background.noise[thermometers] / sprt.SIGMA
        tested[observed:observed] = add_detrended(
            builder, innovations, unit, _THERMAL_FOLLOW
        ).index.tolist()
        schemes["thermal"] = slice(observed, observed + len(thermometers))
    keen = len(tested) - count
    schemes["matched"] = slice(keen, len(tested))

    def with_thermal(rows: Floats, axis: int, value: float) -> Floats:
        return np.insert(rows, [observed] * len(thermometers), value, axis=axis)

    colour = with_thermal(colour, 0, 1.0)
    program = builder.program
    program["tests"] = wald_tests(tested[:keen], colour[:keen])
    program["tests"] += crest_tests(tested[keen:], _CREST_SIGMAS)
    # An offset is a step to the taps. The youngest are put to rest first, as they feed the rest.
    program["restart"] = [part.tolist() for part in np.array_split(states.index, len(tested))]
    ends = [lines[0].joints.beside.tolist().index(pipe) for pipe in branches]
    step_pa = _FALSE_STEP * lines[0].impedance[branches] * (1 + lines[0].reflection[ends]) / 2
    jolts = add_jolts(builder, moves, noise[branches] / sprt.SIGMA / step_pa)
    program["onset"] = onset_test(list(range(n)), jolts, colour)

    def counts(pressures: Floats) -> Floats:
        return with_thermal(sprt.SIGMA * taps.sums(weights, pressures).transpose(1, 2, 0), 1, 0.0)

    responses = counts(leaks)
    steps = np.zeros((NAMED_AFTER, len(tested), len(converter.gain)))
    steps[:, :, channels] = counts(np.ones((NAMED_AFTER, 1)) * np.diag(noise)[:, None, :])
    fading = sprt.SIGMA * (1 - _THERMAL_FOLLOW) ** np.arange(NAMED_AFTER)
    steps[:, np.arange(observed, keen), thermometers] = fading[:, None]
    matrix = _leak_signatures(amplitudes(responses), pipes)
    verdict = {
        "settle": round(_SETTLING_GRAINS * grain),
        "latch": LATCH,
        "first_keen": keen,
        "keen_level": round(KEEN_NOISE * program["onset"]["healthy"]),
        **naming_tables(point, matrix + sensor_signatures(point, steps), schemes, colour),
    }
    site = point.site
    plan = node_plan(
        site, site.nodes[0], converter, period_s=dt / oversample, oversample=oversample
    )
    plan |= {"engine": site.nodes[0].engine, "program": program, "verdict": verdict}
    for column, row in enumerate(plan["checks"]["channels"]):
        row[0] *= column in (*channels, *demands, *thermometers)  # no other can blind it
    leave_spikes_to_captures(
        plan["checks"], channels, background.roughness / converter.gain[channels]
    )
    return DistributedDesign(
        point, converter, dt, plan, schemes, prove_stable(program), prove_no_overflow(program),
        background, pipes, responses[:within],
    )  # fmt: skip


def _leak_signatures(sizes: Floats, pipes: np.ndarray) -> list[Signature]:
    """For the near and the far half of each pipe, with the two likeliest kinds of end."""
    halves = np.array_split(np.arange(len(pipes)), 2 * len(pipes) // _CASES)
    return [
        (finding(registers.CAUSE_LEAK, int(pipes[half[0]])), sizes[:, half].mean(axis=1))
        for half in halves[: 4 * len(set(pipes))]
    ]
