"""Which reports of a line's methods are of one fault, and what its event takes from each.

A wave gives the time and the place. The model gives the rate, unless a meter is pegged.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from linewalker.base.events import Event
from linewalker.base.lifecycle import standing
from linewalker.screening.diagnosis import one_cause
from linewalker.tracking.tracker import end_s, same_fault, surest

_SAME_RATES = 2.0  # within which the ratio of two rates agrees


def _is_wave(report: Event) -> bool:
    return "arrival_lags_s" in report.evidence


def _is_plain(report: Event) -> bool:
    return "channels" in report.evidence and "within" in report.evidence


def is_firm(report: Event) -> bool:
    """Whether a plain check found it by several sensors, or by none that flow can fool."""
    shut_in = report.evidence.get("found_by") == "the tightness check"
    several = shut_in and len(report.evidence["channels"]) > 1
    return report.rupture or several or bool(report.evidence.get("pegged"))


def same_leak(a: Event, b: Event) -> bool:
    if a.kind == b.kind and (_is_wave(a) or _is_wave(b)):
        return _made_wave(a, b) if _is_wave(b) else _made_wave(b, a)
    if not (_is_plain(a) or _is_plain(b)):
        return same_fault(a, b)
    plain, other = (a, b) if _is_plain(a) else (b, a)
    if _is_plain(other):
        is_near = bool(set(a.evidence["channels"]) & set(b.evidence["channels"]))
    else:
        is_near = plain.rupture or other.where in (None, *plain.evidence["within"])
    return is_near and same_fault(replace(a, where=None), b)


def _made_wave(leak: Event, wave: Event) -> bool:
    """A slower method's onset is rough, the more so the longer it took to see the leak."""
    assert wave.onset_s is not None and wave.rate_kg_s
    onset_s = leak.start_s if leak.onset_s is None else leak.onset_s
    if leak.start_s < wave.onset_s or onset_s > end_s(wave):
        return False
    if onset_s - wave.onset_s <= leak.start_s - onset_s + 2 * (wave.start_s - wave.onset_s):
        return True
    ratio = (leak.rate_kg_s or 0.0) / wave.rate_kg_s
    return 1 / _SAME_RATES <= ratio <= _SAME_RATES and same_fault(leak, wave)


def one_event(reports: Sequence[tuple[int, Event]]) -> Event:
    if reports[0][1].kind == "sensor":
        return one_cause(reports)
    live = standing(report for _, report in reports)
    wave = next(filter(_is_wave, live), None)
    modelled = [report for report in live if not (_is_wave(report) or _is_plain(report))]
    if wave and modelled:
        others = [pair for pair in reports if pair[1] not in (wave, modelled[-1])]
        reports = [(0, _sized(wave, modelled[-1])), *others]
    event = surest(reports)
    if event.evidence.get("end_unseen"):
        is_unseen = all(r.evidence.get("end_unseen") for _, r in reports if r.is_open)
        event.evidence = event.evidence | {"end_unseen": is_unseen}
    firm = next((report for report in live if _is_plain(report) and is_firm(report)), None)
    if firm is None:
        return event
    event.evidence = event.evidence | {"why": firm.evidence["why"]}
    if firm.evidence.get("pegged") and not wave:
        rate_kg_s = max(firm.rate_kg_s or 0.0, event.rate_kg_s or 0.0)
        event = replace(event, where=firm.where, position_m=None, position_sd_m=None)
        event = replace(event, rate_kg_s=rate_kg_s, note=firm.note)
    return replace(event, could_also_be=firm.could_also_be)


def _sized(wave: Event, leak: Event) -> Event:
    """A report of the wave, with its share of the model's rate, and the model's end."""
    evidence = {**leak.evidence, **wave.evidence, "confirmed_s": leak.start_s, "end_unseen": False}
    evidence["found_by"] = "pressure waves, and then the balance"
    rate_kg_s, sd_kg_s = wave.rate_kg_s, leak.evidence.get("rate_sd_kg_s") or 0.0
    share = wave.evidence.get("share_of_open_leaks", 1.0)
    # In its first minutes the model's rate may be the rougher of the two.
    if wave.is_open and leak.rate_kg_s and sd_kg_s <= wave.evidence["rate_sd_kg_s"]:
        rate_kg_s = share * leak.rate_kg_s
        evidence |= {"wave_rate_kg_s": wave.rate_kg_s, "rate_sd_kg_s": share * sd_kg_s}
    is_alone = share == 1 and not wave.grew_s
    grown = leak if is_alone and (leak.grew_s or math.inf) < end_s(wave) else wave
    return replace(
        wave, end_s=wave.end_s if leak.is_open else leak.end_s, rate_kg_s=rate_kg_s,
        evidence=evidence, grew_s=grown.grew_s, note=grown.note,
    )  # fmt: skip
