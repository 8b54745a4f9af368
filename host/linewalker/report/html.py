"""The frame of every report: one HTML file that needs no network."""

from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Self

from linewalker.base.files import replacing
from linewalker.base.section import Section

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2530; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem; }
h1 { margin-bottom: 0; } h2 { margin: 2rem 0 .3rem; font-size: 1.15rem; }
.source { color: #5a6673; margin-top: 0; }
.verdict { padding: .7rem 1rem; border-left: 5px solid #2e7d4f; background: #eef7f1; }
.verdict.alarm { border-color: #c0392b; background: #fcefed; }
.verdict.blind { border-color: #b7791f; background: #fdf6e7; }
table { border-collapse: collapse; margin: .5rem 0; }
td.short { white-space: nowrap; }
th, td { text-align: left; vertical-align: top; padding: .25rem 1.2rem .25rem 0;
         border-bottom: 1px solid #dde2e7; }
h1, p, details { overflow-wrap: anywhere; }
.table { overflow-x: auto; }
td:not(.short) { min-width: 11rem; }
details { color: #5a6673; font-size: .85rem; }
summary { cursor: pointer; }
@media screen and (max-width: 40rem) {
  body { font-size: 14px; }
  h1 { font-size: 1.4rem; }
}
@media print {
  details:not([open]) { display: none; }
  body { font-size: 11px; margin: 0; padding: 0; width: 680px; }
  td:not(.short) { min-width: 0; }
  .table { overflow: visible; }
  h2, h2 + p { break-after: avoid; }
  tr, .plotly-graph-div { break-inside: avoid; }
  .modebar { display: none; }
}
"""
# Sentences go below their row's short cells: on a phone, and on a tablet if the table is wide.
_STACKED = """
@media screen and (max-width: WIDTH) {
  TABLE tr { display: flex; flex-wrap: wrap; padding: .3rem 0; border-bottom: 1px solid #dde2e7; }
  TABLE :is(th, td) { border: 0; padding: 0 .8rem 0 0; }
  TABLE td:not(.short) { flex-basis: 100%; }
}
"""
_STYLE += "".join(
    _STACKED.replace("TABLE", table).replace("WIDTH", width)
    for table, width in ((".prose", "40rem"), (".prose.wide", "56rem"))
)
# plotly is not told of the paper's width, and on a phone its legend would take half of a plot.
_FIT_PLOTS = """
const fit = (layout) => document.querySelectorAll(".js-plotly-plot").forEach(
  (plot) => Plotly.relayout(plot, { ...layout, height: plot.layout.height }));
addEventListener("beforeprint", () => fit({ width: 680 }));
addEventListener("afterprint", () => fit({ width: null }));
const legend = { orientation: "h", x: 0, y: 0, yref: "container", yanchor: "bottom" };
addEventListener("load", () => innerWidth < 640 && fit({ legend }));
"""

_SHORT_CELL = 30  # characters, which are not wrapped
_WIDE_ROW = 90  # characters that fit across a tablet, with a sentence counted as a short cell


class DetailedCell(str):
    """A table's cell with more behind a link. A terminal shows only the cell."""

    details: str

    def __new__(cls, text: str, details: str = "") -> Self:
        cell = super().__new__(cls, text)
        cell.details = details
        return cell


def write_report(
    path: Path, title: str, source: str, banner: tuple[str, str] | None, sections: Sequence[Section]
) -> None:
    """`banner` is a sentence and its tone: "alarm", "blind" or ""."""
    from plotly.offline import get_plotlyjs

    parts = [f"<h1>{escape(title)}</h1>", f'<p class="source">{escape(source)}</p>']
    if banner:
        parts.append(f'<p class="verdict {escape(banner[1])}">{escape(banner[0])}</p>')
    parts += [_section(section) for section in sections]
    plotted = any(section.figure is not None for section in sections)
    script = f"<script>{get_plotlyjs()}</script><script>{_FIT_PLOTS}</script>" if plotted else ""
    with replacing(path) as file:
        file.write(
            f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<style>{_STYLE}</style>{script}\n" + "\n".join(parts) + "</html>\n"
        )


def _section(section: Section) -> str:
    html = f"<h2>{escape(section.title)}</h2>"
    html += "".join(f"<p>{escape(line)}</p>" for line in section.text.splitlines())
    if section.rows:
        # A table of figures is not stacked; it scrolls.
        prose = any(len(row[-1]) > _SHORT_CELL for row in section.rows[1:] if row)
        wide = any(sum(min(len(c), _SHORT_CELL) for c in row) > _WIDE_ROW for row in section.rows)
        html += f'<div class="table{" prose" * prose}{" wide" * wide}"><table>'
        for i, row in enumerate(section.rows):
            tag = "td" if i else "th"
            html += "<tr>" + "".join(_cell(tag, cell) for cell in row) + "</tr>"
        html += "</table></div>"
    if section.figure is not None:
        config = {"displaylogo": False, "showSendToCloud": False, "responsive": True}
        html += section.figure.to_html(full_html=False, include_plotlyjs=False, config=config)
    return html


def _cell(tag: str, text: str) -> str:
    style = ' class="short"' if len(text) <= _SHORT_CELL else ""
    html = escape(text)
    if isinstance(text, DetailedCell) and text.details:
        html += f"<details><summary>Details</summary>{escape(text.details)}</details>"
        style = ""
    return f"<{tag}{style}>{html}</{tag}>"
