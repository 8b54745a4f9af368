"""A line's model-based methods: its estimator, and its pressure waves."""

from linewalker.base.diagnosis import Capability, Diagnosis
from linewalker.kinds.kind import Corrected
from linewalker.kinds.line.site import AnyLineSite, LineSite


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


def assess_line_model(site: AnyLineSite) -> Capability:
    if isinstance(site, LineSite) and site.line.is_thermal:
        from linewalker.kinds.line.gas.capability import assess_gas

        return assess_gas(site)
    from linewalker.kinds.line.model.capability import assess_model

    return assess_model(site)
