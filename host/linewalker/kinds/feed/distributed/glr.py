"""What a capture's best explanation allows the host to say, and what it does not."""

from collections import Counter
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, softmax

from linewalker.base.samples import Block, Floats
from linewalker.kinds.feed.changes import CALM_ROWS, NEAR_ROWS, HeardChange, grown_noisy
from linewalker.kinds.feed.distributed.fit import Capture, Excitation, Hypothesis
from linewalker.kinds.feed.distributed.knowledge import LineNoise
from linewalker.kinds.feed.distributed.search import (
    LEAST_PLACE_SD,
    Contest,
    Search,
    is_same,
    subject,
)
from linewalker.kinds.feed.operating_point import LoggedPoint, OperatingPoint
from linewalker.kinds.feed.significance import NOISIER, QUIET, SURE, WORTH_A_TRY

_LIKELY = 0.75  # the probability with which a pipe is named
_POOR_FIT = "A single leak fits the readings poorly; check the site file's lengths and outlets."
_HARMLESS = ("supply", "throttle")
_PLACELESS = 0.02  # a cause with no place is as likely as a leak in this share of the pipes
_SUDDEN_S = 0.03
_QUICKEST_VALVE_S = 0.005
_BENT_PLACE = 0.25  # of a leak's share of the flow: it bends the resistances, and so its place
_VAGUE_PLACE_SD = 0.25
_VAGUE_RATE_SD = 0.5  # of its log


def explain(
    point: OperatingPoint, background: LineNoise, block: Block, alarm_s: float
) -> list[HeardChange]:
    dt = float(block.t_s[-1] - block.t_s[0]) / (len(block) - 1)
    alarm = int(np.searchsorted(block.t_s, alarm_s))
    # Samples that are only reviewed have their alarm at the end.
    reviewed, channels = alarm >= len(block) - 1, point.channels("pressure")[0]
    steps = np.diff(block.values[:CALM_ROWS, channels], axis=0).std(axis=0) / np.sqrt(2)
    if reviewed and (steps > NOISIER * background.roughness).any():
        return []  # nothing is known of this noise, and no alarm says when it might have changed
    search = Search(Capture(point, background, block.values, dt), 0 if reviewed else alarm)
    best, contests = search.run()
    only_leaks = isinstance(point, LoggedPoint)
    if only_leaks and not contests:
        return []
    if noisy := not only_leaks and _noisy_sensor(search, best, alarm):
        return [HeardChange("noise", channels[noisy[0]], alarm_s, 0.0, noisy[1])]
    reading = _Interpreter(point, search, best, float(block.t_s[0]))
    if not contests:
        # Though nothing is proved, something that fits no cause may have been heard.
        row = None if search.capture.commanded else search.grew_loud
        return [] if row is None else reading.unfitted(row, None)
    causes = zip(best.causes[len(search.capture.commanded) :], contests, strict=True)
    found = [pair for pair in causes if not _is_commanded(search.capture, pair[0])]
    found.sort(key=lambda pair: pair[0].onset)
    if only_leaks:
        return reading.sudden_leaks(found, search.is_poor(best, found[0][0]))
    if found and search.is_poor(best, found[0][0]):
        row = min(search.grew_loud or len(block), round(found[0][0].onset))
        return reading.unfitted(row, found[0])
    return [reading.change(*pair) for pair in found if pair[0].kind not in _HARMLESS]


def _noisy_sensor(search: Search, best: Hypothesis, alarm: int) -> tuple[int, float] | None:
    """The only one that has grown less predictable. Ringing is predictable."""
    errors = best.whitener.by_sensor(best.left) * ~search.capture.frozen
    alarm = max(alarm - best.whitener.order, 0)
    if not (found := grown_noisy(errors, alarm)):
        return None
    others = np.delete(errors, found[0], axis=1)
    grown = others[alarm:].var(axis=0) > QUIET * others[: alarm * 3 // 4].var(axis=0)
    return None if grown.any() else found


def _is_commanded(capture: Capture, cause: Excitation) -> bool:
    """A valve does not follow a rough command exactly, and its error is not a leak."""
    row = round(cause.onset)
    near = capture.commands[max(row - NEAR_ROWS, 0) : row + NEAR_ROWS]
    smooth = np.vander(np.linspace(-1, 1, len(near)), 3)
    rough = np.abs(near - smooth @ np.linalg.lstsq(smooth, near)[0]).max()
    return cause.kind in ("leak", "valve") and bool(abs(cause.size) < rough)


class _Interpreter:
    def __init__(
        self, point: OperatingPoint, search: Search, best: Hypothesis, first_s: float
    ) -> None:
        self._point, self._search, self._best = point, search, best
        self._capture, self._first_s = search.capture, first_s
        self._pipes = [link for link in point.network.links if link.is_pipe]

    def sudden_leaks(
        self, found: list[tuple[Excitation, Contest]], is_poor: bool
    ) -> list[HeardChange]:
        """Nothing that follows another kind of change, whose answer may not be linear."""
        leaks: list[HeardChange] = []
        for winner, contest in found:
            # Where another cause fits only a little better, the tie goes to the leak.
            rivals = zip((fit.causes[-1] for fit in contest.fits), self._odds(contest), strict=True)
            tied = (c for c, odds in rivals if c.kind == "leak" and c.size > 0 and odds > 1 - SURE)
            cause = winner if subject(winner)[0] == "leak" else next(tied, winner)
            if subject(cause)[0] != "leak" or cause.opening * self._capture.dt > _SUDDEN_S:
                break
            leaks.append(self.change(cause, contest))
        if not is_poor:
            return leaks
        opened = leaks[:1] if found[0][0].size > 0 else []
        return [HeardChange("leak", None, c.t_s, None, c.sigmas, note=_POOR_FIT) for c in opened]

    def change(self, cause: Excitation, contest: Contest) -> HeardChange:
        capture, point = self._capture, self._point
        t_s, sigmas = self._first_s + cause.onset * capture.dt, contest.gain**0.5
        if cause.is_sensor:
            channel = point.channels("pressure")[0][cause.index]
            return HeardChange(cause.kind, channel, t_s, cause.size, sigmas)
        fits = list(zip(contest.fits, self._odds(contest).tolist(), strict=True))
        shares: Counter[tuple[str, int]] = Counter()
        for fit, share in fits:
            shares[subject(fit.causes[-1])] += share
        (likeliest, sureness), *_ = ranked = shares.most_common()
        if likeliest[0] == "leak" and likeliest != subject(cause):
            cause = next(f.causes[-1] for f in contest.fits if subject(f.causes[-1]) == likeliest)
        own = [(fit, share) for fit, share in fits if subject(fit.causes[-1]) == subject(cause)]
        size, size_sd, place, place_sd = _blend(own, cause)
        place_sd = float(np.hypot(place_sd, _BENT_PLACE * capture.share(cause)))
        near = [fit for fit, share in fits if share > 1 - SURE]
        line = capture.line(self._best.ends, self._best.errors)
        opening_s = cause.opening * capture.dt
        speed = float(np.mean([pipe.length_m for pipe in self._pipes] / line.transit_s))
        figures = {"opening_s": opening_s, "sound_speed_m_s": speed}
        at_end = place + 3 * place_sd > 1 and opening_s > _QUICKEST_VALVE_S
        at_end = at_end and cause.index in point.free_valves()
        valve = self._free_valve(near, cause) if at_end or opening_s > _SUDDEN_S else None
        likely = [one for one, share in ranked if share > 1 - SURE]
        pipes = [self._pipes[index] for kind, index in likely if kind == "leak"]
        ends = [point.network.junctions[j] for pipe in pipes for j in (pipe.start, pipe.end)]
        # A fall of the outflow raises no event, so its size is kept however unsure it is.
        vague = HeardChange(
            "leak", None, t_s, size if size < 0 else None, sigmas, valve=valve, figures=figures,
            within=tuple(dict.fromkeys([*(pipe.name for pipe in pipes), *ends])),
            rivals=tuple(self._name(*one) for one in likely if one[0] != "leak"),
        )  # fmt: skip
        if cause.onset + cause.opening > capture.rows:
            return replace(vague, note="It was still opening when the samples ended.")
        rivals = (f"{self._name(*one)} ({100 * p:.0f} %)" for one, p in ranked if p > 1 - SURE)
        note = f"It may be {', or '.join(rivals)}." * (sureness < SURE or likeliest[0] != "leak")
        if sureness < _LIKELY or likeliest[0] != "leak":
            return replace(vague, note=note)
        figures["pipe_probability"] = sureness
        named = replace(vague, subject=cause.index, note=note)
        joints = line.joints
        if joints.held[joints.pipes[cause.index, 0]] and place_sd > _VAGUE_RATE_SD * place:
            why = "So near the tank, its rate and its position cannot be told apart."
            return replace(named, note=f"{note} {why}".strip())
        if size_sd < _VAGUE_RATE_SD:
            figures["rate_sd_kg_s"] = abs(size) * size_sd
            named = replace(named, size=size)
        else:
            named = replace(named, note=f"{note} The pressures do not give its rate.".strip())
        if place_sd > _VAGUE_PLACE_SD:
            return named
        pipe = self._pipes[cause.index]
        position_m = pipe.offset_m + place * pipe.length_m
        return replace(named, position_m=position_m, position_sd_m=place_sd * pipe.length_m)

    def unfitted(self, row: int, found: tuple[Excitation, Contest] | None) -> list[HeardChange]:
        """What needs no model: who heard something from this row on, and how it began."""
        calm, left, dt = max(row - 2, 2), self._search.undisturbed[0].left, self._capture.dt
        before = left[max(calm - CALM_ROWS, 0) : calm]
        after = left[calm : calm + 4 * self._search.early_rows]
        moved = (after - before.mean(axis=0)) / np.maximum(before.std(axis=0), 1.0)
        first = np.argmax(np.abs(moved) > np.abs(moved).max() / 3)
        crossing_s = self._capture.lines[0].joints.crossing_s
        sudden = first // moved.shape[1] * dt < max(_SUDDEN_S, crossing_s)
        heard = np.flatnonzero((moved**2).max(axis=0) > WORTH_A_TRY)
        t_s, change = self._first_s + row * dt, self.change(*found) if found else None
        if len(heard) < 2 and found and change and found[0].is_sensor:
            return [change]
        vague = HeardChange("leak", None, t_s, None, float(np.abs(moved).max()), note=_POOR_FIT)
        vague = replace(vague, valve=change.valve if change else None)
        if len(heard) and sudden and moved.ravel()[first] < 0:
            return [vague]
        if not found or found[0].kind not in ("leak", "valve"):
            return []
        return [vague if found[0].size > 0 else replace(vague, size=found[0].size)]

    def _odds(self, contest: Contest) -> Floats:
        """Each fit's probability. A leak is as likely on any metre, so one that fits a longer
        stretch of its pipe counts for more."""
        lengths, logs = np.array([pipe.length_m for pipe in self._pipes]), []
        for i, fit in enumerate(contest.fits):
            cause, share = fit.causes[-1], _PLACELESS
            if cause.kind == "leak":
                sd = max(fit.variances[1] ** 0.5, LEAST_PLACE_SD / 3)
                inside = ndtr((1 - cause.place) / sd) - ndtr(-cause.place / sd)
                share = (2 * np.pi) ** 0.5 * sd * inside * lengths[cause.index] / lengths.sum()
            repeat = any(is_same(fit, better) for better in contest.fits[:i])
            logs.append(-np.inf if repeat else np.log(share) - fit.cost / 2)
        return softmax(logs)

    def _free_valve(self, fits: list[Hypothesis], cause: Excitation) -> int | None:
        """The likeliest branch whose valve can move without a command that we see."""
        free = self._point.free_valves()
        causes = [cause, *(fit.causes[-1] for fit in fits)]
        return next((c.index for c in causes if subject(c)[0] == "leak" and c.index in free), None)

    def _name(self, kind: str, index: int) -> str:
        point = self._point
        if kind == "leak":
            return f"a leak in {point.names[index]}"
        if kind == "supply":
            return f"a change of pressure at {point.network.junctions[index]}"
        if kind == "throttle":
            junction = self._capture.lines[0].joints.lumps[index, 0]
            return f"a valve or a blockage after {point.network.junctions[junction]}"
        return f"a {kind} in {point.site.channels[point.channels('pressure')[0][index]].name}"


def _blend(
    fits: list[tuple[Hypothesis, float]], final: Excitation
) -> tuple[float, float, float, float]:
    """The size, the deviation of its log, the place and its deviation, over fits with their odds.

    The best of them has since been fitted again as `final`, along with any other causes.
    """
    causes = [final, *(fit.causes[-1] for fit, _ in fits[1:])]
    values = np.array([(np.log(abs(cause.size) + 1e-12), cause.place) for cause in causes])
    weights = np.array([odds for _, odds in fits]) + 1e-300
    mean = np.average(values, axis=0, weights=weights)
    scatter = (values - mean) ** 2 + [fit.variances for fit, _ in fits]
    size_sd, place_sd = np.sqrt(np.average(scatter, axis=0, weights=weights)).tolist()
    size = float(np.copysign(np.exp(mean[0]), final.size))
    return size, size_sd, float(mean[1]), float(np.hypot(place_sd, LEAST_PLACE_SD))
