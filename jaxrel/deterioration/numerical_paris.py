"""Paris' law with a geometry function, a threshold and two slopes, integrated over the depth."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.core.errors import require, require_count
from jaxrel.core.functions import UserFunction
from jaxrel.core.special import as_float
from jaxrel.deterioration.law import Law
from jaxrel.deterioration.paris import _expm1_over, _log1p_over, check_growth, material, stress_level
from jaxrel.deterioration.spectrum import log_mean_power
from jaxrel.variables.marginal import parameter
from jaxrel.variables.vector import Values

_ARRESTED = 30.0  # ln of the years for a crack to grow by a factor e, at which it counts as standing still


class _Path(NamedTuple):
    """The steps of a crack's growth, in ln depth. Within each, ln of the pace is linear."""

    start: Array
    width: Array
    log_pace: Array  # ln of the years for each unit of ln depth, at the start
    change: Array  # of that, over the step
    years: Array  # that the step takes


class NumericalParis(Law):
    """da/dn = C dK^m with dK = B Y(a) S sqrt(pi a). The variables are those of `Paris`, and optionally:

    - `threshold`: a cycle with a smaller dK does no harm;
    - `knee` and `lower_exponent`: below this dK the rate falls with that exponent instead of m.

    Args:
        geometry: Y: a function of the depth; or a pair (depths, factors), linear between them and level
            outside.
        steps: Of depth, over which the life is summed. The sum is exact where the rate is a power of the
            depth.

    Raises:
        InputError: If an argument is wrong.
    """

    geometry: UserFunction | tuple[Array, Array] | None
    steps: int = eqx.field(static=True)

    def __init__(
        self,
        geometry: Callable[[Array], Array] | tuple[ArrayLike, ArrayLike] | None = None,
        *,
        steps: int = 48,
    ) -> None:
        self.steps = require_count("NumericalParis: steps", steps, 4, 1000)
        if geometry is None or callable(geometry):
            self.geometry = None if geometry is None else UserFunction(geometry, "geometry function")
            return
        paired = isinstance(geometry, tuple | list) and len(geometry) == 2
        require(paired, "NumericalParis: geometry must be a function of the depth, or (depths, factors)")
        depths = parameter(self, "depths", geometry[0])
        factors = parameter(self, "factors", geometry[1], positive=True)
        paired = depths.ndim == 1 and depths.size > 1 and depths.shape == factors.shape
        require(paired, "NumericalParis: give depths and factors as two lists of the same length, from 2 up")
        require(
            jnp.all(jnp.diff(depths) > 0) & (depths[0] >= 0), "NumericalParis: depths must rise from 0 up"
        )
        self.geometry = depths, factors

    def damage(self, v: Values, age: Array) -> Array:
        path = self._path(v)
        ends = jnp.cumsum(path.years)
        now = jnp.sum(ends[:-1] <= age)
        step = _Path(*(column[now] for column in path))
        failed = age >= self._life(v, path)
        spent = jnp.where(failed, 0, age - jnp.append(0, ends)[now]).clip(0, step.years)
        growth = spent * jnp.exp(-step.log_pace)
        growth *= _log1p_over(growth * step.change / step.width)
        depth = jnp.exp(step.start + jnp.minimum(growth, step.width))
        return jnp.where(failed, self.critical(v), jnp.where(v["initial_depth"] <= 0, 0, depth))

    def critical(self, v: Values) -> Array:
        return v["critical_depth"]

    def failed(self, v: Values, age: Array) -> Array:
        return age >= self.failure_age(v)

    def continued(self, v: Values, age: Array) -> Values:
        return v | {"initial_depth": self.damage(v, age)}

    def failure_age(self, v: Values) -> Array:
        return self._life(v, self._path(v))

    def _life(self, v: Values, path: _Path) -> Array:
        stands = (path.log_pace.max() >= _ARRESTED) | (v["initial_depth"] <= 0)
        life = jnp.where(stands, jnp.inf, path.years.sum())
        return jnp.where(v["initial_depth"] >= self.critical(v), 0, life)

    def _path(self, v: Values) -> _Path:
        first = jnp.log(v["initial_depth"].clip(1e-18))
        span = (jnp.log(self.critical(v).clip(1e-18)) - first).clip(1e-6)
        # The steps are shortest at the start, where a crack spends most of its life.
        marks = np.linspace(0, 1, self.steps + 1) * np.linspace(0.4, 1, self.steps + 1)
        log_depth = first + span * marks
        (log_c, m) = material(v)
        log_level = jnp.log(stress_level(v)) + (math.log(math.pi) + log_depth) / 2 + self._log_y(log_depth)
        log_knee = jnp.log(v["knee"].clip(1e-18)) if "knee" in v else None
        log_rate = log_c + jnp.log(v["cycles_per_year"]) + log_mean_power(v, log_level, m, log_knee)
        log_pace = (log_depth - log_rate).clip(-_ARRESTED, _ARRESTED)
        width = span * np.diff(marks)
        change = jnp.diff(log_pace)
        years = width * jnp.exp(jnp.maximum(log_pace[:-1], log_pace[1:])) * _expm1_over(-jnp.abs(change))
        return _Path(log_depth[:-1], width, log_pace[:-1], change, years)

    def _log_y(self, log_depth: Array) -> Array:
        if self.geometry is None:
            return as_float(0)
        if isinstance(self.geometry, tuple):
            return jnp.log(jnp.interp(jnp.exp(log_depth), *self.geometry))
        factor = as_float(jax.vmap(self.geometry)(jnp.exp(log_depth)))
        require(factor.shape == log_depth.shape, "the geometry function must give one number for a depth")
        return jnp.log(jnp.where(factor < 0, jnp.nan, factor.clip(1e-18)))

    def check(self, names: Collection[str]) -> None:
        check_growth(self, names, ["threshold", "knee", "lower_exponent"])
        together = ("knee" in names) == ("lower_exponent" in names)
        require(together, "NumericalParis: give knee and lower_exponent together")
