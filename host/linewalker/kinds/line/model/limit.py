"""The smallest leak and the smallest bias that a line's filter would find, as it stands."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.events import percent, span
from linewalker.estimation.glr import deviations_ahead
from linewalker.estimation.state import indices
from linewalker.kinds.line.model.estimator import Estimator
from linewalker.kinds.line.model.faults import LEAK_COST

_THRESHOLD_SDS = math.sqrt(2 * LEAK_COST)
_WINDOW_SETTLINGS, _WINDOW_TICKS = 3, (30, 240)
_OUTER_SHARE = 0.25  # of a piece: how near an end a leak is tried


@dataclass(frozen=True)
class Limits:
    """In SI, within `window_s`. They are infinite where nothing would be found."""

    by_pipe: dict[str, float]
    by_sensor: dict[str, float]
    window_s: float

    @classmethod
    def of(cls, estimator: Estimator) -> "Limits":
        assert estimator.gain
        space, grid, tick_s = estimator.space, estimator.space.grid, estimator.tick_s
        ticks = int(np.clip(_WINDOW_SETTLINGS * space.settling_s / tick_s, *_WINDOW_TICKS))
        unit = np.eye(len(space.layout))
        nodes = unit[:, space.leaks] / space.leak_rates(estimator.filter.x)
        ends = nodes[:, grid.starts], nodes[:, grid.ends]
        leaks = [a + _OUTER_SHARE * (b - a) for a, b in (ends, ends[::-1])]
        directions = np.hstack([*leaks, unit[:, indices(space.errors.offsets)]])
        sizes = _THRESHOLD_SDS * deviations_ahead(estimator.gain, directions, ticks)[-1]
        pieces = sizes[: 2 * len(grid.pipes)].reshape(2, -1).max(axis=0)
        pieces[(pieces > space.flow) | estimator.slack] = np.inf
        by_pipe: dict[str, list[float]] = {}
        for pipe, size in zip(grid.pipes, pieces.tolist(), strict=True):
            by_pipe.setdefault(pipe.name, []).append(size)
        biases = sizes[2 * len(grid.pipes) :]
        biases = np.maximum(
            biases, space.errors.accuracies * space.errors.sizes + estimator.seen.bands
        )
        biases[biases > space.errors.sizes] = np.inf
        worst = {k: max(filter(math.isfinite, v), default=math.inf) for k, v in by_pipe.items()}
        return cls(worst, dict(zip(grid.names, biases.tolist(), strict=True)), ticks * tick_s)

    @property
    def worst_kg_s(self) -> float | None:
        return max(filter(math.isfinite, self.by_pipe.values()), default=None)

    def figures(self, estimator: Estimator) -> dict[str, Any]:
        site, grid = estimator.space.site, estimator.space.grid
        gains = [site.scales[i].gain for i in grid.columns]
        used = {*grid.columns, *grid.valves}
        return {
            "smallest_leak_kg_s": self.worst_kg_s,
            "smallest_leak_by_pipe_kg_s": self.by_pipe,
            "window_s": self.window_s,
            "smallest_bias": {
                k: v / g for (k, v), g in zip(self.by_sensor.items(), gains, strict=True)
            },
            "unused_channels": [c.name for i, c in enumerate(site.channels) if i not in used],
        }


def flow_words(kg_s: float) -> str:
    return f"{float(f'{kg_s:.2g}'):g} kg/s"


def line_cover(estimator: Estimator, figures: dict[str, Any], remarks: list[str]) -> Cover:
    space, limits = estimator.space, Limits.of(estimator)
    figures = figures | limits.figures(estimator)
    if limits.worst_kg_s is None:
        return Cover.blinded(
            "the model would find no leak as the line is now", figures, " ".join(remarks)
        )
    flow = float(np.abs(estimator.filter.x[space.q]).max())
    share = (
        f" ({percent(limits.worst_kg_s / flow)} of the flow)"
        if flow > max(limits.worst_kg_s * 1.1, space.flow / 10)
        else ""
    )
    words = [
        f"The smallest sudden leak that is found now is {flow_words(limits.worst_kg_s)}"
        f"{share}, within {span(limits.window_s, 2)}."
    ]
    if unseen := [name for name, size in limits.by_pipe.items() if math.isinf(size)]:
        words.append(f"The model would find none in {', '.join(unseen)}.")
    if unfit := dict.fromkeys(np.array(space.grid.span_names)[space.unfit]):
        words.append(
            f"The pressures along {', '.join(unfit)} do not fit its flow, so a leak there gets no "
            "place: check their units and places, and the elevation."
        )
    if unchecked := [name for name, size in limits.by_sensor.items() if math.isinf(size)]:
        words.append(f"Nothing checks {', '.join(unchecked)} now.")
    return Cover(" ".join(words + remarks), False, figures)
