"""Beliefs about binned damage, as a Markov chain for each component, given one common factor."""

from functools import reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxrel.core.errors import require
from jaxrel.core.special import as_float
from jaxrel.core.xla import apart

_FEW = 8  # states of the factor, up to which a written-out sum is faster than a product


class Beliefs(NamedTuple):
    """What is believed about the components' damage, in bins.

    Attributes:
        given: The probability of each bin for each component, given the state of the common factor.
        factor: The probability of each state of the common factor.
        ages: Of the components, in years.
    """

    given: Float[Array, "components factors bins"]  # each component's damage, given the factor
    factor: Float[Array, " factors"]
    ages: Int[Array, " components"]

    @property
    def marginal(self) -> Float[Array, "components bins"]:
        """What a policy takes. The last bin is failure."""
        if len(self.factor) > _FEW:
            return jnp.einsum("f,ifb->ib", self.factor, self.given, precision="highest")
        return apart(
            lambda: reduce(jnp.add, (share * self.given[:, f] for f, share in enumerate(self.factor)))
        )


class Chain(eqx.Module):
    """How beliefs change from year to year. The last bin is failure.

    Args:
        transitions: Over kind, age, state of the common factor, bin before and bin after: a year's change
            from that age. The factor's axis may have length 1.
        detection: Over kind and bin: the chance that an inspection reports damage.
        new: Over kind, state of the factor and bin: the damage of a renewed component.
        kinds: The kind of each component, which picks its tables.
    """

    transitions: Float[Array, "kinds ages #factors bins bins"]
    detection: Float[Array, "kinds bins"]
    new: Float[Array, "kinds factors bins"]
    kinds: Int[Array, " components"]

    def __init__(
        self, *, transitions: ArrayLike, detection: ArrayLike, new: ArrayLike, kinds: ArrayLike
    ) -> None:
        self.transitions, self.detection, self.new = map(as_float, (transitions, detection, new))
        self.kinds = jnp.asarray(kinds, "int32")
        require(self.new.ndim == 3 and self.transitions.ndim == 5, "Chain: new has 3 axes, transitions 5")
        count, factors, bins = self.new.shape
        require(
            self.transitions.shape[::3] == self.detection.shape == (count, bins)
            and self.transitions.shape[2:] in ((1, bins, bins), (factors, bins, bins)),
            f"Chain: the tables must all have {count} kinds and {bins} bins, and 1 or {factors} factors",
        )
        require((self.kinds >= 0) & (self.kinds < count), f"Chain: kinds must be from 0 to {count - 1}")
        for name, table in (("transitions", self.transitions), ("new", self.new)):
            require(jnp.abs(table.sum(-1) - 1) < 1e-4, f"Chain: each row of {name} must add up to 1")

    def grow(self, beliefs: Beliefs) -> Beliefs:
        """The beliefs a year later. The last age's table serves all greater ones.

        Args:
            beliefs: Those now.

        Returns:
            The new beliefs.
        """
        tables = self.transitions[self.kinds, beliefs.ages.clip(max=self.transitions.shape[1] - 1)]
        if tables.shape[1] == 1:
            given = jnp.einsum("ifb,ibc->ifc", beliefs.given, tables[:, 0], precision="highest")
        else:
            given = jnp.einsum("ifb,ifbc->ifc", beliefs.given, tables, precision="highest")
        return Beliefs(given, beliefs.factor, beliefs.ages + 1)

    def observe(
        self, beliefs: Beliefs, inspected: Bool[Array, " components"], found: Bool[Array, " components"]
    ) -> Beliefs:
        """The beliefs after a campaign.

        Args:
            beliefs: Those before it.
            inspected: Marks the components that were inspected.
            found: Marks those in which damage was reported.

        Returns:
            The new beliefs.
        """
        detection = self.detection[self.kinds]
        likelihood = jnp.where(inspected[:, None], jnp.where(found[:, None], detection, 1 - detection), 1)
        joint = beliefs.given * likelihood[:, None].clip(1e-20)
        fit = joint.sum(2)
        factor = jax.nn.softmax(jnp.log(beliefs.factor) + jnp.log(fit).sum(0))
        return Beliefs(joint / fit[..., None], factor, beliefs.ages)

    def renew(self, beliefs: Beliefs, renewed: Bool[Array, " components"]) -> Beliefs:
        """The beliefs after repairs.

        Args:
            beliefs: Those before them.
            renewed: Marks the components that were made new.

        Returns:
            The new beliefs.
        """
        given = jnp.where(renewed[:, None, None], self.new[self.kinds], beliefs.given)
        return Beliefs(given, beliefs.factor, jnp.where(renewed, 0, beliefs.ages))
