"""Independent replicates, pooled into estimates with error bars."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrel.core.special import as_float, safe_log, student_95
from jaxrel.lifetime.result import Band

# The least cov of an estimate: replicates that all missed a rare, small contribution agree too well.
_RESOLUTION = 2e-4
_LEAST_EFFECTIVE = 1.001  # replicates; one alone shows no spread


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

    def worst_cov(self, years: Array, accuracy: Accuracy) -> Array:
        """Over the marked `years`, wherever the accuracy is asked for."""

        def binding(band: Band) -> Array:
            return jnp.where(band.log_probability < accuracy.log_negligible, 0, band.cov)

        hazard = jnp.where(accuracy.of_hazard, binding(self.hazard), 0)
        covs = jnp.stack([self.evidence.cov, binding(self.annual), binding(self.cumulative), hazard])
        return jnp.max(covs, where=years, initial=0)

    def with_room(self, unseen: Array, stood: Array, *, parts: Array | float) -> "Bands":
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
            return widen(band, (band.log_probability == -jnp.inf) & ~stood)

        def part(band: Band) -> Band:
            return widen(band, jnp.where(band.log_probability == -jnp.inf, 1, parts))

        return self._replace(
            annual=curve(self.annual),
            cumulative=curve(self.cumulative),
            hazard=curve(self.hazard),
            components=part(self.components),
            members=part(self.members),
        )


def log_sum(terms: Array) -> Array:
    """`logsumexp` over the first axis, with a gradient of zero and not NaN where all are -inf."""
    top = jax.lax.stop_gradient(terms.max(0)).clip(-1e37)
    return top + safe_log(jnp.exp(terms - top).sum(0))


def log_add(a: Array, b: Array) -> Array:
    """`logaddexp`, with a gradient of zero and not NaN where both are -inf."""
    empty = (a == -jnp.inf) & (b == -jnp.inf)
    return jnp.where(empty, -jnp.inf, jnp.logaddexp(jnp.where(empty, 0, a), jnp.where(empty, 0, b)))


class Pool(NamedTuple):
    """Log-sums over replicates of each ratio's top n and bottom d: of n, d, n n, n d and d d."""

    size: Array
    offset: Array  # taken out of every integral, so that a tiny evidence costs no digits
    sums: tuple[Quantities, ...]

    @staticmethod
    @jax.jit
    def empty(like: Integrals) -> "Pool":
        offset = jax.lax.stop_gradient(jnp.where(jnp.isfinite(like.evidence), like.evidence, 0))
        nothing = jax.tree.map(lambda a: jnp.full_like(a, -jnp.inf), _ratios(like)[0])
        return Pool(as_float(0), offset, (nothing,) * 5)

    def add(self, integrals: Integrals) -> "Pool":
        top, bottom = _ratios(jax.tree.map(lambda a: a - self.offset, integrals))
        times = lambda a, b: jax.lax.stop_gradient(jax.tree.map(jnp.add, a, b))
        terms = top, bottom, times(top, top), times(top, bottom), times(bottom, bottom)
        return Pool(self.size + 1, self.offset, jax.tree.map(log_add, self.sums, terms))

    def bands(self) -> Bands:
        """Ratios of sums, with the delta method's variance and Student's interval for the logarithm."""

        def band(n: Array, d: Array, nn: Array, nd: Array, dd: Array, shift: Array, most: float) -> Band:
            never = n == -jnp.inf
            # With nothing left standing the hazard is 0 / 0: failure is certain.
            estimate = jnp.where(d == -jnp.inf, 0, jnp.where(never, -jnp.inf, n - d + shift)).clip(max=most)
            variance = jnp.exp(nn - 2 * n) - 2 * jnp.exp(nd - n - d) + jnp.exp(dd - 2 * d)
            # Where a few replicates outweigh the rest, only those few bear witness to the spread.
            effective = jnp.nan_to_num(jnp.exp(2 * d - dd), nan=1).clip(_LEAST_EFFECTIVE)
            witnesses = jnp.fmin(effective, jnp.exp(2 * n - nn)).clip(2)
            variance = jnp.where(never, 0, (variance * effective / (effective - 1)).clip(_RESOLUTION**2))
            cov = jax.lax.stop_gradient(jnp.sqrt(variance))
            half = jax.lax.stop_gradient(student_95(witnesses - 1)) * cov
            return Band(estimate, estimate - half, (estimate + half).clip(max=most), cov)

        evidence, *others = zip(*self.sums, strict=True)
        offsets, tops = [self.offset, *[as_float(0)] * len(others)], [jnp.inf, *[0] * len(others)]
        bands = Bands(*map(band, *zip(evidence, *others, strict=True), offsets, tops))
        no_failure = bands.annual.log_probability == -jnp.inf
        return bands._replace(
            unlisted_share=jax.tree.map(partial(jnp.where, no_failure), bands.annual, bands.unlisted_share)
        )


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
