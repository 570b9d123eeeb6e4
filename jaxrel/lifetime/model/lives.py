"""The kernel that holds the law and the methods: from points to ages at failure and likelihoods.

A *point* is the standard normals of one life. Points come in blocks, which share a component and the
findings. All that differs between cases is an array of a fixed shape, so one compilation serves any record,
any values, any dependence and any number of components.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxrel.core.arrays import library, on_host
from jaxrel.core.errors import InputError, require
from jaxrel.core.fingerprint import Fingerprint
from jaxrel.core.kernel import Kernel, is_eager
from jaxrel.deterioration.changing import with_start
from jaxrel.deterioration.law import Law
from jaxrel.deterioration.mixed import MixedLaws
from jaxrel.lifetime.model.system import System, dimension
from jaxrel.lifetime.model.walls import wall_left_behind
from jaxrel.observations import Condition, Method, Observation, Outcome
from jaxrel.variables.vector import Values

BLOCK = 16  # points
_BLOCKS_IN_A_CALL = 256
_FINDINGS_IN_A_CALL = 4
_NO_FINDING = -1


class _LifeCode(eqx.Module):
    """What the kernel is compiled for."""

    law: Law
    methods: tuple[Method, ...]
    random: tuple[str, ...] = eqx.field(static=True)
    parameters: Any = eqx.field(static=True)  # how they make up the marginals, the constants and the ties
    fingerprint: Fingerprint | None


class Seen(NamedTuple):
    """Some findings in each of a batch of lives. The axes after the first broadcast to the lives'."""

    method: Int[Any, " findings"]  # its number in `LifeKernel.methods`
    age: Float[Any, "findings *lives"]
    outcome: Outcome
    campaign: Float[Any, "findings *lives normals"]  # of the method's own variables


class Evaluated(NamedTuple):
    """What the law and the methods give at each point."""

    failure_age: Float[Any, "*lives points"]
    log_likelihood: Float[Any, "findings *lives points"]
    damage: Float[Any, "findings *lives points"]


class LifeKernel(NamedTuple):
    """The law and the methods of a system, with its components' parameters."""

    code: _LifeCode
    parameters: list[Any]  # each runs over the components, or has length 1
    methods: tuple[str, ...]  # the names of those that it can evaluate
    used: tuple[bool, ...]
    campaign_dimension: int  # the most normals that any method has of its own

    @staticmethod
    def of(system: System, observations: Sequence[Observation]) -> "LifeKernel":
        """It holds the methods that the record does not use too, so that a new row finds it."""
        components = system.components
        law = components.law
        if isinstance(law, MixedLaws):  # the kernel reads each one's law from its constants
            law = MixedLaws(law.laws, law.recipes, ())
        local = {
            name: method
            for name, method in system.methods.items()
            if isinstance(method, Method)
            and not method.whole_structure
            and math.prod(method.value_shape) == 1
        }
        variables = components.variables
        leaves, tree = jax.tree.flatten(
            (dict(variables.marginals), dict(variables.constants), components.ties)
        )
        used = {row.method for row in observations}
        return LifeKernel(
            _LifeCode(law, tuple(local.values()), components.random, tree, components.fingerprint),
            on_host(leaves),
            tuple(local),
            tuple(name in used for name in local),
            max((dimension(method.campaign_variables) for method in local.values()), default=0),
        )

    def __call__(
        self,
        component: Int[Any, "*lives"],
        start: Float[Any, "*lives"],
        normals: Float[Any, "random *lives points"],
        seen: Seen | None = None,
    ) -> Evaluated:
        """The lives that began at the end of year `start`. Each has a multiple of `BLOCK` points.

        After the `normals` may come one more row: the wall that earlier lives have lost.
        """
        xp = library()
        _, *lives, points = normals.shape
        blocks = *lives, points // BLOCK

        def by_block(values: Any, before: int = 0, after: int = 0) -> Any:
            """From one entry for each life, with so many other axes `before` and `after` the lives'."""
            first, last = values.shape[:before], values.shape[values.ndim - after :]
            spread = xp.broadcast_to(xp.expand_dims(values, values.ndim - after), (*first, *blocks, *last))
            return spread.reshape(*first, math.prod(blocks), *last)

        seen = seen or self._nothing_seen(len(lives))
        seen = Seen(
            seen.method,
            by_block(seen.age, 1),
            Outcome(*(by_block(part, 1) for part in seen.outcome)),
            by_block(seen.campaign, 1, 1),
        )
        arguments = by_block(component), by_block(start), normals.reshape(len(normals), -1, BLOCK), seen
        results = self._in_chunks(*arguments) if is_eager() else self._at_once(*arguments)
        return Evaluated(*(part.reshape(*part.shape[:-2], *lives, points) for part in results))

    def wall_left_behind(self, component: Any, start: Any, normals: Any, age: Any, ground: bool) -> Any:
        """What the wall has lost once these lives are repaired at an `age`."""
        nothing = np.zeros((1, *age.shape))
        outcome: Any = nothing + ground > 0, nothing > 0, nothing
        campaign = np.zeros((*nothing.shape, self.campaign_dimension))
        repair = Seen(np.array([len(self.methods)], "int32"), age[None], Outcome(*outcome), campaign)
        return self(component, start, normals, repair).log_likelihood[0]

    def _nothing_seen(self, axes: int) -> Seen:
        none = np.zeros((0, *[1] * axes))
        outcome: Any = none > 0, none > 0, none
        campaign = np.zeros((*none.shape, self.campaign_dimension))
        return Seen(np.zeros(0, "int32"), none, Outcome(*outcome), campaign)

    def _at_once(self, component: Any, start: Any, normals: Any, seen: Seen) -> Evaluated:
        rows = [leaf[component * (len(leaf) > 1)] for leaf in self.parameters]
        results, faults = _evaluate(self.code, rows, start, normals, seen)
        for number, fault in faults.items():
            require(not self.used[number], fault)
        return results

    def _in_chunks(self, component: Any, start: Any, normals: Any, seen: Seen) -> Evaluated:
        """In calls of one shape. The last chunk is filled up with its last block."""
        real = jnp.result_type(float)
        blocks = len(component)
        findings = len(seen.method)
        results = Evaluated(
            *(np.empty((*axes, blocks, BLOCK), real) for axes in ((), [findings], [findings]))
        )
        for first in range(0, blocks, _BLOCKS_IN_A_CALL):
            chunk = np.minimum(first + np.arange(_BLOCKS_IN_A_CALL), blocks - 1)
            lives = (
                component[chunk],
                start[chunk].astype(real),
                normals.take(chunk, 1).astype(real, copy=False),
            )
            here = slice(first, first + _BLOCKS_IN_A_CALL)
            for finding in range(0, max(findings, 1), _FINDINGS_IN_A_CALL):
                these = slice(finding, finding + _FINDINGS_IN_A_CALL)
                age, *by_finding = map(np.asarray, self._at_once(*lives, _padded(seen, these, chunk, real)))
                results.failure_age[here] = age[: blocks - first]
                for whole, part in zip(results[1:], by_finding, strict=True):
                    whole[these, here] = part[: findings - finding, : blocks - first]
        return results


def _padded(seen: Seen, these: slice, chunk: np.ndarray, real: Any) -> Seen:
    """Some findings of some blocks, in the one shape that the kernel takes."""

    def filled(values: Any, filler: int = 0) -> Any:
        kind = real if values.dtype.kind == "f" else values.dtype
        padded = np.full((_FINDINGS_IN_A_CALL, *values.shape[1:]), filler, kind)
        padded[: len(values)] = values
        return padded

    age, *outcome, campaign = (
        filled(part[these].take(chunk, 1)) for part in (seen.age, *seen.outcome, seen.campaign)
    )
    return Seen(filled(seen.method[these].astype("int32"), _NO_FINDING), age, Outcome(*outcome), campaign)


def _values(code: _LifeCode, parameters: Any, start: Array, normals: Float[Array, " random"]) -> Values:
    """The variables at one point."""
    marginals, constants, ties = jax.tree.unflatten(code.parameters, parameters)
    by_name = dict(zip(code.random, normals, strict=False))
    by_name |= {tie.follower: tie.mixed(by_name, tie.correlation) for tie in ties}
    values = {name: marginals[name].from_normal(normal) for name, normal in by_name.items()} | constants
    values = with_start(code.law, values, start, normals[-1] if len(normals) > len(code.random) else None)
    return values | code.law.prepared(values)


def _log_likelihood(method: Method, condition: Condition, outcome: Outcome, campaign: Array) -> Array:
    """Of one finding at one point."""
    if (own := method.campaign_variables) is not None:
        condition = condition._replace(
            variables=condition.variables | own.from_normal(campaign[: own.dimension])
        )
    return jnp.asarray(method.log_likelihood(condition, outcome), float).reshape(())


@Kernel
def _evaluate(
    code: _LifeCode, parameters: Any, start: Array, normals: Array, seen: Seen
) -> tuple[Evaluated, dict[int, str]]:
    """The kernel: blocks of points, and one finding after another. And why a method cannot see this law."""
    law = code.law
    has_walls = len(normals) > len(code.random)
    faults = {}

    def life(parameters: Any, start: Array, normals: Array) -> tuple[Values, Array]:
        values = _values(code, parameters, start, normals)
        return values, law.failure_age(values)

    def condition(values: Values, failure_age: Array, age: Array) -> Condition:
        return Condition(law.damage(values, age), failure_age <= age, law.visible(values, age))

    values, failure_age = jax.vmap(jax.vmap(life, (None, None, 1)), (0, 0, 1))(parameters, start, normals)
    nothing = jnp.zeros_like(failure_age)

    def by_method(number: int, *arguments: Any) -> Array:
        at_point = partial(_log_likelihood, code.methods[number])
        try:
            return jax.vmap(jax.vmap(at_point, (0, None, None)))(*arguments)
        except InputError as error:
            faults[number] = str(error)
            return nothing

    def look(finding: Seen) -> tuple[Array, Array]:
        conditions = jax.vmap(jax.vmap(condition, (0, 0, None)))(values, failure_age, finding.age)
        methods: list[Any] = [partial(by_method, number) for number in range(len(code.methods))]
        if has_walls:  # a repair stands after the methods
            left = jax.vmap(jax.vmap(partial(wall_left_behind, law), (0, None, None)))
            methods.append(lambda *_: left(values, finding.age, finding.outcome.found) + nothing)
        log_likelihood = jax.lax.switch(
            finding.method, methods, conditions, finding.outcome, finding.campaign
        )
        return log_likelihood, conditions.damage + nothing

    def in_turn(finding: Seen) -> tuple[Array, Array]:
        return jax.lax.cond(finding.method == _NO_FINDING, lambda _: (nothing, nothing), look, finding)

    if not (code.methods or has_walls) or not len(seen.method):
        return Evaluated(failure_age, *[jnp.zeros((len(seen.method), *nothing.shape))] * 2), faults
    return Evaluated(failure_age, *jax.lax.map(in_turn, seen)), faults
