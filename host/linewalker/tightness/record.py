"""The record of a tightness test, for people and as JSON."""

import math
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np

from linewalker.base.events import span
from linewalker.base.section import Section
from linewalker.base.units import parse_unit
from linewalker.report.plots import Curve, Panel, time_plot
from linewalker.report.trace import POINTS
from linewalker.report.wording import Wording, time_of_day
from linewalker.site.file import Site
from linewalker.tightness.holds import Allowed, Hold

_PLOTTED_HOLDS = 20


def _within(value: float, error: float) -> str:
    """To the error's second digit."""
    digits = max(1 - math.floor(math.log10(error)), 0) if error > 0 else 0
    return f"{value:z.{digits}f} ± {error:.{digits}f}"


@dataclass(frozen=True)
class TightnessRecord:
    site: Site
    holds: list[Hold]
    allowed: Allowed | None
    started: datetime | None

    @property
    def passed(self) -> bool:
        return all(hold.passes(self.allowed) for hold in self.holds)

    def verdict(self) -> str:
        failed = dict.fromkeys(self._name(h) for h in self.holds if not h.passes(self.allowed))
        limit = self.allowed.text if self.allowed else "noise and temperature can explain"
        if failed:
            return f"Fail: the loss in {' and in '.join(failed)} is more than {limit}."
        return f"Pass: no section loses more than {limit}."

    def _name(self, hold: Hold) -> str:
        return ", ".join(hold.section.pipes)

    def _remarks(self, hold: Hold) -> list[str]:
        margin_pa_s = abs(hold.fall_pa_s - hold.limit_pa_s(self.allowed))
        remarks = {
            "The error is too large to be sure of this result: hold for longer, or measure the "
            "temperature.": self.allowed and margin_pa_s < hold.error_pa_s,
            "The pressure rises: the fluid is warming, or a valve is passing. Either can hide a "
            "leak.": hold.fall_pa_s < -hold.error_pa_s,
            "No thermometer is in the section, so the error allows for its cooling or warming "
            "as if it had been left to rest first.": hold.cooled_k is None,
            "The measured change of temperature is allowed for.": hold.cooled_k is not None,
            "No channel shows that it was shut; that is assumed.": not hold.is_proven,
            "If a tank is open to the section, its gas makes the loss far greater than this, and "
            "only the fall of pressure can be judged.": hold.has_tank,
        }
        return [text for text, applies in remarks.items() if applies]

    def table(self) -> Section:
        wording, remarks = Wording.of(self.site), dict[str, list[str]]()
        if wording.flow_unit == "kg/s":  # what a shut section loses is far less
            wording = replace(wording, flow_unit="g/h", flow_kg_s=parse_unit("g/h").gain)
            wording = replace(wording, amount_unit="g", amount_kg=parse_unit("g").gain)
        rows = [["Section", "From", "For", "Pressure fell by", "Loss", "In all", "Result"]]
        for hold in self.holds:
            fall = np.array([hold.fall_pa_s, hold.error_pa_s])
            loss = fall * hold.section.capacity_kg_pa
            rows.append([
                self._name(hold), time_of_day(self.started, float(hold.t_s[0])),
                span(hold.length_s, 3),
                f"{_within(*fall * hold.length_s / wording.pressure_pa)} {wording.pressure_unit}",
                f"{_within(*loss / wording.flow_kg_s)} {wording.flow_unit}",
                f"{_within(*loss * hold.length_s / wording.amount_kg)} {wording.amount_unit}",
                "pass" if hold.passes(self.allowed) else "FAIL",
            ])  # fmt: skip
            for remark in self._remarks(hold):
                remarks.setdefault(remark, []).append(self._name(hold))
        everywhere = len(self.holds)
        lines = [
            text
            if len(names) == everywhere
            else f"{text} This is for {'; '.join(dict.fromkeys(names))}."
            for text, names in remarks.items()
        ]
        lead = "Errors are 95 % intervals."
        return Section("Holds", "\n".join([lead, *lines]), rows)

    def plots(self) -> list[Section]:
        sections, wording = [], Wording.of(self.site)
        for hold in sorted(self.holds, key=lambda h: h.passes(self.allowed))[:_PLOTTED_HOLDS]:
            rows = slice(None, None, len(hold.t_s) // (2 * POINTS) + 1)
            t_s, gain = hold.t_s[rows] - hold.t_s[0], wording.pressure_pa
            first = hold.p_pa[: max(len(hold.t_s) // 100, 1)].mean(axis=0)
            curves = [
                Curve(self.site.channels[tap].name, t_s, change / gain)
                for tap, change in zip(hold.taps, (hold.p_pa[rows] - first).T, strict=True)
            ]
            if hold.corrected_pa is not None:
                change = (hold.corrected_pa[rows] - hold.corrected_pa[0]) / gain
                curves.append(Curve("at a steady temperature", t_s, change))
            curves.append(Curve("limit", t_s, -hold.limit_pa_s(self.allowed) * t_s / gain, True))
            title = f"{self._name(hold)}, from {time_of_day(self.started, float(hold.t_s[0]))}"
            panel = Panel(f"change of pressure, {wording.pressure_unit}", curves)
            sections.append(Section(title, figure=time_plot([panel])))
        return sections

    def to_json(self) -> dict[str, Any]:
        holds = [
            {
                "where": hold.section.pipes[0],
                "pipes": hold.section.pipes,
                "channels": [self.site.channels[tap].name for tap in hold.taps],
                "start_s": hold.t_s[0],
                "end_s": hold.t_s[-1],
                "fall_pa": hold.fall_pa_s * hold.length_s,
                "fall_pa_s": hold.fall_pa_s,
                "fall_sd_pa_s": hold.sd_pa_s,
                "cooled_k": hold.cooled_k,
                "loss_kg": hold.fall_pa_s * hold.section.capacity_kg_pa * hold.length_s,
                "loss_kg_s": hold.fall_pa_s * hold.section.capacity_kg_pa,
                "loss_sd_kg_s": hold.sd_pa_s * hold.section.capacity_kg_pa,
                "limit_kg_s": hold.limit_pa_s(self.allowed) * hold.section.capacity_kg_pa,
                "result": "pass" if hold.passes(self.allowed) else "fail",
                "notes": self._remarks(hold),
            }
            for hold in self.holds
        ]
        limit = self.allowed and self.allowed.text
        return {"result": "pass" if self.passed else "fail", "limit": limit, "holds": holds}
