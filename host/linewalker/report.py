"""The frame of every report: one HTML file that needs no network."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

from linewalker.events import Event, plain, span
from linewalker.files import replacing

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
"""
_MAX_EVENT_ROWS = 500
_SHORT_CELL = 30  # characters, which are not wrapped
_UNITS = {"_kg_m3": "kg/m³", "_kg_s": "kg/s", "_m_s": "m/s", "_pa": "Pa", "_m": "m", "_s": "s"}


@dataclass(frozen=True)
class Section:
    """Part of a report or of a command's output. Text is plain; the first row is a heading."""

    title: str
    text: str = ""
    rows: Sequence[Sequence[str]] = ()
    figure: Any = None


def describe_evidence(evidence: Any) -> str:
    if isinstance(evidence, dict):
        nested = any(isinstance(value, dict) for value in evidence.values())
        return ("; " if nested else ", ").join(_entry(*item) for item in evidence.items())
    if isinstance(evidence, list):
        return " ".join(describe_evidence(item) for item in evidence) or "none"
    if evidence is None:
        return "unknown"
    return f"{evidence:.4g}" if isinstance(evidence, float) else str(evidence)


def _entry(key: str, value: Any) -> str:
    """A key's unit goes after its value: "window 30 s", not "window s 30"."""
    suffix = next((suffix for suffix in _UNITS if key.endswith(suffix)), "")
    name = key.removesuffix(suffix).replace("_", " ")
    if isinstance(value, dict):
        return f"{name}{f' in {_UNITS[suffix]}' if suffix else ''}: {describe_evidence(value)}"
    if suffix == "_s" and isinstance(value, int | float):
        return f"{name} {span(value)}"
    unit = _UNITS[suffix] if suffix and value is not None else ""
    return f"{name} {describe_evidence(value)} {unit}".rstrip()


def event_table(title: str, events: Sequence[Event]) -> Section:
    if not events:
        return Section(title, "None.")
    explained = any(event.evidence or event.note for event in events)
    rows = [["Start", "End", "What", "Evidence"][: 3 + explained]]
    for event in events[:_MAX_EVENT_ROWS]:
        end = "open" if event.end_s is None else span(event.end_s)
        why = f"{event.note} {describe_evidence(plain(event.evidence))}".strip()
        rows.append([span(event.start_s), end, event.headline(), why][: 3 + explained])
    more = f"The first {_MAX_EVENT_ROWS} of {len(events)}." if len(events) > _MAX_EVENT_ROWS else ""
    return Section(title, more, rows)


def verdict(events: Sequence[Event], blind: bool) -> str:
    if not events:
        return "No event, but the diagnosis is blind." if blind else "No fault found."
    more = f"; and {len(events) - 3} more" if len(events) > 3 else ""
    gravest = sorted(events, key=lambda event: event.kind == "sensor")[:3]
    return "; ".join(event.headline() for event in gravest) + more


def write_report(
    path: Path, title: str, source: str, banner: tuple[str, str] | None, sections: Sequence[Section]
) -> None:
    """`banner` is a sentence and its tone: "alarm", "blind" or ""."""
    from plotly.offline import get_plotlyjs

    parts = [f"<h1>{escape(title)}</h1>", f'<p class="source">{escape(source)}</p>']
    if banner:
        parts.append(f'<p class="verdict {escape(banner[1])}">{escape(banner[0])}</p>')
    parts += [_section(section) for section in sections]
    with replacing(path) as file:
        file.write(
            f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<style>{_STYLE}</style><script>{get_plotlyjs()}</script>\n"
            + "\n".join(parts)
            + "</html>\n"
        )


def _section(section: Section) -> str:
    html = f"<h2>{escape(section.title)}</h2>"
    if section.text:
        html += f"<p>{escape(section.text)}</p>"
    if section.rows:
        html += "<table>"
        for i, row in enumerate(section.rows):
            tag = "td" if i else "th"
            html += "<tr>" + "".join(_cell(tag, cell) for cell in row) + "</tr>"
        html += "</table>"
    if section.figure is not None:
        config = {"displaylogo": False, "responsive": True}
        html += section.figure.to_html(full_html=False, include_plotlyjs=False, config=config)
    return html


def _cell(tag: str, text: str) -> str:
    style = ' class="short"' if len(text) <= _SHORT_CELL else ""
    return f"<{tag}{style}>{escape(text)}</{tag}>"
