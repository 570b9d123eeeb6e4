"""Correlation between two variables of one component, such as ln C and m."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.core.errors import is_traced, require, unknown
from jaxrel.variables.marginal import parameter
from jaxrel.variables.nataf import hermite_coefficients, solve_correlation
from jaxrel.variables.vector import RandomVector

_ALIKE = 0.02  # the most by which two variables' loadings on their common factors may differ


class Tie(eqx.Module):
    """The `follower`'s normal is `correlation` times the `leader`'s, and its own for the rest."""

    correlation: Float[Array, " #components"]
    leader: str = eqx.field(static=True)
    follower: str = eqx.field(static=True)

    def mixed(self, normals: Mapping[str, Array], correlation: Array) -> Array:
        """The follower's normal, given the components' own `correlation`."""
        return correlation * normals[self.leader] + jnp.sqrt(1 - correlation**2) * normals[self.follower]


def without_pairs(given: Mapping[Any, Any] | None) -> dict[Any, Any]:
    """The dependence among the components."""
    return {key: value for key, value in (given or {}).items() if not isinstance(key, tuple)}


def ties_of(
    variables: RandomVector,
    correlation: Mapping[Any, Any] | None,
    normal_correlation: Mapping[Any, Any] | None,
) -> tuple[Tie, ...]:
    """From the pairs of names among the keys."""
    ties = [
        _tie(variables, key, value, physical)
        for given, physical in ((correlation, True), (normal_correlation, False))
        for key, value in (given or {}).items()
        if isinstance(key, tuple)
    ]
    names = [name for tie in ties for name in (tie.leader, tie.follower)]
    for name in names:
        require(names.count(name) == 1, f"{name!r} may be correlated with only one other variable")
    return tuple(ties)


def _tie(variables: RandomVector, pair: tuple[Any, ...], value: Any, physical: bool) -> Tie:
    where = f"correlation of {' and '.join(map(repr, pair))}"
    require(len(pair) == 2 and pair[0] != pair[1], f"{where}: give a pair of two different names")
    for name in pair:
        require(
            name in variables.marginals, f"{where}: {unknown('random variable', name, variables.marginals)}"
        )
    normal = parameter(variables, where, value)
    require(normal.shape == (), f"{where}: give one number")
    require(abs(normal) <= 1, f"{where}: it must be from -1 to 1")
    if physical:
        first, second = (hermite_coefficients(variables.marginals[name]) for name in pair)
        normal = solve_correlation(first, second, normal)[0]
        require(~jnp.isnan(normal), f"{where}: these distributions cannot have {value}")
    # The one that components share leads, so that it keeps the dependence that it was given.
    leader, follower = sorted(pair, key=lambda name: name not in variables.factors)
    if follower in variables.factors and not is_traced(variables.factors):
        one, other = (jax.tree.leaves(variables.factors[name]) for name in pair)
        alike = all(
            a.shape[:-1] == b.shape[:-1] and np.allclose(a, b, atol=_ALIKE)
            for a, b in zip(one, other, strict=True)
        )
        require(alike, f"{where}: give both the same dependence among the components, or give it to only one")
    return Tie(jnp.atleast_1d(normal), leader, follower)
