"""Which of a gas line's sensors can be validated, and which cannot be told apart."""

import math

from linewalker.base.diagnosis import Capability
from linewalker.base.events import distance, span
from linewalker.base.lifecycle import EventLog
from linewalker.base.section import Section
from linewalker.kinds.line.gas.cover import leak_cover
from linewalker.kinds.line.gas.instruments import GasInstruments, is_calibrated
from linewalker.kinds.line.gas.noise import assumed_noise
from linewalker.kinds.line.gas.sensitivity import ROWS, sensitivity
from linewalker.kinds.line.gas.space import StateSpace
from linewalker.kinds.line.gas.steady import nominal_field, nominal_model
from linewalker.kinds.line.gas.validator import Validator
from linewalker.kinds.line.site import LineSite

DEFAULT_PERIOD_S = 10.0
_SETTLING_ROWS = 120


def assess_gas(site: LineSite) -> Capability:
    if not site.channels:
        raise site.refusal("channel", "a gas line needs at least one sensor")
    model, boundary = nominal_model(site, site.line.validation.nodes)
    field = nominal_field(model, boundary)
    space, period_s = (
        StateSpace(model, is_calibrated(site)),
        site.line.sample_period or DEFAULT_PERIOD_S,
    )
    noise = assumed_noise(space, boundary)
    validator = Validator(space, boundary, GasInstruments(space, noise), EventLog())
    readings = space.read_field(field)
    for row in range(_SETTLING_ROWS):
        validator.take(row * period_s, readings, in_baseline=True)
    if not validator.tracker:
        raise site.refusal("line.nominal", "the model cannot hold this operating point")
    found = sensitivity(validator.tracker)

    rows = [("Sensor", "At", "Smallest bias", "Of its noise", "Cannot be told from")]
    smallest: dict[str, float] = {}
    for i, (channel, scale) in enumerate(zip(site.channels, site.scales, strict=True)):
        smallest[channel.name] = bias = found.bias[i] / scale.gain
        sizes = (f"{bias:.2g} {channel.unit}", f"{found.bias[i] / noise[i]:.1f} times")
        sizes = sizes if math.isfinite(bias) else ("cannot be validated", "")
        alike = ", ".join(found.alike.get(channel.name, []))
        rows.append((channel.name, distance(space.positions_m[i]), *sizes, alike))
    text = (
        f"The smallest lasting bias that is found within {ROWS} samples, {span(period_s)} apart, "
        f"at {boundary[0] / 1e5:.4g} bar and {boundary[1]:.4g} kg/s."
    )
    unknown = [c.name for c in site.channels if c.noise is None]
    if unknown:
        text += f" No noise is given for {', '.join(unknown)}, so a usual one is assumed."
    leaks, more = leak_cover(validator.tracker, found)
    figures = {
        "smallest_bias": smallest,
        "validated": [name for name, bias in smallest.items() if math.isfinite(bias)],
        "not_validated": [name for name, bias in smallest.items() if not math.isfinite(bias)],
        "cannot_be_told_from": found.alike,
        "smallest_leak_kg_s": found.leak_kg_s.max(),
        "window_s": found.window_s,
        **more,
    }
    return Capability([Section("Sensors", text, rows), Section("Leaks", leaks)], figures)
