"""Finds the restrictions that cavitate, and so pass a flow that nothing downstream can change."""

from collections.abc import Iterable

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.feed.flows.circuits import Circuit, find_circuits
from linewalker.kinds.feed.flows.model import Model
from linewalker.kinds.feed.site import AnyFeedSite

_BETTER = 0.75  # of the scatter that is left without cavitation
_LEAST_ROWS = 20


def find_cavitation(site: AnyFeedSite, runs: Iterable[tuple[Circuit, Floats]]) -> list[str]:
    """For each circuit's rows while it ran, any link whose cavitating explains them better."""
    found = []
    for circuit, rows in runs:
        if not circuit.is_watched or len(rows) < _LEAST_ROWS:
            continue
        scatters = {name: _scatter(other, rows) for name, other in _variants(site, circuit).items()}
        if scatters and min(scatters.values()) < _BETTER * _scatter(circuit, rows):
            found.append(min(scatters, key=scatters.__getitem__))
    return found


def with_venturis_cavitating(site: AnyFeedSite, circuit: Circuit) -> list[Circuit]:
    """A steady run may not show that one does, and a fault behind it then looks like a sensor's."""
    return [other for name, other in _variants(site, circuit).items() if "venturi" in name.lower()]


def _variants(site: AnyFeedSite, circuit: Circuit) -> dict[str, Circuit]:
    """The circuit with one more of its restrictions cavitating, by that one's name."""
    links = (circuit.network.links[i] for i in circuit.links)
    return {
        link.name: other
        for link in links
        if link.kind == "restriction" and link.end not in circuit.sinks and not link.cavitating
        for other in find_circuits(site, cavitating=[link.name])
        if other.columns == circuit.columns
    }


def _scatter(circuit: Circuit, rows: Floats) -> float:
    """Of the residuals, each as a share of its reading."""
    point = np.median(rows, axis=0)
    residuals = (rows - point) @ Model(circuit, point).residuals.T / point[circuit.checked]
    return float(np.linalg.norm(np.percentile(np.abs(residuals), 80, axis=0)))
