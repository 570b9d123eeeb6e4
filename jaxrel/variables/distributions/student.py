"""Student's distribution and its copula.

A Student variable with n degrees of freedom is sqrt(n) sinh(y / 2), where y is the logit of a beta variable
whose shapes are both n / 2. So it inherits that variable's tails, which never underflow.
"""

import math
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import is_traced, require
from jaxrel.core.special import LOG_SQRT_2PI, as_float, numpy_unless_traced
from jaxrel.variables.log_concave import beta_logit, log_gamma_excess, symmetric_beta_normal
from jaxrel.variables.marginal import Marginal, parameter, require_broadcast, within
from jaxrel.variables.pairs import Copula, semidefinite_cholesky

_DEGREES = 0.5, 1e6  # fewer overflow within the samplers' reach, and more are the normal distribution
_ROUNDING = 1e-6


def _normal_of_ratio(ratio: Array, degrees: Array) -> Array:
    """The standard normal at the quantile of the Student variable `ratio` times sqrt(degrees)."""
    return symmetric_beta_normal(2 * jnp.arcsinh(ratio), degrees / 2)


class Student(Marginal):
    """Student's t distribution.

    Args:
        degrees: Those of freedom, from 0.5 to 1e6. The fewer, the heavier the tails.
        location: The median, in the variable's unit.
        scale: In the variable's unit. The standard deviation is sqrt(degrees / (degrees - 2)) times this.
    """

    degrees: Array
    location: Array
    scale: Array
    _rough: ClassVar[bool] = True
    _scored: ClassVar[tuple[str, ...]] = ("degrees", "location", "scale")

    def __init__(self, *, degrees: ArrayLike, location: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self.degrees = within(self, "degrees", degrees, *_DEGREES)
        self.location = parameter(self, "location", location)
        self.scale = parameter(self, "scale", scale, positive=True)
        require_broadcast(self)

    def _ratio(self, x: ArrayLike) -> Array:
        return (as_float(x) - self.location) / (self.scale * jnp.sqrt(self.degrees))

    def from_normal(self, u: ArrayLike) -> Array:
        u = as_float(u)
        logit = beta_logit(jnp.where(jnp.isinf(u), 0, u), self.degrees / 2, self.degrees / 2)
        x = self.location + self.scale * jnp.sqrt(self.degrees) * jnp.sinh(logit / 2)
        return jnp.where(jnp.isfinite(u), x, u)

    def to_normal(self, x: ArrayLike) -> Array:
        return _normal_of_ratio(self._ratio(x), self.degrees)

    def log_pdf(self, x: ArrayLike) -> Array:
        ratio = self._ratio(x)
        large = jnp.abs(ratio) > 1  # its square may not fit in a float
        size = jnp.where(large, jnp.abs(ratio), 1)
        log_square = 2 * jnp.log(size) + jnp.log1p(jnp.where(large, 1 / size, ratio) ** 2)
        half = self.degrees / 2
        constant = log_gamma_excess(self.degrees) - 2 * log_gamma_excess(half) - LOG_SQRT_2PI
        return constant - (half + 0.5) * log_square - jnp.log(self.scale * jnp.sqrt(self.degrees) / 2)

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(jnp.where(self.degrees > 1, self.location, jnp.nan), self.shape)

    @property
    def std(self) -> Array:
        exists = self.degrees > 2
        std = self.scale * jnp.sqrt(self.degrees / jnp.where(exists, self.degrees - 2, 1))
        return jnp.broadcast_to(jnp.where(exists, std, jnp.inf), self.shape)


class StudentCopula(Copula):
    """Student's copula, for any number of variables: extremes come together, in both tails.

    Give `correlation` or `tau`: one number for every two elements, or a matrix over all of them.

    Args:
        degrees: Those of freedom, from 1 to 1e6. With many it becomes the normal copula.
        correlation: The copula's parameter.
        tau: Kendall's rank correlation.
    """

    degrees: Array
    correlation: Array

    def __init__(
        self, *, degrees: ArrayLike, correlation: ArrayLike | None = None, tau: ArrayLike | None = None
    ) -> None:
        require((correlation is None) != (tau is None), "StudentCopula: give one of correlation and tau")
        self.degrees = within(self, "degrees", degrees, 1, _DEGREES[1])
        require(self.degrees.ndim == 0, "StudentCopula: degrees must be one number")
        name, given = ("correlation", correlation) if tau is None else ("tau", tau)
        value = within(self, name, given, -1 - _ROUNDING, 1 + _ROUNDING)
        self.correlation = value if tau is None else jnp.sin(math.pi / 2 * value)

    def _matrix(self, size: int) -> Array:
        xp = numpy_unless_traced(self.correlation)
        return as_float(xp.where(np.eye(size, dtype=bool), 1, self.correlation))

    def require_fit(self, where: str, shapes: Sequence[tuple[int, ...]]) -> None:
        size = sum(map(math.prod, shapes))
        given = numpy_unless_traced(self.correlation).asarray(self.correlation)
        require(size >= 2, f"{where}: it needs two or more variables")
        require(
            given.shape in ((), (size, size)), f"{where}: give one number, or a matrix of {size} by {size}"
        )
        if given.ndim:
            require(abs(given - given.T) < _ROUNDING, f"{where}: the matrix must be symmetric")
            require(
                abs(given.diagonal() - 1) < _ROUNDING, f"{where}: the matrix must have ones on its diagonal"
            )
        if not is_traced(given):
            least = np.linalg.eigvalsh(np.where(np.eye(size, dtype=bool), 1, given))[0]
            require(least > -_ROUNDING, f"{where}: these correlations cannot exist together")

    def __call__(self, u: Array) -> Array:
        # Given k of them, the next uncorrelated variable is Student's with k more degrees, and a wider scale.
        halves = (self.degrees + np.arange(len(u))) / 2
        angles = beta_logit(u, halves, halves) / 2
        log_widening = jnp.logaddexp(angles, -angles) - math.log(2)
        ratios = jnp.tanh(angles) * jnp.exp(jnp.cumsum(log_widening))
        factor = semidefinite_cholesky(self._matrix(len(u)))
        return _normal_of_ratio(jnp.matmul(factor, ratios, precision="highest"), self.degrees)
