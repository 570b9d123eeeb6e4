"""The forward and backward passes through one component's chain (Luque and Straub 2016, section 3)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxrel.core.special import safe_log


class Transition(NamedTuple):
    """Where mass goes: to state 0, which is failure, and to the states `lower` and `lower + 1`."""

    lower: Int[Array, "*sources"]
    to_failure: Float[Array, "*sources"]
    to_lower: Float[Array, "*sources"]
    to_upper: Float[Array, "*sources"]


class MarkovChain(NamedTuple):
    """A driver and a damage state each year. An axis along which nothing changes has length 1.

    If `chance` has one row, the years' drivers are independent, and the driver is summed out at once.
    """

    start: Float[Array, "states shared"]  # the common factor enters here alone
    chance: Float[Array, "#years #drivers drivers"]  # of a driver, given the one before
    move: Transition  # over #years, drivers, states
    log_emission: Float[Array, "years #drivers states"]


class ChainMarginals(NamedTuple):
    """What the two passes give."""

    log_likelihood: Float[Array, "years shared"]  # of the record up to each year
    filtered: Array  # over years, what was read of the states, and the common factor
    smoothed: Array


def transition_matrix(
    chance: Float[Array, " drivers"], move: Transition, emission: Array | None = None
) -> Array:
    """From the state of a column to that of a row, with the driver summed out."""
    count = move.lower.shape[-1]
    matrix = jnp.zeros((count, count))
    sources = jnp.arange(count)
    for target, share in ((move.lower, move.to_lower), (move.lower + 1, move.to_upper)):
        seen = 1 if emission is None else jnp.take_along_axis(emission, target, axis=1)
        matrix = matrix.at[target, sources].add(chance[:, None] * share * seen)
    return matrix.at[0].set((chance if emission is None else chance * emission[:, 0]) @ move.to_failure)


def _stepper(chain: MarkovChain, emission: Array) -> Callable[[Array, Array], Array]:
    """The linear map from the message of one year, over drivers, states and common factor, to the next."""

    def pick(tree: Any, year: Array | int) -> Any:
        return jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else leaf[year], tree)

    unseen = emission.shape[1] == 1
    steady = None
    if unseen and chain.chance.shape[:2] == (1, 1) and len(chain.move.lower) == 1:
        steady = transition_matrix(chain.chance[0, 0], pick(chain.move, 0))

    def step(year: Array, message: Array) -> Array:
        (chance, move) = pick((chain.chance, chain.move), year)
        seen = emission[year]
        if len(chance) == 1:
            matrix = (
                transition_matrix(chance[0], move, None if unseen else seen) if steady is None else steady
            )
            moved = jnp.matmul(matrix, message[0], precision="highest")[None]
            return moved * seen[..., None] if unseen else moved
        mixed = jnp.einsum("bw,bsg->wsg", chance, message, precision="highest")
        drivers = jnp.arange(len(mixed))[:, None]
        moved = jnp.zeros_like(mixed)
        for target, share in ((move.lower, move.to_lower), (move.lower + 1, move.to_upper)):
            moved = moved.at[drivers, target].add(share[..., None] * mixed)
        return moved.at[:, 0].add(jnp.sum(move.to_failure[..., None] * mixed, 1)) * seen[..., None]

    return step


def _rescaled(message: Array) -> tuple[Array, Array]:
    """The message with a sum of 1 for each state of the common factor, and ln of what was taken out.

    The scale is a constant to the gradient, in which its square would underflow.
    """
    total = jax.lax.stop_gradient(message.sum((0, 1)))
    return message * (1 / total.clip(4 * jnp.finfo(total.dtype).tiny)), safe_log(total)


def forward_backward(
    chain: MarkovChain, read: Callable[[Array], Array] = lambda states: states
) -> ChainMarginals:
    """The filtered and the smoothed distribution of each year, and the likelihood.

    `read` keeps what is wanted of a distribution over the states and the common factor.
    """
    peak = jax.lax.stop_gradient(chain.log_emission.max((1, 2), keepdims=True))
    step = _stepper(chain, jnp.exp(chain.log_emission - peak))
    years = jnp.arange(len(peak))
    drivers = chain.chance.shape[1]
    (states, common) = chain.start.shape

    def backward(message: Array, year: Array) -> tuple[Array, Array]:
        (before,) = jax.linear_transpose(lambda forward: step(year, forward), message)(message)
        return _rescaled(before)[0], message

    def distribution(message: Array) -> Array:
        total = message.sum((0, 1))
        return read(message.sum(0)) / jnp.where(total == 0, 1, total)

    def forward(message: Array, given: tuple[Array, Array]) -> tuple[Array, Any]:
        year, ahead = given
        message, log_scale = _rescaled(step(year, message))
        smoothed = distribution(_rescaled(message * ahead)[0])
        return message, (log_scale, safe_log(message.sum((0, 1))), distribution(message), smoothed)

    # The backward messages do not depend on the common factor, so one serves all its states.
    ahead = jax.lax.scan(backward, jnp.ones((drivers, states, 1)), years, reverse=True)[1]
    start = jnp.broadcast_to(chain.start / drivers, (drivers, states, common))
    log_scales, rest, filtered, smoothed = jax.lax.scan(forward, start, (years, ahead))[1]
    return ChainMarginals(jnp.cumsum(peak[:, 0] + log_scales, 0) + rest, filtered, smoothed)
