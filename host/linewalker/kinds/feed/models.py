"""From a feed site, and healthy samples if there are any, to the design for its model."""

from collections.abc import Iterable

import numpy as np

from linewalker.base.errors import InputError
from linewalker.base.samples import Block
from linewalker.kinds.feed.design import FeedDesign
from linewalker.kinds.feed.manifold import Manifold
from linewalker.kinds.feed.notes import Notes
from linewalker.kinds.feed.operating_point import OperatingPoint, crossing_s
from linewalker.kinds.feed.site import AnyFeedSite, FeedSite
from linewalker.nodes.design import period_us
from linewalker.signals.held import HeldResampler

MIN_BASELINE_ROWS = 500
MAX_BASELINE_ROWS = 60000
_USUAL_STEP_S = 0.001
_STEPS_A_CROSSING = (8, 50)  # of a wave from the supply to the furthest end
_RATE_TOLERANCE = 0.01  # a baseline at another rate does not show the node's noise


def design_feed(
    site: FeedSite, healthy: Block | None = None, dt_s: float | None = None
) -> FeedDesign:
    """`dt_s` replaces the node's period."""
    design = design_at(Manifold(site), healthy, dt_s or period_us(site.nodes[0]) / 1e6)
    smallest = list(design.smallest_leaks_kg_s().values())
    notes = Notes(site.feed.model, healthy is not None, smallest, design.knowledge)
    design.plan["notes"] = notes.words()
    return design


def oversample(site: AnyFeedSite, period_s: float) -> int:
    """How many samples to average into one step, so that a capture spans the line's ringing."""
    if isinstance(site, FeedSite) and site.feed.model == "lumped":
        return 1
    (fewest, most), whole_s = _STEPS_A_CROSSING, crossing_s(site.feed.network(site.channels))
    step_s = min(max(_USUAL_STEP_S, whole_s / most), whole_s / fewest)
    return max(int(step_s / period_s + 1e-6), 1)


def design_at(point: OperatingPoint, healthy: Block | None, period_s: float) -> FeedDesign:
    site, n, values = point.site, oversample(point.site, period_s), None
    if healthy is not None:
        _require_rows(len(healthy), n)
        resampler = HeldResampler(n * period_s, point.at_rest(), n)
        values = resampler.take(healthy[: n * MAX_BASELINE_ROWS]).values
    if not (isinstance(site, FeedSite) and site.feed.model == "lumped"):
        from linewalker.kinds.feed.distributed.design import design_distributed

        return design_distributed(point, values, n * period_s, n)
    from linewalker.kinds.feed.lumped.baseline import learn_lumped
    from linewalker.kinds.feed.lumped.design import design_lumped

    if values is None:
        return design_lumped(site, dt_s=period_s)
    return learn_lumped(site, values, period_s)


def design_from_log(site: FeedSite, blocks: Iterable[Block]) -> FeedDesign:
    """A node's plan, with thresholds from the first rows of a healthy log."""
    held: list[Block] = []
    n = oversample(site, dt_s := period_us(site.nodes[0]) / 1e6)
    for block in blocks:
        held.append(block)
        if sum(map(len, held)) >= n * MAX_BASELINE_ROWS:
            break
    _require_rows(sum(map(len, held)), 1)
    healthy = Block.join(held)
    logged_s = float(np.median(np.diff(healthy.t_s)))
    if abs(logged_s / dt_s - 1) > _RATE_TOLERANCE:
        cause = f"has {1 / logged_s:.4g} samples a second, and the node takes {1 / dt_s:.4g}"
        raise InputError(None, "the baseline", cause)
    return design_feed(site, healthy)


def _require_rows(rows: int, oversample: int) -> None:
    if rows < (least := oversample * MIN_BASELINE_ROWS):
        cause = f"holds {rows} samples; learning the noise takes {least}"
        raise InputError(None, "the baseline", cause)


def design_site(site: FeedSite) -> FeedDesign:
    """From the site file alone, with the baseline that it names, if any."""
    if (path := site.baseline_path) is None:
        return design_feed(site)
    from linewalker.logs.reader import Log

    try:
        return design_from_log(site, Log(site, path))
    except InputError as error:
        raise InputError(error.file or path, error.place, error.cause) from None
