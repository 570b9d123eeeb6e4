"""The structure's chance to fail when its components fail independently, as training needs it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.core.kernel import Kernel
from jaxrel.lifetime import System
from jaxrel.lifetime.model.system import depends_on_count
from jaxrel.planning.model.futures import Futures
from jaxrel.planning.model.inspector import Inspector

MAX_MEMBERS = 200  # where it matters which are lost
_MOST_ENUMERATED = 14  # with more members, only single losses and pairs are told apart
_STATES = 64  # of each run, over which the time-invariant variables are averaged
_STATES_FOR_PAIRS = 2


def is_by_pairs(system: System) -> bool:
    """Whether the table holds only single losses and pairs."""
    return not depends_on_count(system) and len(system.member_components) > _MOST_ENUMERATED


@Kernel
def failure_table(drawn: Futures, inspector: Inspector) -> Float[Array, " states"]:
    """To fail in a year: by the number of lost members, by their set, or by two of them or none."""
    system = drawn.model.system
    members = len(system.member_components)
    few = drawn.part(
        0, min(drawn.states.weight.shape[1], _STATES_FOR_PAIRS if is_by_pairs(system) else _STATES)
    ).states
    if depends_on_count(system):
        states = np.arange(members + 1)[:, None] > np.arange(members)
    elif is_by_pairs(system):
        one = np.eye(members + 1, members, -1, dtype=bool)
        states = (one[:, None] | one).reshape(-1, members)
    else:
        states = (np.arange(2**members)[:, None] >> np.arange(members)) & 1 == 1
    time_invariant = few.joined().time_invariant

    def chance(state: Array) -> Array:
        log_stands = inspector.log_stands(state[:, None], time_invariant, inspector.years[-1:])[0]
        return jnp.sum(-jnp.expm1(log_stands) * few.weight.ravel())

    return jax.lax.map(chance, states) / few.weight.sum()


def mean_of(
    system: System, table: Float[Array, " states"], failed: Float[Array, "*some components"]
) -> Array:
    """Of a table like the `failure_table`, where components have failed with these chances."""
    parts = system.member_components
    places = np.array([[*row, *[-1] * (max(map(len, parts)) - len(row))] for row in parts])
    lost = 1 - jnp.prod(1 - jnp.where(places >= 0, failed[..., places], 0), axis=-1)
    if depends_on_count(system):  # by the generating function of the count, at the roots of unity
        roots = np.exp(2j * np.pi * np.arange(len(table)) / len(table))
        return (jnp.prod(1 + lost[..., None] * (roots - 1), -2) @ jnp.fft.fft(table)).real / len(table)
    if is_by_pairs(system):
        square = table.reshape(len(parts) + 1, -1)
        single = square[0, 1:] - square[0, 0]
        pairs = (square[1:, 1:] - single - single[:, None] - square[0, 0]).clip(0)
        return jnp.minimum(square[0, 0] + lost @ single + jnp.sum((lost @ pairs) * lost, axis=-1) / 2, 1)
    low, high = (_shares(part) for part in jnp.split(lost, [len(parts) // 2], axis=-1))
    return jnp.sum(high @ table.reshape(high.shape[-1], -1) * low, axis=-1)


def _shares(lost: Array) -> Array:
    """The chance of each set of lost members, in the order of the bits."""
    bits = (np.arange(2 ** lost.shape[-1])[:, None] >> np.arange(lost.shape[-1])) & 1 == 1
    return jnp.prod(jnp.where(bits, lost[..., None, :], 1 - lost[..., None, :]), axis=-1)
