"""What the pressures along a line say of its description: a pump that it lacks, or slack flow."""

from dataclasses import dataclass

import numpy as np

from linewalker.base.events import distance
from linewalker.base.samples import Floats
from linewalker.base.units import ATMOSPHERE_PA
from linewalker.kinds.line.plain.zone import RUNNING_CREEPS
from linewalker.network.hydraulics import GRAVITY
from linewalker.network.volumes import Volumes
from linewalker.tightness.isolation import SETTLINGS
from linewalker.tracking.persistence import Persistence

_RISE_SHARE = 0.03  # more than two pressures' errors, even if one is gauge and the other absolute
_SLACK_PA = 0.3e5  # above the vapour pressure
_POINTS = 50  # of a span, the highest, at which slack is looked for


@dataclass
class _Span:
    """Pipes in series between two pressures. Its summits are given by the share of the way."""

    taps: list[int]
    names: list[str]
    lift_pa: float
    running_kg_s: float
    shares: Floats
    boils_pa: Floats  # the pressure, on a straight line between the taps, at which each is slack
    summits: list[str]
    rising: Persistence
    slack_at: str = ""


class Gradient:
    def __init__(self, volumes: Volumes, is_named: bool) -> None:
        network, self._meters, self._spans = volumes.network, volumes.meters, list[_Span]()
        tapped = {volumes.junctions[i]: i for i in volumes.taps}
        for group in volumes.between_taps(range(len(network.links))):
            links = [network.links[i] for i in group]
            pipes = [link for link in links if link.is_pipe]
            series = all(a.end == b.start for a, b in zip(links, links[1:], strict=False))
            ends = links[0].start, links[-1].end
            has_pump = any(link.kind == "pump" for link in links)
            if has_pump or not (series and pipes and set(ends) <= tapped.keys()):
                continue
            volume, taps = volumes.volume(group), [tapped[j] for j in ends]
            weight = 0.0 if volume.is_gas else GRAVITY * (pipes[0].fluid.density or 1000.0)
            run_m, rise_m, summits = [np.zeros(1)], [np.zeros(1)], [""]
            for pipe in pipes:
                marks = [x - pipe.offset_m for x, _ in pipe.elevation] + [0.0, pipe.length_m]
                along_m = np.unique(np.clip(marks, 0.0, pipe.length_m))
                heights_m = pipe.heights_m(along_m)
                run_m.append(run_m[-1][-1] + along_m)
                rise_m.append(rise_m[-1][-1] + heights_m - heights_m[0])
                name = f" of {pipe.name}" if is_named else ""
                summits += [f"{distance(pipe.offset_m + x)}{name}" for x in along_m]
            shares = np.concatenate(run_m) / volume.length_m
            lifts_pa = weight * np.concatenate(rise_m)
            humps_pa = lifts_pa - shares * lifts_pa[-1]
            high = np.flatnonzero(humps_pa > _SLACK_PA)
            high = high[np.argsort(-humps_pa[high])[:_POINTS]]
            boils_pa = humps_pa[high] + (pipes[0].fluid.vapour_pressure or 0.0) + _SLACK_PA
            lasting_s = SETTLINGS * volume.settling_s
            self._spans.append(_Span(
                taps, [volumes.channels[i].name for i in taps], lifts_pa[-1],
                RUNNING_CREEPS * volume.creep_kg_s, shares[high], boils_pa,
                [summits[i] for i in high], Persistence(lasting_s, lasting_s),
            ))  # fmt: skip

    def take(self, t_s: Floats, values: Floats) -> np.ndarray:
        """Returns whether any stretch is slack, for each row."""
        slack, flow = np.zeros(len(t_s), bool), values[:, self._meters].min(axis=1, initial=np.inf)
        for span in self._spans:
            first, second = values[:, span.taps].T
            rises = second + span.lift_pa - first > ATMOSPHERE_PA + _RISE_SHARE * np.abs(second)
            rises &= (flow > span.running_kg_s) & bool(self._meters)
            if rises.any() or span.rising.is_on or span.rising.since_s is not None:
                for now_s, holds in zip(t_s.tolist(), rises.tolist(), strict=True):
                    span.rising.take(now_s, holds)
            if span.summits:
                margins_pa = first[:, None] + np.outer(second - first, span.shares) - span.boils_pa
                slack |= (own := margins_pa.min(axis=1) < 0)
                span.slack_at = span.summits[int(margins_pa[-1].argmin())] if own[-1] else ""
        return slack

    def remarks(self) -> list[str]:
        rising = [" and ".join(span.names) for span in self._spans if span.rising.is_on]
        slack = [span.slack_at for span in self._spans if span.slack_at]
        return [
            *(
                f"The pressure rises between {names}: is there a pump? If there is none, check "
                "the elevation, and the places of those sensors."
                for names in rising
            ),
            *(
                f"The flow is slack at {at}: the pressure is too low to keep the pipe full there."
                for at in slack
            ),
        ]
