"""What a gas line's diagnosis can see now, in words and figures."""

import math
from typing import Any

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.events import distance, span
from linewalker.kinds.line.gas.outlook import outlook
from linewalker.kinds.line.gas.sensitivity import END_SHARE, ROWS, Sensitivity, sensitivity
from linewalker.kinds.line.gas.tracker import GasTracker
from linewalker.kinds.line.gas.validator import Validator


def leak_cover(tracker: GasTracker, found: Sensitivity) -> tuple[str, dict[str, object]]:
    """The words, and the figures that only a line that is covered all along has."""
    seen = found.leak_kg_s[np.isfinite(found.leak_kg_s)]
    if not len(seen):
        return "These sensors cannot find a leak.", {}
    text = (
        f"Within {span(found.window_s, 2)}, a leak is found from {seen.max():.2g} "
        f"kg/s at the worst place and from {seen.min():.2g} kg/s at the best"
    )
    if len(seen) < len(found.leak_kg_s):
        text += f", but {1 - len(seen) / len(found.leak_kg_s):.0%} of the line is not covered"
    if found.limit:
        text += f"; a smaller one may be taken for a fault of {found.limit}"
    end = distance(END_SHARE * tracker.space.model.line.length)
    text += f". One within {end} of an end may look like a sensor's."
    if len(seen) < len(found.leak_kg_s):
        return text, {}
    ahead = outlook(tracker, found)
    slow = "That is in mid-line; near an end, a slow leak may be taken for a meter's drift."
    return f"{text} {ahead.words(slow)}", ahead.figures()


def gas_cover(validator: Validator, baseline_s: float | None, in_baseline: bool) -> Cover:
    tracker, space = validator.tracker, validator.space
    assert tracker
    site, found = space.model.site, sensitivity(tracker)
    names, checked = [channel.name for channel in site.channels], np.isfinite(found.bias)
    out = [names[i] for i in np.flatnonzero(~tracker.used)]
    unchecked = [names[i] for i in np.flatnonzero(tracker.used & ~checked)]
    summary = f"{checked.sum()} of {len(names)} sensors are being validated"
    if checked.any():
        ratios = (found.bias / validator.noise)[checked]
        summary += (
            f": within {ROWS} samples a bias is found from {ratios.min():.1f} times the noise "
            f"at best, and {ratios.max():.1f} at worst"
        )
    summary += f". Out of use: {', '.join(out)}." if out else "."
    summary += f" Nothing checks {', '.join(unchecked)}." * bool(unchecked)
    words, more = leak_cover(tracker, found)
    summary += f" {words}"
    if space.calibrated and baseline_s is None:
        summary += (
            " With no baseline, a leak or a bias that was there from the start is seen only if it "
            "exceeds the sensors' accuracy."
        )
    if validator.restarts:
        summary += (
            f" The state was found anew {validator.restarts} times, after a gap or a poor fit."
        )
        summary += f" It last failed because {validator.trouble}." * bool(validator.trouble)
    gains, worst_kg_s = [scale.gain for scale in site.scales], float(found.leak_kg_s.max())
    friction, _, heat, *_, wall = tracker.filter.x[space.corrections]
    imbalance, threshold = tracker.imbalance_kg_s()
    figures: dict[str, Any] = {
        "smallest_leak_kg_s": worst_kg_s if math.isfinite(worst_kg_s) else None,
        "window_s": found.window_s,
        "imbalance_kg_s": imbalance,
        "imbalance_threshold_kg_s": threshold,
        "smallest_bias": dict(zip(names, found.bias / gains, strict=True)),
        "noise": dict(zip(names, validator.noise / gains, strict=True)),
        "friction_gain": 1 + friction,
        "heat_transfer_gain": 1 + heat,
        "wall_share": wall,
        **more,
    }
    blind = not (checked.any() or np.isfinite(found.leak_kg_s).any())
    if in_baseline and not blind:
        figures |= {"smallest_leak_kg_s": None} | ({} if out else {"calibrating": True})
        return Cover.blinded("the baseline still lasts", figures, f"After it: {summary}")
    return Cover(summary, blind, figures, "no sensor is checked by another" * blind)
