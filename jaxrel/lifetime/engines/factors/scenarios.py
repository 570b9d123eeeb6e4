"""Scenarios: batches of paths that each answer for a few years of one window, with a tilt of their own."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxrel.core.special import as_float, safe_log
from jaxrel.lifetime.engines.factors.layout import Units
from jaxrel.lifetime.engines.factors.paths import Paths, Posterior, draw_paths, expectations, propose
from jaxrel.lifetime.engines.factors.tilt import Tilt, first_tilt, refit
from jaxrel.lifetime.engines.pool import log_add
from jaxrel.lifetime.model.record import Window, padded_size

_MOST_BATCHES = 192  # of a scenario in one replicate
_BATCHES_IF_TRACED = 2
# Chances to fail grow like a power of the age, so the years of a scenario span a ratio.
_YEAR_RATIO, _YEAR_OFFSET = 1.12, 1
_LEAST_EFFECTIVE = 40.0  # paths behind a fit; with fewer, their weights are flattened
_FLATTENINGS = np.array([1, 0.7, 0.5, 0.35, 0.25, 0.15, 0.08, 0.03], "float32")


class Curves(NamedTuple):
    """ln of the expectation of each quantity times the likelihood of the evidence of the whole structure."""

    annual: Float[Array, " years"]
    cumulative: Float[Array, " years"]
    first_failure: Float[Array, " years"]
    standing: Float[Array, " years"]
    unlisted: Float[Array, " years"]


class Scenarios(NamedTuple):
    """Padding has `last` zero."""

    window: Int[Array, "*scenarios"]
    opening: Int[Array, "*scenarios"]  # the first year of its window
    until: Int[Array, "*scenarios"]
    first: Int[Array, "*scenarios"]
    last: Int[Array, "*scenarios"]  # the tilt leans towards losses by this year
    horizon: Int[Array, "*scenarios"]  # the last year that must be followed


class Tuning(NamedTuple):
    tilt: Tilt
    experience: Float[Array, "*scenarios"]  # the effective paths behind the tilt
    variance: Float[Array, "*scenarios"]  # relative, of one batch, in the worst year where that matters
    control: Float[Array, "*scenarios"]  # the coefficient of a control variate


class Batch(NamedTuple):
    """What an estimator makes of a batch of paths."""

    logs: Any  # unbiased estimates, as logarithms
    aim: Float[Array, " paths"]  # each path's part in them, which the tilt is fitted to
    variance: Float[Array, ""]
    control: Float[Array, ""]


class Lesson(NamedTuple):
    """The cross-entropy statistics of a scenario, as means over its batches."""

    found: Tilt
    by_node: Float[Array, "*scenarios nodes"]
    effective: Float[Array, "*scenarios"]
    seen: Float[Array, "*scenarios"]  # whether any path had a part in the estimates
    flattened: Float[Array, "*scenarios"]
    variance: Float[Array, "*scenarios"]
    control: Float[Array, "*scenarios"]
    batches: Float[Array, "*scenarios"]


def batch_size(units: int) -> int:
    """As many paths as keep a batch's arrays within a CPU's cache."""
    return int(np.clip(2 ** math.floor(math.log2(2**17 / units)), 256, 2048))


def stacked(rows: Sequence[tuple[int, ...]], least: int) -> Scenarios:
    spare = padded_size(len(rows), least) - len(rows)
    return Scenarios(
        *jax.device_put(tuple(np.array([*rows, *[(0,) * len(Scenarios._fields)] * spare], "int32").T))
    )


def scenarios_of_curves(
    windows: Sequence[Window], global_years: Sequence[int], stood: Sequence[int]
) -> Scenarios:
    """By window, the last year with evidence of the whole structure, and the last that it survived."""
    rows = []
    for number, window in enumerate(windows):
        last = window.last
        while last >= window.first:
            first = max(math.ceil((last + _YEAR_OFFSET) / _YEAR_RATIO) - _YEAR_OFFSET, window.first)
            # Survived years need no paths of their own, but those just after them do.
            first = window.first if last <= stood[number] else max(first, stood[number] + 1)
            rows.append((number, window.first, window.until, first, last, max(last, global_years[number])))
            last = first - 1
    return stacked(rows[::-1], least=16)


def first_tuning(scenarios: Scenarios, units: Units, time_invariant: int) -> Tuning:
    count = len(scenarios.last)
    tilt = first_tilt(len(units.group), time_invariant)
    zeros = jnp.zeros(count, "float32")
    return Tuning(
        jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), tilt), zeros, zeros, zeros + 1
    )


def retune(tuning: Tuning, lesson: Lesson, alike: Int[Array, "scenarios units"] | None) -> Tuning:
    """Units that are `alike` share their chances."""

    def one(tuning: Tuning, lesson: Lesson, alike: Array | None) -> Tuning:
        found = jax.tree.map(lambda total: total / lesson.seen.clip(1e-6), lesson.found)
        if alike is not None:
            size = len(alike)
            number = jax.ops.segment_sum(jnp.ones(size, "float32"), alike, size)[alike]
            leader, extra = (jax.ops.segment_sum(part, alike, size)[alike] / number for part in found[:2])
            found = found._replace(leader=leader, extra=extra)
        tilt, experience = refit(tuning.tilt, tuning.experience, found, lesson.effective)
        # A fit to flattened weights is only a step on the way, which the next may forget.
        experience = jnp.where(lesson.flattened > 0.5, experience / 8, experience)
        variance = (tuning.variance + lesson.variance) / 2
        return Tuning(tilt, experience, variance, jnp.where(lesson.seen > 0, lesson.control, tuning.control))

    return jax.vmap(one)(tuning, lesson, alike)


def sample(
    estimate: Callable[[Paths], Batch],
    posterior: Posterior,
    units: Units,
    scenario: Scenarios,
    tuning: Tuning,
    key: Array,
    allowed_variance: Array,
    *,
    differentiable: bool,
) -> tuple[Any, Lesson]:
    """One scenario: the mean estimate of as many batches as bring its variance down to that allowed."""
    proposal = propose(posterior, units, tuning.tilt, scenario.last)
    size = batch_size(len(units.group))

    def batch(number: Array) -> tuple[Any, Lesson]:
        own_key = jax.random.fold_in(key, number)
        paths = draw_paths(posterior, units, proposal, own_key, size, differentiable=differentiable)
        result = estimate(paths)
        weight, effective, flattened = _fitting_weights(jax.lax.stop_gradient(result.aim))
        found, by_node = expectations(proposal, jax.lax.stop_gradient(paths), weight)
        numbers = effective, weight.sum(), flattened, result.variance, result.control, as_float(1)
        return result.logs, Lesson(
            found, by_node, *(jax.lax.stop_gradient(n).astype("float32") for n in numbers)
        )

    def add(number: Array, sums: tuple[Any, Lesson]) -> tuple[Any, Lesson]:
        logs, lesson = batch(number)
        return jax.tree.map(log_add, sums[0], logs), jax.tree.map(jnp.add, sums[1], lesson)

    # The loop's body is traced once, for its shapes and for its use.
    batch = jax.jit(batch)
    logs, lesson = jax.eval_shape(batch, jnp.zeros((), "int32"))
    nothing = (
        jax.tree.map(lambda a: jnp.full(a.shape, -jnp.inf, a.dtype), logs),
        jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), lesson),
    )
    if differentiable:  # a loop of fixed length can be differentiated backwards
        batches = jnp.asarray(_BATCHES_IF_TRACED, "int32")
        numbers = jnp.arange(_BATCHES_IF_TRACED, dtype="int32")
        logs, lesson = jax.lax.scan(lambda sums, number: (add(number, sums), None), nothing, numbers)[0]
    else:
        batches = jnp.ceil(tuning.variance / allowed_variance).clip(1, _MOST_BATCHES).astype("int32")
        logs, lesson = jax.lax.fori_loop(jnp.zeros_like(batches), batches, add, nothing)
    means = jax.tree.map(lambda total: total / batches.astype("float32"), lesson)
    logs = jax.tree.map(lambda total: total - safe_log(as_float(batches)), logs)
    return logs, means._replace(effective=lesson.effective, batches=lesson.batches)


def _fitting_weights(aim: Float[Array, " paths"]) -> tuple[Array, Array, Array]:
    """Shares that do not rest on a few paths, their effective number, and whether they were flattened."""
    relative = jnp.nan_to_num(aim / aim.max()).astype("float32")
    tried = jnp.where(relative > 0, jnp.exp(_FLATTENINGS[:, None] * jnp.log(relative.clip(1e-37))), 0)
    tried /= tried.sum(1, keepdims=True).clip(1e-30)
    effective = jnp.where(relative.max() > 0, 1 / jnp.sum(tried**2, axis=1), 0)
    choice = jnp.argmax((effective >= _LEAST_EFFECTIVE).at[-1].set(True))
    return tried[choice], effective[choice], choice > 0


def over_scenarios(one: Callable[..., Any], scenarios: Scenarios, *arrays: Any) -> Any:
    """`one` for each scenario, stacked. The padding costs nothing, and gives zeros."""
    one = jax.jit(one)
    shapes = jax.eval_shape(one, *jax.tree.map(lambda a: a[0], (scenarios, *arrays)))

    def nothing(*_: Any) -> Any:
        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)

    return jax.lax.map(lambda own: jax.lax.cond(own[0].last > 0, one, nothing, *own), (scenarios, *arrays))
