"""From which readings a repair might be worth it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.core.kernel import BriefKernel
from jaxrel.core.roots import narrow
from jaxrel.core.special import as_float
from jaxrel.observations.detection import YesOrNo
from jaxrel.planning.model.inspector import Inspector

_LIVES = 512  # whose readings are looked at
_EXCEEDED = np.array([0.98, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.22, 0.15, 0.1, 0.06, 0.03, 0.01])
_MEDIAN = 5
_GOLDEN = 0.6180339887  # its multiples spread the ages evenly
_SMALLEST_READING = 1e-9
_REACH = 50.0  # of asinh(reading / smallest), which holds any unit
_HALVINGS = 24


def thresholds_to_try(inspector: Inspector) -> list[np.ndarray]:
    """For each method, rising quantiles of its readings on the way to failure; 0 if it measures nothing."""
    if all(isinstance(method, YesOrNo) for method in inspector.methods):
        return [np.zeros(1) for _ in inspector.methods]
    levels, measures = jax.device_get(_reading_quantiles(inspector))
    return [row.astype(float) if does else np.zeros(1) for row, does in zip(levels, measures, strict=True)]


def first_thresholds(inspector: Inspector) -> np.ndarray:
    """For each method, the median of those."""
    return np.array([levels[min(_MEDIAN, len(levels) - 1)] for levels in thresholds_to_try(inspector)])


@BriefKernel
def _reading_quantiles(inspector: Inspector) -> tuple[Float[Array, "methods levels"], Array]:
    """And whether each method measures: it does if its chance to report depends on the threshold."""
    number = np.arange(_LIVES)
    random = len(inspector.model.system.components.random)
    normals = np.random.default_rng(0).standard_normal((random, _LIVES))
    lives = inspector.begin(as_float(normals), number * inspector.count // _LIVES, 0)
    # Half of them are followed to their failure however late, so that strong components give readings too.
    to_the_end = (number % 2 == 0) & (lives.end < jnp.inf)
    span = jnp.where(to_the_end, lives.end, jnp.minimum(lives.end, 2.0 * inspector.last))
    seen = inspector.condition(lives, span * (number * _GOLDEN % 1))
    campaign = jnp.zeros((inspector.campaign_dimension, _LIVES))

    def reported(places: Float[Array, " methods"]) -> Array:
        return jnp.nanmean(inspector.reports(seen, _SMALLEST_READING * jnp.sinh(places), campaign), axis=1)

    low = jnp.full(len(inspector.methods), -_REACH)
    most, least = jax.vmap(reported)(jnp.stack([low, -low]))

    def probe(share: Array, low: Array, high: Array) -> tuple[Array, Array]:
        return (low + high) / 2, reported((low + high) / 2) > least + share * (most - least)

    def place(share: Array) -> Array:
        return narrow(partial(probe, share), low, -low, _HALVINGS)[0]

    return _SMALLEST_READING * jnp.sinh(jax.vmap(place, 0, 1)(as_float(_EXCEEDED))), most > least
