"""A line's model-based methods: its estimator, and its pressure waves."""

from dataclasses import replace

from linewalker.base.diagnosis import Capability, Diagnosis
from linewalker.kinds.kind import Corrected
from linewalker.kinds.line.site import AnyLineSite, LineSite
from linewalker.kinds.line.waves.layout import find_stations


def estimators(
    site: AnyLineSite, baseline_s: float | None, corrected: Corrected | None = None
) -> Diagnosis:
    from linewalker.kinds.line.waves.runs import find_runs
    from linewalker.kinds.line.waves.with_balance import WithWaves

    balance = _estimator(site, baseline_s, corrected)
    has_stations = find_stations(site) if isinstance(site, LineSite) else find_runs(site)
    return WithWaves(site, balance, baseline_s) if has_stations else balance


def _is_validated(site: LineSite) -> bool:
    """Whether a one-pipe site asks for what only the model of any plumbing has."""
    return "filter" in site.line.validation.model_fields_set and not site.line.leak.is_the_papers


def _estimator(
    site: AnyLineSite, baseline_s: float | None, corrected: Corrected | None
) -> Diagnosis:
    if isinstance(site, LineSite) and site.line.is_thermal:
        from linewalker.kinds.line.gas.diagnosis import GasDiagnosis

        return GasDiagnosis(site, baseline_s, corrected)
    if isinstance(site, LineSite) and not (corrected or _is_validated(site)):
        from linewalker.kinds.line.leak.diagnosis import LeakDiagnosis

        return LeakDiagnosis(site, baseline_s)
    from linewalker.kinds.line.model.diagnosis import LineDiagnosis

    return LineDiagnosis(site, baseline_s, corrected)


def assess_estimators(site: AnyLineSite) -> Capability:
    from linewalker.kinds.line.waves.capability import assess_waves, beside_balance

    if not isinstance(site, LineSite):
        from linewalker.kinds.line.model.capability import assess_plumbing
        from linewalker.kinds.line.waves.runs import find_runs

        model = assess_plumbing(site)
        waves = [
            replace(section, title=f"{section.title} in {run.name}")
            for run in find_runs(site)
            for section in assess_waves(run.site).sections
        ]
        return replace(model, sections=[*model.sections, *waves])
    if site.line.is_thermal:
        from linewalker.kinds.line.gas.capability import assess_gas

        return beside_balance(site, assess_gas(site))
    from linewalker.kinds.line.leak.capability import assess_line

    return beside_balance(site, assess_line(site))
