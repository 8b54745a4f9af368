"""What is known of a line's speed of sound, its ends and its valves, and what is only assumed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.feed.distributed.linearise import linearise
from linewalker.kinds.feed.distributed.waveguide import Waveguide
from linewalker.kinds.feed.operating_point import OperatingPoint
from linewalker.nodes.linear import Complexes

SHEET_SPEED_SD = 0.04  # of a data sheet's speed of sound, with the pipe's wall and dissolved gas
LEARNED_SPEED_SD = 0.01


@dataclass(frozen=True)
class Knowledge:
    """Each is None until the line has shown it.

    `speed` multiplies the site's. `ends` are the kinds of end that are still possible, each as
    every branch's reflection at nominal flow.
    """

    speed: float | None = None
    ends: tuple[tuple[float, ...], ...] | None = None
    valve_lag_s: float | None = None

    @property
    def speed_sd(self) -> float:
        return SHEET_SPEED_SD if self.speed is None else LEARNED_SPEED_SD

    def lines(self, point: OperatingPoint, draw: Floats | None = None) -> list[Waveguide]:
        """A model for each kind of end that is still possible, at these demands."""
        found = linearise(point, self.speed or 1.0)
        if self.ends:
            found = [replace(found[0], reflection=np.array(ends)) for ends in self.ends]
        if draw is None:
            return found
        return [line.throttled(np.abs(draw) / np.maximum(point.draw, 1e-30)) for line in found]

    def describe(self, point: OperatingPoint) -> tuple[str, dict[str, Any]]:
        ends = len(self.lines(point)) == 1
        figures: dict[str, Any] = {"model_checked": self.speed is not None and ends}
        learned = []
        if self.speed is not None:
            speed = self.speed * (point.network.links[0].fluid.sound_speed or 0.0)
            figures["sound_speed_m_s"] = speed
            learned.append(f"a speed of sound of {speed:.4g} m/s")
        if ends:
            reflections = self.lines(point)[0].reflection
            figures["end_reflection"] = dict(zip(point.names[1:], reflections, strict=True))
            if self.ends:
                learned.append(f"end reflections of {', '.join(f'{r:.2f}' for r in reflections)}")
        if self.valve_lag_s is not None:
            figures["valve_lag_s"] = self.valve_lag_s
            learned.append(f"a valve's lag of {1000 * self.valve_lag_s:.0f} ms")
        text = f"The baseline shows {'; '.join(learned)}." if learned else ""
        if not figures["model_checked"]:
            text += (
                f" The model has not been {'wholly ' * bool(learned)}checked against the line: "
                "for that, move a valve briskly during a baseline."
            )
        if not ends:
            text += " The branches' ends are not known, so the limits allow for any outlet."
            text += " State each branch's discharge_pressure to lower them."
        return text.strip(), figures


@dataclass(frozen=True)
class LineNoise:
    noise: Floats  # each channel's white noise
    roughness: Floats  # each pressure's, as the white noise that would step as far between samples
    spectrum: Complexes  # of the pressures: see `spectra`
    stretches: list[Floats]  # the calm pressures that it was learned from
    knowledge: Knowledge
