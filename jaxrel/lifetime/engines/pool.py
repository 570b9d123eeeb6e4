"""Independent replicates, pooled into estimates with error bars."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxrel.core.arrays import library
from jaxrel.core.ratio import RatioSums
from jaxrel.core.special import as_float, student_95
from jaxrel.core.trees import either
from jaxrel.lifetime.band import Band

# The least cov of an estimate: replicates that all missed a rare, small contribution agree too well.
RESOLUTION = 2e-4


class Integrals(NamedTuple):
    """Logarithms of prior expectations of the likelihood times each quantity. They add over replicates.

    Each year has the likelihood of its own window.
    """

    evidence: Float[Array, " #years"]
    annual: Float[Array, " years"]
    cumulative: Float[Array, " years"]
    first_failure: Float[Array, " years"]  # fails in this year and not before
    standing: Float[Array, " years"]  # has not failed before this year
    unlisted: Float[Array, " years"]  # the part of `annual` from states that the capacity table lacks
    components: Float[Array, "components years"]
    members: Float[Array, "members years"]  # no rows where the members are the components


class Quantities(NamedTuple):
    """One of a thing for each quantity that is estimated as a ratio of two `Integrals`."""

    evidence: Array
    annual: Array
    cumulative: Array
    hazard: Array
    components: Array
    members: Array
    unlisted_share: Array


class Accuracy(NamedTuple):
    """The coefficient of variation to reach, and where."""

    target_cov: Array
    log_negligible: Array  # a probability below this need not reach it
    of_hazard: Array  # whether `hazard` must, beside the evidence, `annual` and `cumulative`


class Bands(NamedTuple):
    """All over the years, the evidence too."""

    evidence: Band
    annual: Band
    cumulative: Band
    hazard: Band
    components: Band
    members: Band
    unlisted_share: Band

    def binding(self, years: Array | np.ndarray, accuracy: Accuracy) -> Bool[Array, "4 years"]:
        """Where in the marked `years` the accuracy is asked of the first four bands."""
        xp = library()
        annual, cumulative, hazard = (~(band.log_probability < accuracy.log_negligible) for band in self[1:4])
        return xp.stack([xp.ones_like(annual), annual, cumulative, hazard & accuracy.of_hazard]) & years

    def worst_cov(self, years: Array | np.ndarray, accuracy: Accuracy) -> Array:
        """The largest coefficient of variation, wherever the accuracy is asked for."""
        xp = library()
        covs = xp.stack([band.cov for band in self[:4]])
        return xp.max(covs, where=self.binding(years, accuracy), initial=0)

    def with_room(self, unseen: Array, survived_years: Array, *, parts: Array | float) -> "Bands":
        """With room above for an event of probability `unseen`, which every sample may have missed.

        A curve needs that only where it came out as zero. Components and members get the share `parts`
        of it throughout: all, if the samples did not look for their failures.
        """

        def widen(band: Band, share: Array) -> Band:
            room = jnp.hypot(band.upper - band.probability, share * unseen)
            upper = jax.lax.stop_gradient(jnp.log(band.probability + room).clip(max=0))
            return Band(
                band.log_probability, band.log_lower, jnp.where(share > 0, upper, band.log_upper), band.cov
            )

        def curve(band: Band) -> Band:
            return widen(band, (band.log_probability == -jnp.inf) & ~survived_years)

        def part(band: Band) -> Band:
            return widen(band, jnp.where(band.log_probability == -jnp.inf, 1, parts))

        return self._replace(
            annual=curve(self.annual),
            cumulative=curve(self.cumulative),
            hazard=curve(self.hazard),
            components=part(self.components),
            members=part(self.members),
        )


class Pool(NamedTuple):
    """The sums over replicates, from which each quantity is estimated as a ratio."""

    size: Array
    offset: Array  # taken out of every integral, so that a tiny evidence costs no digits
    sums: tuple[RatioSums, ...]  # in the order of `Quantities`

    @staticmethod
    @jax.jit
    def empty(like: Integrals) -> "Pool":
        """A pool of no replicates, whose integrals will be about as large as those `like` it."""
        offset = jax.lax.stop_gradient(jnp.where(jnp.isfinite(like.evidence), like.evidence, 0))
        nothing = (jnp.full_like(top, -jnp.inf) for top in _ratios(like)[0])
        return Pool(as_float(0), offset, tuple(RatioSums(*[log] * len(RatioSums._fields)) for log in nothing))

    def add(self, integrals: Integrals) -> "Pool":
        """The pool with one more replicate."""
        top, bottom = _ratios(jax.tree.map(lambda log: log - self.offset, integrals))
        return Pool(self.size + 1, self.offset, tuple(map(RatioSums.add, self.sums, top, bottom)))

    def bands(self) -> Bands:
        """The estimates. The evidence may be a density, and all the others are at most 1."""
        evidence, *others = self.sums
        bands = Bands(_band(evidence, self.offset, jnp.inf), *(_band(sums, 0, 0) for sums in others))
        no_failure = bands.annual.log_probability == -jnp.inf
        return bands._replace(unlisted_share=either(no_failure, bands.annual, bands.unlisted_share))


def _band(sums: RatioSums, log_factor: Array | float, log_most: float) -> Band:
    """A ratio times a factor, with Student's interval for its logarithm."""
    never = sums.top == -jnp.inf
    estimate = jnp.where(never, -jnp.inf, sums.top - sums.bottom + log_factor)
    # With nothing left standing the hazard is 0 / 0: failure is certain.
    estimate = jnp.where(sums.bottom == -jnp.inf, 0, estimate).clip(max=log_most)
    variance, degrees = jax.lax.stop_gradient(sums).relative_variance()
    cov = jnp.sqrt(jnp.where(never, 0, variance.clip(RESOLUTION**2)))
    half = student_95(degrees) * cov
    return Band(estimate, estimate - half, (estimate + half).clip(max=log_most), cov)


def _ratios(integrals: Integrals) -> tuple[Quantities, Quantities]:
    """The top and the bottom of each quantity."""
    evidence = jnp.broadcast_to(integrals.evidence, integrals.annual.shape)
    top = Quantities(
        evidence=evidence,
        annual=integrals.annual,
        cumulative=integrals.cumulative,
        hazard=integrals.first_failure,
        components=integrals.components,
        members=integrals.members,
        unlisted_share=integrals.unlisted,
    )
    bottom = Quantities(*(jnp.broadcast_to(evidence, part.shape) for part in top))
    return top, bottom._replace(
        evidence=jnp.zeros_like(evidence), hazard=integrals.standing, unlisted_share=integrals.annual
    )
