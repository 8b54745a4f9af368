"""Where to draw a water site's nodes and links."""

import numpy as np

from linewalker.kinds.water.compartments import Compartments
from linewalker.kinds.water.network import WaterNetwork


def schematic(
    model: WaterNetwork | Compartments,
) -> tuple[dict[str, list[float]], list[tuple[str, str]]]:
    """Each place's x and y, upwards and in any unit; and the names at the ends of each link."""
    import networkx as nx

    graph = nx.DiGraph()
    graph.add_nodes_from(range(len(model.names)))
    graph.add_edges_from(model.ends.tolist())
    if isinstance(model, WaterNetwork) and np.isfinite(model.positions).all(axis=1).mean() > 0.5:
        positions = model.positions.copy()
        # A node without coordinates goes among those of its neighbours.
        for node in np.flatnonzero(np.isnan(positions[:, 0])):
            near = positions[list(nx.all_neighbors(graph, node))]
            positions[node] = np.nanmean(near if np.isfinite(near).any() else positions, axis=0)
    else:
        # Columns from left to right, each a step further from the supply.
        positions = np.zeros((len(graph), 2))
        if nx.is_directed_acyclic_graph(graph):
            columns = list(nx.topological_generations(graph))
        else:
            plain = graph.to_undirected()
            columns = list(nx.bfs_layers(plain, [min(c) for c in nx.connected_components(plain)]))
        for x, column in enumerate(columns):
            for y, node in enumerate(column):
                positions[node] = x, (len(column) - 1) / 2 - y
    links = [(model.names[start], model.names[end]) for start, end in model.ends]
    return dict(zip(model.names, positions.tolist(), strict=True)), links
