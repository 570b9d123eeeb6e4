"""A picture of a declared or a compiled network."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrel.core.errors import require, unknown
from jaxrel.networks.discrete.graph import layout, names_of
from jaxrel.networks.discrete.network import Network
from jaxrel.networks.enhanced.model import Model

_STYLES = {
    "hidden": {"boxstyle": "round,pad=0.35,rounding_size=0.8", "facecolor": "white", "linestyle": "--"},
    "continuous": {"boxstyle": "round,pad=0.35,rounding_size=0.8", "facecolor": "#cfe3f5"},
    "discrete": {"boxstyle": "round,pad=0.35,rounding_size=0.8", "facecolor": "#fbe0b5"},
    "decision": {"boxstyle": "square,pad=0.35", "facecolor": "#d3ebd0"},
    "utility": {"boxstyle": "darrow,pad=0.2", "facecolor": "#f3cfd4"},
}


def draw(network: Model | Network, nodes: Sequence[str] | None = None, *, axes: Any = None) -> Any:
    """Draw a network.

    Continuous nodes are blue, or white if they are integrated out; discrete ones orange; decisions green
    boxes; utilities red and pointed.

    Args:
        network: Declared or compiled.
        nodes: The names of those to draw, with the arcs among them; by default all.
        axes: The Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    import matplotlib.pyplot as plt  # slow to import

    require(isinstance(network, Model | Network), "draw takes a Model or a Network")
    graph = _graph(network)
    shown = list(graph) if nodes is None else names_of(nodes, "nodes")
    require(len(shown) > 0, "there are no nodes to draw")
    for name in shown:
        require(name in graph, unknown("node", name, graph))
    parents = {name: [parent for parent in graph[name][1] if parent in shown] for name in shown}
    places = layout(parents)
    width, height = (max(place[n] for place in places.values()) + 1 for n in (0, 1))
    if axes is None:
        spacing = 0.5 + 0.07 * max(map(len, shown))
        axes = plt.subplots(figsize=(min(spacing * width + 1, 30), min(0.8 * height + 0.3, 30)))[1]
    boxes = {
        name: axes.text(*place, name, ha="center", va="center", fontsize=9, bbox=_STYLES.get(graph[name][0]))
        for name, place in places.items()
    }
    for name, above in parents.items():
        for parent in above:
            bend = _clear_bend(places, parent, name)
            ends = {"patchA": boxes[parent].get_bbox_patch(), "patchB": boxes[name].get_bbox_patch()}
            arrow = {"arrowstyle": "-|>", "color": "0.35", "connectionstyle": f"arc3,rad={bend}", **ends}
            axes.annotate("", places[name], places[parent], arrowprops=arrow)
    axes.set(xlim=(-0.7, width - 0.3), ylim=(height - 0.5, -0.5))
    axes.set_axis_off()
    return axes


def _clear_bend(places: dict[str, tuple[float, int]], parent: str, child: str) -> float:
    """The least bend that takes an arc clear of the other nodes, or else the one that comes closest to it."""
    start = np.array(places[parent])
    end = np.array(places[child])
    others = np.reshape([place for name, place in places.items() if name not in (parent, child)], (-1, 1, 2))
    t = np.linspace(0, 1, 40)[:, None]
    across = (end - start)[::-1] * [-1, 1]

    def clearance(bend: float) -> float:
        arc = start + t * (end - start) + 2 * t * (1 - t) * bend * across
        return float(np.linalg.norm(others - arc, axis=2).min(initial=0.35))

    return max([0, 0.2, -0.2, 0.4, -0.4], key=clearance)


def _graph(network: Model | Network) -> dict[str, tuple[str, tuple[str, ...]]]:
    """Each node's style and parents."""
    styled: dict[str, tuple[str, tuple[str, ...]]] = {}
    if isinstance(network, Network):
        for name, node in network.nodes.items():
            styled[name] = "continuous" if name in network._grids else node.kind, node.parents
    else:
        styled |= dict.fromkeys(network._inputs, ("hidden", ()))
        for name, declared in network._nodes.items():
            hidden = declared.kind == "continuous" and not declared.observable
            styled[name] = "hidden" if hidden else declared.kind, declared.parents
    same = {"chance": "discrete", "limit state": "discrete"}
    return {name: (same.get(kind, kind), parents) for name, (kind, parents) in styled.items()}
