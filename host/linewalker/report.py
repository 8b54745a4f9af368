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
td:not(:last-child) { white-space: nowrap; }
th, td { text-align: left; vertical-align: top; padding: .25rem 1.2rem .25rem 0;
         border-bottom: 1px solid #dde2e7; }
"""
_MAX_EVENT_ROWS = 500


@dataclass(frozen=True)
class Section:
    """Part of a report or of a command's output. Text is plain; the first row is a heading."""

    title: str
    text: str = ""
    rows: Sequence[Sequence[str]] = ()
    figure: Any = None


def describe_evidence(evidence: Any) -> str:
    if isinstance(evidence, dict):
        parts = [
            f"{key.replace('_', ' ')}{':' * isinstance(value, dict)} {describe_evidence(value)}"
            for key, value in evidence.items()
        ]
        nested = any(isinstance(value, dict) for value in evidence.values())
        return ("; " if nested else ", ").join(parts)
    if isinstance(evidence, list):
        return " ".join(describe_evidence(item) for item in evidence) or "none"
    if evidence is None:
        return "unknown"
    return f"{evidence:.4g}" if isinstance(evidence, float) else str(evidence)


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
    return "; ".join(event.headline() for event in events[:3]) + more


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
            html += "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        html += "</table>"
    if section.figure is not None:
        config = {"displaylogo": False, "responsive": True}
        html += section.figure.to_html(full_html=False, include_plotlyjs=False, config=config)
    return html
