"""From components to the members that they belong to."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from jaxrel.lifetime.model.system import System
from jaxrel.observations import Observation
from jaxrel.structures.weakening import Weakening
from jaxrel.variables.vector import Values


def member_of(system: System) -> Int[np.ndarray, " components"]:
    """The number of each component's member; -1 if it is in none."""
    member = np.full(len(system.components.names), -1)
    for number, components in enumerate(system.member_components):
        member[components] = number
    return member


def member_labels(system: System) -> dict[str, tuple[str, tuple[str, ...]]]:
    """Each member with its components, by what a record may call it. `member 5` tells it from component 5."""
    return {label: one for one in system.structure.members or () for label in (one[0], f"member {one[0]}")}


def any_in_members(system: System, marked: Bool[Array, "components *some"]) -> Bool[Array, "members *some"]:
    """Marks the members with any marked component."""
    parts = system.member_components
    widest = max(map(len, parts))
    return jnp.any(marked[np.array([own + own[:1] * (widest - len(own)) for own in parts])], axis=1)


def continuous_state(system: System) -> Callable[[Values, Array], Array]:
    """What a continuous structure reads of a component, from its variables and its age."""
    law = system.components.law
    return law.lost_strength if isinstance(system.structure, Weakening) else law.damage


def why_coupled(system: System, observations: Sequence[Observation]) -> str | None:
    """Why the record ties the components of a member together in a way that their tables cannot hold."""
    for row in observations:
        if row.member is not None:
            return f"a result names the member {row.member!r}, and so ties its components together"
    used = (system.methods[name] for name in {row.method for row in observations} if name in system.methods)
    counting = {one.counts_members for one in used if getattr(one, "counts_failures", False)}  # type: ignore[union-attr]
    if True in counting:
        return "one alarm counts members, and another components"
    return None
