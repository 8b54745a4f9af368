"""From a feed site to a proved plan, by the transmission-line model."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from linewalker.base.samples import Block, Floats
from linewalker.kinds.feed.changes import CALM_ROWS, HeardChange
from linewalker.kinds.feed.design import FeedDesign
from linewalker.kinds.feed.distributed import observers
from linewalker.kinds.feed.distributed.baseline import learn_background, stated_background
from linewalker.kinds.feed.distributed.glr import explain
from linewalker.kinds.feed.distributed.knowledge import SHEET_SPEED_SD, Knowledge, LineNoise
from linewalker.kinds.feed.distributed.linearise import linearise
from linewalker.kinds.feed.distributed.taps import MEAN_GRAINS, Taps
from linewalker.kinds.feed.distributed.waveguide import INAUDIBLE, Waveguide, ramp
from linewalker.kinds.feed.manifold import Manifold
from linewalker.kinds.feed.operating_point import BASELINE_MARGIN, OperatingPoint
from linewalker.kinds.feed.program import FOLLOW, RESIDUAL_BITS, THERMAL_PROCESS_NOISE, WaveProgram
from linewalker.kinds.feed.signatures import LATCH, NAMED_AFTER
from linewalker.kinds.feed.significance import ALARM_SDS, PROOF, SURE
from linewalker.nodes.checks import leave_spikes_to_captures
from linewalker_core import sprt

# The leaks that a plan is made for, and that its detection limit speaks of. The supply holds its
# pressure, so a leak next to it cannot be heard.
MAIN_PLACES = (0.35, 0.45, 0.55, 0.7, 0.85, 1.0)
BRANCH_PLACES = (0.1, 0.3, 0.5, 0.7, 0.85, 1.0)
OPENINGS_S = (0.001, 0.01)
_CASES = len(BRANCH_PLACES) * len(OPENINGS_S)
_ALARM_WITHIN_S = 0.049  # or two crossings of the manifold, if that is longer

_FILTERS_A_PIPE = 2
_MOST_FILTERS = 12
_GRAINS_A_CROSSING = 25  # at most, so that the taps span two crossings


@dataclass(frozen=True)
class DistributedDesign(FeedDesign):
    node_names_pipes, crest_scheme = False, "matched"

    background: LineNoise

    @property
    def knowledge(self) -> Knowledge:
        return self.background.knowledge

    def knowing(self, knowledge: Knowledge) -> Self:
        return replace(self, background=replace(self.background, knowledge=knowledge))

    def smallest_leaks_kg_s(self) -> dict[str, float]:
        """A typical leak of this size is found half the time, and the faintest at twice it."""
        heard = np.abs(self.responses[:, self.schemes["matched"]]).max(axis=(0, 1)) / sprt.SIGMA
        sure = PROOF**0.5 + ndtri(SURE)
        return {
            name: float(max(ALARM_SDS / np.median(own), sure / 2 / own.min()))
            for name, own in self.by_pipe(heard).items()
        }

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
        learned, figures = self.knowledge.describe(self.point) if manifold else ("", {})
        text, joints = "", linearise(self.point)[0].joints
        for name, start in zip(self.point.names, joints.pipes[:, 0], strict=True):
            if joints.held[start]:
                first = f"{100 * MAIN_PLACES[0]:.0f} % of {name}"
                text += f" The wave's limit is higher in the first {first}, next to the supply."
        return f"{text} {learned}".strip(), figures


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
    heard = ~np.isin(pipes, np.array(pipes)[loudest < INAUDIBLE])
    return np.array(found)[heard], np.array(pipes)[heard]


def design_distributed(
    point: OperatingPoint, healthy: Floats | None, dt: float, oversample: int
) -> DistributedDesign:
    """`healthy` are rows of all channels, `dt` apart, each the mean of `oversample` samples."""
    made = WaveProgram(point, dt, oversample)
    if healthy is None:
        noise = point.stated_noise() / oversample**0.5
        background = stated_background(point, dt, Knowledge(), noise)
    else:
        background = learn_background(point, healthy, dt)
    n = len(channels := point.channels("pressure")[0])
    lines, noise = background.knowledge.lines(point), background.noise[channels]
    crossing_s = lines[0].joints.crossing_s
    grain = max(crossing_s / _GRAINS_A_CROSSING / dt, 1.0)
    # The slow mean starts from one noisy sample, so it takes three times its memory to settle.
    taps, settle = Taps(n, grain, dt), round(3 * MEAN_GRAINS * grain)
    unit_pa = 2 * made.count_pa(noise)  # a wave may be as high as the supply
    covariance = taps.covariance(background.spectrum) + np.eye(len(taps.sensor)) * unit_pa**2 / 6
    within_s = max(_ALARM_WITHIN_S, 2 * crossing_s)
    within = min(max(round(within_s / dt), 1 << sprt.RECENT_SHIFT), LATCH)
    speed_sd = SHEET_SPEED_SD * (background.knowledge.speed is None)
    leaks, pipes = _leaks(lines, speed_sd, dt, NAMED_AFTER)
    groups = np.arange(len(pipes)) // _CASES  # a pipe with a kind of end
    count = min(_FILTERS_A_PIPE * len(set(pipes)) + 2, _MOST_FILTERS)
    luenberger = observers.luenberger(taps, covariance, lines, noise)
    matched = observers.matched(covariance, taps.of(leaks[:, :within]), groups, count)
    weights = np.vstack([luenberger, observers.high_gain(taps, lines[0]), matched])
    weights /= np.sqrt(np.einsum("ti,ij,tj->t", weights, covariance, weights))[:, None]
    filters = taps.filters(weights)
    colour = np.einsum("kti,kij,ktj->kt", filters, background.spectrum, filters.conj()).real.max(0)
    # Upsets that come and go, such as a tank's refill, are louder than their spectrum says.
    for stretch in background.stretches:
        sums = taps.sums(weights[-count:], stretch[None] - stretch[:CALM_ROWS].mean(axis=0))[0]
        crests = np.abs(sums[settle:]).max(axis=0, initial=0)
        weights[-count:] /= np.maximum(BASELINE_MARGIN * crests / ALARM_SDS, 1)[:, None]

    states, needed = taps.add(made, made.pressures, unit_pa, np.abs(weights).sum(axis=0) > 0)
    sums = made.signals(np.full(len(weights), 1 / sprt.SIGMA), bits=RESIDUAL_BITS)
    made.assign(sums, (weights[:, needed], states))
    made.test("luenberger", sums[:n])
    made.test("hgo", sums[n:-count])
    (thermometers, _), (demands, branches) = point.channels("temperature"), point.channels("demand")
    if thermometers and isinstance(point, Manifold):
        units = (1 + THERMAL_PROCESS_NOISE) * background.noise[thermometers] / sprt.SIGMA
        innovations = made.thermal(point, background.noise)
        made.test("thermal", made.detrended(units, units, FOLLOW, (1, innovations)))
        colour = np.insert(colour, [-count] * len(thermometers), 1.0)
    made.test("matched", sums[-count:])
    # An offset is a step to the taps. The youngest are put to rest first, as they feed the rest.
    made.program["restart"] = [part.tolist() for part in np.array_split(states.index, len(colour))]
    # The observers are not told of the commands, so each may send its whole wave.
    ends = [lines[0].joints.beside.tolist().index(pipe) for pipe in branches]
    step_pa = lines[0].impedance[branches] * (1 + lines[0].reflection[ends]) / 2
    made.add_jolts(noise[branches] / sprt.SIGMA / step_pa)

    # Each pipe's near and far half has a signature, with the two likeliest kinds of end.
    halves = np.array_split(np.arange(len(pipes)), 2 * len(pipes) // _CASES)[: 4 * len(set(pipes))]
    leaks = leaks.transpose(1, 2, 0)
    design = DistributedDesign.proved(
        made, colour, settle, leaks, pipes, halves, background=background
    )
    checks = design.plan["checks"]
    for column, row in enumerate(checks["channels"]):
        row[0] *= column in (*channels, *demands, *thermometers)  # no other can blind it
    leave_spikes_to_captures(checks, channels, background.roughness / made.pressures.unit)
    return replace(design, responses=design.responses[:within])
