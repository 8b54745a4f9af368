"""Chooses the diagnosis for a site. Imports are late, so a site loads only its own libraries."""

from collections.abc import Callable

from linewalker.diagnosis import Capability, Diagnosis
from linewalker.samples import Block
from linewalker.screening.diagnosis import Screened
from linewalker.site.file import Site


def start_diagnosis(
    site: Site, baseline_s: float | None = None, corrected: Callable[[Block], None] | None = None
) -> Diagnosis:
    """`baseline_s` declares the first span of the samples healthy, for calibration.

    `corrected` is given every row's best estimates; a quality other than good marks a value that
    replaces a faulty reading.
    """
    if corrected and not (site.line and site.line.is_thermal):
        raise site.refusal(
            None, "corrected values need a gas line with composition and heat_transfer"
        )
    if site.feed:
        from linewalker.feed.diagnosis import FeedDiagnosis

        # It runs the node's own channel checks, so it needs no screen.
        return FeedDiagnosis(site, baseline_s)
    return Screened(site, _host_diagnosis(site, baseline_s, corrected))


def _host_diagnosis(
    site: Site, baseline_s: float | None, corrected: Callable[[Block], None] | None
) -> Diagnosis:
    if site.line and site.line.is_thermal:
        from linewalker.line.gas.diagnosis import GasDiagnosis

        return GasDiagnosis(site, baseline_s, corrected)
    if site.line:
        from linewalker.line.leak.diagnosis import LeakDiagnosis

        return LeakDiagnosis(site, baseline_s)
    from linewalker.water.diagnosis import water_diagnosis

    return water_diagnosis(site, baseline_s)


def assess(site: Site) -> Capability:
    if site.line and site.line.is_thermal:
        from linewalker.line.gas.capability import assess_gas

        return assess_gas(site)
    if site.line:
        from linewalker.line.leak.capability import assess_line

        return assess_line(site)
    if site.water:
        from linewalker.water.capability import assess_water

        return assess_water(site)
    from linewalker.feed.capability import assess_feed

    return assess_feed(site)
