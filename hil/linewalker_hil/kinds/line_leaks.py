"""Which leak model a line site gets, and where on the line leaks are tried."""

from linewalker.kinds.line.site import AnyLineSite, LineSite
from linewalker_hil.leaktest.model import LeakModel, LeakPlace

PLACE_STEPS = 20  # a place is a whole number of these along the line, so it is a node of the grid
_SHARES = (0.35, 0.7, 0.15, 0.55, 0.85)  # of the stretch between the outermost sensors


def line_leaks(site: AnyLineSite) -> LeakModel:
    if not isinstance(site, LineSite):
        from linewalker_hil.kinds.line.plumbed_leaks import PlumbedLeaks

        return PlumbedLeaks(site)
    if site.line.is_thermal:
        from linewalker_hil.kinds.gas.leak_model import GasLeaks

        return GasLeaks(site)
    from linewalker_hil.kinds.line.leak_model import LineLeaks

    return LineLeaks(site)


def places(site: LineSite) -> list[LeakPlace]:
    length = site.line.length
    at = [at_m / length for kind in ("pressure", "flow") for at_m, _ in sensors(site, kind)]
    first, last = (min(at), max(at)) if len(set(at)) > 1 else (0.0, 1.0)
    steps = [round(PLACE_STEPS * (first + share * (last - first))) for share in _SHARES]
    inner = dict.fromkeys(min(max(step, 1), PLACE_STEPS - 1) for step in steps)
    return [LeakPlace(None, length * step / PLACE_STEPS) for step in inner]


def sensors(site: LineSite, measures: str) -> list[tuple[float, int]]:
    """The position and column of each that measures this in the line itself, from the inlet on."""
    return sorted(
        (site.line.position_m(channel.at), column)
        for column, channel in enumerate(site.channels)
        if channel.measures == measures and not channel.offtake
    )
