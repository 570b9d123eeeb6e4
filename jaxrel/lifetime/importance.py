"""How much the loss of one component matters."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import ndtri
from scipy.stats import qmc

from jaxrel.core.special import as_float
from jaxrel.lifetime.system import System, dimension, values_of

_POINTS = 1024


def single_element_importance(system: System) -> dict[str, Array]:
    """For each member, the annual failure probability with it alone lost, less that of the intact structure.

    See Schneider, Thöns and Straub (2017). Variables that last for life are averaged over
    their prior at 1,024 fixed quasi-random points, the same in both terms.
    """
    members = system.structure.members
    names = system.components.names if members is None else [name for name, _ in members]
    chances = _with_one_lost(system)
    return dict(zip(names, chances[1:] - chances[0], strict=True))


def criticality(system: System, failed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The structure's annual chance to fail without each component; and their ranking, if so many fail."""
    chances = np.asarray(_with_one_lost(system))
    alone = np.full(len(failed), chances[0])
    for member, components in enumerate(system.member_components):
        alone[components] = chances[member + 1]
    return alone, np.lexsort((-failed, -failed * (alone - chances[0])))


def _with_one_lost(system: System) -> Float[Array, " members+1"]:
    count = dimension(system.structure.variables) + dimension(system.load.variables)
    u = ndtri(qmc.Sobol(count, rng=0).random(_POINTS)) if count else np.zeros((1, 0))
    return _chances(system, as_float(u))


@eqx.filter_jit
def _chances(system: System, u: Float[Array, "points lasting"]) -> Float[Array, " members+1"]:
    structure, split, members = (
        system.structure,
        dimension(system.structure.variables),
        len(system.member_components),
    )

    def chance(member: Array, u: Array) -> Array:
        lost = jnp.arange(members) == member
        state = jnp.where(lost, _ruined(system), 0.0) if structure.continuous else lost
        capacity = structure.capacity(state, values_of(structure.variables, u[:split]))
        return jnp.exp(system.load.log_exceedance(capacity, values_of(system.load.variables, u[split:])))

    return jax.lax.map(lambda member: jax.vmap(chance, (None, 0))(member, u).mean(), jnp.arange(-1, members))


def _ruined(system: System) -> Float[Array, " members"]:
    """The most damage that each member can have."""
    components, first = system.components, np.array([parts[0] for parts in system.member_components])
    values = components.values(jnp.zeros((len(components.random), len(first))), first)
    return jax.vmap(components.law.critical)(values)
