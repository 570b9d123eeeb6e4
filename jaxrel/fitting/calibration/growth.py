"""Fits crack growth to the S-N model's reliability, for all hotspots at once (Lotsberg and Sigurdsson 2014).

Both models' lives are a sum in logarithms, of which one term is normal:

    S-N:           ln T = ln T_design(q B) + ln(K / K_design) + ln(Miner's sum at failure)
    crack growth:  ln T = ln T_unit(B, the crack's variables) - (ln C + m ln q)

So each P(T <= t) is a mean of normal probabilities, which is smooth in the mean and the spread of that term.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxrel.core.kernel import Kernel
from jaxrel.core.roots import bisect
from jaxrel.core.sobol import normal_of_word, sobol_words
from jaxrel.core.special import as_float, log_normal_cdf, log_sum, normal_quantile, safe_log
from jaxrel.deterioration import Miner
from jaxrel.lifetime.model.components import Components
from jaxrel.variables.vector import Values

DESIGN_MARGIN = 2  # standard deviations of log N, by which a design curve lies below the mean one
MOST_JUDGED_BETA = 5.0  # a year with a larger index, or one below minus this, hardly counts in the fit
_WEIGHT_BEYOND = 0.05
_LOG_STRESS_RANGE = 25.0  # each way; it holds any unit
_STRESS_NORMALS = np.linspace(-8, 8, 129)
# The distribution of ln T_unit is binned from widened quasi-random points, which reach an index of 7.
_POINTS = 2**14
_WIDENING = 1.8
_BIN_CENTRES = np.arange(-15, 10, 0.05)  # from the median life
# The spread of ln C goes in steps, so that hotspots fall into a few kinds, which can share the engine's work.
_SPREAD_STEP = 0.1
_SPREAD_LIMITS = 0.1, 1.5
_FIRST_SPREAD = 0.4
_STEPS = 25  # of Gauss and Newton; about ten are needed
_DAMPING = 1e-4
_AT_ONCE = 64  # hotspots
_LOG_CERTAIN = -1e-7  # a larger log-probability has no index in float32


class SNModel(NamedTuple):
    """Each hotspot's design curve and spectrum as variables of `Miner`, its design life, and the scatter."""

    variables: Values
    life: Float[Array, " hotspots"]
    log10_k_std: Array
    miner_cov: Array


class FittedGrowth(NamedTuple):
    """For each hotspot."""

    stress_scale: Array  # q, at which the design curve gives the design life
    log_rate: Array  # the mean of ln C + m ln q
    log_c_std: Array
    sn_beta: Float[Array, "hotspots times"]
    beta: Float[Array, "hotspots times"]


class _LogLives(NamedTuple):
    """A discrete distribution of ln T, to which a normal term is still to be added."""

    value: Array
    log_weight: Array

    def beta(self, log_times: Array, mean: Array, std: Array) -> Array:
        """The index of failure by each time, with that term."""
        log_failed = log_normal_cdf((log_times - mean - self.value[:, None]) / std)
        return -normal_quantile(log_sum(self.log_weight[:, None] + log_failed).clip(max=_LOG_CERTAIN))


@Kernel
def fit_growth(
    sn: SNModel,
    unit: Components,
    examples: Int[Array, " kinds"],
    kind: Int[Array, " hotspots"],
    times: Float[Array, " times"],
) -> FittedGrowth:
    """`unit` are the cracks with q = 1 and a fixed C, from which ln C counts.

    Those of one `kind` are alike, as its one of the `examples`.
    """
    unit_lives, medians = jax.lax.map(partial(_unit_lives, unit), examples)

    def one(hotspot: Array) -> FittedGrowth:
        variables = {name: value[hotspot] for name, value in sn.variables.items()}
        stress_scale = _stress_scale(variables, sn.life[hotspot])
        design = _design_lives(unit, hotspot, variables, stress_scale)
        scatter = sn.log10_k_std * math.log(10)
        miner_variance = jnp.log1p(sn.miner_cov**2)
        mean = DESIGN_MARGIN * scatter - miner_variance / 2
        sn_beta = design.beta(jnp.log(times), mean, jnp.sqrt(scatter**2 + miner_variance))

        lives = jax.tree.map(lambda by_kind: by_kind[kind[hotspot]], unit_lives)
        equal_medians = medians[kind[hotspot]] - jnp.log(sn.life[hotspot]) - mean
        fit = partial(_least_squares, lives, jnp.log(times), sn_beta)
        log_rate, spread = fit(equal_medians, as_float(_FIRST_SPREAD), fits_spread=True)
        log_rate, spread = fit(log_rate, jnp.round(spread / _SPREAD_STEP) * _SPREAD_STEP, fits_spread=False)
        return FittedGrowth(
            stress_scale, log_rate, spread, sn_beta, lives.beta(jnp.log(times), -log_rate, spread)
        )

    # In equal batches, so that the fit is compiled once.
    count = len(kind)
    size = min(count, _AT_ONCE)
    batches = np.arange(-(-count // size) * size).reshape(-1, size) % count
    return jax.tree.map(
        lambda leaf: jax.lax.collapse(leaf, 0, 2)[:count], jax.lax.map(jax.vmap(one), batches)
    )


def _stress_scale(variables: Values, life: Array) -> Array:
    """The Weibull scale at which Miner's sum on the design curve reaches 1 in this `life`."""

    def shortfall(log_stress: Array) -> Array:
        return life - Miner().failure_age(variables | {"stress_scale": jnp.exp(log_stress)})

    return jnp.exp(bisect(shortfall, as_float(-_LOG_STRESS_RANGE), as_float(_LOG_STRESS_RANGE)))


def _design_lives(unit: Components, hotspot: Array, variables: Values, stress_scale: Array) -> _LogLives:
    """The life on the design curve, over the uncertainty of the stress."""
    normals = jnp.broadcast_to(as_float(_STRESS_NORMALS), (len(unit.random), len(_STRESS_NORMALS)))
    stresses = stress_scale * unit.values(normals, hotspot)["stress_scale"]
    lives = jax.vmap(lambda stress: Miner().failure_age(variables | {"stress_scale": stress}))(stresses)
    return _LogLives(jnp.log(lives), jax.nn.log_softmax(as_float(-(_STRESS_NORMALS**2) / 2)))


def _unit_lives(unit: Components, hotspot: Array) -> tuple[_LogLives, Array]:
    """The distribution of ln T_unit, and its value at the medians."""
    standard = normal_of_word(jnp.asarray(sobol_words(len(unit.random), _POINTS)))
    normals = jnp.pad(_WIDENING * standard, ((0, 0), (1, 0)))
    log_lives = jnp.log(jax.vmap(unit.law.failure_age)(unit.values(normals, hotspot)))
    median = log_lives[0]
    weight = jax.nn.softmax((1 - _WIDENING**2) * jnp.sum(standard**2, axis=0) / 2)

    # A point is split between its two nearest bins, which keeps its mean.
    bins = len(_BIN_CENTRES)
    place = jnp.interp(log_lives[1:] - median, as_float(_BIN_CENTRES), as_float(np.arange(bins)))
    lower = place.astype("int32").clip(0, bins - 2)
    upper_share = place - lower
    binned = jnp.zeros(bins).at[lower].add(weight * (1 - upper_share)).at[lower + 1].add(weight * upper_share)
    return _LogLives(median + as_float(_BIN_CENTRES), safe_log(binned)), median


def _least_squares(
    lives: _LogLives, log_times: Array, target: Array, log_rate: Array, spread: Array, *, fits_spread: bool
) -> tuple[Array, Array]:
    """The mean and the spread of ln C + m ln q whose indices are nearest the `target`, from a first guess."""
    weight = jnp.where(jnp.abs(target) <= MOST_JUDGED_BETA, 1, _WEIGHT_BEYOND)

    def misses(log_rate: Array, spread: Array) -> Array:
        return weight * (lives.beta(log_times, -log_rate, spread) - target)

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        log_rate, spread = state
        miss, linear = jax.linearize(misses, log_rate, spread)
        by_rate = linear(as_float(1), as_float(0))
        change = as_float(0)
        if fits_spread:  # by the part of its effect that the rate cannot make up for
            by_spread = linear(as_float(0), as_float(1))
            own = by_spread - by_rate * jnp.sum(by_rate * by_spread) / (jnp.sum(by_rate**2) + _DAMPING**2)
            wanted = -jnp.sum(own * miss) / (jnp.sum(own**2) + _DAMPING**2)
            change = (spread + wanted.clip(-spread / 2, spread / 2)).clip(*_SPREAD_LIMITS) - spread
            miss += change * by_spread
        rate_change = -jnp.sum(by_rate * miss) / (jnp.sum(by_rate**2) + _DAMPING**2)
        return log_rate + rate_change.clip(-1, 1), spread + change

    return jax.lax.fori_loop(0, _STEPS, step, (log_rate, spread))
