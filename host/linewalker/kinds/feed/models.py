"""From a feed site, and healthy samples if there are any, to the design for its model."""

from collections.abc import Iterable

import numpy as np

from linewalker.base.errors import InputError
from linewalker.base.samples import Block, Floats
from linewalker.kinds.feed.design import FeedDesign
from linewalker.kinds.feed.manifold import Manifold
from linewalker.kinds.feed.notes import Notes
from linewalker.kinds.feed.operating_point import OperatingPoint, crossing_s
from linewalker.kinds.feed.site import AnyFeedSite, FeedSite
from linewalker.nodes.design import period_us
from linewalker.nodes.proof import DesignError
from linewalker.signals.held import HeldResampler

MIN_BASELINE_ROWS = 500
MAX_BASELINE_ROWS = 60000
_MOST_CYCLES = 0.4  # a sample, a margin below the Nyquist limit of 0.5
_USUAL_STEP_S = 0.001
_STEPS_A_CROSSING = (8, 50)  # of a wave from the supply to the furthest end
_RATE_TOLERANCE = 0.01  # a baseline at another rate does not show the node's noise


def design_feed(site: FeedSite, healthy: Block | None = None) -> FeedDesign:
    design = design_at(Manifold(site), healthy, period_us(site.nodes[0]) / 1e6)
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


def too_slow(point: OperatingPoint, dt: float) -> str:
    """Why samples this far apart cannot follow its waves, if they cannot."""
    hertz = 1 / (4 * crossing_s(point.network))
    if isinstance(point, Manifold):
        hertz = point.modes_rad_s()[0] / (2 * np.pi)
    cause = (
        f"the line rings at {hertz:.3g} Hz and above, too fast for {1 / dt:.4g} samples a second"
    )
    return cause if hertz * dt > _MOST_CYCLES else ""


def design_at(point: OperatingPoint, healthy: Block | None, period_s: float) -> FeedDesign:
    site, n, values = point.site, oversample(point.site, period_s), None
    if healthy is not None:
        _require_rows(len(healthy), n)
        resampler = HeldResampler(n * period_s, point.at_rest(), n)
        values = resampler.take(healthy[: n * MAX_BASELINE_ROWS]).values
    try:
        if cause := too_slow(point, n * period_s):
            raise DesignError(cause)
        with np.errstate(divide="raise", over="raise", invalid="raise"):
            return _design(point, values, n * period_s, n)
    except DesignError as error:
        raise site.refusal("feed", f"the node's observers cannot be designed: {error}") from None
    except (np.linalg.LinAlgError, FloatingPointError, ValueError):
        cause = "no observer can be designed; check the units of the pipes, the fluid and the noise"
        raise site.refusal("feed", cause) from None


def _design(point: OperatingPoint, healthy: Floats | None, dt: float, n: int) -> FeedDesign:
    if not (isinstance(point, Manifold) and point.feed.model == "lumped"):
        from linewalker.kinds.feed.distributed.design import design_distributed

        return design_distributed(point, healthy, dt, n)
    from linewalker.kinds.feed.lumped.design import design_lumped, learn_lumped
    from linewalker.kinds.feed.lumped.observers import Disturbance

    if healthy is None:
        return design_lumped(point, Disturbance(point.stated_noise()), dt)
    return learn_lumped(point, healthy, dt)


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
