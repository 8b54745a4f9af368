"""A leak test in words, tables and a plot."""

from collections.abc import Callable
from typing import Any

from linewalker.base.events import distance, percent, rounded, span
from linewalker.base.section import Section
from linewalker.report.plots import ALARM, COLOURS, as_text, styled, time_unit
from linewalker.report.wording import Wording, event_table
from linewalker_hil.leaktest.measures import by_size, larger_misses, measures, median, worst
from linewalker_hil.leaktest.run import PROMISED_MULTIPLE, LeakTest
from linewalker_hil.leaktest.trial import Trial


def verdict(test: LeakTest) -> tuple[str, str]:
    """A sentence or two, and the tone of a report's banner."""
    figures = measures(test)
    seen, false = figures["sensitivity"], figures["reliability"]["false_leak_alarms"]
    text = f"{seen['found']} of {seen['trials']} modelled leaks were found"
    if rate := seen["all_found_from_kg_s"]:
        text += f", and every one from {rounded(rate, 3)} kg/s"
    elif share := seen["all_found_from_share"]:
        text += f", and every one from {percent(share)} of the flow"
    missed, early = seen["promised"] - seen["promised_found"], seen["promised_later"]
    larger = larger_misses(test.trials)
    held = seen["promised"] and not (missed or early or larger)
    if missed:
        text += f". The detection limit did not hold: {missed} of {seen['promised']} leaks of "
        text += "twice its size or more were not found"
    elif held:
        text += f". The detection limit held, for all {seen['promised']} of twice its size or more"
    if larger:
        worst_one = max(larger, key=lambda trial: trial.amount)
        text += f". Leaks of up to {rounded(worst_one.amount, 3)} {worst_one.unit} were missed "
        text += f"({len(larger)}), at a time, place or opening speed "
        text += "for which the limit was higher, or not stated"
    if early:
        text += f". {early} of twice the limit or more were not followed for its response time"
    text += f". With nothing added, the log gave {false or 'no'} leak alarm{'s' * (false > 1)}."
    return text, "alarm" if missed or false else "" if held else "blind"


def summary(test: LeakTest, wording: Wording) -> list[Section]:
    figures, healthy = measures(test), test.healthy
    alarms, blind = figures["reliability"], figures["robustness"]
    reliability = (
        f"In {span(healthy.watched_s)} of the log with nothing added, leak alarms: "
        f"{alarms['false_leak_alarms']}; sensor events: {alarms['sensor_events']}. A leak brought "
        f"other events in {alarms['trials_with_other_events']} of {len(test.trials)} trials."
    )
    robustness = f"Blind for {span(healthy.blind_s)} ({percent(blind['blind_share'])})"
    if not healthy.blind_s:
        robustness = "Never found blind"
    events = event_table("", healthy.events, wording).rows if healthy.events else ()
    return [
        Section("Sensitivity", " ".join(test.left_out), _size_table(test.trials)),
        Section("Reliability", reliability, events),
        Section("Accuracy", _accuracy(figures["accuracy"])),
        Section("Robustness", f"{robustness}, with gaps in the log counted."),
        Section("Stated detection limit", healthy.cover.summary),
    ]


def sections(test: LeakTest, wording: Wording) -> list[Section]:
    """The whole of a report."""
    method = (
        "Each leak's effect is modelled from the site file, added to the log, and diagnosed from "
        f"there on. {test.assumptions} Where the site file is wrong about the plant, the leak is "
        "wrong in the same way, so a real one may be placed and sized less well."
    )
    plot = Section(
        "Delay against size",
        "A cross is a leak that was not found, drawn at the time for which it was followed. The "
        "band is the range of the detection limit, over the trials' times and places.",
        figure=_delay_plot(test.trials, wording),
    )
    listed = Section("Trials", rows=_trial_table(test.trials))
    return [plot, *summary(test, wording), listed, Section("Method", method)]


def _shown(value: float | None, write: Callable[[float], str]) -> str:
    return "-" if value is None else write(float(f"{value:.3g}"))


def _size_table(trials: list[Trial]) -> list[tuple[str, ...]]:
    """Figures are medians."""
    rows: list[tuple[str, ...]] = [
        ("Size", "Rate, kg/s", "Of flow", "Found", "Delay", "Longest", "Rate error", "Place error")
    ]
    for name, group in by_size(trials).items():
        rows.append(
            (
                name,
                _shown(median(t.amount for t in group if t.knows_flow), "{:g}".format),
                _shown(median(t.share for t in group), percent),
                f"{sum(t.found for t in group)} of {len(group)}",
                _shown(median(t.delay_s for t in group), span),
                _shown(worst(t.delay_s for t in group), span),
                _shown(median(t.rate_error for t in group), percent),
                _shown(median(t.position_error_m for t in group), distance),
            )
        )
    return rows


def _trial_table(trials: list[Trial]) -> list[tuple[str, ...]]:
    rows = [
        ("Onset", "Opens in", "Place", f"Leak, {trials[0].unit}", "Outcome", "Delay", "Reported")
    ]
    for trial in sorted(trials, key=lambda trial: trial.amount):
        leak, events = trial.leak, filter(None, (trial.alarm, *trial.others))
        rows.append(
            (
                span(leak.onset_s), span(leak.opening_s, 2), str(leak.place), f"{trial.amount:.3g}",
                trial.outcome, _shown(trial.delay_s, span),
                "; ".join(event.headline() for event in events),
            )
        )  # fmt: skip
    return list(rows)


def _accuracy(errors: dict[str, Any]) -> str:
    parts = []
    for what, key, write in (
        ("Rates", "rate_error_{}", percent),
        ("Positions", "position_error_{}_m", distance),
    ):
        usual, most = (errors[key.format(which)] for which in ("median", "worst"))
        if usual is not None:
            parts.append(f"{what} were off by {write(usual)} (median), and {write(most)} at worst.")
    if count := errors["positions_with_interval"]:
        within = errors["positions_within_interval"]
        parts.append(f"{within} of {count} positions lay within their own 95 % intervals.")
    if named := errors["pipes_named"]:
        parts.append(f"{named - errors['pipes_wrong']} of {named} named places were right.")
    return " ".join(parts) or "No rate or position was given."


def _delay_plot(trials: list[Trial], wording: Wording) -> Any:
    import plotly.graph_objects as go

    unit, size = time_unit(median(trial.delay_s for trial in trials) or trials[0].watched_s)
    rate_unit, rate = (
        (wording.flow_unit, wording.flow_kg_s) if trials[0].knows_flow else (trials[0].unit, 1)
    )
    # A logarithmic axis has no room for a delay of nothing.
    least_s = min(trial.leak.opening_s for trial in trials) / 10
    tried = sorted({t.leak.place for t in trials}, key=lambda p: (p.where or "", p.position_m or 0))
    figure, places = go.Figure(), list(map(str, tried))
    groups = {name: [t for t in trials if t.found and str(t.leak.place) == name] for name in places}
    for name, group in (groups | {"not found": [t for t in trials if not t.found]}).items():
        marker = {"size": 9} | ({} if name in places else {"symbol": "x", "color": ALARM})
        times_s = [t.watched_s if t.delay_s is None else t.delay_s for t in group]
        figure.add_scatter(
            x=[trial.amount / rate for trial in group],
            y=[max(t_s, least_s) / size for t_s in times_s],
            text=[as_text(f"{t.leak.place}, from {span(t.leak.onset_s)}") for t in group],
            mode="markers", name=as_text(name), marker=marker, cliponaxis=False,
        )  # fmt: skip
    if stated := [t.stated_kg_s * t.amount / t.leak.rate_kg_s for t in trials if t.stated_kg_s]:
        low, high = min(stated) / rate, max(stated) / rate
        band = {"fill": "toself", "fillcolor": "rgba(90,102,115,0.15)", "hoverinfo": "skip"}
        figure.add_scatter(
            x=[low, low, high, high, low], y=[0, 1, 1, 0, 0], yaxis="y2", mode="lines",
            name="detection limit", line={"color": COLOURS[-1], "width": 1}, **band,
        )  # fmt: skip
        figure.add_scatter(
            x=[PROMISED_MULTIPLE * high] * 2, y=[0, 1], yaxis="y2", mode="lines", hoverinfo="skip",
            name="twice its largest", line={"color": COLOURS[-1], "width": 1, "dash": "dash"},
        )  # fmt: skip
    axis = {"type": "log", "dtick": "D2", "tickformat": "~g"}
    figure.update_layout(
        xaxis={"title": {"text": as_text(f"leak, {rate_unit}")}, **axis},
        yaxis={"title": {"text": f"delay, {unit}"}, **axis},
        yaxis2={"overlaying": "y", "range": [0, 1], "visible": False},
    )
    return styled(figure, 420)
