"""Some futures, played out under a rule."""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Shaped, UInt32

from jaxrel.core.noise import standard_normal
from jaxrel.core.special import as_float
from jaxrel.core.trees import either, frozen
from jaxrel.core.xla import apart
from jaxrel.planning.costs import Totals
from jaxrel.planning.simulation.rules import Rule
from jaxrel.planning.simulation.simulator import FutureBatch, SimulatedLives, Simulator
from jaxrel.planning.simulation.tilt import PathTilt
from jaxrel.planning.simulation.years import has_year, lost_years, year_range


class Campaigns(NamedTuple):
    visited: Float[Array, "*visits futures"]  # expected, like `inspected`
    inspected: Float[Array, "*visits methods futures"]
    renewed: Bool[Array, "*visits components futures"]
    normals: Float[Array, "*visits campaign futures"]  # of the methods


class PlayedFutures(NamedTuple):
    visits: Campaigns
    states: Shaped[Array, "years components futures"]
    lost: UInt32[Array, "words components futures"]  # the years in which each is; see `years`
    repaired: UInt32[Array, "words components futures"]
    weight: Float[Array, "components futures"]  # of each path, under a tilt
    undefined: Float[Array, " futures"]  # NaN where the model gave NaN, and otherwise 0


class _BetweenCampaigns(NamedTuple):
    """The futures between two campaigns."""

    lives: SimulatedLives  # those in place
    series: SimulatedLives | None  # those after each campaign, if the structure reads their damage
    visits: Campaigns
    lost: Array  # by the lives that have ended
    repaired: Array
    weight: Array
    undefined: Array
    memory: Any  # of the rule


def workload(chances: Float[Array, "methods components futures"]) -> tuple[Array, Array]:
    """The chance that there is a campaign, and the expected number of inspections by each method."""
    return 1 - jnp.prod(1 - chances.sum(0), axis=0), chances.sum(1)


def play(
    simulator: Simulator, rule: Rule, batch: FutureBatch, key: Array, tilt: PathTilt | None = None
) -> PlayedFutures:
    """The result has no gradient."""
    simulator, rule, batch = frozen((simulator, rule, batch))
    system = simulator.model.system
    index = simulator.index
    lives = simulator.begin(batch.centre, batch.residuals, index, batch.start)
    count, size = lives.end.shape

    def zeros(*shape: int) -> Array:
        return jnp.zeros((len(rule.years), *shape, size))

    def for_each_visit(leaf: Array) -> Array:
        return jnp.broadcast_to(leaf, (len(rule.years) + 1, *leaf.shape))

    no_year = year_range(jnp.ones((count, size)), jnp.zeros(()), system.years)
    progress = _BetweenCampaigns(
        lives=lives,
        series=jax.tree.map(for_each_visit, lives) if system.structure.continuous else None,
        visits=Campaigns(
            zeros(), zeros(len(simulator.methods)), zeros(count) > 0, zeros(simulator.campaign_dimension)
        ),
        lost=no_year,
        repaired=no_year,
        weight=jnp.ones((count, size)) if tilt is None else tilt.share,
        undefined=jnp.isnan(lives.end),
        memory=rule.start(size),
    )
    real = jnp.sum(rule.years <= simulator.years[-1], dtype="int32")
    end = jax.lax.fori_loop(0, real, partial(_campaign, simulator, rule, batch, key, tilt), progress)
    lost = end.lost | _lost_until(simulator, end.lives, jnp.asarray(system.years))

    def states(year: Array) -> Array:
        if end.series is None:
            return has_year(lost, year)
        return simulator.state(
            jax.tree.map(lambda leaf: leaf[jnp.sum(rule.years < year)], end.series), index, year
        )

    undefined = jnp.where(end.undefined.any(0), jnp.nan, 0)
    return PlayedFutures(
        end.visits, jax.lax.map(states, simulator.years), lost, end.repaired, end.weight, undefined
    )


def _lost_until(simulator: Simulator, lives: SimulatedLives, year: Array) -> Array:
    return lost_years(lives.start, lives.end, year, simulator.model.system.years)


def _campaign(
    simulator: Simulator,
    rule: Rule,
    batch: FutureBatch,
    key: Array,
    tilt: PathTilt | None,
    number: Array,
    before: _BetweenCampaigns,
) -> _BetweenCampaigns:
    """Inspect, and begin a new life wherever the rule repairs."""
    index = simulator.index
    random, count, size = batch.residuals.shape
    year = rule.years[number]
    # Keyed by the visit and not by its year, so that a campaign that is moved keeps its random numbers.
    normal_key, uniform_key, rule_key = jax.random.split(jax.random.fold_in(key, number), 3)
    noise = standard_normal(normal_key, (random * count + simulator.campaign_dimension, size))
    fresh = noise[: random * count].reshape(batch.residuals.shape)
    copies = 1 if tilt is None else tilt.copies
    normals = jnp.tile(noise[random * count :, : size // copies], copies)
    draws = 1 if tilt is None else 2
    uniform = apart(lambda: jax.random.uniform(uniform_key, (draws * count * size,), jnp.float32))
    uniform = uniform.reshape(draws, count, size)

    condition = simulator.condition(before.lives, index, year)
    whole = condition._replace(
        variables=condition.variables | batch.time_invariant[0] | batch.time_invariant[1]
    )
    chances = rule.inspect(before.memory, number, whole, rule_key)
    repair = apart(
        lambda: reduce(jnp.add, chances * simulator.repairs(condition, index, rule.threshold, normals))
    )
    weight = before.weight
    if tilt is None:
        report = apart(
            lambda: reduce(jnp.add, chances * simulator.reports(condition, rule.threshold, normals))
        )
        found = uniform[0] < report
        memory, renewed = rule.renew(before.memory, number, found)
        renewed &= jnp.where(found, uniform[0] < repair, simulator.within_reach(condition, index))
    else:
        will_fail = (before.lives.end <= simulator.years[-1]) & ~condition.failed
        found, of_outcome = tilt.outcomes(repair, will_fail, uniform[0])
        memory, renewed = rule.renew(before.memory, number, found)
        fresh, of_life = tilt.new_lives(fresh, uniform[1])
        weight *= of_outcome * jnp.where(renewed, of_life, 1)

    residuals = simulator.after_repair(batch.residuals, fresh, index)
    lives = either(
        renewed, apart(lambda: simulator.begin(batch.centre, residuals, index, year)), before.lives
    )
    visited, inspected = workload(chances)
    done = Campaigns(jnp.where(visited > 0, visited, renewed.any(0)), inspected, renewed, normals)
    this_year = year_range(year[None, None], year[None, None], simulator.model.system.years)
    return _BetweenCampaigns(
        lives=lives,
        series=before.series
        and jax.tree.map(lambda every, one: every.at[number + 1].set(one), before.series, lives),
        visits=jax.tree.map(lambda every, one: every.at[number].set(one), before.visits, done),
        lost=before.lost | jnp.where(renewed, _lost_until(simulator, before.lives, year), 0),
        repaired=before.repaired | jnp.where(renewed, this_year, 0),
        weight=weight,
        undefined=before.undefined | jnp.isnan(repair - lives.end),
        memory=memory,
    )


def standing(chance: Float[Array, "years *some"]) -> tuple[Array, Array]:
    """The chance to stand after each year, and to fail in it."""

    def year(before: Array, chance: Array) -> tuple[Array, tuple[Array, Array]]:
        after = before * (1 - chance)
        return after, (after, before * chance)

    return jax.lax.scan(year, jnp.ones_like(chance[0]), chance)[1]


def over_years(weights: Array, values: Float[Array, "years *some"]) -> Array:
    return jnp.tensordot(as_float(weights), values, 1, precision="highest")


def bills(simulator: Simulator, years: Array, visits: Campaigns) -> Float[Array, "3 visits futures"]:
    """The discounted campaign, inspections and repairs of each visit, if the structure stands."""
    costs = simulator.costs
    inspections = jnp.sum(visits.inspected * costs.inspection[:, None], axis=1)
    repairs = jnp.sum(jnp.where(visits.renewed, costs.repair[..., None], 0), axis=1)
    parts = jnp.broadcast_arrays(costs.campaign * visits.visited, inspections, repairs)
    return jnp.stack(parts) * simulator.discount(years.clip(max=simulator.years[-1]))[:, None]


def totals(
    simulator: Simulator, years: Array, paths: PlayedFutures, batch: FutureBatch
) -> tuple[Totals, Array]:
    """What each path costs, summed over the years' loads; and its chance to stand at each visit."""
    chance = simulator.chance(simulator.members(paths.states), batch.time_invariant) + paths.undefined
    stands, fails = standing(chance)
    at_visits = over_years(years[:, None] == simulator.years, stands)
    spent = jnp.sum(at_visits * bills(simulator, years, paths.visits), axis=1)
    risk = simulator.costs.failure * over_years(simulator.discount(simulator.years), fails)
    return Totals(jnp.vstack([spent, risk]), chance, fails), jax.lax.stop_gradient(at_visits)
