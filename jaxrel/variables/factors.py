"""Dependence among the elements of one variable through common factors, at a cost linear in their number."""

from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxrel.core.errors import require
from jaxrel.core.special import as_float, numpy_unless_traced
from jaxrel.variables.marginal import Marginal
from jaxrel.variables.nataf import hermite_coefficients, solve_correlation


class Groups(eqx.Module):
    """Correlation between the elements that have the same label.

    In a list of layers, given from coarse to fine, the correlations that two elements share add up.

    Args:
        labels: One for each element. An element with `None` belongs to no group.
        correlation: Within a group. It may differ by element: two elements then have the geometric mean, in
            normal space.
    """

    correlation: Array
    labels: tuple[Hashable, ...] | None = eqx.field(static=True)

    def __init__(self, labels: Sequence[Hashable] | None, correlation: ArrayLike) -> None:
        self.labels = (
            None if labels is None else tuple(labels.tolist() if hasattr(labels, "tolist") else labels)
        )
        self.correlation = as_float(correlation)


class Factors(eqx.Module):
    """Element i is `own[i]` times its own normal, plus `loading[k, i]` times common factor `index[k, i]`."""

    loading: Float[Array, "layers elements"]
    index: Int[Array, "layers elements"]
    own: Float[Array, " elements"]
    count: int = eqx.field(static=True)

    def common(self, shared: Float[Array, " count"]) -> Float[Array, " elements"]:
        """The part of each element that the common factors decide."""
        if self.count == 1:  # no gather, so that the loop over elements vectorises
            return self.loading[0] * shared[0]
        return jnp.sum(self.loading * shared[self.index], axis=0)

    def __call__(self, shared: Float[Array, " count"], own: Float[Array, " elements"]) -> Array:
        return self.common(shared) + self.own * own


def _root(share: Any) -> Any:
    xp = numpy_unless_traced(share)
    return xp.where(share <= 0, 0, xp.sqrt(xp.where(share <= 0, 1, share)))


def shared_factors(name: str, marginal: Marginal, layers: Sequence[Groups], *, physical: bool) -> Factors:
    """The factors of variable `name`, from correlations of the physical variables or of their normals."""
    where = f"correlation of {name!r}"
    require(len(marginal.shape) == 1, f"{where}: it needs a one-dimensional array of variables")
    (size,) = marginal.shape
    coefficients = hermite_coefficients(marginal) if physical else None
    xp = numpy_unless_traced(coefficients, layers)
    total = explained = np.zeros(size, jnp.result_type(float))
    loadings = []
    indices = []
    count = 0
    for groups in layers:
        correlation = xp.asarray(groups.correlation)
        labels = (0,) * size if groups.labels is None else groups.labels
        require(len(labels) == size, f"{where}: {len(labels)} labels for {size} elements")
        require(correlation.shape in ((), (size,)), f"{where}: give one number, or one an element")
        require(
            (correlation >= 0) & (correlation <= 1),
            f"{where}: common factors need a value from 0 to 1; give a matrix for a negative one",
        )
        numbers = {label: n for n, label in enumerate(dict.fromkeys(x for x in labels if x is not None))}
        require(len(numbers) > 0, f"{where}: no element belongs to a group")
        total = total + correlation * np.array([label is not None for label in labels])
        require(total <= 1 + 1e-6, f"{where}: the layers add up to more than 1")
        refused = (correlation < 0) | (total > 1 + 1e-6)  # reached only when traced
        total = xp.where(refused, np.nan, xp.where(total > 1, 1, total))
        share = (
            total
            if coefficients is None
            else xp.asarray(solve_correlation(coefficients, coefficients, total)[0])
        )
        loadings.append(_root(share - explained))
        indices.append([count + numbers.get(label, 0) for label in labels])
        explained = share
        count = count + len(numbers)
    return Factors(
        as_float(xp.stack(loadings)), jnp.asarray(indices, jnp.int32), as_float(_root(1 - explained)), count
    )
