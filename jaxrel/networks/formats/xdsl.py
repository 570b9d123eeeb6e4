"""GeNIe's XDSL: chance, deterministic, noisy-max, decision, utility and additive utility nodes.

GeNIe lists a table with the last parent changing fastest. pyAgrum (3.3) reads and writes the first fastest,
and signs its files: that is the dialect "pyagrum".
"""

import math
from collections import Counter
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement
from xml.parsers import expat

import numpy as np

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.networks.discrete.graph import (
    ROW_TOLERANCE,
    Node,
    layout,
    names_of,
    require_tables_fit,
    table_shape,
)

_KINDS: dict[str, Any] = {
    "cpt": "chance",
    "deterministic": "chance",
    "noisymax": "chance",
    "decision": "decision",
    "utility": "utility",
}


def _parse(content: bytes) -> Element:
    """The file's XML tree. Entities can name other files or grow without bound; they need a DOCTYPE, which is
    refused.
    """

    def refuse(*_: Any) -> None:
        raise InputError("an XDSL file must have no DOCTYPE")

    builder = ElementTree.TreeBuilder()
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartDoctypeDeclHandler = refuse
    parser.StartElementHandler = builder.start
    parser.EndElementHandler = builder.end
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(content, True)
    except InputError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise InputError(f"it is not valid XML: {error}") from None
    return builder.close()


def read_xdsl(content: bytes, dialect: str | None) -> tuple[list[Node], dict[str, np.ndarray]]:
    """The nodes and tables in the bytes of an XDSL file. Without a `dialect`, its signature decides."""
    root = _parse(content)
    require(root.tag == "smile", f"expected the element <smile>, not <{root.tag}>")
    require(root.find("dynamic") is None, "GeNIe's temporal plates are not read: unroll the network there")
    signed = any(genie.get("app", "").startswith("aGrUM") for genie in root.findall("extensions/genie"))
    order = -1 if dialect == "pyagrum" or (dialect is None and signed) else 1
    elements = [element for element in root.findall("nodes/*") if element.tag != "mau"]
    nodes = []
    for element in elements:
        name = element.get("id", "")
        require(
            element.tag in _KINDS, f"node {name!r} is of an {unknown('type', element.tag, [*_KINDS, 'mau'])}"
        )
        states = tuple(state.get("id", "") for state in element.findall("state"))
        require(states != () or element.tag == "utility", f"node {name!r} has no states")
        nodes.append(
            Node(name, states, tuple(element.findtext("parents", "").split()[::order]), _KINDS[element.tag])
        )
    by_name = dict(zip(names_of([node.name for node in nodes], "nodes"), nodes, strict=True))
    require_tables_fit(by_name)
    tabled = [pair for pair in zip(elements, nodes, strict=True) if pair[1].kind != "decision"]
    tables = {node.name: _table(element, node, table_shape(node, by_name)) for element, node in tabled}
    for name, weight in _utility_weights(root.findall("nodes/mau"), by_name).items():
        tables[name] *= weight
    return nodes, tables


def _utility_weights(sums: list[Element], nodes: dict[str, Node]) -> dict[str, float]:
    """What each utility counts for in the total. GeNIe lists a node after its parents.

    A network's utilities add up, so the weights of the additive nodes go into the tables below them.
    """
    terms: dict[str, Any] = {
        name: Counter({name: 1.0}) for name, node in nodes.items() if node.kind == "utility"
    }
    summed = set()
    for element in sums:
        name = element.get("id", "")
        parents = element.findtext("parents", "").split()
        require(name not in terms and name not in nodes, f"node {name!r} is declared twice")
        additive = element.find("expression") is None
        require(additive, f"node {name!r} combines utilities by an expression: only weighted sums are read")
        total: Any = Counter()
        for parent, weight in zip(parents, _numbers(element, "weights", (len(parents),)), strict=True):
            require(parent in terms, f"node {name!r} has an {unknown('utility', parent, terms)}")
            total.update({utility: weight * share for utility, share in terms[parent].items()})
        terms[name] = total
        summed.update(parents)
    weights: Any = Counter()
    for name in terms.keys() - summed:
        weights.update(terms[name])
    return dict(weights)


def _noisy_max(element: Element, shape: tuple[int, ...]) -> np.ndarray:
    """The full table of a noisy-max node (Díez 1993).

    Each parent and the leak propose a state, and the earliest in the list holds. `strengths` has, by parent,
    the states to which the rows of `parameters` belong. The leak is last.
    """
    name = element.get("id")
    (*sizes, states) = shape
    strengths = _numbers(element, "strengths", (sum(sizes),))
    parameters = _numbers(element, "parameters", (sum(sizes) + 1, states))
    sound = (parameters >= 0).all() and (np.abs(parameters.sum(1) - 1) <= ROW_TOLERANCE).all()
    require(sound, f"<parameters> of {name!r} must be probabilities, with rows that add up to 1")
    # As logarithms of the chance of this state or a later one, which keep the digits of a rare first state.
    with np.errstate(divide="ignore"):
        log_later = np.log1p(-(np.cumsum(parameters, axis=1) - parameters).clip(max=1))
    total = log_later[-1]
    start = 0
    for size in sizes:
        order = strengths[start : start + size]
        listed = sorted(order) == list(range(size))
        require(listed, f"<strengths> of {name!r} must list each state of each parent once, by its number")
        total = total[..., None, :] + log_later[start : start + size][np.argsort(order)]
        start += size
    earlier = -np.expm1(total)
    return np.diff(earlier, axis=-1, append=1)


def _words(element: Element, tag: str, count: int) -> list[str]:
    """The `count` words in the child `tag`."""
    words = element.findtext(tag, "").split()
    require(len(words) == count, f"<{tag}> of {element.get('id')!r} needs {count} entries, not {len(words)}")
    return words


def _numbers(element: Element, tag: str, shape: tuple[int, ...]) -> np.ndarray:
    """The numbers in the child `tag`, in this `shape`."""
    words = _words(element, tag, math.prod(shape))
    try:
        return np.array(words, float).reshape(shape)
    except ValueError as error:
        raise InputError(f"<{tag}> of {element.get('id')!r}: {error}") from None


def _table(element: Element, node: Node, shape: tuple[int, ...]) -> np.ndarray:
    """The table of a node of any type that has one."""
    if element.tag == "noisymax":
        return _noisy_max(element, shape)
    if element.tag != "deterministic":
        return _numbers(element, "utilities" if node.kind == "utility" else "probabilities", shape)
    results = _words(element, "resultingstates", math.prod(shape[:-1]))
    for state in set(results).difference(node.states):
        raise InputError(f"node {node.name!r} results in an {unknown('state', state, node.states)}")
    return (np.array(results)[:, None] == np.array(node.states)).astype(float).reshape(shape)


def write_xdsl(nodes: dict[str, Node], tables: dict[str, np.ndarray], dialect: str | None) -> bytes:
    """The network as the bytes of an XDSL file."""
    root = Element("smile", version="1.0", id="unnamed")
    order, app = (-1, "aGrUM dialect, by jaxrel") if dialect == "pyagrum" else (1, "jaxrel")
    listed = SubElement(root, "nodes")
    for node in nodes.values():
        require(node.name.split() == [node.name], f"XDSL cannot hold the name {node.name!r}: use .npz")
        for name in (node.name, *node.states):
            require(name.isprintable(), f"XDSL cannot hold the name {name!r}: use .npz")
        element = SubElement(listed, "cpt" if node.kind == "chance" else node.kind, id=node.name)
        for state in node.states:
            SubElement(element, "state", id=state)
        if node.parents:
            SubElement(element, "parents").text = " ".join(node.parents[::order])
        if node.kind != "decision":
            numbers = SubElement(element, "probabilities" if node.kind == "chance" else "utilities")
            numbers.text = " ".join(map(repr, tables[node.name].ravel().tolist()))
    _add_layout(root, nodes, app)
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True) + b"\n"


def _add_layout(root: Element, nodes: dict[str, Node], app: str) -> None:
    """Add the nodes' places and colours, for GeNIe to draw them."""
    genie = SubElement(SubElement(root, "extensions"), "genie", version="1.0", app=app, name="unnamed")
    for name, (x, y) in layout({name: node.parents for name, node in nodes.items()}).items():
        element = SubElement(genie, "node", id=name)
        SubElement(element, "name").text = name
        SubElement(element, "interior", color="e5f6f7")
        SubElement(element, "outline", color="000080")
        SubElement(element, "font", color="000000", name="Arial", size="8")
        left = round(20 + 120 * x)
        top = round(20 + 80 * y)
        SubElement(element, "position").text = f"{left} {top} {left + 90} {top + 40}"
