"""A line's hourly and daily balances, as tables in the site's own unit."""

from collections.abc import Callable, Sequence
from typing import Any

from linewalker.base.events import span
from linewalker.base.section import Section
from linewalker.report.wording import Wording

_COLUMNS = {"in_kg": "In", "out_kg": "Out", "pack_kg": "Stored", "unaccounted_kg": "Unaccounted"}
_NOTE = (
    "Stored is the rise in what the pipe holds. Unaccounted is what went in, less what came out "
    "and was stored, after the meters' usual disagreement is taken off. Above zero it is a loss."
)


def balance_sections(
    balances: Sequence[dict[str, Any]], wording: Wording, when: Callable[[float], str] = span
) -> list[Section]:
    sections: list[Section] = []
    heading = ["From", "To", *(f"{name}, {wording.amount_unit}" for name in _COLUMNS.values())]
    for balance in balances:
        for period in ("daily", "hourly"):
            most = max((abs(row["in_kg"]) for row in balance[period]), default=0.0)
            digits = max(5 - len(f"{most / wording.amount_kg:.0f}"), 0)
            rows = [
                [when(row["start_s"]), when(row["end_s"])]
                + [f"{row[key] / wording.amount_kg:z.{digits}f}" for key in _COLUMNS]
                for row in balance[period]
            ]
            title = f"{period.capitalize()} balance, {balance['section']}"
            sections += [Section(title, "" if sections else _NOTE, [heading, *rows])] * bool(rows)
    return sections
