"""Chooses the diagnosis for a site. Imports are late, so a site loads only its own libraries."""

from linewalker.diagnosis import Capability, Diagnosis
from linewalker.site.file import Site


def start_diagnosis(site: Site, baseline_s: float | None = None) -> Diagnosis:
    """`baseline_s` declares the first span of the samples healthy, for calibration."""
    from linewalker.feed.diagnosis import FeedDiagnosis

    return FeedDiagnosis(site, baseline_s)


def assess(site: Site) -> Capability:
    from linewalker.feed.capability import assess_feed

    return assess_feed(site)
