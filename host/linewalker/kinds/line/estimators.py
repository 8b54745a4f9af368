"""A line's model-based methods: its estimator, and its pressure waves."""

from linewalker.base.diagnosis import Capability, Diagnosis
from linewalker.kinds.kind import Corrected
from linewalker.kinds.line.site import AnyLineSite, LineSite
from linewalker.kinds.line.waves.layout import find_stations


def estimators(
    site: AnyLineSite, baseline_s: float | None, corrected: Corrected | None = None
) -> Diagnosis:
    balance: Diagnosis
    if not isinstance(site, LineSite):
        from linewalker.kinds.line.model.diagnosis import LineDiagnosis

        return LineDiagnosis(site, baseline_s, corrected)
    if site.line.is_thermal:
        from linewalker.kinds.line.gas.diagnosis import GasDiagnosis

        balance = GasDiagnosis(site, baseline_s, corrected)
    elif corrected:
        cause = "corrected values need a gas line with composition and heat_transfer"
        raise site.refusal(None, cause)
    else:
        from linewalker.kinds.line.leak.diagnosis import LeakDiagnosis

        balance = LeakDiagnosis(site, baseline_s)
    if not find_stations(site):
        return balance
    from linewalker.kinds.line.waves.with_balance import WithWaves

    return WithWaves(site, balance, baseline_s)


def assess_estimators(site: AnyLineSite) -> Capability:
    from linewalker.kinds.line.waves.capability import beside_balance

    if not isinstance(site, LineSite):
        from linewalker.kinds.line.model.capability import assess_plumbing

        return assess_plumbing(site)
    if site.line.is_thermal:
        from linewalker.kinds.line.gas.capability import assess_gas

        return beside_balance(site, assess_gas(site))
    from linewalker.kinds.line.leak.capability import assess_line

    return beside_balance(site, assess_line(site))
