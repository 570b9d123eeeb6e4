"""Fits crack growth to the S-N model's reliability, for all hotspots at once (Lotsberg and Sigurdsson 2014).

Both models' lives are a sum in logarithms, of which one term is normal:

    S-N:           ln T = ln T_design(q B) + ln(K / K_design) + ln(Miner's sum at failure)
    crack growth:  ln T = ln T_unit(B, the crack's variables) - (ln C + m ln q)

So each P(T <= t) is a mean of normal probabilities, which is smooth in the mean and the spread of that term.
Only the law of the cracks is compiled. The rest takes less time in NumPy than it would to compile.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy import special

from jaxrel.core.kernel import BriefKernel
from jaxrel.core.lattice import lattice_words
from jaxrel.lifetime.model.components import Components
from jaxrel.variables import Normal
from jaxrel.variables.vector import Values

DESIGN_MARGIN = 2  # standard deviations of log N, by which a design curve lies below the mean one
MOST_JUDGED_BETA = 5.0  # a year with a larger index, or one below minus this, hardly counts in the fit
_WEIGHT_BEYOND = 0.05
_LOG_STRESS_RANGE = 25.0  # each way; it holds any unit
_HALVINGS = 48
_LOG_LONGEST = 40.0  # ln of the years that stand for never
_STRESS_NORMALS = np.linspace(-8, 8, 129)
# The distribution of ln T_unit is binned from widened quasi-random points, which reach an index of 7.
_POINTS = 2**14
_WIDENING = 1.8
_BIN_CENTRES = np.arange(-15, 10, 0.05)  # from the median life
# The spread of ln C goes in steps, so that hotspots fall into a few kinds, which can share the engine's work.
_SPREAD_STEP = 0.1
_SPREAD_LIMITS = 0.1, 1.5
_FIRST_SPREAD = 0.4
_STEPS = 25  # of Gauss and Newton, at most
_SETTLED = 1e-5  # a step of the mean and of the spread
_DAMPING = 1e-4
_AT_ONCE = 64  # hotspots
_LOG_CERTAIN = -1e-7  # the largest log-probability that is given an index


class SNModel(NamedTuple):
    """Each hotspot's design curve and spectrum as variables of `Miner`, its design life, and the scatter."""

    variables: Values
    life: Float[np.ndarray, " hotspots"]
    log10_k_std: float
    miner_cov: float


class FittedGrowth(NamedTuple):
    """For each hotspot."""

    stress_scale: np.ndarray  # q, at which the design curve gives the design life
    log_rate: np.ndarray  # the mean of ln C + m ln q
    log_c_std: np.ndarray
    sn_beta: Float[np.ndarray, "hotspots times"]
    beta: Float[np.ndarray, "hotspots times"]


class _LogLives(NamedTuple):
    """A discrete distribution of ln T, to which a normal term is still to be added."""

    value: Float[np.ndarray, "values #hotspots 1"]
    log_weight: Float[np.ndarray, "values 1 1"]

    def beta(self, log_times: np.ndarray, mean: np.ndarray | float, std: np.ndarray | float) -> np.ndarray:
        """The index of failure by each time with that term, and its slopes in the `mean` and the `std`."""
        z = (log_times - mean - self.value) / std
        log_failed = special.logsumexp(self.log_weight + special.log_ndtr(z), 0)
        beta = -special.ndtri_exp(log_failed.clip(max=_LOG_CERTAIN))
        density = np.exp(self.log_weight + (beta**2 - z**2) / 2) / std * (log_failed < _LOG_CERTAIN)
        return np.stack([beta, density.sum(0), (density * z).sum(0)])


def fit_growth(
    sn: SNModel,
    unit: Components,
    examples: Int[np.ndarray, " kinds"],
    kind: Int[np.ndarray, " hotspots"],
    times: Float[np.ndarray, " times"],
) -> FittedGrowth:
    """`unit` are the cracks with q = 1 and a fixed C, from which ln C counts.

    Those of one `kind` are alike, as its one of the `examples`.
    """
    stress_scale = _stress_scale(sn.variables, sn.life)
    scatter = sn.log10_k_std * math.log(10)
    miner_variance = math.log1p(sn.miner_cov**2)
    mean = DESIGN_MARGIN * scatter - miner_variance / 2
    log_times = np.log(times)
    log_rate, spread = np.zeros((2, len(kind), 1))
    sn_beta, beta = np.zeros((2, len(kind), len(times)))
    with np.errstate(all="ignore"):  # the caller refuses a fit that is not finite
        for number, example in enumerate(examples):
            lives, median = _unit_lives(unit, example)
            of_kind = np.flatnonzero(kind == number)
            for some in np.array_split(of_kind, -(-len(of_kind) // _AT_ONCE)):
                variables = {name: value[some] for name, value in sn.variables.items()}
                design = _design_lives(variables, stress_scale[some] * _stress_factors(unit, example))
                sn_beta[some] = design.beta(log_times, mean, math.sqrt(scatter**2 + miner_variance))[0]

                equal_medians = median - np.log(sn.life[some, None]) - mean
                fit = partial(_least_squares, lives, log_times, sn_beta[some])
                rate, free = fit(equal_medians, _FIRST_SPREAD + 0 * equal_medians, fits_spread=True)
                log_rate[some], spread[some] = fit(rate, (free / _SPREAD_STEP).round() * _SPREAD_STEP)
                beta[some] = lives.beta(log_times, -log_rate[some], spread[some])[0]
    return FittedGrowth(stress_scale, log_rate[:, 0], spread[:, 0], sn_beta, beta)


def _log_design_life(v: Values, stress_scale: np.ndarray) -> np.ndarray:
    """ln of the years until Miner's sum on the design curve reaches 1, under Weibull ranges of this scale."""
    k = 10.0 ** v["log10_k"]
    knee = (k / v["knee_cycles"]) ** (1 / v["exponent"])
    at_knee, at_threshold = ((edge / stress_scale) ** v["stress_shape"] for edge in (knee, v["threshold"]))

    def damage(exponent: np.ndarray, low: np.ndarray, high: np.ndarray | float) -> np.ndarray:
        """Of a cycle, from the ranges between two of these bounds."""
        order = 1 + exponent / v["stress_shape"]
        if np.isscalar(high):
            part = special.gammaincc(order, low)
        else:
            part = special.gammainc(order, high) - special.gammainc(order, low)
        return (stress_scale / knee) ** exponent * special.gamma(order) * part.clip(0) / v["knee_cycles"]

    upper = damage(v["exponent"], np.maximum(at_knee, at_threshold), np.inf)
    rate = v["cycles_per_year"] * (upper + damage(v["lower_exponent"], at_threshold, at_knee))
    return -np.log(rate.clip(math.exp(-_LOG_LONGEST)))


def _stress_scale(variables: Values, life: np.ndarray) -> np.ndarray:
    """The Weibull scale at which Miner's sum on the design curve reaches 1 in this `life`."""
    log_stress = np.zeros(len(life))
    for halving in range(1, _HALVINGS):
        too_low = _log_design_life(variables, np.exp(log_stress)) > np.log(life)
        log_stress += np.where(too_low, 1, -1) * _LOG_STRESS_RANGE / 2**halving
    return np.exp(log_stress)


def _stress_factors(unit: Components, hotspot: int) -> Float[np.ndarray, "normals 1"]:
    """At the `_STRESS_NORMALS`. The factor is normal or lognormal."""
    marginal = unit.variables.marginals["stress_scale"]
    centre, spread = (np.asarray(leaf, float)[hotspot % len(leaf)] for leaf in jax.tree.leaves(marginal))
    values = centre + spread * _STRESS_NORMALS[:, None]
    return values.clip(1e-9) if isinstance(marginal, Normal) else np.exp(values)


def _design_lives(variables: Values, stresses: Float[np.ndarray, "normals hotspots"]) -> _LogLives:
    """The life on the design curve, over the uncertainty of the stress."""
    log_weight = special.log_softmax(-(_STRESS_NORMALS**2) / 2)
    return _LogLives(_log_design_life(variables, stresses)[..., None], log_weight[:, None, None])


@BriefKernel
def _log_lives(unit: Components, normals: Array, hotspot: Array) -> Array:
    return jnp.log(jax.vmap(unit.law.failure_age)(unit.values(normals, hotspot)))


def _unit_lives(unit: Components, hotspot: int) -> tuple[_LogLives, float]:
    """The distribution of ln T_unit, and its value at the medians."""
    standard = special.ndtri(lattice_words(len(unit.random), _POINTS) / 2.0**32 + 0.5 / _POINTS)
    normals = np.pad(_WIDENING * standard, ((0, 0), (1, 0))).astype(jnp.result_type(float))
    log_lives = np.asarray(_log_lives(unit, normals, np.asarray(hotspot, "int32")), float)
    median = log_lives[0]
    weight = special.softmax((1 - _WIDENING**2) * np.sum(standard**2, axis=0) / 2)

    # A point is split between its two nearest bins, which keeps its mean.
    bins = len(_BIN_CENTRES)
    place = np.interp(log_lives[1:] - median, _BIN_CENTRES, np.arange(bins))
    lower = place.astype(int).clip(0, bins - 2)
    upper = weight * (place - lower)
    binned = np.bincount(lower, weight - upper, bins) + np.bincount(lower + 1, upper, bins)
    filled = binned != 0
    return _LogLives((median + _BIN_CENTRES)[filled, None, None], np.log(binned)[filled, None, None]), median


def _least_squares(
    lives: _LogLives,
    log_times: np.ndarray,
    target: np.ndarray,
    log_rate: Float[np.ndarray, "hotspots 1"],
    spread: Float[np.ndarray, "hotspots 1"],
    *,
    fits_spread: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the spread of ln C + m ln q whose indices are nearest the `target`, from a first guess."""
    weight = np.where(np.abs(target) <= MOST_JUDGED_BETA, 1, _WEIGHT_BEYOND)

    def fitted(effect: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The multiple of the `effect` that is nearest the `values`."""
        return np.sum(effect * values, 1, keepdims=True) / (np.sum(effect**2, 1, keepdims=True) + _DAMPING**2)

    for _ in range(_STEPS):
        beta, by_mean, by_spread = weight * lives.beta(log_times, -log_rate, spread)
        miss = beta - weight * target
        change = 0 * spread
        if fits_spread:  # by the part of its effect that the rate cannot make up for
            wanted = -fitted(by_spread - by_mean * fitted(by_mean, by_spread), miss)
            change = (spread + wanted.clip(-spread / 2, spread / 2)).clip(*_SPREAD_LIMITS) - spread
        rate_change = fitted(by_mean, miss + change * by_spread).clip(-1, 1)
        log_rate, spread = log_rate + rate_change, spread + change
        if np.abs([rate_change, change]).max() < _SETTLED:
            break
    return log_rate, spread
