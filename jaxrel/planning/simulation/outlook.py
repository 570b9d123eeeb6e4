"""First guesses for a plan: which components matter, and from which readings a repair might be worth it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.core.kernel import BriefKernel, Kernel
from jaxrel.core.roots import narrow
from jaxrel.core.special import as_float
from jaxrel.lifetime.importance import criticality
from jaxrel.observations.detection import YesOrNo
from jaxrel.planning.costs import Costs
from jaxrel.planning.simulation.futures import Futures
from jaxrel.planning.simulation.simulator import Simulator

_LIVES = 512  # whose readings are looked at
_EXCEEDED = np.array([0.98, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.22, 0.15, 0.1, 0.06, 0.03, 0.01])
_MEDIAN = 5
_GOLDEN = 0.6180339887  # its multiples spread the ages evenly
_SMALLEST_READING = 1e-9
_REACH = 50.0  # of asinh(reading / smallest), which holds any unit
_HALVINGS = 24
_STATES_FOR_RANKING = 2048


def thresholds_to_try(futures: Futures, costs: Costs) -> list[np.ndarray]:
    """For each method, rising quantiles of its readings on the way to failure; 0 if it measures nothing."""
    if all(isinstance(futures.model.method(name), YesOrNo) for name in costs.methods):
        return [np.zeros(1) for _ in costs.methods]
    levels, measures = jax.device_get(
        _reading_quantiles(futures.part(0, min(futures.weight.shape[1], 32)), costs)
    )
    return [row.astype(float) if does else np.zeros(1) for row, does in zip(levels, measures, strict=True)]


def first_thresholds(futures: Futures, costs: Costs) -> np.ndarray:
    """For each method, the median of those."""
    return np.array([levels[min(_MEDIAN, len(levels) - 1)] for levels in thresholds_to_try(futures, costs)])


@BriefKernel
def _reading_quantiles(futures: Futures, costs: Costs) -> tuple[Float[Array, "methods levels"], Array]:
    """And whether each method measures: it does if its chance to report depends on the threshold."""
    simulator = Simulator(futures, costs)
    batch = simulator.batch(jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), futures.sample))
    number = np.arange(_LIVES)
    index = number * simulator.count // _LIVES
    centre, residuals = (
        leaf[:, index, number % futures.weight.size] for leaf in (batch.centre, batch.residuals)
    )
    lives = simulator.begin(centre, residuals, index, 0)
    # Half of them are followed to their failure however late, so that strong components give readings too.
    longest = 2.0 * simulator.years[-1]
    span = jnp.where((number % 2 == 0) & (lives.end < jnp.inf), lives.end, jnp.minimum(lives.end, longest))
    seen = simulator.condition(lives, index, span * (number * _GOLDEN % 1))
    normals = jnp.zeros((simulator.campaign_dimension, _LIVES))

    def reported(places: Float[Array, " methods"]) -> Array:
        return jnp.nanmean(simulator.reports(seen, _SMALLEST_READING * jnp.sinh(places), normals), axis=1)

    low = jnp.full(len(simulator.methods), -_REACH)
    most, least = jax.vmap(reported)(jnp.stack([low, -low]))

    def probe(share: Array, low: Array, high: Array) -> tuple[Array, Array]:
        return (low + high) / 2, reported((low + high) / 2) > least + share * (most - least)

    places = jax.vmap(lambda share: narrow(partial(probe, share), low, -low, _HALVINGS)[0], 0, 1)(
        as_float(_EXCEEDED)
    )
    return _SMALLEST_READING * jnp.sinh(places), most > least


def ranking(futures: Futures, costs: Costs) -> np.ndarray:
    """The components from the most important down."""
    failed = _chances_to_fail(futures.part(0, min(futures.weight.shape[1], _STATES_FOR_RANKING)), costs)
    return criticality(futures.model.system, np.asarray(failed))[1]


@Kernel
def _chances_to_fail(futures: Futures, costs: Costs) -> Float[Array, " components"]:
    simulator = Simulator(futures, costs)
    batch = simulator.batch(jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), futures.sample))
    lives = simulator.begin(batch.centre, batch.residuals, simulator.index, batch.start)
    return (lives.end <= simulator.years[-1]) @ futures.weight.ravel() / futures.weight.sum()
