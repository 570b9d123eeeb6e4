"""Stages: batches of paths that each answer for a few years of one window, with a tilt of their own."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxrel.core.special import SMALL, TINY, as_float, log_add, safe_log
from jaxrel.core.trees import zeros_like_shapes
from jaxrel.lifetime.engines.factors.layout import Units
from jaxrel.lifetime.engines.factors.paths import Paths, WindowPosterior, draw_paths, expectations, propose
from jaxrel.lifetime.engines.factors.tilt import Tilt, first_tilt, refit
from jaxrel.lifetime.model.record import Window, padded_size

_MOST_BATCHES = 192  # of a stage in one replicate
_BATCHES_IF_TRACED = 2  # a loop of fixed length can be differentiated backwards
# Chances to fail grow like a power of the age, so the years of a stage span a ratio.
_YEAR_RATIO = 1.12
_YEAR_OFFSET = 1  # added to the years, so that the first few are not all stages of their own
_LEAST_OF_CURVES = 16  # stages that the arrays have room for, so that a longer record rarely compiles anew
_NUMBERS_IN_CACHE = 2**17  # of a batch: its units times its paths
_BATCH_LIMITS = 256, 2048  # paths
_FORGETTING = 8  # a fit to flattened weights is only a step on the way, so it counts for so much less
_LEAST_EFFECTIVE = 40.0  # paths behind a fit; with fewer, their weights are flattened
_FLATTENINGS = np.array([1, 0.7, 0.5, 0.35, 0.25, 0.15, 0.08, 0.03], "float32")  # the powers tried on them


class Curves(NamedTuple):
    """ln of the expectation of each quantity times the likelihood of the evidence of the whole structure."""

    annual: Float[Array, " years"]
    cumulative: Float[Array, " years"]
    first_failure: Float[Array, " years"]
    standing: Float[Array, " years"]
    unlisted: Float[Array, " years"]


class Stages(NamedTuple):
    """The years that each stage answers for, `first` to `last`, and its window. Padding has `last` zero."""

    window: Int[Array, "*stages"]
    opening: Int[Array, "*stages"]  # the first year of its window
    until: Int[Array, "*stages"]
    first: Int[Array, "*stages"]
    last: Int[Array, "*stages"]  # the tilt leans towards losses by this year
    horizon: Int[Array, "*stages"]  # the last year that must be followed


class StageTuning(NamedTuple):
    """How each stage draws its paths, as fitted to the replicates so far."""

    tilt: Tilt
    experience: Float[Array, "*stages"]  # the effective paths behind the tilt
    variance: Float[Array, "*stages"]  # relative, of one batch, in the worst year where that matters
    control: Float[Array, "*stages"]  # the coefficient of a control variate


class BatchEstimate(NamedTuple):
    """What an estimator makes of a batch of paths."""

    logs: Any  # unbiased estimates, as logarithms
    aim: Float[Array, " paths"]  # each path's part in them, which the tilt is fitted to
    variance: Float[Array, ""]
    control: Float[Array, ""]


class CrossEntropyStatistics(NamedTuple):
    """The cross-entropy statistics of a stage, as means over its batches."""

    found: Tilt
    by_node: Float[Array, "*stages nodes"]
    effective: Float[Array, "*stages"]
    seen: Float[Array, "*stages"]  # whether any path had a part in the estimates
    flattened: Float[Array, "*stages"]
    variance: Float[Array, "*stages"]
    control: Float[Array, "*stages"]
    batches: Float[Array, "*stages"]


def batch_size(units: int) -> int:
    """As many paths as keep a batch's arrays within a CPU's cache."""
    return int(np.clip(2 ** math.floor(math.log2(_NUMBERS_IN_CACHE / units)), *_BATCH_LIMITS))


def stacked(rows: Sequence[tuple[int, ...]], least: int) -> Stages:
    """Stages from rows of their fields, padded to at `least` so many."""
    spare = padded_size(len(rows), least) - len(rows)
    return Stages(*jax.device_put(tuple(np.array([*rows, *[(0,) * len(Stages._fields)] * spare], "int32").T)))


def stages_of_curves(
    windows: Sequence[Window], global_years: Sequence[int], survived_years: Sequence[int]
) -> Stages:
    """The stages that cover all years of the `windows`.

    `global_years` has for each window the last year with evidence of the whole structure, and
    `survived_years` the last year that it is known to have survived.
    """
    rows = []
    for number, window in enumerate(windows):
        last = window.last
        while last >= window.first:
            first = max(math.ceil((last + _YEAR_OFFSET) / _YEAR_RATIO) - _YEAR_OFFSET, window.first)
            # Survived years need no paths of their own, but those just after them do.
            first = window.first if last <= survived_years[number] else max(first, survived_years[number] + 1)
            rows.append((number, window.first, window.until, first, last, max(last, global_years[number])))
            last = first - 1
    return stacked(rows[::-1], least=_LEAST_OF_CURVES)


def first_tuning(stages: Stages, units: Units, time_invariant: int) -> StageTuning:
    """The same wide tilt for every stage."""
    count = len(stages.last)
    tilt = first_tilt(len(units.group), time_invariant)
    zeros = jnp.zeros(count, "float32")
    return StageTuning(
        jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), tilt), zeros, zeros, zeros + 1
    )


def retune(
    tuning: StageTuning, statistics: CrossEntropyStatistics, alike: Int[Array, "stages units"] | None
) -> StageTuning:
    """Each stage's tilt, refitted to its `statistics`. Units that are `alike` share their chances."""

    def one(tuning: StageTuning, statistics: CrossEntropyStatistics, alike: Array | None) -> StageTuning:
        found = jax.tree.map(lambda total: total / statistics.seen.clip(1e-6), statistics.found)
        if alike is not None:
            size = len(alike)
            number = jax.ops.segment_sum(jnp.ones(size, "float32"), alike, size)[alike]
            leader, extra = (jax.ops.segment_sum(part, alike, size)[alike] / number for part in found[:2])
            found = found._replace(leader=leader, extra=extra)
        tilt, experience = refit(tuning.tilt, tuning.experience, found, statistics.effective)
        experience = jnp.where(statistics.flattened > 0.5, experience / _FORGETTING, experience)
        variance = (tuning.variance + statistics.variance) / 2
        return StageTuning(
            tilt, experience, variance, jnp.where(statistics.seen > 0, statistics.control, tuning.control)
        )

    return jax.vmap(one)(tuning, statistics, alike)


def sample(
    estimate: Callable[[Paths], BatchEstimate],
    posterior: WindowPosterior,
    units: Units,
    stage: Stages,
    tuning: StageTuning,
    key: Array,
    allowed_variance: Array,
    *,
    differentiable: bool,
) -> tuple[Any, CrossEntropyStatistics]:
    """One stage: the mean estimate of as many batches as bring its variance down to that allowed."""
    proposal = propose(posterior, units, tuning.tilt, stage.last)
    size = batch_size(len(units.group))

    def batch(number: Array) -> tuple[Any, CrossEntropyStatistics]:
        batch_key = jax.random.fold_in(key, number)
        paths = draw_paths(posterior, units, proposal, batch_key, size, differentiable=differentiable)
        result = estimate(paths)
        weight, effective, flattened = _fitting_weights(jax.lax.stop_gradient(result.aim))
        found, by_node = expectations(proposal, jax.lax.stop_gradient(paths), weight)
        numbers = effective, weight.sum(), flattened, result.variance, result.control, as_float(1)
        return result.logs, CrossEntropyStatistics(
            found, by_node, *(jax.lax.stop_gradient(n).astype("float32") for n in numbers)
        )

    def add(number: Array, sums: tuple[Any, CrossEntropyStatistics]) -> tuple[Any, CrossEntropyStatistics]:
        logs, statistics = batch(number)
        return jax.tree.map(log_add, sums[0], logs), jax.tree.map(jnp.add, sums[1], statistics)

    # The loop's body is traced once, for its shapes and for its use.
    batch = jax.jit(batch)
    logs, statistics = jax.eval_shape(batch, jnp.zeros((), "int32"))
    nothing = (
        jax.tree.map(lambda a: jnp.full(a.shape, -jnp.inf, a.dtype), logs),
        zeros_like_shapes(statistics),
    )
    if differentiable:
        batches = jnp.asarray(_BATCHES_IF_TRACED, "int32")
        numbers = jnp.arange(_BATCHES_IF_TRACED, dtype="int32")
        logs, statistics = jax.lax.scan(lambda sums, number: (add(number, sums), None), nothing, numbers)[0]
    else:
        batches = jnp.ceil(tuning.variance / allowed_variance).clip(1, _MOST_BATCHES).astype("int32")
        logs, statistics = jax.lax.fori_loop(jnp.zeros_like(batches), batches, add, nothing)
    means = jax.tree.map(lambda total: total / batches.astype("float32"), statistics)
    logs = jax.tree.map(lambda total: total - safe_log(as_float(batches)), logs)
    return logs, means._replace(effective=statistics.effective, batches=statistics.batches)


def _fitting_weights(aim: Float[Array, " paths"]) -> tuple[Array, Array, Array]:
    """Shares that do not rest on a few paths, their effective number, and whether they were flattened."""
    relative = jnp.nan_to_num(aim / aim.max()).astype("float32")
    tried = jnp.where(relative > 0, jnp.exp(_FLATTENINGS[:, None] * jnp.log(relative.clip(TINY))), 0)
    tried /= tried.sum(1, keepdims=True).clip(SMALL)
    effective = jnp.where(relative.max() > 0, 1 / jnp.sum(tried**2, axis=1), 0)
    choice = jnp.argmax((effective >= _LEAST_EFFECTIVE).at[-1].set(True))
    return tried[choice], effective[choice], choice > 0


def over_stages(one: Callable[..., Any], stages: Stages, *arrays: Any) -> Any:
    """`one` for each stage, stacked. The padding costs nothing, and gives zeros."""
    one = jax.jit(one)
    shapes = jax.eval_shape(one, *jax.tree.map(lambda a: a[0], (stages, *arrays)))

    def nothing(*_: Any) -> Any:
        return zeros_like_shapes(shapes)

    return jax.lax.map(lambda item: jax.lax.cond(item[0].last > 0, one, nothing, *item), (stages, *arrays))
