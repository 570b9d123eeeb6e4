"""The curves of any structure, by importance sampling of paths. Those without a loss are summed exactly."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxrel.core.special import LOG_2, as_float, safe_log
from jaxrel.lifetime.engines.factors.beliefs import Beliefs, chance_of, hazard_of_first_loss, log_none_lost
from jaxrel.lifetime.engines.factors.layout import Layout, Units
from jaxrel.lifetime.engines.factors.paths import Paths, posterior_in
from jaxrel.lifetime.engines.factors.scenarios import (
    Batch,
    Curves,
    Lesson,
    Scenarios,
    Tuning,
    over_scenarios,
    sample,
)
from jaxrel.lifetime.engines.factors.source import time_invariant_dimension
from jaxrel.lifetime.engines.factors.structure import Response, SingleLosses, follow, steady_response
from jaxrel.lifetime.engines.pool import Accuracy, log_add, log_sum
from jaxrel.lifetime.model.history import IMPOSSIBLE, Model

_LARGEST = 70.0  # ln of a coefficient that float32 still holds


class Setting(NamedTuple):
    """What all scenarios of a replicate share."""

    model: Model
    layout: Layout
    beliefs: Beliefs
    alone: SingleLosses
    accuracy: Accuracy
    allowed_variance: Array  # of the paths' part in one replicate
    differentiable: bool

    def known_until(self, year: Array) -> Model:
        model = self.model
        return eqx.tree_at(lambda m: m.record, model, model.record.known_until(year))

    def first_loss_hazard(self) -> Float[Array, "group_sums nodes points times"]:
        return self.layout.groups(hazard_of_first_loss(self.layout, self.beliefs))

    def log_no_loss(self, hazard: Array, scenario: Scenarios) -> Float[Array, " nodes"]:
        """ln of each node's posterior weight with no loss until the horizon; -inf if paths cover it."""
        log_node = self.beliefs.log_node[scenario.window]
        if time_invariant_dimension(self.model.system):
            return jnp.full_like(log_node, -jnp.inf)
        own = self.layout.groups.sum_of[scenario.window]
        return log_node + log_none_lost(self.beliefs.on_grid[own], hazard[..., scenario.horizon][own]).sum(0)

    def is_sampled(self, paths: Paths, scenario: Scenarios) -> Array:
        """Marks the paths that `log_no_loss` does not hold."""
        return (paths.year_of_loss.min(0) <= scenario.horizon) | (
            time_invariant_dimension(self.model.system) > 0
        )


def _by_year(response: Response) -> tuple[Array, Array]:
    """For each year and path, the chance to have stood until then, and to fail first in that year."""

    def one_year(standing: Array, chance: Array) -> tuple[Array, Array]:
        return standing * (1 - chance), standing

    standing = jax.lax.scan(one_year, jnp.ones_like(response.chance[0]), response.chance)[1]
    return standing, standing * response.chance


def _sums(response: Response, standing: Array, first: Array, weight: Array, log_scale: Array) -> Curves:
    weigh = partial(jnp.matmul, b=weight, precision="highest")
    by_year = weigh(first)
    unlisted = weigh(jnp.where(response.unlisted, response.chance, 0))
    sums = weigh(response.chance), jnp.cumsum(by_year), by_year, weigh(standing), unlisted
    return Curves(*(log_scale + safe_log(part) for part in sums))


def _without_loss(model: Model, alone: SingleLosses, log_weight: Array) -> Curves:
    chance, terms, monitored = steady_response(model, alone.capacity[-1:])
    intact = Response(chance.T, jnp.zeros(chance.T.shape, bool), terms.sum(1) + monitored)
    log_likelihood = jnp.where(intact.log_likelihood[0] < IMPOSSIBLE / 2, -jnp.inf, intact.log_likelihood[0])
    return _sums(intact, *_by_year(intact), jnp.ones(1), log_weight + log_likelihood)


def _estimate(
    setting: Setting, model: Model, units: Units, scenario: Scenarios, exact: Curves, paths: Paths
) -> Batch:
    response = follow(model, units, paths.year_of_loss, paths.time_invariant, scenario.horizon)
    possible = setting.is_sampled(paths, scenario) & ~(response.log_likelihood < IMPOSSIBLE / 2)
    log_weight = jnp.where(possible, paths.log_weight + response.log_likelihood, -jnp.inf)
    top = jax.lax.stop_gradient(log_weight.max()).clip(IMPOSSIBLE)
    weight = jnp.exp(log_weight - top) / len(log_weight)
    standing, first = _by_year(response)
    logs = jax.tree.map(log_add, _sums(response, standing, first, weight, top), exact)

    years = jnp.arange(1, len(first) + 1)
    own = (years >= scenario.first) & (years <= scenario.last)

    def over(log_total: Array) -> Array:
        """The factor that makes a weighted chance a share of its year's total."""
        return jnp.where(own & (log_total > -jnp.inf), jnp.exp((top - log_total).clip(max=_LARGEST)), 0)

    def variance(chance: Array, log_total: Array) -> Array:
        shares = chance * weight * over(log_total)[:, None]
        matters = log_total >= setting.accuracy.log_negligible + log_add(logs.standing[0], as_float(-1e30))
        return jnp.max(jnp.sum(shares**2, 1) - shares.sum(1) ** 2 / len(weight), where=matters, initial=0)

    direct = own & ((years == scenario.opening) | _mostly_this_year(logs.annual, logs.cumulative))
    later = jnp.cumsum(jnp.where(direct, over(logs.cumulative), 0)[::-1])[::-1]
    aim = weight * (over(logs.annual) @ response.chance + (later + over(logs.first_failure)) @ first)
    cumulative = (later @ first / direct.sum().clip(1)) * weight
    worst = jnp.stack(
        [
            variance(response.chance, logs.annual),
            variance(first, logs.first_failure) * jnp.where(setting.accuracy.of_hazard, 1, 0.25),
            jnp.sum(cumulative**2)
            * (logs.cumulative[scenario.last - 1] - logs.standing[0] >= setting.accuracy.log_negligible),
        ]
    )
    return Batch(logs, aim, worst.max(), as_float(1))


def sample_curves(
    setting: Setting, units: Units, scenarios: Scenarios, tuning: Tuning, key: Array
) -> tuple[Curves, Lesson]:
    """The curves over all years, and what each scenario showed."""
    layout, beliefs = setting.layout, setting.beliefs
    failed = chance_of(units.sums(beliefs.hazard))
    first_loss_hazard = setting.first_loss_hazard()

    def one(scenario: Scenarios, tuning: Tuning, key: Array) -> tuple[Curves, Lesson]:
        model = setting.known_until(scenario.until)
        exact = _without_loss(model, setting.alone, log_sum(setting.log_no_loss(first_loss_hazard, scenario)))
        return sample(
            partial(_estimate, setting, model, units, scenario, exact),
            posterior_in(layout, units, beliefs, failed, scenario.window),
            units,
            scenario,
            tuning,
            key,
            setting.allowed_variance,
            differentiable=setting.differentiable,
        )

    logs, lesson = over_scenarios(one, scenarios, tuning, jax.random.split(key, len(scenarios.last)))
    years = jnp.arange(1, setting.model.system.years + 1)
    answers = (years >= scenarios.first[:, None]) & (years <= scenarios.last[:, None])
    own = jnp.argmax(answers, axis=0)
    curves = Curves(*(part[own, years - 1] for part in logs))
    return curves._replace(cumulative=_accumulated(curves, scenarios.opening[own].clip(1))), lesson


def _mostly_this_year(log_annual: Array, log_cumulative: Array) -> Array:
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
