"""Intervals for the mean of replicates that are skewed to the right.

Most replicates fall a little short of the truth, and a few lie far above it. A run that has met none of those
has both a low mean and a small spread, so Student's interval ends too low. By the Cornish-Fisher expansion
(Hall 1992, chapter 2), the upper limit for n replicates of skewness g needs g (2 z^2 + 1) / (6 sqrt(n)) more
standard errors. The replicates cannot show g, for it looks smallest in just those runs. So the upper limit
takes a bound on it, and the lower limit takes zero.
"""

import jax.numpy as jnp

from jaxrel.core.special import Z_95
from jaxrel.lifetime.band import Band
from jaxrel.lifetime.engines.pool import Bands, Pool

MOST_SKEWNESS = 2.0  # that of the exponential distribution


def skewed_bands(pool: Pool) -> Bands:
    """The pooled estimates, with 95 % intervals that hold for a skewness from 0 to `MOST_SKEWNESS`."""
    further = MOST_SKEWNESS * (2 * Z_95**2 + 1) / (6 * jnp.sqrt(pool.size))

    def raised(band: Band, log_most: float) -> Band:
        log_upper = (band.log_upper + further * band.cov).clip(max=log_most)
        return Band(band.log_probability, band.log_lower, log_upper, band.cov)

    evidence, *probabilities = pool.bands()  # the evidence may be a density
    return Bands(raised(evidence, jnp.inf), *(raised(band, 0) for band in probabilities))
