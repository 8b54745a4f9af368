"""Starts a site's diagnosis from its stored state; or, with none, from its stored baseline."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from linewalker.base.errors import InputError
from linewalker.base.events import span
from linewalker.base.samples import Block, Quality
from linewalker.monitor import state
from linewalker.monitor.calibrated import Baseline, Calibrated
from linewalker.monitor.corrections import Correction
from linewalker.monitor.live_diagnosis import LiveDiagnosis
from linewalker.monitor.records import Record, Records
from linewalker.monitor.store import Store
from linewalker.site.file import Site
from linewalker.sources.plausible import is_absurd

DIAGNOSIS = "diagnosis"  # the name of its state in the store
_REPLAYED_ROWS = 10000  # of each stretch

Spans = list[tuple[float, float]]


def needed_spans(
    baseline: Baseline, records: Iterable[Record], diagnosed_s: float, period_s: float
) -> Spans:
    """The rows that a start with no state feeds again, in order. They never expire."""
    if baseline.start_s is None:
        return []
    stretch_s, first_s = _REPLAYED_ROWS * period_s, baseline.start_s
    spans = [(first_s, first_s + (baseline.span_s or 0.0) + stretch_s)]
    later = [(diagnosed_s - stretch_s, math.inf)]
    for event in (record.event for record in records if record.is_open and not record.node):
        # A slow leak is found again only from all of its course.
        later.append((event.began_s - stretch_s / 2, event.start_s + stretch_s / 2))
    for start_s, end_s in sorted(later):
        if start_s <= spans[-1][1] + period_s:
            spans[-1] = (spans[-1][0], max(spans[-1][1], end_s))
        else:
            spans.append((start_s, end_s))
    return spans


def resume_diagnosis(
    site: Site,
    store: Store,
    records: Records,
    period_s: float,
    note: Callable[[str], None],
    span_s: float | None,
    recalibrate: bool,
) -> LiveDiagnosis | None:
    """`span_s` may differ from the stored one only to `recalibrate`, which the caller begins."""
    if site.system.detects_on_node:
        if span_s or recalibrate:
            cause = "a feed site's thresholds are in its node's plan; give flash the baseline"
            raise InputError(None, "--baseline", cause)
        return None
    baseline, wanted = _baseline(store.fact("baseline")), _baseline(store.fact("next_baseline"))
    diagnosed_s = store.fact("diagnosed_s")
    if not baseline or baseline.start_s is None:
        baseline = Baseline(None, span_s or (baseline or Baseline()).span_s)
    elif not recalibrate and span_s not in (None, baseline.span_s, wanted and wanted.span_s):
        kept = f"a baseline of {span(baseline.span_s)}" if baseline.span_s else "no baseline"
        cause = f"was calibrated with {kept}; add --recalibrate to learn a new one from now"
        raise InputError(store.path, None, cause)
    current = successor = None
    if data := store.state(DIAGNOSIS, state.version_for(site)):
        with suppress(state.Unstorable):
            current, successor = state.decode(data, site)
    if current and current.baseline == baseline:
        spans = [(current.fed_s + period_s / 2, math.inf)]
        records.trust_replay()
    else:
        current, successor = Calibrated(site, baseline, period_s), None
        spans = needed_spans(baseline, records.by_id.values(), diagnosed_s or 0.0, period_s)
    stored = [_plausible(site, block) for ends in spans for block in store.samples(*ends)]
    return LiveDiagnosis(site, period_s, note, current, successor, wanted, diagnosed_s, stored)


def _baseline(fields: dict[str, Any] | None) -> Baseline | None:
    if not fields:
        return None
    corrections = tuple(Correction(*each) for each in fields.get("corrections", ()))
    return Baseline(fields["start_s"], fields["span_s"], corrections)


def _plausible(site: Site, block: Block) -> Block:
    """Format 1 stored whatever an instrument gave as good."""
    absurd = is_absurd(site.from_si(block.values)) & (block.quality == Quality.GOOD)
    block.values[absurd], block.quality[absurd] = np.nan, Quality.MISSING
    return block
