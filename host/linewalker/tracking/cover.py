"""The detection limit of several methods on the same samples."""

from collections.abc import Sequence

from linewalker.base.diagnosis import Cover


def best_cover(covers: Sequence[Cover]) -> Cover:
    """That of the first method that sees, with what the others say. Blind only if all are."""
    lead = next((cover for cover in covers if not cover.blind), covers[0])
    others = [cover for cover in covers if cover is not lead]
    figures = {key: value for cover in (*others, lead) for key, value in cover.figures.items()}
    for key in {"calibrating", "smallest_leak_now_kg_s", "needed_channels"} - lead.figures.keys():
        figures.pop(key, None)
    summary = " ".join(cover.summary for cover in (lead, *others) if cover.summary)
    return Cover(summary, lead.blind, figures, lead.reason)
