"""Samples, such as those of MCMC, as a random variable.

Every draw is equally likely. Samplers find a rare failure far sooner if like draws have like normals, so the
draws are sorted into slabs along their first principal component, each slab along the second, and so on. One
standard normal then chooses the slab at each stage.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Int

from jaxrel.core.errors import InputError, is_traced, require
from jaxrel.core.special import as_float, normal_cdf
from jaxrel.variables.marginal import Marginal, parameter

_MOST_DRAWS = 10**6  # float32 still gives each nearly the same chance
_MOST_NORMALS = 4  # with more, a few thousand draws would leave too few slabs along each


class Draws(Marginal):
    """A variable that takes each of some draws with equal chance, as from MCMC or a bootstrap.

    It is discrete: it has no tail beyond its draws, and FORM cannot take it.

    Args:
        values: An array with the draws along its first axis; or a dict or a pandas table of such arrays,
            whose rows are drawn together. The limit state then reads `v["fit"]["a"]`. Join the chains of
            MCMC first. There may be up to a million draws.
    """

    values: Any
    slabs: Int[Array, "normals 2 draws"]  # at each stage, the start and the size of each place's slab
    order: Int[Array, " draws"]  # the draw at each place
    _rough: ClassVar[bool] = True
    _atoms: ClassVar[bool] = True
    _discrete: ClassVar[bool] = True

    def __init__(self, values: Mapping[str, ArrayLike] | ArrayLike) -> None:
        if hasattr(values, "columns") or isinstance(values, Mapping):
            self.values = {str(name): parameter(self, repr(name), column) for name, column in values.items()}  # type: ignore[union-attr]
        else:
            self.values = parameter(self, "values", values)
        columns = jax.tree.leaves(self.values)
        counts = {column.shape[:1] for column in columns}
        require(
            len(counts) == 1 and () not in counts,
            "Draws: give arrays with equally many draws along their first axis",
        )
        count = len(columns[0])
        require(2 <= count <= _MOST_DRAWS, f"Draws: give from 2 to {_MOST_DRAWS:,} draws, not {count:,}")
        known = [np.zeros(count)] if is_traced(columns) else columns
        slabs, order = _sorted(np.hstack([np.asarray(column, float).reshape(count, -1) for column in known]))
        self.slabs = jnp.asarray(slabs, "int32")
        self.order = jnp.asarray(order, "int32")

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its standard normals."""
        return self.slabs.shape[:1]

    @property
    def mean(self) -> Any:
        return jax.tree.map(lambda column: column.mean(0), self.values)

    @property
    def std(self) -> Any:
        return jax.tree.map(lambda column: column.std(0), self.values)

    def from_normal(self, u: ArrayLike) -> Any:
        place = jnp.int32(0)
        for (starts, sizes), share in zip(
            self.slabs, jnp.moveaxis(normal_cdf(as_float(u)), -1, 0), strict=True
        ):
            place = starts[place] + jnp.minimum((share * sizes[place]).astype("int32"), sizes[place] - 1)
        return jax.tree.map(lambda column: column[self.order[place]], self.values)

    def to_normal(self, x: ArrayLike) -> NoReturn:
        raise InputError("Draws have no distribution function: use them as they are, in a RandomVector")

    def quantile(self, p: ArrayLike) -> Any:
        return jax.tree.map(lambda column: jnp.quantile(column, as_float(p), 0, method="lower"), self.values)


def _sorted(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slabs of each stage, and the order of the rows."""
    count = len(table)
    standardised = (table - table.mean(0)) / np.where(np.ptp(table, axis=0) > 0, table.std(0), 1)
    components = np.linalg.svd(standardised, full_matrices=False)[0].T[:_MOST_NORMALS]
    parts = math.ceil(count ** (1 / len(components)))
    order = places = np.arange(count)
    starts = np.zeros(count, int)
    slabs = []
    for component in components:
        sizes = np.bincount(starts)[starts]
        slabs.append([starts, sizes])
        order = order[np.lexsort((component[order], starts))]
        part = starts * parts + (places - starts) * parts // sizes
        starts = np.searchsorted(part, part)
    return np.array(slabs), order
