"""Some futures, played out under a rule."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Shaped

from jaxrel.core.noise import standard_normal
from jaxrel.core.special import as_float
from jaxrel.core.trees import frozen
from jaxrel.core.xla import apart
from jaxrel.planning.costs import Totals
from jaxrel.planning.rules import Rule
from jaxrel.planning.simulator import FutureBatch, SimulatedLives, Simulator


class Campaigns(NamedTuple):
    visited: Float[Array, "*visits futures"]  # expected, like `inspected`
    inspected: Float[Array, "*visits methods futures"]
    renewed: Bool[Array, "*visits components futures"]
    normals: Float[Array, "*visits campaign futures"]  # of the methods


class PlayedFutures(NamedTuple):
    visits: Campaigns
    states: Shaped[Array, "years components futures"]
    undefined: Float[Array, " futures"]  # NaN where the model gave NaN, and otherwise 0
    memory: Any  # of the rule, at the end


def workload(chances: Float[Array, "methods components futures"]) -> tuple[Array, Array]:
    """The chance that there is a campaign, and the expected number of inspections by each method."""
    return 1 - jnp.prod(1 - chances.sum(0), axis=0), chances.sum(1)


def play(simulator: Simulator, rule: Rule, batch: FutureBatch, key: Array) -> PlayedFutures:
    """The result has no gradient."""
    simulator, rule, batch = frozen((simulator, rule, batch))
    index = simulator.index
    (random, count, size) = batch.residuals.shape

    def visit(number: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        visits, series, lives, undefined, memory = state
        year = rule.years[number]
        # Keyed by the visit and not by its year, so that a campaign that is moved keeps its random numbers.
        normal_key, uniform_key, rule_key = jax.random.split(jax.random.fold_in(key, number), 3)
        noise = standard_normal(normal_key, (random * count + simulator.campaign_dimension, size))
        own, normals = jnp.split(noise, [random * count])
        condition = simulator.condition(lives, index, year)
        whole = condition._replace(
            variables=condition.variables | batch.time_invariant[0] | batch.time_invariant[1]
        )
        chances = rule.inspect(memory, number, whole, rule_key)
        report = sum(chances * simulator.reports(condition, rule.threshold, normals))
        uniform = apart(lambda: jax.random.uniform(uniform_key, (count * size,), jnp.float32))
        found = apart(lambda: uniform.reshape(count, size) < report)
        memory, renewed = rule.renew(memory, number, found)
        own = simulator.after_repair(batch.residuals, own.reshape(batch.residuals.shape))
        new = apart(lambda: simulator.begin(batch.centre, own, index, year))
        lives = jax.tree.map(lambda a, b: jnp.where(renewed, a, b), new, lives)
        visited, inspected = workload(chances)
        done = Campaigns(jnp.where(visited > 0, visited, renewed.any(0)), inspected, renewed, normals)
        return (
            jax.tree.map(lambda every, one: every.at[number].set(one), visits, done),
            jax.tree.map(lambda every, one: every.at[number + 1].set(one), series, lives),
            lives,
            undefined | jnp.isnan(report - lives.end),
            memory,
        )

    lives: SimulatedLives = simulator.begin(batch.centre, batch.residuals, index, batch.start)

    def zeros(*shape: int) -> Array:
        return jnp.zeros((len(rule.years), *shape, size))

    visits = Campaigns(
        zeros(), zeros(len(simulator.methods)), zeros(count) > 0, zeros(simulator.campaign_dimension)
    )
    series = jax.tree.map(lambda a: jnp.broadcast_to(a, (len(rule.years) + 1, *a.shape)), lives)
    real = jnp.sum(rule.years <= simulator.years[-1], dtype="int32")
    visits, series, _, undefined, memory = jax.lax.fori_loop(
        0, real, visit, (visits, series, lives, jnp.isnan(lives.end), rule.start(size))
    )

    def states(year: Array) -> Array:
        return simulator.state(jax.tree.map(lambda a: a[jnp.sum(rule.years < year)], series), index, year)

    return PlayedFutures(
        visits, jax.lax.map(states, simulator.years), jnp.where(undefined.any(0), jnp.nan, 0), memory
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
    chance = simulator.chance(simulator.members(paths.states), batch) + paths.undefined
    stands, fails = standing(chance)
    at_visits = over_years(years[:, None] == simulator.years, stands)
    spent = jnp.sum(at_visits * bills(simulator, years, paths.visits), axis=1)
    risk = simulator.costs.failure * over_years(simulator.discount(simulator.years), fails)
    return Totals(jnp.vstack([spent, risk]), chance), jax.lax.stop_gradient(at_visits)
