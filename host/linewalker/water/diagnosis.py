"""Chooses a water site's diagnosis."""

from linewalker.diagnosis import Diagnosis
from linewalker.site.file import Site
from linewalker.water.compartment_watch import CompartmentWatch
from linewalker.water.network_watch import NetworkWatch


def water_diagnosis(site: Site, baseline_s: float | None = None) -> Diagnosis:
    assert site.water
    return (NetworkWatch if site.water.network else CompartmentWatch)(site, baseline_s)
