"""Independent replicates, pooled into estimates with error bars."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrel.core.special import as_float, safe_log, student_95
from jaxrel.lifetime.result import Band

# The least cov of an estimate: replicates that all missed a rare, small contribution agree too well.
_RESOLUTION = 2e-4


class Integrals(NamedTuple):
    """Logarithms of prior expectations of the likelihood times each quantity. They add over replicates."""

    evidence: Float[Array, ""]
    annual: Float[Array, " years"]
    first_failure: Float[Array, " years"]  # fails in this year and not before
    standing: Float[Array, " years"]  # has not failed before this year
    components: Float[Array, "components years"]


class Quantities(NamedTuple):
    evidence: Array
    annual: Array
    cumulative: Array
    hazard: Array
    components: Array


class Bands(NamedTuple):
    evidence: Band
    annual: Band
    cumulative: Band
    hazard: Band
    components: Band

    def worst_cov(self, years: Array) -> Array:
        """Over the evidence, and `annual` and `cumulative` in the marked `years`."""
        return jnp.max(
            jnp.maximum(self.annual.cov, self.cumulative.cov), where=years, initial=self.evidence.cov
        )

    def with_room(self, unseen: Array, stood: Array, *, components: bool) -> "Bands":
        """With room above for an event of probability `unseen`, which every sample may have missed.

        A curve needs that only where it came out as zero. The `components` need it throughout if the
        samples did not look for their failures.
        """

        def widen(band: Band, where: Array) -> Band:
            room = jnp.hypot(band.upper - band.probability, unseen)
            upper = jax.lax.stop_gradient(jnp.log(band.probability + room).clip(max=0))
            return Band(
                band.log_probability, band.log_lower, jnp.where(where, upper, band.log_upper), band.cov
            )

        zero = lambda band: band.log_probability == -jnp.inf
        annual, cumulative, hazard = (widen(band, zero(band) & ~stood) for band in self[1:4])
        return Bands(
            self.evidence,
            annual,
            cumulative,
            hazard,
            widen(self.components, zero(self.components) | components),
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
            variance = jnp.where(never, 0, (variance * self.size / (self.size - 1)).clip(_RESOLUTION**2))
            cov = jax.lax.stop_gradient(jnp.sqrt(variance))
            half = student_95(self.size - 1) * cov
            return Band(estimate, estimate - half, (estimate + half).clip(max=most), cov)

        evidence, *others = zip(*self.sums, strict=True)
        return Bands(band(*evidence, self.offset, jnp.inf), *(band(*sums, as_float(0), 0) for sums in others))  # type: ignore[call-arg]


def _ratios(integrals: Integrals) -> tuple[Quantities, Quantities]:
    evidence, annual, first_failure, standing, components = integrals
    cumulative = jax.lax.scan(
        lambda total, term: (log_add(total, term),) * 2, as_float(-jnp.inf), first_failure
    )[1]
    over = lambda top: jnp.broadcast_to(evidence, top.shape)
    return (
        Quantities(evidence, annual, cumulative, first_failure, components),
        Quantities(jnp.zeros_like(evidence), over(annual), over(annual), standing, over(components)),
    )
