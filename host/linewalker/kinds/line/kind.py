"""A long line, of liquid or gas."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from linewalker.base.diagnosis import Capability, Diagnosis
from linewalker.base.events import distance
from linewalker.base.samples import Block
from linewalker.kinds.kind import Corrected, Kind
from linewalker.kinds.line.estimators import assess_estimators, estimators
from linewalker.kinds.line.site import AnyLineSite, LineSite, PlumbedLineSite
from linewalker.kinds.line.waves.layout import fast_columns, find_stations
from linewalker.kinds.line.waves.reader import ListeningReader
from linewalker.network.drawing import schematic
from linewalker.nodes.design import NodeDesign
from linewalker.nodes.reader import NodeReader
from linewalker.site.plumbing import is_plumbing

_BLIND = re.compile(r"Blind to (slow )?leaks:")
_TICKS = 4  # of the drawing's scale


def _diagnosis(
    site: AnyLineSite, baseline_s: float | None, corrected: Corrected | None = None
) -> Diagnosis:
    from linewalker.kinds.line.plain.beside import CheckedLine

    return CheckedLine(site, estimators(site, baseline_s, corrected), baseline_s)


class LineKind(Kind[AnyLineSite]):
    site = AnyLineSite

    def form(self, table: Any) -> type[AnyLineSite]:
        return PlumbedLineSite if is_plumbing(table) else LineSite

    def diagnosis(self, site: AnyLineSite, baseline_s: float | None) -> Diagnosis:
        return _diagnosis(site, baseline_s)

    def correcting(
        self, site: AnyLineSite, baseline_s: float | None, corrected: Corrected
    ) -> Diagnosis:
        return _diagnosis(site, baseline_s, corrected)

    def capability(self, site: AnyLineSite) -> Capability:
        from linewalker.kinds.line.plain.checks import PlainChecks

        found, plain = assess_estimators(site), PlainChecks(site, None)
        sections, figures = [*found.sections, plain.capability()], found.figures
        if plain.balances and figures.get("blind"):
            words = "Only the plain checks apply. For a finer estimate"
            sections = [replace(s, text=_BLIND.sub(words, s.text)) for s in sections]
            figures = figures | {"blind": False}
        return Capability(sections, figures)

    def design_nodes(
        self, site: AnyLineSite, healthy: Iterable[Block] | None = None
    ) -> list[NodeDesign]:
        if not isinstance(site, LineSite) or not find_stations(site, fast_columns(site)):
            return super().design_nodes(site, healthy)
        from linewalker.kinds.line.waves.design import design_line_nodes

        return design_line_nodes(site, healthy)

    def node_reader(self, site: AnyLineSite, design: NodeDesign) -> NodeReader:
        return (ListeningReader if "history" in design.plan else NodeReader)(site, design)

    def drawing(self, site: AnyLineSite) -> dict[str, Any]:
        if not isinstance(site, LineSite):
            return schematic(site.network, [channel.name for channel in site.channels])
        line = site.line
        marks = [line.length * i / _TICKS for i in range(_TICKS + 1)]
        return {
            "kind": "line",
            "pipes": [{"name": None, "points": [[0.0, 0.0], [line.length, 0.0]]}],
            "places": [{"name": distance(x), "point": [x, 0.0]} for x in marks],
            "sensors": [
                {"name": c.name, "point": [line.position_m(c.at), 0.0]} for c in site.channels
            ],
        }
