"""The copulas of Clayton, Gumbel and Frank, for two variables (Nelsen 2006).

The first normal stays as it is. The second is drawn given the first, in logarithms, so that both tails hold.
"""

import abc
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import is_traced, require
from jaxrel.core.kernel import BriefKernel
from jaxrel.core.roots import bisect, with_implicit_gradient
from jaxrel.core.special import (
    log1mexp,
    log_cdf_of_hazard,
    log_hazard_of_normal,
    log_normal_cdf,
    normal_cdf,
    normal_from_tails,
    normal_of_hazard,
)
from jaxrel.variables.marginal import parameter, within
from jaxrel.variables.pairs import Copula

_MOST_TAU = 0.99  # closer to 1, use a correlation of 1
_NEWTON_STEPS = 10  # from a bound that is within a factor of two
_LEGENDRE_NODES = 96  # hold Frank's tau to 1e-9 up to `_MOST_TAU`
_FRANK_LOG_THETAS = -20.0, 6.1  # they bracket every tau up to `_MOST_TAU`


def _log_softplus(x: Array) -> Array:
    """ln ln(1 + exp(x)), also where exp(x) underflows."""
    return jnp.where(x < -40, x, jnp.log(jax.nn.softplus(jnp.where(x < -40, 0, x))))


def _log_expm1(log_x: Array) -> Array:
    """ln(exp(x) - 1) from ln x."""
    return jnp.exp(log_x) + log_cdf_of_hazard(log_x)


def _valid(owner: object, value: Array, holds: Array, rule: str) -> Array:
    require(holds, f"{type(owner).__name__}: {rule}")
    return jnp.where(holds, value, jnp.nan) if is_traced(holds) else value


class Archimedean(Copula):
    """Joins two variables, or two arrays element by element."""

    theta: Array
    survival: bool = eqx.field(static=True)

    def _one_of(self, theta: ArrayLike | None, tau: ArrayLike | None, least_tau: float) -> Array:
        """Whichever of the two was given."""
        require((theta is None) != (tau is None), f"{type(self).__name__}: give one of theta and tau")
        return (
            parameter(self, "theta", theta) if tau is None else within(self, "tau", tau, least_tau, _MOST_TAU)
        )

    @abc.abstractmethod
    def _second(self, first: Array, noise: Array) -> Array:
        """The second variable's normal, given the first's and an independent one."""

    def require_fit(self, where: str, shapes: Sequence[tuple[int, ...]]) -> None:
        two = (len(shapes) == 2 and shapes[0] == shapes[1]) or list(shapes) == [(2,)]
        require(two, f"{where}: it joins two variables of one shape; for more, see StudentCopula")
        each = shapes[0] if len(shapes) == 2 else ()
        require(self.theta.shape in ((), each), f"{where}: give one parameter, or one an element")

    def __call__(self, u: Array) -> Array:
        side = -1 if self.survival else 1
        first, noise = u.reshape(2, *(self.theta.shape or (-1,)))
        return jnp.concatenate([first.ravel(), side * self._second(side * first, side * noise).ravel()])


class ClaytonCopula(Archimedean):
    """Clayton's copula: small values come together. Give `theta` or `tau`.

    Args:
        theta: Its parameter, above 0.
        tau: Kendall's rank correlation, above 0.
        survival: Whether to turn it round, so that large values come together.
    """

    def __init__(
        self, *, theta: ArrayLike | None = None, tau: ArrayLike | None = None, survival: bool = False
    ) -> None:
        given = self._one_of(theta, tau, 0)
        given = _valid(self, given, given > 0, "theta or tau must be above 0")
        self.theta = given if tau is None else 2 * given / (1 - given)
        self.survival = bool(survival)

    def _second(self, first: Array, noise: Array) -> Array:
        # v^-theta = 1 + u^-theta (w^(-theta / (1 + theta)) - 1)
        log_power = log_hazard_of_normal(-noise) + jnp.log(self.theta / (1 + self.theta))
        log_excess = _log_expm1(log_power) - self.theta * log_normal_cdf(first)
        return -normal_of_hazard(_log_softplus(log_excess) - jnp.log(self.theta))


class GumbelCopula(Archimedean):
    """Gumbel's copula: large values come together. Give `theta` or `tau`.

    Args:
        theta: Its parameter, above 1.
        tau: Kendall's rank correlation, above 0.
        survival: Whether to turn it round, so that small values come together.
    """

    def __init__(
        self, *, theta: ArrayLike | None = None, tau: ArrayLike | None = None, survival: bool = False
    ) -> None:
        given = self._one_of(theta, tau, 0)
        given = given if tau is None else 1 / (1 - given)
        self.theta = _valid(self, given, given > 1, "theta must be above 1, or tau above 0")
        self.survival = bool(survival)

    def _second(self, first: Array, noise: Array) -> Array:
        # With x = -ln u and b = -ln w: x (exp(r) - 1) + (theta - 1) r = b,
        # and then (-ln v / x)^theta = exp(theta r) - 1.
        log_x = log_hazard_of_normal(-first)
        log_b = log_hazard_of_normal(-noise)
        log_excess = jnp.log(self.theta - 1)

        def miss(log_r: Array) -> Array:
            return jnp.logaddexp(log_x + _log_expm1(log_r), log_excess + log_r) - log_b

        def newton(_: Array, log_r: Array) -> Array:
            value, slope = jax.jvp(miss, (log_r,), (jnp.ones_like(log_r),))
            return jax.lax.stop_gradient(log_r - value / slope)

        bound = jnp.minimum(_log_softplus(log_b - log_x), log_b - jnp.logaddexp(log_x, log_excess))
        root = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, jax.lax.stop_gradient(bound))
        log_r = with_implicit_gradient(miss, root)
        return -normal_of_hazard(log_x + _log_expm1(log_r + jnp.log(self.theta)) / self.theta)


@BriefKernel
def _frank_theta(tau: Array) -> Array:
    """From tau = 4 / theta^2 times the integral of (t / 2) coth(t / 2) - 1 up to theta."""
    nodes, weights = np.polynomial.legendre.leggauss(_LEGENDRE_NODES)

    def miss(log_theta: Array) -> Array:
        theta = jnp.exp(log_theta)
        half = theta[..., None] * (nodes + 1) / 4
        square = half**2
        series = square * (1 / 3 - square * (1 / 45 - square * (2 / 945 - square / 4725)))
        integrand = jnp.where(half < 0.1, series, half / jnp.tanh(half) - 1)
        return 2 * jnp.sum(integrand * weights, axis=-1) / theta - jnp.abs(tau)

    low, high = (jnp.full_like(tau, end) for end in _FRANK_LOG_THETAS)
    return jnp.sign(tau) * jnp.exp(bisect(miss, low, high))


class FrankCopula(Archimedean):
    """Frank's copula: dependence of either sign, which fades in both tails. Give `theta` or `tau`.

    Args:
        theta: Its parameter; not 0.
        tau: Kendall's rank correlation; not 0.
    """

    def __init__(self, *, theta: ArrayLike | None = None, tau: ArrayLike | None = None) -> None:
        given = self._one_of(theta, tau, -_MOST_TAU)
        given = _valid(self, given, given != 0, "at 0 the variables are independent: leave the copula out")
        self.theta = given if tau is None else _frank_theta(given)
        self.survival = False

    def _second(self, first: Array, noise: Array) -> Array:
        theta = jnp.abs(self.theta)
        first = jnp.sign(self.theta) * first

        def log_cdf(first: Array, noise: Array) -> Array:
            # exp(theta v) = 1 + w (1 - exp(-theta)) / (w exp(-theta) + (1 - w) exp(-theta u))
            log_odds = log_normal_cdf(-noise) - log_normal_cdf(noise)
            log_excess = log1mexp(-theta) - jnp.logaddexp(-theta, log_odds - theta * normal_cdf(first))
            return _log_softplus(log_excess) - jnp.log(theta)

        return normal_from_tails(log_cdf(first, noise), log_cdf(-first, -noise))  # it is radially symmetric
