"""Estimates of a ratio of two means from independent runs, and of a proportion from counts.

For runs with tops n_i and bottoms d_i the estimate is r = sum(n) / sum(d). By the delta method its variance
is sum((n_i - r d_i)^2) / sum(d)^2, times m / (m - 1) for m runs (Cochran 1977, chapter 6). `ratio` takes the
runs themselves. `RatioSums` takes them one at a time and as logarithms, for more runs than can be kept and
for values beyond the range of a float.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.core.special import Z_95, as_float, log_add, student_95

UNSEEN = 3.0  # an event that n independent samples all missed is rarer than this over n, at 95 %
_LEAST_EFFECTIVE = 1.001  # runs; one alone shows no spread
_POISSON_LOWER = 0, 0.0253, 0.2422, 0.6187  # the exact 2.5 % bounds on the mean, for counts of 0 to 3


class Ratio(NamedTuple):
    """An estimate, its standard error, and half of its 95 % interval."""

    value: Array
    error: Array
    half_width: Array


def ratio(top: Float[Array, "runs *shape"], bottom: Float[Array, " runs"]) -> Ratio:
    """The ratio of the sums over the runs. Only its value has a gradient."""
    runs = len(bottom)
    total = bottom.sum()
    value = top.sum(0) / total
    residuals = jax.lax.stop_gradient((top - bottom.reshape(-1, *[1] * value.ndim) * value) / total)
    scale = jnp.abs(residuals).max(0).clip(np.finfo("float32").tiny)  # the squares may not fit in a float
    error = scale * jnp.sqrt(jnp.sum((residuals / scale) ** 2, 0) * runs / (runs - 1))
    return Ratio(value, error, student_95(runs - 1) * error)


class RatioSums(NamedTuple):
    """Logarithms of sums over runs: of the top, of the bottom, and of their three products."""

    top: Array
    bottom: Array
    top_squared: Array
    product: Array
    bottom_squared: Array

    def add(self, log_top: Array, log_bottom: Array) -> "RatioSums":
        """The sums with one more run."""
        products = jax.lax.stop_gradient((2 * log_top, log_top + log_bottom, 2 * log_bottom))
        return RatioSums(*map(log_add, self, (log_top, log_bottom, *products)))

    def relative_variance(self) -> tuple[Array, Array]:
        """The squared coefficient of variation of the ratio, and the degrees of freedom behind it.

        Where a few runs outweigh the rest, only those few show the spread. So the number of runs is the
        effective one, (sum w)^2 / sum(w^2).
        """
        variance = (
            jnp.exp(self.top_squared - 2 * self.top)
            - 2 * jnp.exp(self.product - self.top - self.bottom)
            + jnp.exp(self.bottom_squared - 2 * self.bottom)
        )
        runs = jnp.nan_to_num(jnp.exp(2 * self.bottom - self.bottom_squared), nan=1).clip(_LEAST_EFFECTIVE)
        runs_in_top = jnp.exp(2 * self.top - self.top_squared)
        return variance * runs / (runs - 1), jnp.fmin(runs, runs_in_top).clip(2) - 1


def binomial_interval(hits: Array, misses: Array) -> Array:
    """A 95 % interval for a proportion: Wilson's (1927), with exact Poisson bounds for the fewest counts."""
    total = hits + misses
    fewer = jnp.minimum(hits, misses)
    centre = fewer + Z_95**2 / 2
    half = Z_95 * jnp.sqrt(hits * (misses / total) + Z_95**2 / 4)
    most_exact = len(_POISSON_LOWER) - 1
    exact = as_float(_POISSON_LOWER)[jnp.minimum(fewer, most_exact).astype(int)]
    low = jnp.where(fewer <= most_exact, jnp.minimum(exact, centre - half), centre - half).clip(0)
    bounds = jnp.stack([low, centre + half]) / (total + Z_95**2)
    return jnp.where(hits <= misses, bounds, 1 - bounds[::-1]).clip(0, 1)
