"""Which model watches a line."""

from linewalker.base.diagnosis import Diagnosis
from linewalker.kinds.kind import Corrected
from linewalker.kinds.line.site import AnyLineSite, LineSite


def line_model(
    site: AnyLineSite, baseline_s: float | None, corrected: Corrected | None = None
) -> Diagnosis:
    if isinstance(site, LineSite) and site.line.leak.is_the_papers and not site.line.is_thermal:
        from linewalker.kinds.line.paper.method import PaperDiagnosis

        return PaperDiagnosis(site, baseline_s, corrected)
    from linewalker.kinds.line.model.diagnosis import LineDiagnosis

    return LineDiagnosis(site, baseline_s, corrected)
