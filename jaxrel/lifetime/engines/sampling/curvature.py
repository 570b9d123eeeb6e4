"""The directions in which its observations constrain each life's variables.

A measured crack depth fixes one combination of the initial depth, the material and the stress, and leaves
the others free. A step that is equally short in all directions would freeze the free combinations too, and
with them the common factors, whose upper tail then goes unsampled. The constrained directions are the
eigenvectors of the mean outer product of the log-likelihood's gradient (Cui, Law and Marzouk 2016).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrel.lifetime.model.history import LifetimeModel, Sample

_PROBES = 64  # chains at which the gradient is taken: enough for a matrix of a few rows
_DIFFERENCE = 0.01  # in standard normals; long enough for float32, and to notice a hard threshold
_STEEPEST = 1e3  # a gradient is cut to this length: across a hard threshold it is infinite


class Curvature(NamedTuple):
    """The eigenvalues and eigenvectors of each life's Fisher information, in its residual normals."""

    information: Float[Array, "lives random"]
    directions: Float[Array, "lives random random"]

    def scaled(
        self, residuals: Float[Array, "chains random lives"], factors: Float[Array, "lives random"]
    ) -> Float[Array, "chains random lives"]:
        """`residuals` with their part along each direction multiplied by that direction's factor."""
        directions = self.directions
        matrix = jnp.einsum("lik,lk,ljk->ijl", directions, factors, directions, precision="highest")
        # Written out, so that it fuses with its neighbours: the matrices are too small for a product.
        columns = (matrix[:, j] * residuals[:, j, None] for j in range(residuals.shape[1]))
        return sum(columns, jnp.zeros_like(residuals))


def curvature_at(model: LifetimeModel, chains: Sample, power: Array) -> Curvature:
    """The curvature of the components' likelihood to the `power`, averaged over some of the `chains`."""
    stride = max(len(chains.residuals) // _PROBES, 1)
    probes = jax.tree.map(lambda leaf: leaf[::stride], chains)
    gradient = power * _gradient(model, probes)
    largest = jnp.abs(gradient).max(axis=1, keepdims=True, initial=_STEEPEST)
    gradient = jnp.nan_to_num(gradient * (_STEEPEST / largest))
    outer = jnp.einsum("pil,pjl->lij", gradient, gradient, precision="highest") / len(gradient)
    # On a CPU one life at a time, so that replicates can run side by side: see `core.kernel`.
    on_cpu = jax.default_backend() == "cpu"
    information, directions = jax.lax.map(jnp.linalg.eigh, outer) if on_cpu else jnp.linalg.eigh(outer)
    return Curvature(information.clip(0), directions)


def _gradient(model: LifetimeModel, probes: Sample) -> Float[Array, "probes random lives"]:
    """By central differences, because a user's law or method need not be differentiable.

    Each life has a log-likelihood of its own, so one variable of all lives can be moved at once.
    """
    variables = probes.residuals.shape[1]
    shifts = _DIFFERENCE * jnp.concatenate([jnp.eye(variables), -jnp.eye(variables)])

    def shifted(shift: Array) -> Array:
        return jax.vmap(model.local_log_likelihood)(
            probes._replace(residuals=probes.residuals + shift[:, None])
        )

    above, below = jnp.split(jax.lax.map(shifted, shifts), 2)
    gradient = jnp.swapaxes(above - below, 0, 1) / (2 * _DIFFERENCE)
    origin = model.record.origin
    if origin is None:
        return gradient
    # A variable that a repair kept belongs to the life that drew it.
    return jnp.zeros_like(gradient).at[:, jnp.arange(variables)[:, None], origin].add(gradient)
