"""The Daniels (1945) system."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import require_count
from jaxrel.structures.structure import Members, Structure, member_list
from jaxrel.variables import Marginal, Normal
from jaxrel.variables.spread import spread_over
from jaxrel.variables.vector import RandomVector, Values


class Daniels(Structure):
    """Parallel bars that share the load equally. If they are ductile, the intact bars' strengths add up.

    Args:
        bars: How many.
        strength: Of one bar, in the load's unit. It is time-invariant.
        correlation: Between the strengths of any two bars.
        brittle: Whether a bar that is overloaded carries nothing. The capacity is then the largest, over k,
            of k times the k-th greatest strength.
        members: The components of each member, by name. By default each component is a member.
    """

    variables: RandomVector
    bars: int
    alike: bool
    brittle: bool

    def __init__(
        self,
        bars: int,
        *,
        strength: Marginal | ArrayLike,
        correlation: ArrayLike | None = None,
        brittle: bool = False,
        members: Members | None = None,
    ) -> None:
        self.bars = require_count("Daniels: bars", bars, 1, 1e5)
        self.members = member_list(members)
        self.variables = RandomVector(
            {"strength": spread_over("strength", strength, self.bars)},
            None if correlation is None else {"strength": correlation},
        )
        single = strength.shape == () if isinstance(strength, Marginal) else jnp.ndim(strength) == 0
        self.brittle = bool(brittle)
        summable = (isinstance(strength, Normal) and not brittle) or not isinstance(strength, Marginal)
        plain = correlation is None or np.isscalar(correlation) or getattr(correlation, "shape", None) == ()
        self.alike = single and summable and plain

    def capacity(self, state: Array, v: Values) -> Array:
        if not self.brittle:
            return jnp.sum(jnp.where(state, 0, v["strength"]))
        order = jnp.argsort(-v["strength"])  # of the strengths alone, so that all years share one sorting
        intact = ~state[order]
        return jnp.max(jnp.where(intact, jnp.cumsum(intact) * v["strength"][order], 0))

    @property
    def size(self) -> int:
        return self.bars

    def by_count(self, intact: Array, own: Array) -> Array | None:
        if not self.alike:
            return None
        if not self.variables.marginals:
            return intact * self.variables.constants["strength"][0] + 0 * own
        strength = self.variables.marginals["strength"]
        factors = self.variables.factors.get("strength")
        shared = 0 if factors is None else factors.loading[0, 0] ** 2
        spread = jnp.sqrt(jnp.maximum(intact * (1 - shared) + intact**2 * shared, 1e-30))
        return intact * strength.mean[0] + spread * strength.std[0] * own
