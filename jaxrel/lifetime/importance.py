"""How much the loss of one component matters."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.core.kernel import Kernel
from jaxrel.core.sobol import normal_of_word, sobol_words
from jaxrel.lifetime.model.system import System, log_chance_to_fail, time_invariant_count, with_single_losses
from jaxrel.structures.weakening import Weakening

_POINTS = 1024  # over which the time-invariant variables are averaged


def single_element_importance(system: System) -> dict[str, Array]:
    """How much the loss of each member alone raises the annual failure probability.

    See Schneider, Thöns and Straub (2017). Time-invariant variables are averaged over their prior at 1,024
    fixed quasi-random points, the same in both terms. A load that changes is taken at its largest.

    Args:
        system: The structure, with its components, load and methods.

    Returns:
        By member, the annual failure probability with it alone lost, less that of the intact structure.
    """
    chances = chances_with_one_lost(system)
    return dict(zip(system.member_names, chances[1:] - chances[0], strict=True))


def criticality(system: System, failed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The structure's annual chance to fail without each component; and their ranking, if so many fail."""
    chances = np.asarray(chances_with_one_lost(system))
    alone = of_components(system, chances)
    return alone, np.lexsort((-failed, -failed * (alone - chances[0])))


def of_components(
    system: System, chances: Float[np.ndarray, " members+1"]
) -> Float[np.ndarray, " components"]:
    """From `chances_with_one_lost`, that of each component's member; the intact one if it has none."""
    alone = np.full(len(system.components.names), chances[0])
    for member, components in enumerate(system.member_components):
        alone[components] = chances[member + 1]
    return alone


def chances_with_one_lost(system: System) -> Float[Array, " members+1"]:
    """The annual chance to fail of the intact structure, and then with each member alone lost."""
    return _chances_with_one_lost(with_single_losses(system))


@Kernel
def _chances_with_one_lost(system: System) -> Array:
    members = len(system.member_components)
    count = time_invariant_count(system)
    u = normal_of_word(jnp.asarray(sobol_words(count, _POINTS))).T if count else jnp.zeros((1, 0))
    largest_factor = None if system.load_factors is None else system.load_factors.max()

    def chance(member: Array, u: Array) -> Array:
        lost = jnp.arange(members) == member
        state = jnp.where(lost, _ruined(system), 0.0) if system.structure.continuous else lost
        return jnp.exp(log_chance_to_fail(system, state, u, largest_factor))

    return jax.lax.map(lambda member: jax.vmap(chance, (None, 0))(member, u).mean(), jnp.arange(-1, members))


def _ruined(system: System) -> Float[Array, " members"]:
    """The most damage that each member can have."""
    if isinstance(system.structure, Weakening):
        return jnp.ones(len(system.member_names))
    components = system.components
    first = np.array([parts[0] for parts in system.member_components])
    values = components.values(jnp.zeros((len(components.random), len(first))), first)
    return jax.vmap(components.law.critical)(values)
