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
from jaxrel.lifetime.engines.dbn import grid
from jaxrel.lifetime.engines.dbn.grid import Axis, Resolution, StateTable, axis_between, excused
from jaxrel.lifetime.engines.dbn.life import LifeClass
from jaxrel.lifetime.model.history import IMPOSSIBLE
from jaxrel.lifetime.model.system import condition_of
from jaxrel.variables.vector import Values

_AGE_LIMITS = 1e-6, 1e9  # years: at once, and never
_LOG_NEVER = 20  # about ln of the latter
_INFLUENCE_PROBES = -5, -2, 0, 2, 5  # the standard normals between which a variable's influence is measured
_LEAST_SHARE = 0.1  # added to each residual's share, so that wholly common variables are ranked too


def table(life: LifeClass, resolution: Resolution) -> tuple[StateTable, Array]:
    """The table over the states of the common factors, and the variable that each of its axes belongs to."""
    order = _by_influence(life)
    common = resolution.common if life.common else 1
    reach = resolution.reach

    def profile(depth: int, values: Values, normal: Array) -> Array:
        """The log-posterior at its best over the variables further in."""
        values = life.moved(values, order[depth], normal)
        if depth == len(order) - 1:
            return life.terms(partial(condition_of, life.law, values)).sum() - normal**2 / 2
        return grid.search(partial(profile, depth + 1, values), reach)[1].max() - normal**2 / 2

    def over(depth: int, values: Values, distance: Array) -> StateTable:
        """The table with the variables from `depth` inwards summed out. `distance` is the outer ones'
        squared.
        """
        # Each line has its own states, where its posterior is: that resolves a measurement however sharp.
        bounds = as_float(-reach), as_float(reach)
        if life.inspections:

            def fit() -> tuple[Array, Array]:
                return grid.support(partial(profile, depth, jax.lax.stop_gradient(values)), reach)

            bounds = jax.lax.cond(life.observed, fit, lambda: bounds)
        if depth == len(order) - 1:
            axis = axis_between(*bounds, resolution.inner)
            inside = _line(life, values, order[depth], axis, distance)
        else:
            axis = axis_between(*bounds, resolution.variable)

            def at(u: Array) -> StateTable:
                return over(depth + 1, life.moved(values, order[depth], u), distance + u**2)

            inside = jax.vmap(at)(axis.nodes) if depth else jax.lax.map(jax.checkpoint(at), axis.nodes)
        return grid.sum_out(
            grid.factor_weights(axis, life.own_share[order[depth]], common, resolution), inside
        )

    log_likelihood, by_year = over(0, life.medians, as_float(0))
    return StateTable(log_likelihood, jnp.cumsum(by_year, -1)), order


def _log_age(life: LifeClass, values: Values) -> Array:
    """ln of the age at failure, kept finite."""
    return jnp.log(life.law.failure_age(values).clip(*_AGE_LIMITS))


def _by_influence(life: LifeClass) -> Array:
    """The variables, ending with the one whose residual moves the age at failure most.

    Failure is located within the cells of that one, which leaves a smooth function of the others.
    """

    def log_age(variable: Array, normal: Array) -> Array:
        return _log_age(life, life.moved(life.medians, variable, normal))

    def along(variable: Array) -> Array:
        return jax.vmap(partial(log_age, variable))(as_float(_INFLUENCE_PROBES))

    change = jnp.nansum(jnp.abs(jnp.diff(jax.vmap(along)(jnp.arange(len(life.random))))), 1)
    return jnp.argsort(jax.lax.stop_gradient(change * (life.own_share + _LEAST_SHARE)))


def _line(life: LifeClass, values: Values, variable: Array, axis: Axis, distance: Array) -> StateTable:
    """The cells along one variable, with the chance to fail in each year, not by it."""
    edges = jnp.append(axis.nodes, axis.nodes[-1] + axis.spacing) - axis.spacing / 2
    at_edges = jax.vmap(lambda u: _log_age(life, life.moved(values, variable, u)))(edges)
    at_edges = excused(at_edges, distance + edges**2, _LOG_NEVER)
    inspections = jnp.argsort(life.ages())
    ages = life.ages()[inspections]
    years = jnp.arange(life.years + 1)
    stretch = jnp.sum(ages < years[1:, None], axis=1)  # of each year: the visits that come before it

    def cell(normal: Array, first: Array, last: Array) -> StateTable:
        """One cell, across which ln of the age at failure runs evenly from `first` to `last`."""

        def failed_by(age: Array) -> Array:
            share = (jnp.log(age.clip(1)) - jnp.minimum(first, last) + 1e-6) / (jnp.abs(last - first) + 1e-6)
            return jnp.where(age > 0, share.clip(0, 1), 0)

        prior = failed_by(years[1:]) - failed_by(years[:-1])
        if not life.inspections:
            return StateTable(as_float(0), prior)
        at_cell = life.moved(values, variable, normal)

        def terms_if(failed: Array) -> Array:
            return life.terms(lambda age: condition_of(life.law, at_cell, age, failed))

        terms = jax.vmap(terms_if)(jnp.array([False, True]))
        intact, failed = excused(terms, distance + normal**2, IMPOSSIBLE)[:, inspections]
        # The forward message while it is intact, times the backward message once it has failed.
        message = jnp.append(0, jnp.cumsum(intact)) + jnp.append(jnp.cumsum(failed[::-1])[::-1], 0)
        mass = jnp.diff(failed_by(ages), prepend=0, append=1)
        total = logsumexp(jnp.maximum(safe_log(mass) + message, IMPOSSIBLE))
        gain = jnp.exp(jnp.where(mass > 0, message - total, -jnp.inf))
        return StateTable(total, prior * gain[stretch])

    return jax.vmap(cell)(axis.nodes, at_edges[:-1], at_edges[1:])
