"""A water network, or a model of it in compartments."""

from typing import Any

from linewalker.base.diagnosis import Capability, Diagnosis
from linewalker.kinds.kind import Kind
from linewalker.kinds.water.site import WaterSite
from linewalker.screening.diagnosis import Screened


class WaterKind(Kind[WaterSite]):
    site = WaterSite

    def diagnosis(self, site: WaterSite, baseline_s: float | None) -> Diagnosis:
        return Screened(site, water_diagnosis(site, baseline_s))

    def capability(self, site: WaterSite) -> Capability:
        from linewalker.kinds.water.capability import assess_water

        return assess_water(site)

    def starting_later(self, site: WaterSite, shift_s: float) -> WaterSite:
        # Only a network's flows depend on the time of day.
        if not site.water.network or not shift_s:
            return site
        water = site.water.model_copy(update={"first_sample": site.water.first_sample + shift_s})
        return site.model_copy(update={"water": water})

    def places(self, site: WaterSite) -> list[str]:
        from linewalker.kinds.water.network import model_of

        return model_of(site).names

    def drawing(self, site: WaterSite) -> dict[str, Any]:
        from linewalker.kinds.water.network import model_of
        from linewalker.kinds.water.schematic import schematic

        positions, links = schematic(model_of(site))
        points = {name: [x, -y] for name, (x, y) in positions.items()}
        return {
            "kind": "network" if site.water.network else "compartments",
            "pipes": [
                {"name": None, "ends": [a, b], "points": [points[a], points[b]]} for a, b in links
            ],
            "places": [{"name": name, "point": point} for name, point in points.items()],
            "sensors": [{"name": c.name, "point": points[c.at]} for c in site.channels],
        }


def water_diagnosis(site: WaterSite, baseline_s: float | None = None) -> Diagnosis:
    from linewalker.kinds.water.compartment_diagnosis import CompartmentDiagnosis
    from linewalker.kinds.water.network_diagnosis import NetworkDiagnosis

    return (NetworkDiagnosis if site.water.network else CompartmentDiagnosis)(site, baseline_s)
