"""From components to the members that they belong to."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxrel.core.errors import is_traced
from jaxrel.deterioration.reserve import RESERVE
from jaxrel.lifetime.model.response import LOG_NEVER, time_invariant_dimension
from jaxrel.lifetime.model.system import System, time_invariant_count
from jaxrel.observations import Observation
from jaxrel.structures.weakening import Weakening
from jaxrel.variables.vector import Values

_MOST_SURPRISE = np.log(1000)  # of the largest weight that results of members may give a history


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


def member_likelihoods(
    system: System, observations: Sequence[Observation]
) -> Float[np.ndarray, "2 years members"] | None:
    """The log-likelihood of the results that name a member, if it is whole and if it is lost; or None."""
    rows = [row for row in observations if row.member is not None]
    table = np.zeros((2, system.years, len(system.member_names)))
    for row in rows:
        method: Any = system.methods[row.method or ""]
        found = np.array([method.false_calls, method.hits], float)
        with np.errstate(divide="ignore"):
            terms = np.log(found if row.result == "found" else 1 - found).clip(LOG_NEVER)
        table[:, row.year - 1, system.member_names.index(row.member)] += terms
    return table if rows else None


def why_coupled(system: System, observations: Sequence[Observation]) -> str | None:
    """Why the record ties the components of a member together in a way that histories cannot follow."""
    used = [system.methods[name] for name in {row.method for row in observations} if name in system.methods]
    counting = {one.counts_members for one in used if getattr(one, "counts_failures", False)}  # type: ignore[union-attr]
    if len(counting) > 1:
        return "one alarm counts members, and another components"
    member = next((row.member for row in observations if row.member is not None), None)
    if member is None:
        return None
    if RESERVE in system.components.variables.names:
        return f"a result names the member {member!r}, which floods before it is lost"
    if is_traced(used) or time_invariant_count(system) > time_invariant_dimension(system):
        return f"a result names the member {member!r}, and so ties its components together"
    table = member_likelihoods(system, observations)
    assert table is not None
    surprise = (table[1] - table[0]).clip(0).sum(0) @ (1 - share_of_a_component(system))
    if surprise > _MOST_SURPRISE:
        return "members were found to be flooded so surely that few of its histories would fit"
    return None


def share_of_a_component(system: System) -> Float[np.ndarray, " members"]:
    """Of what a result says of each member. With it, a product over components never overstates that."""
    return 1 / np.array([len(parts) for parts in system.member_components])
