"""A node: values of all the normals that make the components depend on each other, or last for life."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxrel.core.special import as_float
from jaxrel.lifetime.history import Model
from jaxrel.lifetime.system import System, dimension, values_of
from jaxrel.observations import Method, Observation
from jaxrel.variables.vector import Values

MAX_DIMENSION = 32


class Node(NamedTuple):
    shared: Float[Array, " shared"]
    structure: Float[Array, " structure"]
    load: Float[Array, " load"]
    campaigns: dict[str, Float[Array, "campaigns variables"]]


def counts(system: System) -> bool:
    """Whether only the number of lost members matters to the structure."""
    return jax.eval_shape(system.structure.by_count, as_float(1), as_float(0)) is not None


def _sizes(system: System) -> list[int]:
    lasting = dimension(system.structure.variables)
    return [
        system.components.shared_count,
        min(lasting, 1) if counts(system) else lasting,
        dimension(system.load.variables),
    ]


def node_dimension(model: Model) -> int:
    campaigns = sum(n * dimension(model.method(m).campaign_variables) for m, n in model.record.campaigns)
    return max(1, sum(_sizes(model.system)) + campaigns)


def split_node(model: Model, u: Float[Array, " dimension"]) -> Node:
    shapes = {m: (n, dimension(model.method(m).campaign_variables)) for m, n in model.record.campaigns}
    shared, structure, load, *rest = jnp.split(
        u, np.cumsum([*_sizes(model.system), *(n * d for n, d in shapes.values())])
    )
    return Node(
        shared,
        structure,
        load,
        {m: part.reshape(shapes[m]) for m, part in zip(shapes, rest[:-1], strict=True)},
    )


def node_capacity(
    system: System, node: Node, lost: Bool[Array, "*states members"]
) -> Float[Array, "*states"]:
    structure, members = system.structure, lost.shape[-1]
    if counts(system):
        capacity = structure.by_count(as_float(members - lost.sum(-1, dtype="int32")), node.structure.sum())
        assert capacity is not None
        return capacity
    lasting = values_of(structure.variables, node.structure)
    return jnp.vectorize(lambda state: structure.capacity(state, lasting), signature="(m)->()")(lost)


def node_load(system: System, node: Node) -> Values:
    return values_of(system.load.variables, node.load)


def obstacle(system: System, observations: Sequence[Observation]) -> str | None:
    """Why the components cannot be combined this way, if so."""
    if system.structure.continuous:
        return "the capacity depends on how much damage there is, not only on which members are lost"
    size = sum(_sizes(system))
    for name, method in system.methods.items():
        years = {row.year for row in observations if row.method == name}
        if years and isinstance(method, Method):
            if method.whole_structure and not method.counts_failures:
                return f"method {name!r} looks at the damage of all components together"
            size += len(years) * dimension(method.campaign_variables)
    if size > MAX_DIMENSION:
        return f"{size} normals are shared or last for life, and it can integrate over {MAX_DIMENSION}"
    return None
