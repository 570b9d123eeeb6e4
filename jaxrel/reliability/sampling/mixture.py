"""A mixture of normals to sample from, in place of the standard normal.

Each component has one variance along the ray to its centre and one across it: few enough parameters to be
fitted in hundreds of variables. The last component is centred on the origin and never fitted, and keeps the
weights bounded. Samples run along the last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxrel.core.noise import standard_normal
from jaxrel.core.special import SMALL, as_float
from jaxrel.core.trees import either
from jaxrel.reliability.problem import Points

DEFENSIVE = 0.1  # the share of the last component
_EVEN = 0.15  # of the rest, spread evenly whatever the fit says
MOST_ACROSS = 4.0  # the largest variance across a component's ray
FARTHEST_SQUARED = 100.0  # the wide component aims no further than a reliability index of 10
_NEAREST_SQUARED = 4.0  # and no nearer than one of 2
_LEAST_ACROSS = 0.55  # at a variance of a half or less, the weights would have no variance of their own
_NARROWING_PER_VARIABLE = 1 / 40  # in 18 variables or more, a component may be as narrow as that
_NOISE_ERRORS = 3  # standard deviations of a chi-square, by which a squared shift must exceed its noise
# A fit is pulled towards the old value as if that had so many samples behind it.
_INERTIA_OF_DISTANCE = 5
_INERTIA_OF_ACROSS = 200
_SAMPLES_PER_HEAVIEST = 1e3  # a component's most effective samples, for each largest weight that it holds


def _polar(centres: Float[Array, "components dimension"]) -> tuple[Array, Array]:
    """The unit vector to each centre, and its distance. A centre at the origin gets the first axis."""
    distance = jnp.sqrt(jnp.sum(centres**2, axis=1))
    any_axis = jnp.arange(centres.shape[1]) == 0
    return jnp.where(distance[:, None] > 1e-6, centres / distance[:, None], any_axis), distance


class Mixture(NamedTuple):
    """Each component has a `share`, a centre at `distance` along its `axis`, and variances `along` and
    `across` it.
    """

    share: Float[Array, " components"]
    axis: Float[Array, "components dimension"]
    distance: Float[Array, " components"]
    along: Float[Array, " components"]
    across: Float[Array, " components"]

    def draw(self, key: Array, count: int) -> Points:
        """`count` samples.

        One more normal chooses each sample's component, which saves a second generator.
        """
        noise = standard_normal(key, (self.axis.shape[1] + 1, count))
        edges = 2**0.5 * jax.lax.erf_inv(jnp.clip(2 * jnp.cumsum(self.share)[:-1] - 1, -1, 1))
        z = noise[1:]
        which = sum(((noise[0] >= edge).astype("int32") for edge in edges), jnp.int32(0))
        axis = self.axis.T[:, which]
        across = jnp.sqrt(self.across)[which]
        extra = (jnp.sqrt(self.along)[which] - across) * jnp.sum(axis * z, axis=0)
        return across * z + axis * (self.distance[which] + extra)

    def log_parts(self, u: Points) -> Float[Array, "components samples"]:
        """Each component's part of the density over the standard normal's, in float32."""
        offset = jnp.log(self.share) - (jnp.log(self.along) + (len(u) - 1) * jnp.log(self.across)) / 2
        terms = jnp.stack(
            [
                offset - self.distance**2 / (2 * self.along),
                self.distance / self.along,
                (1 / self.across - 1 / self.along) / 2,
                (1 - 1 / self.across) / 2,
            ]
        ).astype("float32")[..., None]
        u = u.astype("float32")
        t = self.axis.astype("float32") @ u
        return terms[0] + t * (terms[1] + t * terms[2]) + terms[3] * jnp.sum(u * u, axis=0)

    def log_weight(self, u: Points) -> Float[Array, " samples"]:
        """ln of the importance weight: the standard normal's density over the mixture's."""
        parts = self.log_parts(u)
        largest = parts.max(0)
        return -as_float(largest + jnp.log(jnp.exp(parts - largest).sum(0)))


def around(centres: Array, share: Array, spread: Array, across: Array | float = 1.0) -> Mixture:
    """Components at `centres` with shares in proportion to `share`, and a last one of variance `spread`."""
    axis, distance = _polar(jnp.pad(jnp.where(share[:, None] > 0, centres, 0), ((0, 1), (0, 0))))
    total = share.sum()
    share = jnp.where(total > 0, (1 - DEFENSIVE) * share / total, 0)
    one = jnp.ones(len(share))
    return Mixture(
        jnp.append(share, 1 - share.sum()),
        axis,
        distance,
        jnp.append(one, spread),
        jnp.append(one * across, spread),
    )


def spread_for(beta_squared: Array | float, dimension: int) -> Array:
    """The variance about the origin that best reaches a point at this distance, whatever its direction."""
    return 1 + jnp.maximum(beta_squared, _NEAREST_SQUARED) / dimension


def least_across(dimension: int) -> float:
    """The least variance across a component's ray. Narrowing pays only in many variables."""
    return max(_LEAST_ACROSS, 1 - dimension * _NARROWING_PER_VARIABLE)


def trusted(shift: Float[Array, "components dimension"], samples: Array | float) -> Array:
    """`shift`, a mean over this many samples, shrunk by the part that is noise (James and Stein 1961)."""
    dimension = shift.shape[1]
    noise = (dimension + _NOISE_ERRORS * (2 * dimension) ** 0.5) / samples
    return shift * jnp.maximum(1 - noise / (jnp.sum(shift**2, axis=1) + 1e-12), 0)[:, None]


def refit(mixture: Mixture, u: Points, log_target: Float[Array, " samples"]) -> Mixture:
    """One step of expectation-maximisation on samples `u` of weight `log_target`, damped against noise."""
    dimension, count = u.shape
    weight = jnp.exp(log_target - log_target.max())
    weight = jnp.minimum(weight, weight.sum() / count**0.5)  # so that no one sample decides (Ionides 2008)
    owned = (jax.nn.softmax(mixture.log_parts(u), axis=0) * weight)[:-1]
    mass = owned.sum(1)
    owned /= mass[:, None] + SMALL
    # A component that owns next to nothing of its samples has learnt nothing from them.
    samples = (
        jnp.minimum(1 / (jnp.sum(owned**2, axis=1) + SMALL), _SAMPLES_PER_HEAVIEST * mass / weight.max())
        + 1e-6
    )
    axis = mixture.axis[:-1]
    distance = mixture.distance[:-1]
    across = mixture.across[:-1]

    mean = owned @ u.T
    reach = jnp.sum(mean * axis, axis=1)
    distance += (reach - distance) * samples / (samples + _INERTIA_OF_DISTANCE)
    centres = distance[:, None] * axis + trusted(mean - reach[:, None] * axis, samples)
    sideways = jnp.sum(owned * (jnp.sum(u * u, axis=0) - (_polar(centres)[0] @ u) ** 2), axis=1)
    across = (samples * sideways + _INERTIA_OF_ACROSS * across) / (
        samples * (dimension - 1) + _INERTIA_OF_ACROSS
    )

    # The square root keeps a minor region sampled well enough to be measured.
    alive = as_float(mixture.share[:-1] > 0)
    share = (1 - _EVEN) * jnp.sqrt(mass) / jnp.sqrt(mass).sum() + _EVEN * alive / alive.sum()
    fitted = around(centres, share, mixture.along[-1], jnp.clip(across, least_across(dimension), MOST_ACROSS))
    return either(mass.sum() > 0, fitted, mixture)


def pick_apart(
    points: Points, valid: Bool[Array, " samples"], count: int
) -> tuple[Float[Array, "count dimension"], Bool[Array, " count"]]:
    """Up to `count` centres among the `valid` points, and which of them are used.

    Each time it takes the point that would add most variance if it were left out: the one whose density times
    its weight under the centres so far is largest. Points within 1 of a centre are dropped.
    """
    square = jnp.sum(points**2, axis=0)

    def pick(log_weight: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = jnp.argmax(log_weight - square / 2)
        lead = square[best] / 2 - points[:, best] @ points
        near = square + 2 * lead < 1
        return jnp.where(near, -jnp.inf, jnp.minimum(log_weight, lead)), (best, log_weight[best] > -jnp.inf)

    chosen: tuple[Array, Array]
    _, chosen = jax.lax.scan(pick, jnp.where(valid, as_float(0), -jnp.inf), length=count)
    return points.T[chosen[0]], chosen[1]
