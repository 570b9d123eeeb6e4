"""How the losses of members add to the structure's chance to fail: alone, and two together."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxrel.core.kernel import Kernel
from jaxrel.lifetime.importance import chances_with_one_lost
from jaxrel.planning.costs import Costs
from jaxrel.planning.simulation.futures import Futures
from jaxrel.planning.simulation.recombination import Simulated
from jaxrel.planning.simulation.simulator import Simulator
from jaxrel.planning.simulation.strata import ResolvedFutures
from jaxrel.variables.vector import Values

_EVALUATIONS = 2**19  # of the capacity, for the pairs in all the contexts
_CONTEXTS = 4, 256  # the least and the most
_MOST_PAIRED = 600  # members; beyond that, each pair's effect is taken as a product
_STATES_FOR_MEANS = 512
_LEAST_SHARE = 0.25  # a quantile
_FEW = 50  # members, for which compiling takes longer than computing
_TINY = 1e-30


class Interactions(NamedTuple):
    intact: Float[np.ndarray, " years"]  # the intact structure's chance to fail
    by_load: Float[np.ndarray, " years"]  # a factor for changes of the load
    single: Float[np.ndarray, " components"]  # what each loss alone adds
    pairs: Float[np.ndarray, "members members"]  # in no particular scale
    membership: Float[np.ndarray, "components members"]

    def exposure(self, lost: Float[np.ndarray, "years components"]) -> Float[np.ndarray, "2 years"]:
        """The linear and the quadratic form of the chances to be `lost`."""
        members = lost.astype("float32") @ self.membership
        return np.stack([lost @ self.single, np.sum((members @ self.pairs) * members, axis=1, dtype=float)])

    def gradient(
        self, lost: np.ndarray, slopes: Float[np.ndarray, "2 years"]
    ) -> Float[np.ndarray, "years components"]:
        """Of a function with these `slopes` in the two forms."""
        of_pairs = 2 * (lost.astype("float32") @ self.membership) @ self.pairs @ self.membership.T
        return slopes[0, :, None] * self.single + slopes[1, :, None] * of_pairs


def interactions(
    resolved: ResolvedFutures,
    costs: Costs,
    failing: Float[np.ndarray, "components futures"],
    simulated: Simulated,
    lost: Float[np.ndarray, " components"],
) -> Interactions:
    """From a `simulated` schedule, and its components' typical chances to be `lost`.

    `failing` is each one's chance to fail within the life, in each future.
    """
    futures = resolved.futures
    system = futures.model.system
    parts = system.member_components
    membership = np.zeros((len(failing), len(parts)), "float32")
    for member, components in enumerate(parts):
        membership[components, member] = 1
    chances = np.asarray(chances_with_one_lost(system))
    single = (chances[1:] - chances[0]).clip(0)
    intact, with_worst = jax.device_get(
        _by_year.brief_if(len(parts) <= _FEW)(futures, costs, jnp.asarray(single.argmax()))
    )
    by_load = with_worst / with_worst.max() if with_worst.max() > 0 else np.ones_like(intact)
    rough = np.array([np.asarray(resolved.importance)[components].max() for components in parts])
    pairs = np.outer(rough, rough)
    if not system.structure.continuous:
        pairs *= 1 - np.eye(len(parts))
        if 1 < len(parts) <= _MOST_PAIRED and resolved.strata is not None:
            together = _lost_together(membership.T @ failing, np.asarray(futures.weight).ravel())
            by_member = lost @ membership
            pairs = together * _pair_effects(
                futures, costs, simulated, together * np.outer(by_member, by_member)
            )
    scaled = (
        pairs / max(pairs.max(), _TINY) / _TINY**0.5
    )  # so that its products with small chances fit in float32
    return Interactions(intact, by_load, membership @ single, scaled.astype("float32"), membership)


def _lost_together(failing: Float[np.ndarray, "members futures"], weight: np.ndarray) -> np.ndarray:
    """The chance that two both fail, over the product of their chances."""
    failing = failing.clip(max=1) + 1e-9
    mean = failing @ weight
    return (failing * weight) @ failing.T / np.outer(mean, mean)


def _pair_effects(
    futures: Futures, costs: Costs, simulated: Simulated, both_lost: Float[np.ndarray, "members members"]
) -> Float[np.ndarray, "members members"]:
    """The mean over risky states, with two of their losses undone. Each state is one share of the risk."""
    count = int(np.clip(_EVALUATIONS // both_lost.size, *_CONTEXTS))
    added = np.asarray(_second_differences(futures, costs, _contexts(simulated, count)))
    shares = np.einsum("ijc,ij->c", added, both_lost)
    if not shares.any():
        return added.mean(-1)
    # A state that has all but collapsed shows next to no effect, which must not be blown up.
    return added @ (1 / shares.clip(np.quantile(shares[shares > 0], _LEAST_SHARE)))


def _contexts(found: Simulated, count: int) -> Bool[np.ndarray, "contexts members"]:
    states = np.asarray(found.states)
    running = np.cumsum(np.asarray(found.state_weight) * (states.sum(1) > 1), dtype=float)
    chosen = states[np.searchsorted(running, (np.arange(count) + 0.5) / count * running[-1])]
    undone = np.argsort(chosen * np.random.default_rng(0).random(chosen.shape), axis=1)[:, -2:]
    np.put_along_axis(chosen, undone, False, axis=1)
    chosen[0] = False  # so that no pair that matters in an intact structure is overlooked
    return chosen & (running[-1] > 0)


def _some_futures(simulator: Simulator, futures: Futures, count: int) -> tuple[tuple[Values, Values], Array]:
    """The time-invariant variables of so many, spread through all, and their weights."""
    runs, states = futures.weight.shape
    place = np.arange(count) % runs, np.arange(count) * states // count
    return simulator.batch(
        jax.tree.map(lambda leaf: leaf[place], futures.sample)
    ).time_invariant, futures.weight[place]


@Kernel
def _by_year(futures: Futures, costs: Costs, member: Int[Array, ""]) -> Float[Array, "2 years"]:
    """The chance to fail of the intact structure, and with this member lost."""
    simulator = Simulator(futures, costs)
    system = futures.model.system
    time_invariant, weight = _some_futures(simulator, futures, _STATES_FOR_MEANS)
    members = len(system.member_components)

    def mean(lost: Array) -> Array:
        state = jnp.zeros(members) if system.structure.continuous else jnp.arange(members) == lost
        states = jnp.broadcast_to(state[:, None], (len(simulator.years), members, len(weight)))
        return simulator.chance(states, time_invariant) @ weight / weight.sum()

    return jax.lax.map(mean, jnp.stack([-1, member]))


@Kernel
def _second_differences(
    futures: Futures, costs: Costs, contexts: Bool[Array, "contexts members"]
) -> Float[Array, "members members contexts"]:
    """What two losses add to the chance to fail, beyond what each does; never less than nothing."""
    simulator = Simulator(futures, costs)
    time_invariant = _some_futures(simulator, futures, len(contexts))[0]
    number = jnp.arange(contexts.shape[1])
    choices = jnp.arange(-1, len(number))  # -1 for none

    def with_lost(first: Array) -> Array:
        lost = contexts.T | ((number == first) | (number == choices[:, None]))[..., None]
        return simulator.chance(lost, time_invariant, np.full(len(choices), simulator.years[-1]))

    chances = jax.lax.map(with_lost, choices)
    return (chances[1:, 1:] - chances[1:, :1] - chances[:1, 1:] + chances[:1, :1]).clip(0)
