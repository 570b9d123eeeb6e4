"""An estimate from independent weighted samples, summed in log space."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrel.core.special import as_float, log1mexp, student_95
from jaxrel.core.status import Status, if_ok
from jaxrel.reliability.estimate import NEGLIGIBLE_SHARE, Estimate, widened

_CHUNK = 2**18  # numbers held at once
_FEWEST = 10  # effective samples from which an error can be told
LARGEST_LOG_WEIGHT = 40.0  # relative to a first estimate; the square of a larger one would overflow float32
_LEAST_CHUNK = 64  # samples, however many numbers each has


def chunking(samples: int, numbers: int) -> tuple[int, int]:
    """The count and size of equal chunks that hold at least `samples`, of `numbers` numbers each."""
    chunks = -(-samples // max(_CHUNK // numbers, _LEAST_CHUNK))
    return chunks, -(-samples // chunks)


class Moments(NamedTuple):
    """Sums of the weights of failure, safety and NaN, in units of exp(log_unit), and of their squares."""

    log_unit: Float[Array, " 3"]
    first: Float[Array, " 3"]
    second: Float[Array, " 3"]
    undefined: Array

    @staticmethod
    def empty() -> "Moments":
        """The sums of no samples. Their unit is finite, so that differences of units are never NaN."""
        return Moments(jnp.full(3, -1e30, float), jnp.zeros(3), jnp.zeros(3), jnp.int32(0))

    def add(
        self, log_weight: Float[Array, "3 samples"], undefined: Array, sign: Array | int = 1
    ) -> "Moments":
        """The sums with more samples, of which so many were `undefined`.

        A weight may have a negative `sign`.
        """
        log_unit = jnp.maximum(self.log_unit, log_weight.max(1))
        weight = sign * jnp.exp(log_weight - log_unit[:, None])
        kept = jnp.exp(self.log_unit - log_unit)
        return Moments(
            log_unit,
            kept * self.first + weight.sum(1),
            kept**2 * self.second + (weight**2).sum(1),
            self.undefined + undefined.astype("int32"),
        )


def weighted_estimate(
    moments: Moments,
    count: Array | int,
    code: Array | int,
    evaluations: Array,
    method: str,
    least_cov: float = 0,
    has_solver: bool = False,
) -> Estimate:
    """The estimate from `count` samples, with Student's interval on its logarithm.

    `code` is the status of whatever prepared the samples, and `least_cov` an error that their spread cannot
    show. NaN is refused unless it is negligible, or is a failed run of a problem that `has_solver`.
    """
    count = as_float(count)
    log_means = moments.log_unit + jnp.log(jnp.maximum(moments.first, 0) / count)
    effective = jnp.where(moments.first > 0, moments.first**2 / moments.second, 0)
    covs = jnp.sqrt(jnp.maximum((count / effective - 1) / (count - 1), least_cov**2))
    # Near 1 the safe side is the one that can be measured, and the weights need not average to 1.
    by_safe = (log_means[0] > jnp.log(0.5)) & (log_means[1] < log_means[0])
    log_probability = jnp.where(by_safe, log1mexp(log_means[1]), jnp.minimum(log_means[0], 0))
    side = by_safe.astype(int)
    spread = jnp.where(effective[side] > 0, covs[side], 0)
    half = student_95(jnp.maximum(effective[side], 3)) * spread
    bounds = jnp.exp(log_means[side] + half * as_float([-1, 1])).clip(max=1)
    share = jnp.exp(jnp.minimum(jnp.where(moments.first[2] > 0, log_means[2] - log_means[0], -jnp.inf), 0))
    code = jnp.select(
        [
            jnp.asarray(code) != Status.OK,
            (share > NEGLIGIBLE_SHARE) & (not has_solver),
            effective[0] == 0,
            effective[0] < jnp.minimum(_FEWEST, count / 2),
        ],
        [code, Status.UNDEFINED, Status.NO_FAILURE, Status.POORLY_COVERED],
        Status.OK,
    )
    answer = partial(if_ok, code)
    return Estimate(
        code=code,
        undefined=moments.undefined,
        batches=evaluations,
        batch_size=1,
        log_probability=answer(log_probability),
        cov=answer(spread * jnp.exp(log_means[side] - log_probability)),
        interval=answer(widened(jnp.where(by_safe, 1 - bounds[::-1], bounds), share)),
        undefined_share=share,
        method=method,
    )
