"""A line's model-based methods: its estimator, and its pressure waves."""

from dataclasses import replace

from linewalker.base.diagnosis import Capability, Diagnosis
from linewalker.base.section import Section
from linewalker.kinds.kind import Corrected
from linewalker.kinds.line.site import AnyLineSite, LineSite
from linewalker.kinds.line.waves.layout import find_stations


def estimators(
    site: AnyLineSite, baseline_s: float | None, corrected: Corrected | None = None
) -> Diagnosis:
    from linewalker.kinds.line.waves.runs import find_runs
    from linewalker.kinds.line.waves.with_balance import WithWaves

    balance = line_model(site, baseline_s, corrected)
    has_stations = find_stations(site) if isinstance(site, LineSite) else find_runs(site)
    return WithWaves(site, balance, baseline_s) if has_stations else balance


def line_model(
    site: AnyLineSite, baseline_s: float | None, corrected: Corrected | None = None
) -> Diagnosis:
    if isinstance(site, LineSite) and site.line.is_thermal:
        from linewalker.kinds.line.gas.diagnosis import GasDiagnosis

        return GasDiagnosis(site, baseline_s, corrected)
    if isinstance(site, LineSite) and site.line.leak.is_the_papers:
        from linewalker.kinds.line.paper.method import PaperDiagnosis

        return PaperDiagnosis(site, baseline_s, corrected)
    from linewalker.kinds.line.model.diagnosis import LineDiagnosis

    return LineDiagnosis(site, baseline_s, corrected)


def assess_estimators(site: AnyLineSite) -> Capability:
    from linewalker.kinds.line.model.capability import assess_model
    from linewalker.kinds.line.waves.capability import beside_balance

    if not isinstance(site, LineSite):
        from linewalker.kinds.line.waves.runs import find_runs

        model = assess_model(site)
        rows = [
            (run.name, ", ".join(station.name for station in find_stations(run.site)))
            for run in find_runs(site)
        ]
        text = "A log of 25 Hz or more is searched for a sudden leak's wave. Nodes do not listen."
        waves = Section("Pressure waves", text, [("In", "Timed at"), *rows])
        return replace(model, sections=[*model.sections, *[waves] * bool(rows)])
    if site.line.is_thermal:
        from linewalker.kinds.line.gas.capability import assess_gas

        return beside_balance(site, assess_gas(site))
    return beside_balance(site, assess_model(site))
