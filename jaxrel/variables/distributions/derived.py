"""Marginals that are made from another: shifted, mirrored, or the largest of several."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import require
from jaxrel.core.special import as_float, log1mexp, log_hazard_of_normal, normal_of_hazard
from jaxrel.variables.conditional import Conditional
from jaxrel.variables.marginal import Marginal, has_atoms, just_below, parameter, require_broadcast
from jaxrel.variables.tabulated import as_marginal

_FAR = 40.0  # a standard normal that stands for the end of the support
_SAME_MASS = 0.1  # between logarithms; away from an atom they differ by that of the rounding


def as_parent(owner: object, parent: Any) -> Marginal:
    """`parent` as a marginal that `owner` can be made from."""
    name = type(owner).__name__
    parent = as_marginal(parent, name)
    require(isinstance(parent, Marginal), f"{name} takes a distribution, not {parent!r:.60}")
    require(not isinstance(parent, Conditional), f"use {name} inside the function of a Conditional")
    return parent


class Shifted(Marginal):
    """A variable plus a constant, such as a lognormal or a Weibull variable with a lower bound.

    Args:
        parent: The distribution before the shift: its mean and its `cov` are those of the excess.
        by: The constant, in the variable's unit.
    """

    parent: Marginal
    by: Array

    def __init__(self, parent: Marginal, *, by: ArrayLike) -> None:
        self.parent = as_parent(self, parent)
        self.by = parameter(self, "by", by)
        require_broadcast(self)

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.parent.shape, self.by.shape)

    def _unshifted(self, x: ArrayLike) -> Array:
        """x - by; on the proper side of an atom of the parent's that it misses by rounding alone."""
        x = as_float(x)
        plain = x - self.by
        if not has_atoms(self.parent):
            return plain
        slack = 4 * jnp.finfo(x.dtype).eps * (jnp.abs(x) + jnp.abs(self.by))
        # The largest value that the parent takes up to there, from well within its range of normals.
        ends = self.parent.to_normal(plain - slack), self.parent.to_normal(plain + slack)
        atom = self.parent.from_normal((ends[0].clip(-_FAR, _FAR) + ends[1].clip(-_FAR, _FAR)) / 2)
        near = jnp.isfinite(x) & (jnp.abs(atom - plain) <= slack)
        return jnp.where(near, jnp.where(atom + self.by <= x, atom, just_below(self.parent, atom)), plain)

    def from_normal(self, u: ArrayLike) -> Array:
        return self.parent.from_normal(u) + self.by

    def to_normal(self, x: ArrayLike) -> Array:
        return self.parent.to_normal(self._unshifted(x))

    def log_cdf(self, x: ArrayLike) -> Array:
        return self.parent.log_cdf(self._unshifted(x))

    def log_sf(self, x: ArrayLike) -> Array:
        return self.parent.log_sf(self._unshifted(x))

    def log_pdf(self, x: ArrayLike) -> Array:
        return self.parent.log_pdf(self._unshifted(x))

    @property
    def mean(self) -> Array:
        return self.parent.mean + self.by

    @property
    def std(self) -> Array:
        return jnp.broadcast_to(self.parent.std, self.shape)


class Mirrored(Marginal):
    """Minus a variable. It turns a distribution of largest values into one of smallest values.

    Args:
        parent: The distribution of the variable's negative.
    """

    parent: Marginal

    def __init__(self, parent: Marginal) -> None:
        self.parent = as_parent(self, parent)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parent.shape

    def from_normal(self, u: ArrayLike) -> Array:
        return -self.parent.from_normal(-as_float(u))

    def to_normal(self, x: ArrayLike) -> Array:
        return -self.parent.to_normal(just_below(self.parent, -as_float(x)))

    def log_pdf(self, x: ArrayLike) -> Array:
        return self.parent.log_pdf(-as_float(x))

    @property
    def mean(self) -> Array:
        return -self.parent.mean

    @property
    def std(self) -> Array:
        return self.parent.std


def _normal_of_power(u: Array, log_count: Array) -> Array:
    """The standard normal at the quantile Phi(u)^count."""
    powered = -normal_of_hazard(log_hazard_of_normal(-jnp.where(jnp.isinf(u), 0, u)) + log_count)
    return jnp.where(jnp.isinf(u), u, powered)


class Largest(Marginal):
    """The largest of several independent variables: P(X <= x) is that of the parent to the power `count`.

    Args:
        parent: The distribution of each.
        count: How many. It need not be whole: 1 / 12 gives a month's largest value from a year's.
    """

    parent: Marginal
    count: Array

    def __init__(self, parent: Marginal, *, count: ArrayLike) -> None:
        self.parent = as_parent(self, parent)
        self.count = parameter(self, "count", count, positive=True)
        require_broadcast(self)

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.parent.shape, self.count.shape)

    def from_normal(self, u: ArrayLike) -> Array:
        return self.parent.from_normal(_normal_of_power(as_float(u), -jnp.log(self.count)))

    def to_normal(self, x: ArrayLike) -> Array:
        return _normal_of_power(self.parent.to_normal(x), jnp.log(self.count))

    def log_pdf(self, x: ArrayLike) -> Array:
        x = as_float(x)
        log_cdf = self.parent.log_cdf(x)
        empty = log_cdf == -jnp.inf
        log_cdf = jnp.where(empty, 0, log_cdf)
        log_pdf = self.parent.log_pdf(x)
        density = jnp.log(self.count) + (self.count - 1) * log_cdf + log_pdf
        if has_atoms(self.parent):
            jump = self.parent.log_cdf(just_below(self.parent, x)) - log_cdf
            # At an atom the parent's `log_pdf` is a probability, and accounts for the whole jump.
            is_atom = jnp.abs(log1mexp(jump) + log_cdf - log_pdf) < _SAME_MASS
            density = jnp.where(is_atom, self.count * log_cdf + log1mexp(self.count * jump), density)
        return jnp.where(empty, -jnp.inf, density)

    @property
    def mean(self) -> Array:
        return jnp.where(jnp.isfinite(self.parent.mean), super().mean, self.parent.mean)

    @property
    def std(self) -> Array:
        return jnp.where(jnp.isfinite(self.parent.std), super().std, self.parent.std)


class PresumedAdverse(Largest):
    """The largest value of a load of which nobody has said whether it harms or relieves."""

    is_presumed_adverse: ClassVar[bool] = True
