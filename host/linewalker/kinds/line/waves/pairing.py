"""Decides whether a peak at each of two stations is one front from a source between them."""

import math

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.waves.echoes import are_echoes
from linewalker.kinds.line.waves.fronts import Arrival, Front, Heard, fit_front
from linewalker.kinds.line.waves.location import locate
from linewalker.kinds.line.waves.transit import Transit
from linewalker.signals.even import HELD_S
from linewalker.signals.held import bridged
from linewalker.signals.noise import SURE_SDS

JOINT_SDS = 7.5  # of the two fronts together
_HEIGHT_SD = {True: 0.15, False: 0.45}  # by which a pair's, or a single's, height can mislead
_NEAREST_SHAPE_SD = 0.2  # of a filter's height, as its shape is only the nearest of a few
_SLOWEST_FIT = 2.0  # times a window's opening: a front must be over inside it
_WIDER = 3.0  # than the slowest filter, for a second try at a fit
_LEAST_PASSING = 0.25  # of a sharp front's height, by which a pair differs while it passes
_SLAM = 0.25  # of a surge
_STILL_AT = np.array([1.5, 2.0])  # times `HELD_S`, by when a held reading has been set aside
# In crossings of the pair: well before the front, and while it is between the two sensors.
_BEFORE, _BETWEEN = np.linspace(-5, -2, 9), np.linspace(0, 0.75, 3)


def one_front(
    first: Heard, second: Heard, transit: Transit, openings: Floats, clock_sd_s: float
) -> Front | None:
    has_pairs = transit.route.has_pairs
    if not _could_be_one(first, second, transit):
        return None
    if has_pairs and are_echoes(first, second, transit):
        return None
    guess_s = max(first.peak.shape.opening_s, second.peak.shape.opening_s)
    front = fit_front(first, second, guess_s, _SLOWEST_FIT * float(openings[-1]))
    if not front and has_pairs and min(first.peak.sds, second.peak.sds) >= JOINT_SDS:
        # A large leak that opens slowly shows the filters only a part of its front.
        guess_s = min(_WIDER * float(openings[-1]), transit.time_s / 2)
        front = fit_front(first, second, guess_s, _SLOWEST_FIT * guess_s)
    if not front:
        return None
    (a, b), source = front.arrivals, locate(front, transit, clock_sd_s)
    if not _heights_agree(source.mismatch, (a.step_sd, b.step_sd), source.share, transit):
        return None
    margin = SURE_SDS * source.share_sd
    for heard, inside in ((first, source.share), (second, 1 - source.share)):
        # A pair knows that a front came from this side. A single has only the time to go by.
        spacing = heard.observer.width_s / 2 / transit.time_s
        if inside < (-margin - spacing if spacing else margin):
            return None
    for heard, arrival in ((first, a), (second, b)):
        if _has_failed(heard, arrival) or _is_rebound(heard, arrival, float(openings[-1])):
            return None
        if transit.route.has_lumps and _is_slam(heard, arrival, transit.time_s):
            return None
    at_once = abs(a.t_s - b.t_s) < max(first.observer.width_s, second.observer.width_s)
    if at_once and (_is_electrical(first, a, front) or _is_electrical(second, b, front)):
        return None
    return front


def _could_be_one(first: Heard, second: Heard, transit: Transit) -> bool:
    a, b = first.peak, second.peak
    time_s, sd_s = transit.one_way(1 if a.t_s < b.t_s else -1)
    slack_s = SURE_SDS * sd_s + (a.shape.opening_s + b.shape.opening_s) / 2
    if abs(a.t_s - b.t_s) > time_s + slack_s or math.hypot(a.sds, b.sds) < JOINT_SDS:
        return False
    sds = (1 / a.sds + _NEAREST_SHAPE_SD, 1 / b.sds + _NEAREST_SHAPE_SD)
    share = 0.5 + (a.t_s - b.t_s) / (2 * time_s)
    logs = transit.at_source(share, slack_s / time_s, np.array([a.step_pa, b.step_pa]))[0]
    return a.step_pa * b.step_pa > 0 and _heights_agree(logs[0] - logs[1], sds, share, transit)


def _heights_agree(
    mismatch: float, step_sds: tuple[float, float], share: float, transit: Transit
) -> bool:
    """One source sends equal fronts both ways, so they differ only by what they met since."""
    further = 2 * min(max(share, 0.0), 1.0) - 1
    misleading = [_HEIGHT_SD[station.is_pair] for station in transit.route.stations]
    misleading += [transit.route.passed_sds.max()]
    return abs(mismatch) <= SURE_SDS * math.hypot(
        *step_sds, *misleading, transit.fading_sd * further
    )


def _has_failed(heard: Heard, arrival: Arrival) -> bool:
    """A reading that falls and then stands still is a transducer that has failed."""
    t_s = arrival.t_s + HELD_S * _STILL_AT
    in_record = t_s[-1] < heard.t_s[-1]
    return bool(in_record and np.isnan(heard.observer.pressure(t_s)).all())


def _is_rebound(heard: Heard, arrival: Arrival, reach_s: float) -> bool:
    """Beside a tank, a single transducer hears a rise and then a fall. That fall is no front."""
    near = heard.residual[np.abs(heard.t_s - arrival.t_s) < reach_s]
    moved = np.sign(arrival.step_pa) * bridged(near)
    return not heard.observer.station.is_pair and moved.max() < -moved.min()


def _is_slam(heard: Heard, arrival: Arrival, transit_s: float) -> bool:
    """A check valve on the way makes sharp fronts of a surge, however smooth that was."""
    before = heard.residual[(heard.t_s > arrival.t_s - 2 * transit_s) & (heard.t_s < arrival.t_s)]
    return abs(arrival.step_pa) < _SLAM * float(np.ptp(bridged(before)))


def _is_electrical(heard: Heard, arrival: Arrival, front: Front) -> bool:
    """A fault of a logger's supply moves both of a pair at once, where a wave passes one first."""
    observer, way_s = heard.observer, heard.observer.width_s / 2
    if front.opening_s >= 2 * way_s:
        return False
    t_s = arrival.t_s + way_s * np.append(_BEFORE, _BETWEEN)
    outer = observer.recording.read(observer.station.outer.column, t_s)
    apart = (observer.pressure(t_s) - outer) / arrival.step_pa
    return bool(apart[len(_BEFORE) :].mean() - apart[: len(_BEFORE)].mean() < _LEAST_PASSING)
