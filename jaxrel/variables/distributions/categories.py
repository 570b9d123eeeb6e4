"""Importance sampling of rare categories.

A rare value between two common ones takes a thin slice of its standard normal, which no sampler that works in
the tails can find. So it is drawn more often than its chance, and weighted down.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrel.variables.distributions.discrete import Categorical
from jaxrel.variables.marginal import Marginal, parts_of
from jaxrel.variables.vector import RandomVector

_LEAST_CHANCE = 0.05  # with which a category is drawn
_MOST_ADDED = 0.5  # to the chances of all categories together, so that the weights stay below exp of it


class CommonCategories(NamedTuple):
    """The variables to draw in place of some others; and the true distributions of those that differ."""

    drawn: RandomVector
    true: dict[str, Marginal]

    def log_weight_at(self, u: Array) -> Array:
        """That of the sample with these independent standard normals."""
        values = self.drawn.from_normal(u) if self.true else {}
        ratios = (
            marginal.log_pdf(values[name]) - self.drawn.marginals[name].log_pdf(values[name])
            for name, marginal in self.true.items()
        )
        return sum(map(jnp.sum, ratios), jnp.zeros(()))


def has_inner_categories(marginal: Marginal) -> bool:
    """Whether it is made of a `Categorical` in which some value lies between two others."""
    return any(isinstance(part, Categorical) and len(part.values) > 2 for part in parts_of(marginal))


def with_common_categories(x: RandomVector) -> CommonCategories:
    """It leaves correlated variables as they are, since their chances decide those of the others."""
    true = {
        name: marginal
        for name, marginal in x.marginals.items()
        if isinstance(marginal, Categorical) and has_inner_categories(marginal) and name not in x.dependent
    }
    if not true:
        return CommonCategories(x, {})
    count = sum(math.prod(marginal.shape) * len(marginal.values) for marginal in true.values())
    least = min(_LEAST_CHANCE, _MOST_ADDED / count)

    def raised(marginal: Categorical) -> Categorical:
        chances = [jnp.where(chance > 0, jnp.maximum(chance, least), 0) for chance in marginal.probabilities]
        total = sum(chances)
        return eqx.tree_at(lambda one: one.probabilities, marginal, tuple(one / total for one in chances))

    marginals = x.marginals | {name: raised(marginal) for name, marginal in true.items()}
    return CommonCategories(eqx.tree_at(lambda x: x.marginals, x, marginals), dict(true))
