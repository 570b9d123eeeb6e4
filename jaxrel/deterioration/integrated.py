"""Crack growth whose life is summed over steps of ln depth. Within a step, ln of the pace is linear."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrel.deterioration.law import Law
from jaxrel.deterioration.paris import _expm1_over, _log1p_over
from jaxrel.variables.vector import Values

ARRESTED = 30.0  # ln of the years for a crack to grow by a factor e, at which it counts as standing still
LEAST_DEPTH = 1e-18
_LEAST_SPAN = 1e-6  # of ln depth, for a crack that is critical from the start


class GrowthPath(NamedTuple):
    """One crack, at the ends of its steps."""

    log_depth: Float[Array, " ends"]
    log_pace: Float[Array, " ends"]  # ln of the years for each unit of ln depth
    age: Float[Array, " ends"]
    log_length: Float[Array, " ends"]  # that of the depth, where a law has no length
    life: Array
    critical: Array  # the depth at failure


_PATH_NAMES = tuple(f"path: {name}" for name in GrowthPath._fields)


def log_depths(initial: Array, final: Array, shares: Array) -> Array:
    """The ends of the steps, at these rising `shares` of the way in ln depth."""
    first = jnp.log(initial.clip(LEAST_DEPTH))
    return first + (jnp.log(final.clip(LEAST_DEPTH)) - first).clip(_LEAST_SPAN) * shares


def years_of_step(width: Array, log_pace: Array, next_log_pace: Array) -> Array:
    """The years that a step of this `width` in ln depth takes."""
    return (
        width
        * jnp.exp(jnp.maximum(log_pace, next_log_pace))
        * _expm1_over(-jnp.abs(next_log_pace - log_pace))
    )


def ages_at(log_depth: Array, log_pace: Array) -> Array:
    """The age at the end of each step, from zero."""
    return jnp.append(0, jnp.cumsum(years_of_step(jnp.diff(log_depth), log_pace[:-1], log_pace[1:])))


def place_at(path: GrowthPath, age: Array) -> tuple[Array, Array]:
    """The step in which the crack is at this age, and the share of it that lies behind."""
    step = jnp.sum(path.age[1:-1] <= age)
    width = path.log_depth[step + 1] - path.log_depth[step]
    spent = (age - path.age[step]).clip(0, path.age[step + 1] - path.age[step])
    share = spent * jnp.exp(-path.log_pace[step]) / width
    share *= _log1p_over(share * (path.log_pace[step + 1] - path.log_pace[step]))
    return step, jnp.minimum(share, 1)


def between(at_ends: Array, step: Array, share: Array) -> Array:
    """A quantity that is linear within each step."""
    return at_ends[step] + share * (at_ends[step + 1] - at_ends[step])


def without_path(v: Values) -> Values:
    """The variables, without what `prepared` has added."""
    return {name: value for name, value in v.items() if name not in _PATH_NAMES}


class IntegratedGrowth(Law):
    """A subclass gives the path."""

    @abc.abstractmethod
    def _integrate(self, v: Values) -> GrowthPath:
        """The path of the crack with these variables."""

    def _path(self, v: Values) -> GrowthPath:
        return GrowthPath(*(v[name] for name in _PATH_NAMES)) if _PATH_NAMES[0] in v else self._integrate(v)

    def prepared(self, v: Values) -> Values:
        return v | dict(zip(_PATH_NAMES, self._path(v), strict=True))

    def damage(self, v: Values, age: Array) -> Array:
        path = self._path(v)
        failed = age >= path.life
        depth = jnp.exp(between(path.log_depth, *place_at(path, jnp.where(failed, 0, age))))
        return jnp.where(failed, path.critical, jnp.where(v["initial_depth"] <= 0, 0, depth))

    def failed(self, v: Values, age: Array) -> Array:
        return age >= self.failure_age(v)

    def failure_age(self, v: Values) -> Array:
        return self._path(v).life
