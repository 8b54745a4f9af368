"""A feed site's plant: pipes that carry waves, or the paper's lumps."""

import numpy as np

from linewalker.base.events import Event
from linewalker.base.samples import Floats
from linewalker.kinds.feed.manifold import Manifold
from linewalker.kinds.feed.site import AnyFeedSite, FeedSite
from linewalker.nodes.design import period_us
from linewalker_hil.kinds.feed.lumps import Lumps
from linewalker_hil.kinds.feed.pipework import Pipework
from linewalker_hil.kinds.feed.rig import AsBuilt, Outflows
from linewalker_hil.plant.plumbed import PlumbedPlant
from linewalker_hil.scenario import Scenario
from linewalker_hil.simulation import Plant


def feed_plant(site: AnyFeedSite, scenario: Scenario, rng: np.random.Generator) -> Plant:
    if isinstance(site, FeedSite):
        return FeedPlant(site, scenario, rng)
    return PlumbedPlant(site, site.network, scenario, rng, period_us(site.nodes[0]) / 1e6, True)


class FeedPlant:
    duration_s = 10.0

    def __init__(self, site: FeedSite, scenario: Scenario, rng: np.random.Generator) -> None:
        self._manifold = manifold = Manifold(site)
        self.period_s = scenario.period or period_us(site.nodes[0]) / 1e6
        self.noise = manifold.stated_noise()
        self._outflows, lumped = Outflows(manifold, scenario), site.feed.model == "lumped"
        self._pipes = (Lumps if lumped else Pipework)(
            manifold, AsBuilt(manifold, scenario), self._outflows, scenario, self.period_s, rng
        )
        self.injected = [
            Event(
                "leak", leak.fault.start, leak.fault.end, leak.fault.at,
                None if lumped else float(leak.place * manifold.geometry[leak.pipe, 0]),
                rate_kg_s=leak.rate_kg_s,
            )
            for leak in self._outflows.leaks
        ]  # fmt: skip

    def advance(self, t_s: Floats) -> Floats:
        self._outflows.forget_before(t_s[0] - self.period_s)
        pressures = self._pipes.advance(t_s)
        temperatures = np.full_like(pressures, self._manifold.supply[1])
        return self._manifold.readings(pressures, temperatures, self._outflows.demands(t_s))
