"""The plans of a line's nodes, with a trigger and a history for each that samples fast enough."""

import math
from collections.abc import Iterable
from dataclasses import asdict, replace

import numpy as np

from linewalker.base.history import Fetching
from linewalker.base.samples import Block
from linewalker.kinds.line.site import AnyLineSite
from linewalker.kinds.line.waves.layout import Layout, fast_columns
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


def row_s(layout: Layout, *, on_nodes: bool = False) -> float:
    """The period of history that suits the shortest route.

    Fine rows hide a slow front, so in a log a short route gets no more of them than it needs.
    """
    times_s = [route.stated_s for route in layout.neighbours]
    transit_s = min(max(times_s), min(times_s) * _TRANSIT_ROWS / FEWEST_TRANSIT_ROWS)
    transit_s = min(times_s) if on_nodes else transit_s
    if transit_s > _LONG_TRANSIT_S:
        return _ROWS_S[-1]
    return max(s for s in _ROWS_S[:-1] if s <= max(transit_s / _TRANSIT_ROWS, _ROWS_S[0]))


def longest_transit_s(layout: Layout) -> float:
    return max(transit_range_s(route)[1] for route in layout.routes)


def fetching(layout: Layout) -> Fetching:
    """From what left the other stations before a front, to its echoes, which time the line."""
    transit_s = longest_transit_s(layout)
    return Fetching(
        transit_s + _MARGIN_S, 2 * transit_s + _MARGIN_S, transit_s + _SURVEY_S, _SURVEY_EVERY_S
    )


def stated_noise_pa(site: AnyLineSite, column: int) -> float:
    return site.scales[column].noise or _USUAL_NOISE * site.line.usual_high("pressure")


class Listeners:
    """The nodes that listen. Their `layout` has only the routes that they are fast enough for."""

    def __init__(self, site: AnyLineSite) -> None:
        self._site, columns = site, fast_columns(site)
        names = {transducer.node for transducer in Layout(site, columns).transducers}
        self.nodes = [node for node in site.nodes if node.name in names]
        slow_link = any(node.baud < _QUICK_BAUD for node in self.nodes)
        finest_s = _ROWS_S[-1] if slow_link else _FINEST_NODE_ROW_S
        self._finest_s = max([finest_s, *(1 / node.rate for node in self.nodes)])
        self.layout = Layout(site, columns, FEWEST_TRANSIT_ROWS * self._finest_s)

    @property
    def row_s(self) -> float:
        return max(row_s(self.layout, on_nodes=True), self._finest_s)

    def tests(self, node: Node) -> tuple[list[Test], int]:
        """The node's, for the noise that the site states, and its conversions in a sample."""
        columns = self._site.channels_on(node)
        oversample = oversample_for(node, self.row_s / SAMPLES_A_ROW)
        sds_pa = {i: stated_noise_pa(self._site, i) / math.sqrt(oversample) for i in columns}
        tests = design_tests(self.layout.sides, oversample * period_us(node) / 1e6, self.row_s)
        return [test.for_white_noise(sds_pa) for test in tests if test.inner in columns], oversample

    def designs(self, healthy: Iterable[Block] | None) -> list[NodeDesign]:
        log = None if healthy is None else _first_part(self._site, healthy)
        return [self._listening(design, log) for design in design_samplers(self._site)]

    def _listening(self, design: NodeDesign, healthy: Block | None) -> NodeDesign:
        site, node, columns = self._site, design.node, design.channels
        tests, oversample = self.tests(node)
        if not tests:
            return design
        plan = node_plan(site, node, design.converter, columns, oversample=oversample)
        heard = sorted(t.column for t in self.layout.transducers if t.column in columns)
        if healthy:
            tests = _learned(site, tests, heard, healthy, plan["period_us"] / 1e6)
        program = trigger_program(tests, columns, design.converter.gain)
        # No channel is vital: a pair that loses one transducer still triggers on the other.
        add_trigger(plan, program, node.engine, vital=[], settle_s=_SETTLE_S, hold_s=_HOLD_S)
        wanted, places = fetching(self.layout), [columns.index(column) for column in heard]
        add_history(plan, places, self.row_s, wanted.before_s + _LINK_DELAY_S)
        plan["history"]["fetching"] = asdict(wanted)
        return replace(design, plan=plan)


def _first_part(site: AnyLineSite, healthy: Iterable[Block]) -> Block:
    blocks = []
    for block in healthy:
        blocks.append(block)
        if len(block) and block.t_s[-1] >= _LEARNED_S:
            break
    if not sum(map(len, blocks)):
        raise site.refusal("--baseline", "has no samples")
    return Block.join(blocks)


def _learned(
    site: AnyLineSite, tests: list[Test], columns: list[int], healthy: Block, period_s: float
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
