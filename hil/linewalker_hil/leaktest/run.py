"""Chooses the leaks' times, places and sizes, and runs them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from linewalker.base.diagnosis import Cover, Diagnosis
from linewalker.base.errors import InputError
from linewalker.base.events import span
from linewalker.base.samples import Block, Floats
from linewalker.base.units import split_quantity
from linewalker.kinds.table import kind_of, run_through, start_diagnosis
from linewalker.logs.reader import Log
from linewalker.site.channel import SI_UNITS
from linewalker.site.file import Site
from linewalker_hil.kinds.table import LEAK_MODELS, load
from linewalker_hil.leaktest.healthy_pass import HealthyPass, run_healthy
from linewalker_hil.leaktest.model import Leak, LeakModel, LeakPlace, step_s
from linewalker_hil.leaktest.snapshot import restored, snapshot
from linewalker_hil.leaktest.trial import Rerun, Trial, attributed, run_case
from linewalker_hil.study import Runner, progress

PROMISED_MULTIPLE = 2.0  # of the detection limit, from which a leak must be found
_LIMIT_MULTIPLES = (0.25, 0.5, 1.0, PROMISED_MULTIPLE, 5.0, 20.0)
_FLOW_SHARES = (0.005, 0.01, 0.02, 0.05, 0.1, 0.2)  # where no limit is stated
_LARGEST_SHARE = 0.5  # of the flow; a rupture moves the plant too far from the log's own state
_UNDECLARED_START = 0.2  # of a log with no baseline, in which the diagnosis settles
_FEWEST_ROWS = 10
_SLOW_OPENING_S, _LEAST_FOLLOWED_S = 0.2, 0.5  # on a stand; the second, before its run ends
_MOST_VALUES = 1_000_000  # in one window, which bounds memory and a trial's time


@dataclass(frozen=True)
class Size:
    """`number` is in kg/s, or a multiple `of` the "flow" or of the "limit"."""

    name: str
    number: float
    of: str | None = None


@dataclass(frozen=True)
class Settings:
    """Each size is tried at `runs` times. Without `sizes`, they follow the detection limit.

    `earlier` is a healthy log that serves as the baseline.
    """

    baseline_s: float | None = None
    sizes: Sequence[Size] = ()
    runs: int = 4
    watch_s: float | None = None
    opening_s: float | None = None
    seed: int = 0
    earlier: Path | None = None


@dataclass(frozen=True)
class LeakTest:
    """`left_out` says of each leak that could not be tried, why."""

    healthy: HealthyPass
    trials: list[Trial]
    left_out: list[str]
    assumptions: str


def leak_model(site: Site) -> LeakModel:
    for name, entry in LEAK_MODELS.items():
        if hasattr(site, name):
            return load(entry)(site)
    raise site.refusal(None, f"leaktest is for a [{'] or a ['.join(LEAK_MODELS)}]")


def parse_size(site: Site, text: str) -> Size:
    """A share of the flow, such as "1 %", or a rate. Raises ValueError."""
    number, unit = split_quantity(text, "kg/s")
    if unit.measures("%"):
        size = Size(text, number * unit.gain, "flow")
    elif not getattr(leak_model(site), "knows_flow", True):
        raise ValueError('no flow is known on this site, so give a share, such as "10 %"')
    else:
        size = Size(text, site.system.quantity(text, *SI_UNITS["flow"]))
    if size.number <= 0 or (size.of and size.number > _LARGEST_SHARE):
        raise ValueError("should be above 0, and at most half of the flow")
    return size


def stated_kg_s(cover: Cover, place: LeakPlace, flow_kg_s: float) -> float | None:
    """The detection limit that holds now at this place, or else the poorest beside it."""
    figures, limit = cover.figures, cover.limit
    shares = figures.get("smallest_leak_now_share") or figures.get("smallest_leak_share")
    rates = limit.now_kg_s or limit.usual_kg_s
    if not rates and isinstance(shares, dict):
        rates = {name: share * flow_kg_s for name, share in shares.items()}
    beside = max((rates[name] for name in (*place.beside, None) if name in rates), default=None)
    return None if cover.blind else rates.get(place.where, beside)


def _diagnosis(log: Log, settings: Settings) -> Diagnosis:
    if settings.earlier is None:
        return start_diagnosis(log.site, settings.baseline_s)
    earlier = Log(log.site, settings.earlier)
    return kind_of(log.site).after(log.site, earlier, earlier.span_s)


def run_leaktest(model: LeakModel, log: Log, settings: Settings, runner: Runner) -> LeakTest:
    rng = np.random.default_rng(settings.seed)
    most_rows = _MOST_VALUES // len(log.site.channels)
    starts_s, watch_s = _starts(model, log, settings, most_rows, rng)
    diagnosis = _diagnosis(log, settings)
    if hasattr(log.site, "feed"):
        whole = run_through(restored(snapshot(diagnosis)), log).cover()
        if (phases := whole.figures.get("phases")) is not None:
            starts_s = _while_running(phases, settings, rng)
    watched = (settings.baseline_s or 0.0, log.span_s)
    with progress("Diagnosing the log as it is") as show:
        healthy = run_healthy(
            diagnosis, log, watched, log.step_s, starts_s, watch_s, most_rows, show
        )
    cases: list[Rerun] = []
    planned: list[tuple[Trial, int, int]] = []  # with its own case, and its control's
    left_out: list[str] = []
    for run, window in enumerate(healthy.windows):
        rows, control = Block.join(window.blocks), len(cases)
        if len(rows) < _FEWEST_ROWS:
            left_out.append(f"At {span(rows.t_s[0])} the log has too few rows.")
            continue
        cases.append(Rerun(model, window.state, rows))
        for trial in _trials(model, rows, window.cover, healthy.covers, settings, run, rng):
            if trial.leak.rate_kg_s > _LARGEST_SHARE * trial.flow_kg_s:
                left_out.append(f"{trial.size} is more than half of the flow.")
                continue
            planned.append((trial, len(cases), control))
            cases.append(replace(cases[control], leak=trial.leak, seed=(settings.seed, len(cases))))
    results = runner.map("Trying leaks", run_case, cases)
    trials = []
    for trial, own, control in planned:
        events, twin = results[own], results[control]
        if isinstance(events, str) or isinstance(twin, str):
            left_out.append(f"{trial.size} at {trial.leak.place} cannot be modelled: {events}.")
            continue
        alarm, delay_s, others = attributed(events, twin, trial.leak.onset_s, log.step_s)
        trials.append(replace(trial, alarm=alarm, delay_s=delay_s, others=others))
    if not trials:
        raise InputError(None, None, f"no leak could be tried. {left_out[0]}")
    return LeakTest(healthy, trials, list(dict.fromkeys(left_out)), model.assumptions)


def _starts(
    model: LeakModel, log: Log, settings: Settings, most_rows: int, rng: np.random.Generator
) -> tuple[Floats, float]:
    """A time in each of `runs` equal parts of the log, and for how long a leak is followed."""
    first_s = settings.baseline_s or _UNDECLARED_START * log.span_s
    left_s, least_s = log.span_s - first_s, _FEWEST_ROWS * log.step_s
    if not 0 < 2 * least_s <= left_s:
        cause = f"the log covers {span(log.span_s)}, which leaves too little to add leaks to"
        raise InputError(None, "--baseline" if settings.baseline_s else None, cause)
    longest_s = min(left_s, most_rows * log.step_s)
    watch_s = settings.watch_s or min(left_s / 2, model.watch_s(log.step_s), longest_s)
    if not least_s <= watch_s <= longest_s:
        cause = f"should be from {span(least_s)} to {span(longest_s)} for this log"
        raise InputError(None, "--watch", cause)
    return first_s + _spread(settings.runs, rng) * (left_s - watch_s), watch_s


def _spread(count: int, rng: np.random.Generator) -> Floats:
    return (np.arange(count) + rng.uniform(0.2, 0.8, count)) / count


def _while_running(
    phases: list[dict[str, Any]], settings: Settings, rng: np.random.Generator
) -> Floats:
    """Times that leave a leak long enough to open and to show before the run ends."""
    needed_s = (settings.opening_s or _SLOW_OPENING_S) + _LEAST_FOLLOWED_S
    runs = [(max(p["start_s"], settings.baseline_s or 0.0), p) for p in phases]
    spans = [(start_s, p["end_s"] - needed_s) for start_s, p in runs if p["name"] == "running"]
    edges_s = np.array([pair for pair in spans if pair[1] > pair[0]])
    if not len(edges_s):
        after = " after the baseline" * bool(settings.baseline_s)
        cause = f"the stand never runs steadily for {span(needed_s)}{after}, so no leak is tried"
        raise InputError(None, None, cause)
    run_s = np.append(0, np.diff(edges_s).cumsum())
    return np.interp(_spread(settings.runs, rng) * run_s[-1], run_s.repeat(2)[1:-1], edges_s.flat)


def _trials(
    model: LeakModel, rows: Block, cover: Cover, covers: list[Cover], settings: Settings, run: int,
    rng: np.random.Generator,
) -> Iterator[Trial]:  # fmt: skip
    """Those of one window, yet to be run. A size moves on to the next place in each window.

    Where the detection limit speaks of slow leaks too, every other window's are slow.
    """

    def usual_kg_s(place: LeakPlace) -> float | None:
        flow = model.flow_kg_s(rows, place)
        stated = [kg_s for one in covers if (kg_s := stated_kg_s(one, place, flow))]
        return float(np.median(stated)) if stated else None

    sizes = list(settings.sizes) or [Size(f"{m:g} × limit", m, "limit") for m in _LIMIT_MULTIPLES]
    shares = [Size(f"{100 * share:g} %", share, "flow") for share in _FLOW_SHARES]
    within_s = max((one.figures.get("opening_s", 0.0) for one in covers), default=0.0)
    if not (settings.sizes or all(map(usual_kg_s, model.places))):
        sizes = shares
    elif within_s and not settings.sizes:
        sizes += shares[-1:]  # on a rough burn, the limit's larger multiples are over half the flow
    opening_s = _SLOW_OPENING_S * (within_s >= _SLOW_OPENING_S and run % 2) or step_s(rows)
    for i, size in enumerate(sizes):
        place = model.places[(run + i) % len(model.places)]
        stated = stated_kg_s(cover, place, flow := model.flow_kg_s(rows, place))
        unit_kg_s = {"flow": flow, "limit": stated or usual_kg_s(place)}.get(size.of or "") or 1.0
        onset_s = float(rows.t_s[0] + rng.uniform() * step_s(rows))
        leak = Leak(place, size.number * unit_kg_s, onset_s, settings.opening_s or opening_s)
        yield Trial(
            leak, size.name, flow, stated, cover.figures.get("window_s"),
            float(rows.t_s[-1]) - onset_s, within_s=cover.figures.get("opening_s"),
            knows_flow=getattr(model, "knows_flow", True),
        )  # fmt: skip
