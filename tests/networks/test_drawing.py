import pytest

from jaxrel.networks import draw
from tests.discrete_networks import asia


def test_every_node_and_arc_is_drawn_with_parents_above():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    network = asia()
    texts = draw(network, axes=figure.subplots()).texts
    places = {text.get_text(): text.get_position() for text in texts if text.get_text()}
    assert set(places) == set(network.nodes) and len(set(places.values())) == 8 and len(texts) == 16
    assert all(places[p][1] < places[name][1] for name, node in network.nodes.items() for p in node.parents)
