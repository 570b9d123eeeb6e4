"""The network of a law whose variables settle the damage at every age.

A state is a cell of the variables, and whether the component has failed. The cell never changes and failure
is for good, so both passes have a closed form and the damage needs no grid, which would only smear it.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxrel.core.special import as_float, safe_log
from jaxrel.lifetime.engines.dbn.grid import (
    Axis,
    Resolution,
    Table,
    axis_between,
    excused,
    factor_weights,
    search,
    sum_out,
    support,
)
from jaxrel.lifetime.engines.dbn.life import Life
from jaxrel.lifetime.model.history import IMPOSSIBLE
from jaxrel.observations import Condition
from jaxrel.variables.vector import Values


def table(life: Life, resolution: Resolution) -> tuple[Table, Array]:
    """The table over the states of the shared factors, and the variable that each of its axes belongs to."""
    order = _by_influence(life)
    shared, reach = resolution.shared if life.shared else 1, resolution.reach

    def profile(depth: int, values: Values, normal: Array) -> Array:
        """The log-posterior at its best over the variables further in."""
        values = life.moved(values, order[depth], normal)
        if depth == len(order) - 1:
            return life.terms(partial(_condition, life, values, None)).sum() - normal**2 / 2
        return search(partial(profile, depth + 1, values), reach)[1].max() - normal**2 / 2

    def over(depth: int, values: Values, distance: Array) -> Table:
        # Each line has its own states, where its posterior is: that resolves a measurement however sharp.
        bounds = as_float(-reach), as_float(reach)
        if life.visits:
            fit = lambda: support(partial(profile, depth, jax.lax.stop_gradient(values)), reach)
            bounds = jax.lax.cond(life.observed, fit, lambda: bounds)
        if depth == len(order) - 1:
            axis = axis_between(*bounds, resolution.inner)
            inside = _line(life, values, order[depth], axis, distance)
        else:
            axis = axis_between(*bounds, resolution.variable)
            at = lambda u: over(depth + 1, life.moved(values, order[depth], u), distance + u**2)
            inside = jax.vmap(at)(axis.nodes) if depth else jax.lax.map(jax.checkpoint(at), axis.nodes)
        return sum_out(factor_weights(axis, life.own_share[order[depth]], shared, resolution), inside)

    log_likelihood, by_year = over(0, life.medians, as_float(0))
    return Table(log_likelihood, jnp.cumsum(by_year, -1)), order


def _log_age(life: Life, values: Values) -> Array:
    return jnp.log(life.law.failure_age(values).clip(1e-6, 1e9))


def _by_influence(life: Life) -> Array:
    """The variables, ending with the one whose own part moves the age at failure most.

    Failure is located within the cells of that one, which leaves a smooth function of the others.
    """
    log_age = lambda variable, normal: _log_age(life, life.moved(life.medians, variable, normal))
    along = lambda variable: jax.vmap(partial(log_age, variable))(as_float([-5, -2, 0, 2, 5]))
    change = jnp.nansum(jnp.abs(jnp.diff(jax.vmap(along)(jnp.arange(len(life.random))))), 1)
    return jnp.argsort(jax.lax.stop_gradient(change * (life.own_share + 0.1)))


def _condition(life: Life, values: Values, failed: Array | None, age: Array) -> Condition:
    law, age = life.law, as_float(age)
    state = law.failed(values, age) if failed is None else failed
    return Condition(law.damage(values, age), state, values)


def _line(life: Life, values: Values, variable: Array, axis: Axis, distance: Array) -> Table:
    """The cells along one variable, with the chance to fail in each year, not by it."""
    edges = jnp.append(axis.nodes, axis.nodes[-1] + axis.spacing) - axis.spacing / 2
    at_edges = jax.vmap(lambda u: _log_age(life, life.moved(values, variable, u)))(edges)
    at_edges = excused(at_edges, distance + edges**2, 20)
    visits = jnp.argsort(life.ages())
    ages, years = life.ages()[visits], jnp.arange(life.years + 1)
    stretch = jnp.sum(ages < years[1:, None], axis=1)  # of each year: the visits that come before it

    def cell(normal: Array, first: Array, last: Array) -> Table:
        def failed_by(age: Array) -> Array:
            share = (jnp.log(age.clip(1)) - jnp.minimum(first, last) + 1e-6) / (jnp.abs(last - first) + 1e-6)
            return jnp.where(age > 0, share.clip(0, 1), 0)

        prior = failed_by(years[1:]) - failed_by(years[:-1])
        if not life.visits:
            return Table(as_float(0), prior)
        own = life.moved(values, variable, normal)
        terms = jax.vmap(lambda state: life.terms(partial(_condition, life, own, state)))(jnp.arange(2) > 0)
        intact, failed = excused(terms, distance + normal**2, IMPOSSIBLE)[:, visits]
        # The forward message while it is intact, times the backward message once it has failed.
        message = jnp.append(0, jnp.cumsum(intact)) + jnp.append(jnp.cumsum(failed[::-1])[::-1], 0)
        mass = jnp.diff(failed_by(ages), prepend=0, append=1)
        total = logsumexp(jnp.maximum(safe_log(mass) + message, IMPOSSIBLE))
        gain = jnp.exp(jnp.where(mass > 0, message - total, -jnp.inf))
        return Table(total, prior * gain[stretch])

    return jax.vmap(cell)(axis.nodes, at_edges[:-1], at_edges[1:])
