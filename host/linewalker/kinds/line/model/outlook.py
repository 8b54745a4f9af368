"""What a line's model can see now, in words and figures."""

import math
from typing import Any

import numpy as np

from linewalker.base.events import distance, percent, rounded, span
from linewalker.kinds.line.model.budget import budget
from linewalker.kinds.line.model.estimator import Estimator
from linewalker.kinds.line.model.grid import Grid
from linewalker.kinds.line.model.limit import DetectionLimits
from linewalker.kinds.line.site import AnyLineSite
from linewalker.network.hydraulics import darcy

_WHOLE_LINE = 0.98  # of the length; a shorter stretch is named


def scope_words(site: AnyLineSite, grid: Grid) -> list[str]:
    """What the site's sensors leave out, and which of its settings do nothing."""
    words, last = [], grid.pipes[-1]
    if grid.is_meter.sum() < 2:
        words.append(
            "With fewer than two meters only the pressure gradient is watched: a slow leak looks "
            "like a change of friction, and one within a tenth of the line from either end is "
            "hard to see."
        )
    if not site.line.pipe_names and grid.lengths_m.sum() < _WHOLE_LINE * site.line.extent_m:
        ends = distance(grid.pipes[0].offset_m), distance(last.offset_m + last.length_m)
        words.append(f"Only the stretch from {ends[0]} to {ends[1]} is watched.")
    idle = site.line.idle_settings(site.channels)
    words += [f"line.leak.{key} has no effect {why}." for key, why in idle.items()]
    verb = "is" if len(grid.unused) == 1 else "are"
    return words + [f"{', '.join(grid.unused)} {verb} not used by the model."] * bool(grid.unused)


class Outlook:
    """`figures` are for JSON. There is no outlook if `limits.sudden_kg_s` is None."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self.limits = estimator, DetectionLimits(estimator)
        site, grid, limits = estimator.space.site, estimator.space.grid, self.limits
        self.by_pipe = {
            name: max(
                (
                    s
                    for pipe, s in zip(grid.pipes, limits.pieces.tolist(), strict=True)
                    if pipe.name == name and s < math.inf
                ),
                default=math.inf,
            )
            for name in dict.fromkeys(pipe.name for pipe in grid.pipes)
        }
        gains = [site.scales[i].gain for i in grid.columns]
        self.figures: dict[str, Any] = {
            "smallest_leak_kg_s": limits.sudden_kg_s,
            "smallest_leak_by_pipe_kg_s": self.by_pipe,
            "window_s": float(limits.window_s),
            "smallest_bias": dict(zip(grid.names, (limits.biases / gains).tolist(), strict=True)),
            "noise": dict(
                zip(grid.names, (estimator.seen.noise**0.5 / gains).tolist(), strict=True)
            ),
            "calibration": self._calibration(),
        }
        if grid.is_validated:
            self.figures |= self._thermal()
        if limits.sudden_kg_s:
            self.budget = budget(estimator, limits)
            loss, threshold = estimator.imbalance()
            self.figures |= {
                "imbalance_kg_s": loss if math.isfinite(threshold) else None,
                "imbalance_threshold_kg_s": threshold if math.isfinite(threshold) else None,
                **self.budget.figures(),
            }

    def _calibration(self) -> dict[str, float]:
        space, x = self._estimator.space, self._estimator.filter.x
        grid, errors, flow = space.grid, space.errors, float(np.mean(x[space.q]))
        factors = [space.factor(x, block) for block in (space.friction, space.capacity)]
        meters = np.flatnonzero(grid.is_meter)
        offsets = self._estimator.H[meters, errors.offsets.start :] @ x[errors.offsets.start :]
        if space.is_gas:  # which warms as a wave packs it, and so stores less
            sizes = space.pipes.sizes[0]
            factors[1] /= 1 + space.adiabatic(x) * (sizes.cp / sizes.cv - 1)
        speed = (space.capacity_kg_pa * factors[1] / space.pipes.sizes.volume.sum()) ** -0.5
        return {
            "friction": darcy(grid.pipes[0], space.flow) * factors[0],
            "sound_speed_m_s": float(speed),
            "meter_offset_kg_s": float(offsets[0] - offsets[-1]) if len(meters) else 0.0,
            "flow_kg_s": flow,
        }

    def _thermal(self) -> dict[str, float]:
        space, x = self._estimator.space, self._estimator.filter.x
        cooling, *_, wall = x[space.heat].tolist()
        return {
            "friction_gain": space.factor(x, space.friction),
            "heat_transfer_gain": math.exp(cooling),
            "wall_share": wall,
        }

    def sudden_words(self) -> str:
        space, kg_s = self._estimator.space, self.limits.sudden_kg_s or math.inf
        flow = float(np.abs(self._estimator.filter.x[space.q]).max())
        share = f" ({percent(kg_s / flow)} of the flow)" * (flow > max(kg_s, space.flow / 10))
        return (
            f"The detection limit for a sudden leak is now {rounded(kg_s, 2)} kg/s{share}, found "
            f"within {span(self.limits.window_s, 2)}."
        )

    def gaps(self) -> list[str]:
        """What it cannot see."""
        space, words = self._estimator.space, []
        if unseen := [name for name, size in self.by_pipe.items() if math.isinf(size)]:
            words.append(f"The model would find no leak in {', '.join(unseen)}.")
        if unfit := dict.fromkeys(np.array(space.grid.span_names)[space.unfit]):
            where = ", ".join(unfit) if space.site.line.pipe_names else "the line"
            words.append(
                f"The pressures along {where} do not fit its flow, so a leak there cannot be "
                "located: check their units and places, and the elevation."
            )
        if unchecked := [
            name
            for (name, size), value in zip(
                self.figures["smallest_bias"].items(), self._estimator.seen.value, strict=True
            )
            if math.isinf(size) and math.isfinite(value)
        ]:
            words.append(f"No other sensor can check {', '.join(unchecked)} now.")
        return words
