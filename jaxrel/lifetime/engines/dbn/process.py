"""The network of a random process: a chain of the damage for each state of the time-invariant variables."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.core.errors import InputError
from jaxrel.core.special import SMALL, as_float, normal_cdf
from jaxrel.deterioration import Law, Process
from jaxrel.lifetime.engines.dbn import grid
from jaxrel.lifetime.engines.dbn.grid import Axis, Resolution, StateTable, axis_between, excused
from jaxrel.lifetime.engines.dbn.life import LifeClass, LifeClasses
from jaxrel.lifetime.engines.dbn.messages import MarkovChain, Transition, forward_backward
from jaxrel.lifetime.model.history import IMPOSSIBLE
from jaxrel.observations import Condition, Measurement, Method, Outcome
from jaxrel.variables.vector import Values

_LEAST_SPREAD = 0.8  # of a driver given the last, in spacings: a narrower one would fall between the states
_STARTS_PER_STATE = 4  # values of the initial damage, for each state of the damage
_CANDIDATES_PER_STATE = 8  # reserves at which the measure is evaluated
_STRONGEST = -5.0  # the standard normal of the initial damage that gives the largest reserve on the grid
_START_SPREAD = 2.5  # the states cover the initial damage as a normal of this spread would
_FLATTENING = 12  # of the log-likelihood: it then reaches as far as one that the other evidence pulls aside
_LIKELIHOOD_WEIGHT = 1.5  # in the measure, against 1 for each other part
_EVEN_WEIGHT = 0.1  # likewise, of states that are spread evenly


class Roles(NamedTuple):
    """What each random variable is to the chain. They go by their numbers."""

    time_invariant: tuple[int, ...]
    initial: int | None  # one that only sets the first state of the damage, and needs no axis after that
    driver_seen: bool


def _law(law: Law) -> Process:
    assert isinstance(law, Process)
    return law


def roles(lives: LifeClasses) -> Roles:
    """Which variables need an axis. The methods are traced to see which of them they read."""
    law = _law(lives.components.law)
    random = lives.components.random
    zero = as_float(0)
    known = dict.fromkeys([*lives.components.variables.names, law.driver], zero)

    def looks_at(name: str) -> bool:
        condition = Condition(zero, zero > 0, {n: value for n, value in known.items() if n != name})
        try:
            for method in lives.methods.values():
                outcome = Outcome(zero > 0, zero > 0, jnp.zeros(method.value_shape))
                jax.eval_shape(lambda m=method, o=outcome: m.log_likelihood(condition, o))
        except (KeyError, InputError):
            return True
        return False

    initial = random.index(law.initial) if law.initial in random and not looks_at(law.initial) else None
    return Roles(tuple(k for k in range(len(random)) if k != initial), initial, looks_at(law.driver))


def table(role: Roles, life: LifeClass, resolution: Resolution) -> tuple[StateTable, Array]:
    """The table over the states of the common factors, and the variable that each of its axes belongs to."""

    def chain_table(values: Values, distance: Array) -> StateTable:
        """The two passes at these values. State 0 of the chain is failure."""
        beliefs = forward_backward(discretise(life, values, role, resolution), lambda states: states[0])
        shape = () if role.initial is None else (-1,)
        return StateTable(
            excused(beliefs.log_likelihood[-1], distance, IMPOSSIBLE).reshape(shape),
            excused(beliefs.smoothed.T, distance, 0).reshape(*shape, life.years),
        )

    def over(depth: int, values: Values, distance: Array) -> StateTable:
        """Sums out the variables from `depth` on. `distance` is the squared length of the normals before."""
        if depth == len(role.time_invariant):
            return chain_table(values, distance)
        variable = role.time_invariant[depth]
        axis = axis_between(*_measured_support(life, variable, resolution.reach), resolution.variable)

        def at(u: Array) -> StateTable:
            return over(depth + 1, life.moved(values, variable, u), distance + u**2)

        inside = jax.lax.map(jax.checkpoint(at), axis.nodes)
        return grid.sum_out(_factor_weights(life, variable, axis, resolution), inside)

    order = [*role.time_invariant, *([] if role.initial is None else [role.initial])]
    return over(0, life.medians, as_float(0)), jnp.asarray(order, "int32")


def _factor_weights(life: LifeClass, variable: int, axis: Axis, resolution: Resolution) -> Array:
    """ln P(state | common factor) of one variable. Without a factor, that has a single state."""
    common = life.random[variable] in life.common
    return grid.factor_weights(axis, life.own_share[variable], resolution.common if common else 1, resolution)


def _gauges(life: LifeClass, name: str) -> list[str]:
    """The methods that measure the variable of this `name`."""
    return [
        m for m, method in life.methods.items() if isinstance(method, Measurement) and method.variable == name
    ]


def _seen(values: Values) -> Condition:
    """A condition for a method that reads only these variables."""
    return Condition(as_float(0), jnp.asarray(False), values)


def _measured_support(life: LifeClass, variable: int, reach: float) -> tuple[Array | float, Array | float]:
    """The range of a variable's normal that its measurements leave possible."""
    if not (gauges := _gauges(life, life.random[variable])):
        return -reach, reach

    def fit(u: Array) -> Array:
        return life.terms(lambda _: _seen(life.moved(life.medians, variable, u)), gauges).sum()

    return grid.support(lambda u: fit(u) - u**2 / 2, reach)


def _driver_axes(life: LifeClass, values: Values, count: int, reach: float) -> Axis:
    """The driver's states by year, or one set for all. A year that was measured has them near that value."""
    law = _law(life.law)
    low, high = (jnp.full(life.years, side * jnp.inf) for side in (1, -1))
    for name in (gauges := _gauges(life, law.driver)):

        def bounds(age: Array, outcome: Outcome, method: Method = life.methods[name]) -> tuple[Array, Array]:
            def seen(u: Array) -> Condition:
                return _seen({law.driver: law.drive(jax.lax.stop_gradient(values), u, as_float(age))})

            return grid.support(lambda u: method.log_likelihood(seen(u), outcome) - u**2 / 2, reach)

        rows = life.inspections[name]
        first, last = jax.vmap(bounds)(rows.age, rows.outcome)
        low = low.at[rows.age - 1].min(jnp.where(rows.counted, first, jnp.inf))
        high = high.at[rows.age - 1].max(jnp.where(rows.counted, last, -jnp.inf))
    ends = jnp.where(low < high, jnp.stack([low, high]), as_float([[-reach], [reach]]))
    return jax.vmap(partial(axis_between, count=count))(*(ends if gauges else ends[:, :1]))


def _driver_chances(axes: Axis, persistence: Array | None, years: int) -> Array:
    """The driver's probabilities: over the years, the state of the year before if it matters, and its own."""
    if persistence is None:
        return jnp.exp(jax.vmap(lambda axis: grid.log_weights(axis, jnp.zeros(1), *jnp.zeros(2)))(axes))
    distinct = jnp.arange(max(len(axes.nodes), 2))  # the first year always differs: it has none before it

    def take(index: Array) -> Axis:
        return jax.tree.map(lambda a: a[index.clip(0, len(a) - 1)], axes)

    axes = take(distinct)
    before = take(distinct - 1)
    loading = jnp.where(distinct == 0, 0, persistence)
    least = _LEAST_SPREAD * jnp.maximum(axes.spacing, before.spacing)
    chances = jnp.exp(jax.vmap(grid.log_weights)(axes, before.nodes, loading, least))
    return chances[jnp.arange(years).clip(max=len(chances) - 1)]


def _widths(values: Array) -> Array:
    """How far a monotone function moves within each of its cells, along the last axis."""
    root = jnp.sqrt(jnp.abs(jnp.diff(jax.lax.stop_gradient(values))))
    return jnp.concatenate([root[..., :1], root], -1) * jnp.concatenate([root, root[..., -1:]], -1)


def _move(nodes: Array, reserve: Array, width: Array | float) -> Transition:
    """Split each `reserve` between the two nearest nodes, so that its mean stays: slow growth is not lost.

    The share that fails is that of a cell of this `width`, or of the first node's, which lies below zero.
    """
    failing = (0.5 - reserve / jnp.hypot(2 * nodes[0], width)).clip(0, 1)
    lower = (jnp.searchsorted(nodes, jax.lax.stop_gradient(reserve)) - 1).clip(0, len(nodes) - 2)
    gap = (nodes[lower + 1] - nodes[lower]).clip(SMALL)
    up = ((reserve - nodes[lower]) / gap).clip(0, 1)
    down = ((nodes[lower + 1] - reserve) / gap).clip(0, 1)
    lost = gap <= SMALL  # nodes that coincide
    return Transition(
        lower + 1, failing, (1 - failing) * jnp.where(lost, 1, down), (1 - failing) * up * ~lost
    )


def _reserve_nodes(
    life: LifeClass, values: Values, starts: Array, normals: Array, wear: Array, count: int
) -> Array:
    """States of the reserve, at equal steps of a measure of all that has to be resolved.

    That is: the years left until failure, the damage, where components start, and every likelihood.
    `starts` are the reserves at age 0, at the `normals` of the initial damage; `wear` is a year's mean.
    """
    law = _law(life.law)
    top = 1.001 * jnp.interp(_STRONGEST, normals, starts).clip(1e-6 * wear).clip(1e-12)
    unit = wear.clip(1e-9 * starts[len(starts) // 2].clip(1e-6 * top, top), top / 4)
    scale = jnp.linspace(0, jnp.log1p(top / unit), _CANDIDATES_PER_STATE * count)
    reserve = unit * jnp.expm1(scale)
    lifetime = unit * life.years
    damage = law.damage_at(values, reserve)
    if len(starts) > 1:
        origin = normal_cdf(jnp.interp(reserve, starts[::-1], normals[::-1]) / _START_SPREAD)
    else:
        origin = jnp.log1p((top - reserve).clip(0) / lifetime)
    years_left = scale - jnp.log1p(reserve / (2 * lifetime))
    density = jnp.full(len(scale) - 1, _EVEN_WEIGHT / len(scale))
    for part in years_left, damage, origin:
        change = jnp.abs(jnp.diff(part))
        density += change / change.sum().clip(SMALL)
    if life.inspections:
        terms = jax.vmap(lambda d: life.terms(lambda _: Condition(d, jnp.asarray(False), values)))(damage)
        change = jnp.abs(jnp.diff(jnp.exp((terms - terms.max(0)) / _FLATTENING), axis=0)).sum(1)
        density += _LIKELIHOOD_WEIGHT * change / change.sum().clip(1)
    measure = jnp.append(0, jnp.cumsum(density))
    return jnp.interp(measure[-1] * (jnp.arange(count) + 0.5) / (count - 0.5), measure, reserve)


def discretise(life: LifeClass, values: Values, role: Roles, resolution: Resolution) -> MarkovChain:
    """The chain for these values of the time-invariant variables."""
    law = _law(life.law)
    ages = as_float(jnp.arange(1, life.years + 1))
    axes = _driver_axes(life, values, resolution.driver, resolution.reach)
    chance = _driver_chances(axes, law.persistence(values), life.years)
    driver = law.drive(values, axes.nodes, ages[:, None])
    wear = law.wear(values, driver)

    normals = jnp.zeros(1)
    starts = law.reserve(values)[None]
    weights = jnp.ones((1, 1))
    if (initial := role.initial) is not None:
        axis = axis_between(-resolution.reach, resolution.reach, _STARTS_PER_STATE * resolution.inner)
        normals = axis.nodes
        weights = jnp.exp(_factor_weights(life, initial, axis, resolution))
        starts = jax.vmap(lambda u: law.reserve(life.moved(values, initial, u)))(normals)
    mean_wear = jnp.mean(jnp.sum(jax.nn.softmax(-(axes.nodes**2) / 2) * wear, -1))
    typical = values | {law.driver: law.drive(values, as_float(0), as_float(1))}
    fixed = jax.lax.stop_gradient((typical, starts, normals, mean_wear))
    nodes = jax.lax.stop_gradient(_reserve_nodes(life, *fixed, resolution.inner - 1))

    first = _move(nodes, starts, 0.0 if role.initial is None else _widths(starts))
    start = jnp.zeros((resolution.inner, len(weights))).at[0].set(weights @ first.to_failure)
    start = start.at[first.lower].add((weights * first.to_lower).T)
    start = start.at[first.lower + 1].add((weights * first.to_upper).T)
    # A failed component has a reserve so far below zero that all of it stays failed.
    left = jnp.append(IMPOSSIBLE, nodes) - wear[..., None]
    move = _move(nodes, left, _widths(wear)[..., None])

    damage = law.damage_at(values, jnp.append(0, nodes))
    failed = jnp.arange(resolution.inner) == 0

    def terms(column: Array, damage: Array, failed: Array) -> Array:
        def now(age: Array) -> Values:
            return values | {law.driver: column[(age - 1).clip(max=len(column) - 1)]}

        return life.terms(lambda age: Condition(damage, failed, now(age)))

    by_state = jax.vmap(terms, (None, 0, 0), 1)
    seen = jax.vmap(by_state, (1, None, None), 1)(
        driver if role.driver_seen else driver[:, :1], damage, failed
    )
    by_age = jax.ops.segment_sum(seen, life.ages(), life.years + 1)
    return MarkovChain(start * jnp.exp(by_age[0, 0])[:, None], chance, move, by_age[1:])
