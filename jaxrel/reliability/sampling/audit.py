"""Checks an importance-sampling mixture against subset simulation, and combines the two where it must.

The failures that subset simulation finds are typical ones. So they show what sampling from the mixture
cannot: failures that it would hardly ever draw, which have a huge weight w. If there are such, the
probability is split at a cap on the weight,

    P = E[min(w, cap); g <= 0] under the mixture  +  E[1 - cap / w; g <= 0, w > cap] under the variables' law,

and independent subset simulations measure the second part. All quantities here are in units of a reference
probability, which is a first estimate of P.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrel.core.special import SMALL
from jaxrel.reliability.sampling.exploration import PilotRuns
from jaxrel.reliability.sampling.mixture import Mixture

PLAIN, WEIGHTED, SPLIT = range(3)  # the strategies: Monte Carlo, importance sampling, and the split above
WHOLE, CAPPED, BEYOND_CAP, UNDEFINED = range(4)  # the parts of a sample's weight that are summed
CAP = 150.0  # on a weight; capped weights reach a cov of 5 % in at most 60,000 samples
MARGIN = 0.85  # of the target cov, at which to stop: the cov is itself an estimate
_LEAST_RUNS = 16  # subset simulations from which a variance is taken
_LOWEST_RUN = 3.0  # one subset simulation can be too low by this factor
_NOTABLE_PART = 0.2  # of the target cov: a part beyond the cap that is smaller may be left out
_SURE_ERRORS = 3.0  # standard errors below its mean, to which an estimate can be relied on
_CLEAR_LEAD = 2.5  # standard errors, by which one estimate must exceed another to replace it
# Another estimate may yet replace the chosen one if it leads by this many target covs and standard errors.
_OPEN_LEAD_IN_TARGETS = 1.5
_OPEN_LEAD_IN_ERRORS = 0.9


class RunningSums(NamedTuple):
    """The count, the sums and the sums of squares of several quantities."""

    size: Array
    first: Float[Array, " quantities"]
    second: Float[Array, " quantities"]

    def add(self, values: Float[Array, "quantities samples"]) -> "RunningSums":
        """The sums with more samples."""
        return RunningSums(
            self.size + values.shape[-1], self.first + values.sum(-1), self.second + (values**2).sum(-1)
        )

    @property
    def mean(self) -> Array:
        return self.first / jnp.maximum(self.size, 1)

    @property
    def variance(self) -> Array:
        """Of the mean."""
        squares = jnp.maximum(self.second - self.first * self.mean, 0)
        return squares / jnp.maximum(self.size * (self.size - 1), 1)


class Audit(NamedTuple):
    """What one subset simulation for each importance function says of a mixture."""

    parts: Float[Array, "2*functions 1"]  # beyond the cap; then the same where g is NaN
    needs_split: Array
    least_samples: Array  # from the mixture, for the target cov


class RunningEstimate(NamedTuple):
    """The estimate from the samples so far."""

    total: Array
    variance: Array
    degrees: Array  # of freedom of the variance
    subset_share: Array
    undefined_share: Array
    function: Array  # the importance function whose runs gave that share
    wants_runs: Array  # whether more subset simulations are needed
    done: Array


def weighed(runs: PilotRuns, mixture: Mixture, log_reference: Array) -> tuple[Array, Array, Array]:
    """Each sample's weight under the mixture, its probability, and the part of that beyond the cap."""
    weight = jnp.exp(jax.vmap(mixture.log_weight)(runs.u) - log_reference)
    mass = runs.failed * jnp.exp(runs.log_mass - log_reference)[:, None]
    return weight, mass, mass * jnp.maximum(1 - CAP / weight, 0)


def audit(runs: PilotRuns, mixture: Mixture, log_reference: Array, target: Array) -> Audit:
    """Weigh the subset simulations' failures by the mixture."""
    weight, mass, beyond = weighed(runs, mixture, log_reference)
    # A run that came out low is scaled up, but cannot speak for more than the whole.
    scale = jnp.minimum(_LOWEST_RUN, 1 / mass.sum(1))
    # Seen from the failures, the variance includes the weights that a short run would not have met yet.
    second_moment = jnp.max(scale * jnp.sum(mass * jnp.minimum(weight, CAP), axis=1))
    return Audit(
        parts=jnp.concatenate([beyond, beyond * runs.undefined]).sum(1, keepdims=True),
        needs_split=jnp.max(scale * beyond.sum(1)) > _NOTABLE_PART * target,
        least_samples=(second_moment - 1) / target**2,
    )


def _best_beyond_cap(means: Array, variances: Array) -> tuple[Array, Array]:
    """Which estimate of the part beyond the cap to use, and the standard error of each one's lead.

    Each importance function gives one, and the mixture's own heavy weights give the last. The function that
    vouches for most is preferred. One that misses a region comes out low, so it yields to any estimate that
    is clearly above it.
    """
    surest = jnp.argmax((means - _SURE_ERRORS * jnp.sqrt(variances))[:-1])
    lead = means - means[surest]
    error = jnp.sqrt(variances + variances[surest])
    clear = lead > _CLEAR_LEAD * error
    return jnp.where(clear.any(), jnp.argmax(jnp.where(clear, lead, 0)), surest), error


def combine(
    weights: RunningSums, runs: RunningSums, split: Array, least_samples: Array, target: Array
) -> RunningEstimate:
    """The estimate from the mixture's `weights` and, if it is `split`, from the subset simulations' parts."""
    functions = len(runs.first) // 2
    means = jnp.append(runs.mean[:functions], weights.mean[BEYOND_CAP])
    variances = jnp.append(runs.variance[:functions], weights.variance[BEYOND_CAP])
    chosen, error = _best_beyond_cap(means, variances)
    total = jnp.where(split, weights.mean[CAPPED] + means[chosen], weights.mean[WHOLE])
    variance = jnp.where(split, weights.variance[CAPPED] + variances[chosen], weights.variance[WHOLE])

    allowed = (MARGIN * target * total) ** 2
    open_lead = jnp.maximum(_OPEN_LEAD_IN_TARGETS * target * total, _OPEN_LEAD_IN_ERRORS * error)
    undecided = split & (means - means[chosen] > open_lead)
    by_runs = split & (chosen < functions)
    too_few_runs = split & (runs.size < _LEAST_RUNS)
    function = jnp.minimum(chosen, functions - 1).astype("int32")
    undefined_in_runs = runs.mean[functions + function]
    # Welch and Satterthwaite's degrees of freedom, with the mixture's samples counted as infinitely many.
    degrees = (runs.size - 1) * (variance / (variances[chosen] + SMALL)) ** 2
    accurate = (total > 0) & (variance <= allowed) & (weights.size >= least_samples)
    return RunningEstimate(
        total=total,
        variance=variance,
        degrees=jnp.where(by_runs, degrees, jnp.inf),
        subset_share=jnp.where(by_runs, means[chosen] / total, 0),
        undefined_share=(weights.mean[UNDEFINED] + jnp.where(by_runs, undefined_in_runs, 0)) / total,
        function=function,
        wants_runs=too_few_runs | undecided[:functions].any() | (by_runs & (variances[chosen] > allowed / 2)),
        done=accurate & ~too_few_runs & ~undecided.any(),
    )
