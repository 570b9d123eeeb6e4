"""Components of several laws as those of one structure. See `deterioration.mixed`."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxrel.core.errors import first_few, is_traced, require
from jaxrel.deterioration.law import AroundLaw
from jaxrel.deterioration.mixed import WHICH_LAW, MixedLaws, Recipe
from jaxrel.deterioration.process import Process
from jaxrel.lifetime.model.components import Components
from jaxrel.variables import Groups, Lognormal, Normal
from jaxrel.variables.factors import Factors
from jaxrel.variables.field import Modes

MAX_LAWS = 8  # every component pays for the evaluation of all of them
_SAME_SPREAD = 1e-6  # relative; one cov gives spreads that differ by rounding
Places = Int[np.ndarray, " some"]


def join_components(parts: Sequence[Components], *, order: Sequence[str | int] | None = None) -> Components:
    """Components that deteriorate by different laws, as those of one structure.

    The parts are independent of each other. A method sees each component's damage in its own law's unit.

    Args:
        parts: Each with its own law and variables. None may have a random process or a random field.
        order: The names of all components, in the order that the structure expects. By default they come
            part by part.
    """
    names = _names(parts, order)
    place = {name: number for number, name in enumerate(names)}
    places = [np.array([place[name] for name in part.names]) for part in parts]
    which = np.zeros(len(names))
    variables: dict[str, Any] = {WHICH_LAW: which}
    recipes = []
    shifts = np.zeros((max(len(part.random) for part in parts), len(names)))
    for number, (part, own) in enumerate(zip(parts, places, strict=True)):
        which[own] = number
        of_law = []
        for name in part.variables.names:
            given, shift = _without_shift((part.variables.marginals | part.variables.constants)[name])
            leaves, structure = jax.tree.flatten(given)
            constants = {
                f"law {number + 1}, {name}, {k}": _spread(leaf, own, len(names))
                for k, leaf in enumerate(leaves)
            }
            variables |= constants
            normal = None
            if name in part.random:
                slot = _by_rank(part).index(name)
                shifts[slot, own] = shift
                normal = _normal_name(slot)
            of_law.append(Recipe(name, normal, tuple(constants), structure))
        recipes.append(tuple(of_law))

    dependence = {}
    for slot, shift in enumerate(shifts):
        variables[_normal_name(slot)] = Normal(mean=shift if shift.any() else 0, std=1)
        if layers := _layers([_factors(part, slot) for part in parts], places, len(names)):
            dependence[_normal_name(slot)] = layers
    law = MixedLaws(tuple(part.law for part in parts), tuple(recipes), tuple(map(int, which)))
    return Components(names, law, variables, normal_correlation=dependence)


def _names(parts: Sequence[Components], order: Sequence[str | int] | None) -> list[str]:
    """The names of all components, once the parts are known to be fit for joining."""
    listed = isinstance(parts, list | tuple) and all(isinstance(part, Components) for part in parts)
    require(listed and 2 <= len(parts) <= MAX_LAWS, f"give a list of 2 to {MAX_LAWS} Components to join")
    for part in parts:
        require(not isinstance(part.law, Process), "a random process cannot be one of several laws")
        plain = not isinstance(part.law, MixedLaws | AroundLaw)
        require(plain, "join all the parts at once, and before any change of stress or any reserve")
        require(not part.ties, "with several laws, two variables of a component cannot be correlated")
        fields = [name for name, factors in part.variables.factors.items() if isinstance(factors, Modes)]
        require(
            not fields,
            f"with several laws, {first_few(fields)} can have groups but no random field or matrix",
        )
    names = [name for part in parts for name in part.names]
    twice = [
        str(name) for name, count in zip(*np.unique(names, return_counts=True), strict=True) if count > 1
    ]
    require(not twice, f"these components have more than one law: {first_few(twice)}")
    if order is None:
        return names
    ordered = list(map(str, order))
    lawless = sorted(set(ordered) - set(names))
    require(not lawless, f"these components have no law: {first_few(lawless)}")
    require(sorted(ordered) == sorted(names), "order must name every component once")
    return ordered


def _normal_name(slot: int) -> str:
    return f"normal {slot + 1} of its law"


def _by_rank(part: Components) -> list[str]:
    """The random variables, with first those that the hierarchical engine would take for its axis."""

    def rank(name: str) -> tuple[bool, bool]:
        return not np.any(
            _without_shift(part.variables.marginals[name])[1]
        ), name not in part.variables.factors

    return sorted(part.random, key=rank)


def _without_shift(given: Any) -> tuple[Any, np.ndarray | float]:
    """If the components differ by a shift of the variable's normal: one distribution for all, and the shifts.

    The shift goes to the shared normal, where the hierarchical engine can make use of it.
    """
    if not isinstance(given, Normal | Lognormal) or is_traced(given):
        return given, 0.0
    centre, spread = (np.asarray(leaf, float) for leaf in jax.tree.leaves(given))
    if np.ptp(spread) > _SAME_SPREAD * spread.max():
        return given, 0.0
    common = jax.tree.unflatten(jax.tree.structure(given), [centre.min(keepdims=True), spread[:1]])
    return common, (centre - centre.min()) / spread[0]


def _spread(leaf: Array, own: Places, count: int) -> Array:
    """A parameter of one law for all components. Those with another law get the first one's."""
    if len(leaf) == 1:
        return leaf[0]
    source = np.zeros(count, int)
    source[own] = np.arange(len(own))
    return leaf[source]


def _factors(part: Components, slot: int) -> Factors | None:
    """The common factors of the part's variable that follows this normal."""
    ranked = _by_rank(part)
    return part.variables.factors.get(ranked[slot]) if slot < len(ranked) else None


def _layers(by_part: Sequence[Factors | None], places: Sequence[Places], count: int) -> list[Groups]:
    """The parts' layers of common factors side by side. No group has members in two parts."""
    layers = []
    for layer in range(max((len(factors.loading) for factors in by_part if factors is not None), default=0)):
        labels: list[Any] = [None] * count
        correlation: Float[Array, " components"] = jnp.zeros(count)
        for number, (factors, own) in enumerate(zip(by_part, places, strict=True)):
            if factors is not None and layer < len(factors.loading):
                correlation = correlation.at[own].set(factors.loading[layer] ** 2)
                for place, index in zip(own, np.broadcast_to(factors.index[layer], len(own)), strict=True):
                    labels[place] = number, int(index)
        layers.append(Groups(labels, correlation))
    return layers
