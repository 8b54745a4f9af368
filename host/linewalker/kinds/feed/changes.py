"""A sudden change in a capture, whichever model found it, and those that need no model."""

from dataclasses import dataclass, field

import numpy as np

from linewalker.base.samples import Block, Floats
from linewalker.kinds.feed.operating_point import OperatingPoint
from linewalker.kinds.feed.significance import ALARM_SDS, NOISIER

MIN_ROWS = 100  # of a capture that can be fitted
CALM_ROWS = 64  # that show a sensor's level and its noise, or that it has none
EDGE_ROWS = 6  # too near an end of it to tell a change from what came before or after
NEAR_ROWS = 60  # within which two steps are one change, or a valve follows its command
VALVE_GAIN_SD = 0.3  # of a valve's move, as a share of its command's
VAST = 1e6  # a ratio that is as good as infinite
_WIDE, _VISITS = 100, 5  # deviations, and times at an extreme
_STEP_SIGMAS = 5  # for each deviation of one sample, as if 25 samples showed it
_LEAST_STEP_SDS = 1.5  # of one sample; between two medians this is well clear of noise


@dataclass(frozen=True)
class HeardChange:
    """`subject` is a leak's pipe or a sensor's channel; `size` is in SI, signed.

    A leak's pipe and size are None where the samples do not give them. `valve` is the branch whose
    uncommanded valve would do the same. `figures` are further evidence, `within` names the places
    that it may be at, and `rivals` the other causes that fit.
    """

    kind: str
    subject: int | None
    t_s: float
    size: float | None
    sigmas: float
    position_m: float | None = None
    position_sd_m: float | None = None
    valve: int | None = None
    note: str = ""
    figures: dict[str, float] = field(default_factory=dict)
    within: tuple[str, ...] = ()
    rivals: tuple[str, ...] = ()


def frozen_columns(values: Floats) -> np.ndarray:
    """Which have stopped changing. If all have, the log is only coarse."""
    frozen = np.ptp(values[-CALM_ROWS:], axis=0) == 0
    return frozen & ~frozen.all()


def is_clipped(point: OperatingPoint, capture: Block) -> bool:
    """Whether a pressure swings from and to the end of its range, where no model fits."""
    channels, _ = point.channels("pressure")
    values = capture.values[:, channels]
    at_end = (values == values.min(axis=0)) | (values == values.max(axis=0))
    visits = (at_end[1:] & ~at_end[:-1]).sum(axis=0)
    wide = np.ptp(values, axis=0) > _WIDE * point.stated_noise()[channels]
    return bool((wide & (visits >= _VISITS) & (at_end.sum(axis=0) > 2 * _VISITS)).any())


def grown_noisy(errors: Floats, alarm: int) -> tuple[int, float] | None:
    """The one sensor that has grown noisier, and by how many deviations."""
    before, after = errors[: alarm * 3 // 4], errors[alarm:]
    if min(len(before), len(after)) < MIN_ROWS // 2:
        return None
    ratios = (after.var(axis=0) + 1e-12) / (before.var(axis=0) + 1e-12)
    if ratios.max() < NOISIER * max(ratios.min(), 1):
        return None
    sd = np.sqrt(2 / len(before) + 2 / len(after))
    return int(ratios.argmax()), float(np.log(ratios.max()) / sd)


def temperature_changes(point: OperatingPoint, capture: Block, alarm_s: float) -> list[HeardChange]:
    """What is sudden in a temperature is its sensor's, if it is steady before and after.

    One that keeps moving, as in a chill-down, is the line's.
    """
    alarm, found = int(np.searchsorted(capture.t_s, alarm_s)), []
    stated = point.stated_noise()
    if min(alarm, len(capture) - alarm) < MIN_ROWS:
        return []
    for channel in point.channels("temperature")[0]:
        series = capture.values[:, channel]
        before, after = series[: alarm * 3 // 4], series[alarm + EDGE_ROWS :]
        noise = max(float(np.diff(before).std()) / 2**0.5, stated[channel] / 2)
        grown = float(np.diff(after).std()) / 2**0.5 / noise
        step = float(np.median(after[:MIN_ROWS]) - np.median(before[-MIN_ROWS:]))
        outlier = np.abs(series - np.median(before))[: alarm + EDGE_ROWS].max()
        thirds = [np.median(third) for part in (before, after) for third in np.array_split(part, 3)]
        drift = float(np.ptp(np.reshape(thirds, (2, 3)), axis=1).max())
        if drift > max(noise, grown * noise, abs(step) / _STEP_SIGMAS):
            continue
        if grown**2 > NOISIER:
            found.append(HeardChange("noise", channel, alarm_s, 0.0, grown))
        elif abs(step) > max(_LEAST_STEP_SDS * noise, _STEP_SIGMAS * drift):
            sigmas = abs(step) / noise * _STEP_SIGMAS
            found.append(HeardChange("bias", channel, alarm_s, step, sigmas))
        elif outlier > ALARM_SDS * noise:
            found.append(HeardChange("spike", channel, alarm_s, outlier, outlier / noise))
    return found
