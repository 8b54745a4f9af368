"""The plans of a line's nodes, with a trigger and a history for each that samples fast enough."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace

import numpy as np

from linewalker.base.history import Fetching
from linewalker.base.samples import Block
from linewalker.kinds.line.site import LineSite
from linewalker.kinds.line.waves.acoustics import Acoustics
from linewalker.kinds.line.waves.layout import WaveStation, fast_columns, find_stations, stretches
from linewalker.kinds.line.waves.transit import transit_range_s
from linewalker.kinds.line.waves.trigger import Test, design_tests, trigger_program
from linewalker.nodes.design import (
    NodeDesign,
    design_samplers,
    node_plan,
    oversample_for,
    period_us,
)
from linewalker.nodes.trigger import add_history, add_trigger
from linewalker.signals.even import EvenResampler
from linewalker.site.node import Node

SAMPLES_A_ROW = 4  # of the history: enough to make a pair's delay a whole number of samples
FEWEST_TRANSIT_ROWS = 30  # in fewer, a front is not over before its echo comes
_ROWS_S = (0.002, 0.005, 0.01, 0.02, 0.04)  # the last two average out 50 Hz hum
_TRANSIT_ROWS = 150  # so that a short line is resolved as well as a long one
_LONG_TRANSIT_S = 40.0  # fronts have spread by then, and need no finer rows
_QUICK_BAUD = 38400  # a slower link carries the coarsest rows only
_FINEST_NODE_ROW_S = 0.01
_MARGIN_S = 12.0  # for the filters, on either side of a front
_SURVEY_S, _SURVEY_EVERY_S = 40.0, 600.0  # besides a transit: to learn the noise and the speed
_LINK_DELAY_S = 30.0  # by which a busy link may be behind
_HOLD_S, _SETTLE_S = 0.25, 1.0
_USUAL_NOISE = 1e-4  # of a transducer's usual pressure, in a conversion
_LEARNED_S = 600.0  # of a healthy log


def row_s(stations: Sequence[WaveStation], acoustics: Acoustics) -> float:
    """The period of history that suits these stations."""
    transit_s = shortest_transit_s(stations, acoustics)
    if transit_s > _LONG_TRANSIT_S:
        return _ROWS_S[-1]
    return max(s for s in _ROWS_S[:-1] if s <= max(transit_s / _TRANSIT_ROWS, _ROWS_S[0]))


def shortest_transit_s(stations: Sequence[WaveStation], acoustics: Acoustics) -> float:
    return float(np.diff([station.at_m for station in stations]).min()) / acoustics.speed_m_s


def longest_transit_s(stations: Sequence[WaveStation], acoustics: Acoustics) -> float:
    length_m = max(stations[j].at_m - stations[i].at_m for i, j in stretches(len(stations)))
    return transit_range_s(length_m / acoustics.speed_m_s, acoustics.speed_sd)[1]


def fetching(stations: Sequence[WaveStation], acoustics: Acoustics) -> Fetching:
    """From what left the other stations before a front, to its echoes, which time the line."""
    transit_s = longest_transit_s(stations, acoustics)
    return Fetching(
        transit_s + _MARGIN_S, 2 * transit_s + _MARGIN_S, transit_s + _SURVEY_S, _SURVEY_EVERY_S
    )


def node_row_s(site: LineSite, stations: Sequence[WaveStation]) -> float:
    names = {transducer.node for station in stations for transducer in station.transducers}
    nodes = [node for node in site.nodes if node.name in names]
    slow_link = any(node.baud < _QUICK_BAUD for node in nodes)
    finest_s = _ROWS_S[-1] if slow_link else _FINEST_NODE_ROW_S
    return max(row_s(stations, Acoustics.of(site.line)), finest_s, *(1 / n.rate for n in nodes))


def node_stations(site: LineSite) -> list[WaveStation]:
    """Those that the site's nodes listen at; none if they are too slow for so short a line."""
    if not (stations := find_stations(site, fast_columns(site))):
        return []
    rows = shortest_transit_s(stations, Acoustics.of(site.line)) / node_row_s(site, stations)
    return stations if rows >= FEWEST_TRANSIT_ROWS else []


def stated_noise_pa(site: LineSite, column: int) -> float:
    return site.scales[column].noise or _USUAL_NOISE * site.line.usual_high("pressure")


def node_tests(
    site: LineSite, stations: Sequence[WaveStation], node: Node
) -> tuple[list[Test], int]:
    """The node's tests, for the noise that the site states, and its conversions in a sample."""
    history_s, columns = node_row_s(site, stations), site.channels_on(node)
    oversample = oversample_for(node, history_s / SAMPLES_A_ROW)
    period_s = oversample * period_us(node) / 1e6
    sds_pa = {i: stated_noise_pa(site, i) / math.sqrt(oversample) for i in columns}
    tests = design_tests(stations, Acoustics.of(site.line).speed_m_s, period_s, history_s)
    return [test.for_white_noise(sds_pa) for test in tests if test.inner in columns], oversample


def design_line_nodes(site: LineSite, healthy: Iterable[Block] | None) -> list[NodeDesign]:
    stations, log = node_stations(site), None
    if healthy is not None:
        log = _first_part(site, stations, healthy)
    return [_listening(site, stations, d, log) if stations else d for d in design_samplers(site)]


def _first_part(site: LineSite, stations: list[WaveStation], healthy: Iterable[Block]) -> Block:
    if not stations:
        raise site.refusal("--baseline", "this site's nodes have no thresholds to learn")
    blocks = []
    for block in healthy:
        blocks.append(block)
        if len(block) and block.t_s[-1] >= _LEARNED_S:
            break
    if not sum(map(len, blocks)):
        raise site.refusal("--baseline", "has no samples")
    return Block.join(blocks)


def _listening(
    site: LineSite, stations: list[WaveStation], design: NodeDesign, healthy: Block | None
) -> NodeDesign:
    node, columns = design.node, design.channels
    tests, oversample = node_tests(site, stations, node)
    if not tests:
        return design
    plan = node_plan(site, node, design.converter, columns, oversample=oversample)
    heard = sorted({t.column for s in stations for t in s.transducers if t.column in columns})
    if healthy:
        tests = _learned(site, tests, heard, healthy, plan["period_us"] / 1e6)
    program = trigger_program(tests, columns, design.converter.gain)
    # No channel is vital: a pair that loses one transducer still triggers on the other.
    add_trigger(plan, program, node.engine, vital=[], settle_s=_SETTLE_S, hold_s=_HOLD_S)
    wanted = fetching(stations, Acoustics.of(site.line))
    places = [columns.index(column) for column in heard]
    add_history(plan, places, node_row_s(site, stations), wanted.before_s + _LINK_DELAY_S)
    plan["history"]["fetching"] = asdict(wanted)
    return replace(design, plan=plan)


def _learned(
    site: LineSite, tests: list[Test], columns: list[int], healthy: Block, period_s: float
) -> list[Test]:
    interval_s = float(np.median(np.diff(healthy.t_s))) if len(healthy) > 1 else math.inf
    if interval_s <= SAMPLES_A_ROW * period_s:
        resampler = EvenResampler([[column] for column in columns], period_s, interval_s)
        _, samples = resampler.take(healthy, float(healthy.t_s[-1]))
        learned = [test.learned(dict(zip(columns, samples.T, strict=True))) for test in tests]
        if all(learned):
            return [test for test in learned if test]
    cause = f"needs some 30 s of each pressure, at {1 / (SAMPLES_A_ROW * period_s):g} Hz or faster"
    raise site.refusal("--baseline", cause)
