"""Each class's likelihood and chances to fail, given the shared normals."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrel.core.devices import roomy
from jaxrel.core.special import safe_log
from jaxrel.core.trees import apart
from jaxrel.lifetime.conditional import Source
from jaxrel.lifetime.hierarchical import points
from jaxrel.lifetime.hierarchical.tasks import BLOCK, Tasks, Terms
from jaxrel.lifetime.history import IMPOSSIBLE, Model
from jaxrel.variables.vector import Values

_BATCH = 2**14  # points evaluated at once


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _failed_by_age(weight: Float[Array, "points classes"], age: Float[Array, " points"], years: int) -> Array:
    """The weight that has failed by each age; the last row holds all of it."""
    bins = jnp.ceil(age.clip(1, years + 1)).astype("int32") - 1
    return jnp.cumsum(jax.ops.segment_sum(weight, bins, years + 1, mode="clip"), axis=0)


@_failed_by_age.defjvp
def _failed_by_age_jvp(
    years: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """A step has no slope, so the weight that crosses each age is taken from the points close to it."""
    (weight, age), (d_weight, d_age) = primals, tangents
    usable = (age > 1e-30) & (age < 1e30)
    log_age = jnp.log(jnp.where(usable, age, 1))
    width = (0.05 * jnp.std(log_age, where=usable)).clip(1e-3, 0.05)
    gap = (jnp.log(jnp.arange(1.0, years + 2))[:, None] - log_age) / width
    kernel = jnp.where(usable & (jnp.abs(gap) < 1), 0.5 / width, 0).at[-1].set(0)
    crossing = kernel @ (weight * (jnp.where(usable, d_age, 0) * jnp.exp(-log_age))[:, None])
    passed = (age <= jnp.arange(1, years + 2)[:, None]).at[-1].set(True).astype(float)
    total = _failed_by_age(weight, age, years)
    return total, jnp.where(total > 0, passed @ d_weight - crossing, 0)


class Integral(Source):
    """Integrates over a component's own normals, with fresh randomised points at every node."""

    model: Model
    smooth: Tasks | None
    sharp: Tasks | None
    cloud_size: int

    def __call__(self, key: Array, shared: Array, campaigns: dict[str, Array]) -> tuple[Array, Array]:
        log_likelihood, failed = self._map(self._tables, key, shared, campaigns)
        return log_likelihood, failed

    @property
    def noisy(self) -> Array | None:
        if self.smooth is None:
            return None
        return (
            jnp.arange(sum(tasks.size.size for tasks in (self.smooth, self.sharp) if tasks))
            < self.smooth.size.size
        )

    def draw(self, key: Array, shared: Array, campaigns: dict[str, Array], most: int) -> tuple[Array, Array]:
        """Each class's log-likelihood, and `most` draws of its own normals from their posterior."""

        def pick(
            task: Tasks, own: Array, log_weight: Array, log_likelihood: Array, age: Array, key: Array
        ) -> Any:
            total = jnp.cumsum(jax.nn.softmax(log_weight + log_likelihood, axis=1), axis=1)
            wanted = (1 - jax.random.uniform(key, (len(total), most))) * total[:, -1:]
            chosen = jax.vmap(jnp.searchsorted)(total, wanted).clip(max=len(log_weight) - 1)
            return self._tables(task, own, log_weight, log_likelihood, age, key)[0], own.T[chosen]

        log_likelihood, own = self._map(pick, key, shared, campaigns)
        return log_likelihood, own

    def _map(self, reduce: Callable[..., Any], key: Array, shared: Array, campaigns: dict[str, Array]) -> Any:
        """`reduce` the weighted points of every task at every node, into arrays over nodes and classes."""
        components, parts = self.model.system.components, []
        for tasks, is_sharp, group_key in zip(
            (self.smooth, self.sharp), (False, True), jax.random.split(key), strict=True
        ):
            if tasks is not None:
                size = len(tasks.component), len(shared)
                shifts = jax.random.bits(group_key, (*size, len(components.random)), "uint32")
                each = lambda part, is_sharp=is_sharp: self._task(
                    reduce, is_sharp, part[0], part[1], shared, campaigns
                )
                results = jax.lax.map(each, (tasks, shifts))
                parts.append(
                    jax.tree.map(lambda a: a.swapaxes(0, 1).reshape(len(shared), -1, *a.shape[3:]), results)
                )
        return jax.tree.map(lambda *groups: jnp.concatenate(groups, axis=1), *parts)

    def _task(
        self,
        reduce: Callable[..., Any],
        is_sharp: bool,
        task: Tasks,
        shifts: Array,
        shared: Array,
        campaigns: Any,
    ) -> Any:
        components = self.model.system.components
        own_share, law = components.own_share[:, task.component], components.law
        values = lambda normals: components.values(normals, task.component)
        axes = points.axes(lambda normals: jax.vmap(law.failure_age)(values(normals)), own_share)

        def at_node(node: tuple[Array, Array, Any]) -> Any:
            shift, shared, campaigns = node
            centre = components.common(shared)[:, task.component, None]
            turn = lambda rotated: jnp.matmul(axes, rotated, precision="highest")
            normals = lambda own: centre + own_share[:, None] * own
            if is_sharp:
                height = lambda rotated: self._log_likelihood(
                    task, values(normals(turn(rotated))), campaigns
                )[0]
                rotated, log_weight = points.lines(
                    shift, lambda rotated: jax.lax.stop_gradient(height(rotated))
                )
            else:
                rotated, log_weight = points.cloud(shift, self.cloud_size)
            own = turn(rotated)
            v = values(normals(own))
            key = jax.random.wrap_key_data(jnp.resize(shift, (2,)), impl="philox4x32")
            return reduce(
                task,
                own,
                log_weight,
                self._log_likelihood(task, v, campaigns),
                jax.vmap(law.failure_age)(v),
                key,
            )

        batch = max(1, roomy(_BATCH) // (512 if is_sharp else self.cloud_size))
        return jax.lax.map(jax.checkpoint(at_node), (shifts, shared, campaigns), batch_size=batch)

    def _log_likelihood(
        self, task: Tasks, v: Values, campaigns: dict[str, Array]
    ) -> Float[Array, "classes points"]:
        total = jnp.zeros((len(task.size), len(next(iter(v.values())))))
        for name, terms in task.terms.items():

            def term(v: Values, term: Terms, name: str = name) -> Array:
                method = self.model.method(name)
                own = method.campaign_variables
                known = v if own is None else v | own.from_normal(campaigns[name][term.campaign])
                condition = self.model.condition(v, term.age)._replace(variables=known)
                return method.log_likelihood(condition, term.outcome)

            def add(total: Array, some: Terms, term: Any = term) -> tuple[Array, None]:
                def added() -> Array:
                    each = jax.vmap(jax.vmap(term, (0, None)), (None, 0))(v, some)
                    each = apart(lambda: jnp.where(some.times.any(1)[:, None], each.clip(IMPOSSIBLE), 0))
                    return total + jnp.matmul(some.times.T, each, precision="highest")

                # Room for more observations, and those that a filter does not know yet, cost nothing.
                return jax.lax.cond(some.times.any(), added, lambda: total), None

            in_blocks = lambda a: a.reshape(-1, min(BLOCK, len(a)), *a.shape[1:])
            total = jax.lax.scan(add, total, jax.tree.map(in_blocks, terms._replace(times=terms.times.T)))[0]
        return total

    def _tables(
        self, task: Tasks, own: Array, log_weight: Array, log_likelihood: Array, age: Array, key: Array
    ) -> Any:
        log_terms = log_weight + log_likelihood
        top = jax.lax.stop_gradient(log_terms.max(1))
        weight = jnp.exp(log_terms - top[:, None])
        failed = _failed_by_age(weight.T, age, self.model.system.years).T
        fit = top + safe_log(failed[:, -1])
        observed = sum((terms.times.sum(1) for terms in task.terms.values()), jnp.zeros(len(fit))) > 0
        return jnp.where(jnp.isnan(age).any(), jnp.nan, jnp.where(observed, fit, 0)), failed[:, :-1] / failed[
            :, -1:
        ]
