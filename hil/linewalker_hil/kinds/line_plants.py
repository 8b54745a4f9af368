"""Which plant a line site gets."""

import numpy as np

from linewalker.kinds.line.site import AnyLineSite, LineSite
from linewalker.kinds.line.waves.layout import SLOWEST_HZ, fast_columns, find_stations
from linewalker_hil.kinds.line.plant import LinePlant
from linewalker_hil.plant.plumbed import PlumbedPlant
from linewalker_hil.scenario import Scenario
from linewalker_hil.simulation import Plant

_FINEST_LOG_S = 0.001  # unless a scenario asks for more


def line_plant(site: AnyLineSite, scenario: Scenario, rng: np.random.Generator) -> Plant:
    if not isinstance(site, LineSite):
        return PlumbedPlant(site, site.network, scenario, rng, site.line.sampling_period_s(), False)
    if site.line.is_thermal:
        from linewalker_hil.kinds.gas.plant import GasPlant

        return GasPlant(site, scenario, rng)
    if period_s := _fast_period_s(site, scenario):
        from linewalker_hil.kinds.waves.plant import WavePlant

        return WavePlant(site, scenario, rng, period_s)
    return LinePlant(site, scenario, rng)


def _fast_period_s(site: LineSite, scenario: Scenario) -> float | None:
    """The samples' period, if two stations would hear waves at it."""
    period_s = scenario.period or site.line.sample_period
    if not period_s and find_stations(site, fast_columns(site)):
        period_s = max(1 / max(node.rate for node in site.nodes), _FINEST_LOG_S)
    return period_s if period_s and period_s <= 1 / SLOWEST_HZ and find_stations(site) else None
