"""A long line, of liquid or gas."""

from collections.abc import Iterable
from typing import Any

from linewalker.base.diagnosis import Capability, Diagnosis
from linewalker.base.events import distance
from linewalker.base.samples import Block
from linewalker.base.section import Section
from linewalker.kinds.kind import Corrected, Kind
from linewalker.kinds.line.site import AnyLineSite, LineSite, PlumbedLineSite
from linewalker.kinds.line.waves.design import Listeners
from linewalker.kinds.line.waves.reader import ListeningReader
from linewalker.network.drawing import schematic
from linewalker.nodes.design import NodeDesign
from linewalker.nodes.reader import NodeReader
from linewalker.site.plumbing import is_plumbing

_TICKS = 4  # of the drawing's scale


def line_model(
    site: AnyLineSite, baseline_s: float | None, corrected: Corrected | None = None
) -> Diagnosis:
    if isinstance(site, LineSite) and site.line.leak.is_the_papers and not site.line.is_thermal:
        from linewalker.kinds.line.paper.method import PaperDiagnosis

        return PaperDiagnosis(site, baseline_s, corrected)
    from linewalker.kinds.line.model.diagnosis import LineDiagnosis

    return LineDiagnosis(site, baseline_s, corrected)


def _diagnosis(
    site: AnyLineSite, baseline_s: float | None, corrected: Corrected | None = None
) -> Diagnosis:
    from linewalker.kinds.line.checked import CheckedLine

    return CheckedLine(site, line_model(site, baseline_s, corrected), baseline_s)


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
        from linewalker.kinds.line.model.capability import assess_model
        from linewalker.kinds.line.plain.checks import PlainChecks
        from linewalker.kinds.line.plain.on_node import node_rows
        from linewalker.kinds.line.waves.capability import assess_waves

        model, waves, plain = assess_model(site), assess_waves(site), PlainChecks(site, None)
        sections, figures = model.sections, model.figures | waves.figures
        others = ["pressure waves"] * bool((figures.get("waves") or {}).get("live"))
        others += ["the flow balance, rupture and tightness checks"] * bool(plain.balances)
        if figures.get("blind") and others:
            text = f"Only {' and '.join(others)} apply. "
            text += f"The line model cannot run: {figures['reason']}."
            sections, figures = [Section("Leaks", text)], figures | {"blind": False}
        checks = plain.capability(node_rows(site))
        return Capability([*sections, *waves.sections, checks], figures)

    def design_nodes(
        self, site: AnyLineSite, healthy: Iterable[Block] | None = None
    ) -> list[NodeDesign]:
        from linewalker.kinds.line.plain.on_node import with_rupture_check

        if (listeners := Listeners(site)).layout.routes:
            designs = listeners.designs(healthy)
        else:
            designs = super().design_nodes(site, healthy)
        return [with_rupture_check(site, design) for design in designs]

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
