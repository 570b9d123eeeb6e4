"""A system's deterioration as a chain of beliefs, counted from simulated lives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxrel.core.kernel import Kernel
from jaxrel.core.noise import standard_normal
from jaxrel.core.special import as_float
from jaxrel.lifetime import Components
from jaxrel.observations import Condition
from jaxrel.planning.acting.simulation import PresentStates, over_present_states
from jaxrel.planning.model.ageing import PlannedLives
from jaxrel.planning.model.futures import Futures
from jaxrel.planning.model.inspector import Inspector
from jaxrel.planning.policies.beliefs import Beliefs, Chain

BINS = 16
_MOST_KINDS = 100  # with more, components of about the same life count as one kind
_MERGED_KINDS = 16
_LIVES = 2**15  # for each kind and state of the factor
_STATES = np.array([-0.3, 0.6, 1.3, 2.0])  # the factor's edges, closer where lives are short


class Binned(NamedTuple):
    chain: Chain
    start: Beliefs
    edges: Array  # between the bins of damage; one more bin holds the failed


def binned(futures: Futures, inspector: Inspector, threshold: Array, key: Array) -> Binned:
    """One factor stands for all common factors: their direction in which lives are shortest."""
    kinds = futures.model.system.components.kinds()
    first = np.unique(kinds, return_index=True)[1]
    if len(first) > _MOST_KINDS:
        kinds, first = _by_typical_life(futures.model.system.components)
    tables, start, edges = _count(futures, inspector, jnp.asarray(first), jnp.asarray(kinds), threshold, key)
    return Binned(Chain(**tables, kinds=kinds), start, edges)


def _by_typical_life(components: Components) -> tuple[np.ndarray, np.ndarray]:
    """Each component's kind, and the one that stands for each kind."""
    index = np.arange(len(components.names))
    values = components.values(jnp.zeros((len(components.random), len(index))), index)
    order = np.argsort(np.asarray(jax.vmap(components.law.failure_age)(values)), kind="stable")
    groups = np.array_split(order, _MERGED_KINDS)
    kinds = np.repeat(np.arange(_MERGED_KINDS), list(map(len, groups)))[np.argsort(order)]
    return kinds, np.array([group[len(group) // 2] for group in groups])


def _bins(condition: Condition, edges: Array) -> Array:
    return jnp.where(
        condition.failed, BINS - 1, jnp.searchsorted(edges, condition.damage, method="compare_all")
    )


@Kernel
def _count(
    futures: Futures, inspector: Inspector, first: Array, kinds: Array, threshold: Array, key: Array
) -> tuple[dict[str, Array], Beliefs, Array]:
    components = futures.model.system.components
    years = futures.model.system.years
    count = components.shared_count
    random = len(components.random)
    states = _STATES if count else _STATES[:0]
    shape = (len(states) + 1, _LIVES)
    size = count + random + inspector.campaign_dimension
    shared, own, campaign = jnp.split(standard_normal(key, (size, *shape)), [count, count + random])

    def lives_of(component: Array, shared: Array) -> PlannedLives:
        centre = jnp.vectorize(lambda z: components.common(z)[:, component], signature="(s)->(r)")
        residual_part = components.own_share[:, component, None, None] * own
        return inspector.begin(
            jnp.moveaxis(centre(jnp.moveaxis(shared, 0, -1)), -1, 0) + residual_part, component, 0
        )

    pilot = jax.lax.map(lambda component: lives_of(component, shared), first[:8])
    direction = jnp.sum(
        shared * (pilot.end < jnp.quantile(pilot.end[:, 0], 0.2, method="lower")).mean(0), (1, 2)
    )
    direction /= jnp.linalg.norm(direction).clip(1e-30)
    along = jnp.tensordot(direction, shared, 1)
    bounds = ndtr(as_float([-7, *states, 5]))[:, None]
    within = ndtri(bounds[:-1] + ndtr(along) * jnp.diff(bounds, axis=0)).clip(-7, 7)
    shared += direction[:, None, None] * (within - along)

    one = jax.tree.map(lambda a: a[0], pilot)

    def damage(time: Array | int) -> Array:
        return inspector.condition(one, time).damage

    largest = jnp.quantile(damage(one.end.clip(max=3 * years)), 0.95).clip(1e-20)
    edges = jnp.geomspace(
        jnp.quantile(damage(1), 0.25).clip(1e-4 * largest, 0.1 * largest), largest, BINS - 1
    )[:-1]

    def of_kind(component: Array) -> dict[str, Array]:
        lives = lives_of(component, shared)
        rows = BINS * np.arange(shape[0])[:, None]

        def year(before: Array, age: Array) -> tuple[Array, tuple[Array, Array]]:
            seen = inspector.condition(lives, age)
            after = _bins(seen, edges)
            report = inspector.reports(seen, threshold, campaign[:, 0])[0]
            moved = jnp.bincount(((rows + before) * BINS + after).ravel(), length=shape[0] * BINS**2)
            return after, (
                moved.reshape(-1, BINS, BINS),
                jnp.bincount(after.ravel(), report.ravel(), length=BINS),
            )

        new = _bins(inspector.condition(lives, 0), edges)
        moved, reported = jax.lax.scan(year, new, jnp.arange(1, years + 1))[1]
        # Where an age and a state have few lives in a bin, they borrow from all ages, and then move on.
        onward = moved.sum((0, 1)) + 1e-3 * np.eye(BINS)[np.minimum(np.arange(BINS) + 1, BINS - 1)]
        counts = moved + onward / onward.sum(1, keepdims=True)
        return {
            "transitions": counts / counts.sum(-1, keepdims=True),
            "detection": reported.sum(0) / moved.sum((0, 1, 2)).clip(1),
            "new": moved[0].sum(2) / _LIVES,
        }

    tables = jax.lax.map(of_kind, first)

    def of_run(present: PresentStates, key: Array) -> Array:
        state = jnp.searchsorted(as_float(states), (present.sample.common * direction).sum(1))
        places = state * BINS + _bins(inspector.condition(present.lives, futures.now), edges)
        return jax.vmap(lambda row: jnp.bincount(row, present.weight, length=shape[0] * BINS))(places)

    counts = over_present_states(futures, inspector, of_run, jax.random.fold_in(key, 1))
    joint = (counts.sum(0) / counts[:, 0].sum()).reshape(inspector.count, -1, BINS) + 1e-9 * tables["new"][
        kinds
    ]
    ages = (futures.now - futures.survey.start).astype("int32")
    return tables, Beliefs(joint / joint.sum(2, keepdims=True), joint[0].sum(1) / joint[0].sum(), ages), edges
