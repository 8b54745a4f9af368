"""An analyser that holds one reading for days, while the others at its station move."""

import numpy as np
import pytest

from linewalker.base.durations import DAY_S
from linewalker.base.samples import Block
from linewalker.screening.screen import Screen
from waters import compartment_site


@pytest.mark.parametrize("rows", [97, 10**6])
@pytest.mark.parametrize("period_s", [120, 1200])
@pytest.mark.parametrize(("reading", "frozen"), [(10.31, True), (7.2, False)])
def test_an_analyser_that_holds_for_days_is_frozen(reading, frozen, period_s, rows):
    site = compartment_site({"a": {"drain": 1}}, None, ["a", "a"], noise=None)
    t_s = np.arange(0, 8 * DAY_S, period_s)
    values = np.random.default_rng(0).normal(2, 0.02, (len(t_s), 2)).round(2)
    values[t_s < 6 * DAY_S, 0] = reading
    screen, block = Screen(site), Block.of(t_s, site.to_si(values))
    for first in range(0, len(block), rows):
        screen.mark(block[first : first + rows])
    found = [(e.channel, e.fault, e.start_s, e.end_s) for e in screen.events]
    assert found == [("y0", "frozen", 2 * DAY_S, 6 * DAY_S)] * frozen
