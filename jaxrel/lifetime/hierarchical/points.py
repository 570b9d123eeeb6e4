"""Weighted points for the integral over one component's own normals.

The first axis runs the way in which the component fails sooner. Failure is nearly a half-space across it,
which quasi-random points integrate far better than their number suggests.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt32

from jaxrel.core.sobol import normal_of_word, reflection_onto, sobol_words, uniform_of_word
from jaxrel.core.special import LOG_SQRT_2PI, as_float

Points = tuple[Float[Array, "random points"], Float[Array, " points"]]  # in rotated axes, and log-weights
LINES, _ON_LINE = 16, 24
_REACH = 9.0  # standard deviations
_FINEST = 0.004  # the width of the sharpest peak that a line resolves; sharper ones only add noise
_ACROSS = 1.2  # the spread of the lines


def axes(
    failure_age: Callable[[Array], Array], own_share: Float[Array, " random"]
) -> Float[Array, "random random"]:
    """From the trend of the rank of `failure_age`, a function of a component's normals, over its prior."""
    z = 1.5 * normal_of_word(jnp.asarray(sobol_words(len(own_share), 512)))
    age = jax.lax.stop_gradient(failure_age(z))
    rank = jnp.mean(
        jnp.sign(jnp.nan_to_num(age[:, None] - age)), axis=0
    )  # ties, as at infinity, share theirs
    return jax.lax.stop_gradient(reflection_onto((z @ rank) * own_share))


def cloud(shift: UInt32[Array, " random"], count: int) -> Points:
    """A Sobol' net, stretched along the first axis so that it reaches chances of 1e-12."""
    z = normal_of_word(sobol_words(len(shift), count) ^ shift[:, None])
    root = jnp.sqrt((z[0] - 0.8) ** 2 + 0.5)
    ramp = (z[0] - 0.8 + root) / 2  # a smooth max(z - 0.8, 0)
    along, slope = 0.5 + 1.25 * z[0] + 0.5 * ramp**2, 1.25 + ramp**2 / root
    log_weight = (z[0] ** 2 - along**2) / 2 + jnp.log(slope.astype(jnp.float32))
    return jnp.where(np.arange(len(shift))[:, None] == 0, along, z), jax.nn.log_softmax(log_weight)


def lines(shift: UInt32[Array, " random"], log_likelihood: Callable[[Array], Array]) -> Points:
    """Lines along the first axis, with points that crowd around the likelihood's peak on each at every scale.

    The grid on a line is shifted at random, so the sum is unbiased wherever the search ends.
    """
    words = sobol_words(len(shift), LINES) ^ shift[:, None]
    across = _ACROSS * normal_of_word(words).at[0].set(0)
    place = lambda along: jnp.where(
        np.arange(len(shift))[:, None, None] == 0, along, across[:, None]
    ).reshape(len(shift), -1)

    def zoom(centre: Array, spacing: Array) -> tuple[Array, None]:
        along = centre + spacing * np.array([-1.5, -0.5, 0.5, 1.5])[:, None]
        height = log_likelihood(place(along)).reshape(along.shape) - along**2 / 2
        return jnp.take_along_axis(along, jnp.argmax(height, 0)[None], 0)[0], None

    spacings = as_float(3.0 * 0.45 ** np.arange(9))
    peak = jax.lax.stop_gradient(jax.lax.scan(zoom, jnp.zeros(LINES), spacings)[0])
    low, high = jnp.arcsinh((-_REACH - peak) / _FINEST), jnp.arcsinh((_REACH - peak) / _FINEST)
    step = (high - low) / _ON_LINE
    grid = low + step * (np.arange(_ON_LINE)[:, None] + uniform_of_word(words[0]))
    along = peak + _FINEST * jnp.sinh(grid)
    log_line = (
        -jnp.sum(across**2, 0) * (1 - _ACROSS**-2) / 2 + np.log(_ACROSS ** (len(shift) - 1) / LINES).item()
    )
    log_weight = log_line + jnp.log(step * _FINEST * jnp.cosh(grid)) - along**2 / 2 - LOG_SQRT_2PI
    return place(along), log_weight.ravel()
