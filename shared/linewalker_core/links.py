"""The laws of a link, for the node's observers and the host's models alike.

    (L/S) q' = p_from - p_to - K q|q|

They are plain arithmetic, so they take floats, arrays or, in the fixed engine, integers.
"""

from linewalker_core.native import Any


def drop(resistance: Any, flow: Any) -> Any:
    return resistance * flow * abs(flow)


def steady_flow(resistance: Any, drop: Any) -> Any:
    return drop / (abs(drop) * resistance + 1e-300) ** 0.5


def pipe_resistance(darcy: Any, length: Any, diameter: Any, area: Any, density: Any) -> Any:
    return darcy * length / (2 * diameter * density * area * area)


def quotient(a: Any, b: Any) -> Any:
    """Rounded down for the fixed engine's integers."""
    return a // b if type(a) is int else a / b


def flow_step(flow: Any, drop: Any, resistance: Any, inertia: Any) -> Any:
    """The flow one implicit step later, for an `inertia` of L/(S dt). It is stable at any gain."""
    lost = resistance * abs(flow)
    return flow + quotient(drop - lost * flow, 2 * lost + inertia)
