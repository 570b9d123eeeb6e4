"""The curves of any structure, by importance sampling of paths. Those without a loss are summed exactly."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxrel.core.special import LOG_2, as_float, log_add, log_sum, safe_log
from jaxrel.lifetime.engines.factors.beliefs import (
    FactorBeliefs,
    chance_of,
    hazard_of_first_loss,
    log_none_lost,
)
from jaxrel.lifetime.engines.factors.layout import Layout, Units
from jaxrel.lifetime.engines.factors.paths import Paths, posterior_in
from jaxrel.lifetime.engines.factors.source import time_invariant_dimension
from jaxrel.lifetime.engines.factors.stages import (
    BatchEstimate,
    CrossEntropyStatistics,
    Curves,
    Stages,
    StageTuning,
    over_stages,
    sample,
)
from jaxrel.lifetime.engines.factors.structure import Response, SingleLosses, follow, steady_response
from jaxrel.lifetime.engines.pool import Accuracy
from jaxrel.lifetime.model.history import IMPOSSIBLE, LifetimeModel

_LARGEST = 70.0  # ln of a coefficient that float32 still holds
# Without a target on the hazard its variance still counts, by this share: it is shown, and gives
# `cumulative`.
_HAZARD_IF_NO_TARGET = 0.25


class ReplicateSetting(NamedTuple):
    """What all stages of a replicate share."""

    model: LifetimeModel
    layout: Layout
    beliefs: FactorBeliefs
    alone: SingleLosses
    accuracy: Accuracy
    allowed_variance: Array  # of the paths' part in one replicate
    differentiable: bool

    def known_until(self, year: Array) -> LifetimeModel:
        """The model without the evidence that came after `year`."""
        model = self.model
        return eqx.tree_at(lambda m: m.record, model, model.record.known_until(year))

    def first_loss_hazard(self) -> Float[Array, "group_sums nodes points times"]:
        """For each group, the cumulative hazard of the first loss in it."""
        return self.layout.groups(hazard_of_first_loss(self.layout, self.beliefs))

    def log_no_loss(self, hazard: Array, stage: Stages) -> Float[Array, " nodes"]:
        """ln of each node's posterior weight with no loss until the horizon; -inf if paths cover it."""
        log_node = self.beliefs.log_node[stage.window]
        if time_invariant_dimension(self.model.system):
            return jnp.full_like(log_node, -jnp.inf)
        own = self.layout.groups.sum_of[stage.window]
        return log_node + log_none_lost(self.beliefs.on_grid[own], hazard[..., stage.horizon][own]).sum(0)

    def sample(
        self,
        estimate: Callable[[Paths], BatchEstimate],
        units: Units,
        failed: Array,
        stage: Stages,
        tuning: StageTuning,
        key: Array,
    ) -> tuple[Any, CrossEntropyStatistics]:
        """The mean `estimate` over paths from the posterior of a stage. `failed` holds the units' chances."""
        posterior = posterior_in(self.layout, units, self.beliefs, failed, stage.window)
        allowed = self.allowed_variance
        return sample(
            estimate, posterior, units, stage, tuning, key, allowed, differentiable=self.differentiable
        )

    def is_sampled(self, paths: Paths, stage: Stages) -> Array:
        """Marks the paths that `log_no_loss` does not hold."""
        return (paths.year_of_loss.min(0) <= stage.horizon) | (
            time_invariant_dimension(self.model.system) > 0
        )


def _by_year(response: Response) -> tuple[Array, Array]:
    """For each year and path, the chance to have survived until then, and to fail first in that year."""

    def one_year(standing: Array, chance: Array) -> tuple[Array, Array]:
        return standing * (1 - chance), standing

    standing = jax.lax.scan(one_year, jnp.ones_like(response.chance[0]), response.chance)[1]
    return standing, standing * response.chance


def _sums(response: Response, standing: Array, first: Array, weight: Array, log_scale: Array) -> Curves:
    """The curves from paths with this `weight`, times exp(`log_scale`)."""
    weigh = partial(jnp.matmul, b=weight, precision="highest")
    by_year = weigh(first)
    unlisted = weigh(jnp.where(response.unlisted, response.chance, 0))
    sums = weigh(response.chance), jnp.cumsum(by_year), by_year, weigh(standing), unlisted
    return Curves(*(log_scale + safe_log(part) for part in sums))


def _without_loss(model: LifetimeModel, alone: SingleLosses, log_weight: Array) -> Curves:
    """The exact part of the curves: that of the intact structure, which has this posterior weight."""
    chance, terms, monitored = steady_response(model, alone.capacity[-1:])
    intact = Response(chance.T, jnp.zeros(chance.T.shape, bool), terms.sum(1) + monitored)
    log_likelihood = jnp.where(intact.log_likelihood[0] < IMPOSSIBLE / 2, -jnp.inf, intact.log_likelihood[0])
    return _sums(intact, *_by_year(intact), jnp.ones(1), log_weight + log_likelihood)


def _estimate(
    setting: ReplicateSetting,
    model: LifetimeModel,
    units: Units,
    stage: Stages,
    exact: Curves,
    paths: Paths,
) -> BatchEstimate:
    """The curves from one batch of paths and the `exact` part; each path's share in them; and their variance.

    The shares are what the tilt is fitted to. Each year that the stage answers for counts alike in them.
    """
    response = follow(model, units, paths.year_of_loss, paths.time_invariant, stage.horizon)
    possible = setting.is_sampled(paths, stage) & ~(response.log_likelihood < IMPOSSIBLE / 2)
    log_weight = jnp.where(possible, paths.log_weight + response.log_likelihood, -jnp.inf)
    top = jax.lax.stop_gradient(log_weight.max()).clip(IMPOSSIBLE)
    weight = jnp.exp(log_weight - top) / len(log_weight)
    standing, first = _by_year(response)
    logs = jax.tree.map(log_add, _sums(response, standing, first, weight, top), exact)

    years = jnp.arange(1, len(first) + 1)
    answered = (years >= stage.first) & (years <= stage.last)

    def over(log_total: Array) -> Array:
        """The factor that makes a weighted chance a share of its year's total."""
        return jnp.where(answered & (log_total > -jnp.inf), jnp.exp((top - log_total).clip(max=_LARGEST)), 0)

    def variance(chance: Array, log_total: Array) -> Array:
        shares = chance * weight * over(log_total)[:, None]
        matters = log_total >= setting.accuracy.log_negligible + log_add(
            logs.standing[0], as_float(IMPOSSIBLE)
        )
        return jnp.max(jnp.sum(shares**2, 1) - shares.sum(1) ** 2 / len(weight), where=matters, initial=0)

    direct = answered & ((years == stage.opening) | _mostly_this_year(logs.annual, logs.cumulative))
    later = jnp.cumsum(jnp.where(direct, over(logs.cumulative), 0)[::-1])[::-1]
    aim = weight * (over(logs.annual) @ response.chance + (later + over(logs.first_failure)) @ first)
    cumulative = (later @ first / direct.sum().clip(1)) * weight
    worst = jnp.stack(
        [
            variance(response.chance, logs.annual),
            variance(first, logs.first_failure)
            * jnp.where(setting.accuracy.of_hazard, 1, _HAZARD_IF_NO_TARGET),
            jnp.sum(cumulative**2)
            * (logs.cumulative[stage.last - 1] - logs.standing[0] >= setting.accuracy.log_negligible),
        ]
    )
    return BatchEstimate(logs, aim, worst.max(), as_float(1))


def sample_curves(
    setting: ReplicateSetting, units: Units, stages: Stages, tuning: StageTuning, key: Array
) -> tuple[Curves, CrossEntropyStatistics]:
    """The curves over all years, and what each stage showed."""
    failed = chance_of(units.sums(setting.beliefs.hazard))
    first_loss_hazard = setting.first_loss_hazard()

    def one(stage: Stages, tuning: StageTuning, key: Array) -> tuple[Curves, CrossEntropyStatistics]:
        model = setting.known_until(stage.until)
        exact = _without_loss(model, setting.alone, log_sum(setting.log_no_loss(first_loss_hazard, stage)))
        estimate = partial(_estimate, setting, model, units, stage, exact)
        return setting.sample(estimate, units, failed, stage, tuning, key)

    logs, statistics = over_stages(one, stages, tuning, jax.random.split(key, len(stages.last)))
    years = jnp.arange(1, setting.model.system.years + 1)
    answers = (years >= stages.first[:, None]) & (years <= stages.last[:, None])
    of_year = jnp.argmax(answers, axis=0)
    curves = Curves(*(part[of_year, years - 1] for part in logs))
    return curves._replace(cumulative=_accumulated(curves, stages.opening[of_year].clip(1))), statistics


def _mostly_this_year(log_annual: Array, log_cumulative: Array) -> Array:
    """Whether a year's own probability is at least half of the accumulated one."""
    return log_annual >= log_cumulative - LOG_2


def _accumulated(curves: Curves, opening: Int[Array, " years"]) -> Float[Array, " years"]:
    """Within a window, the sum of each year's first failures, which that year's own paths know best.

    Where the year itself makes up most of it, its paths' own estimate stays: that is never below `annual`.
    """
    years = jnp.arange(1, len(opening) + 1)
    since = (years[:, None] > opening) & (years[:, None] <= years)
    added = log_sum(jnp.where(since, curves.first_failure[:, None], -jnp.inf))
    total = log_add(curves.cumulative[opening - 1], added)
    return jnp.where(_mostly_this_year(curves.annual, total), curves.cumulative, total)
