"""Sobol's indices, by the estimators of Saltelli and others (2010) and of Jansen (1999).

The model is run at two sets of points, and at the first with one input taken from the second. The points are
Sobol's, under independent random shifts, whose spread gives the intervals by the jackknife. A few of them are
moved far into the tails and weighted down, since a rare value may hold most of the variance.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Float, Int

from jaxrel.core import figures
from jaxrel.core.display import Columns, Shown
from jaxrel.core.errors import (
    AccuracyWarning,
    AssumptionWarning,
    first_few,
    is_traced,
    require,
    require_count,
)
from jaxrel.core.kernel import Kernel
from jaxrel.core.sobol import sobol_words
from jaxrel.core.special import as_float, log_normal_density, student_95
from jaxrel.core.status import Status
from jaxrel.reliability.elements import by_element, with_interval
from jaxrel.reliability.estimate import SampledResult
from jaxrel.reliability.problem import Model, Problem
from jaxrel.variables import Conditional, Draws, RandomVector
from jaxrel.variables.distributions.categories import CommonCategories, with_common_categories
from jaxrel.variables.marginal import is_rough
from jaxrel.variables.pairs import NormalCopula, Paired
from jaxrel.variables.vector import Values

MAX_NORMALS = 10_000  # twice as many are near the end of Sobol's direction numbers
_SHIFTS = 16  # enough for an honest interval; fewer and larger sets would be a little more accurate
_WIDE = 0.05  # half of an interval, from which the ranking of the inputs is in doubt
_SHOWN = 6  # inputs in the summary
_TAILS = 2.5, 8.0  # standard normals, between which the points for the tails lie evenly
# The share of a normal's points that goes there: for a smooth variable, for one with steps or a heavy tail,
# and at most for all together.
_FEW_IN_TAILS = 0.002
_MANY_IN_TAILS = 0.1
_ALL_IN_TAILS = 0.3
_NOTABLE_TAILS = 0.015  # half of an interval, from which a second pass is made if the tails are the cause
_UNSETTLED = 0.2  # likewise, from which that pass is taken to have met a pole
_TELLS_A_POLE = 2**14  # samples; with fewer, the interval of a finite variance may be as wide
_NEGLIGIBLE = 1e-6  # the probability of points at which the model may be undefined
_NUDGE = 1e-4  # standard normals: rounding changes over such a step, and a model does not
_NUDGED = 64, 256  # the least and the most points
_MOST_NOISE = 0.25  # of the standard deviation, that a tenth of the nudges may cause: 1 % of the variance
_LEAST_STEPS = 4  # of the float type, in the standard deviation


class SobolIndices(SampledResult, Shown):
    """Shares of a model's variance, by name. An array of independent variables has one for each element.

    Attributes:
        first: The share that each input explains alone.
        total: The share in which it has a part, with all its interactions.
        first_interval: The lower and the upper end of each 95 % interval, along a last axis.
        total_interval: Likewise.
        mean: That of the model.
        std: Its standard deviation.
    """

    first: Values
    total: Values
    first_interval: Values
    total_interval: Values
    mean: Array
    std: Array
    _title: ClassVar[str] = "Sobol' indices"

    def _summary(self) -> str:
        first = by_element(self.first)
        total = by_element(self.total)
        names = sorted(total, key=lambda name: -total[name])[:_SHOWN]
        largest = "; ".join(f"{name} {first[name]:.3f} and {total[name]:.3f}" for name in names)
        accuracy = f"within {_widest(self):.2g}, {self.evaluations:,} evaluations"
        return f"first-order and total: {largest}; {accuracy}"

    def _columns(self) -> Columns:
        first = with_interval("first", self.first, self.first_interval)
        total = with_interval("total", self.total, self.total_interval)
        return {"input": list(by_element(self.first))} | first | total

    def _draw(self) -> Any:
        names, *columns = self._columns().values()
        series = {"first-order": columns[:3], "total": columns[3:]}
        label = "share of the variance, with its 95 % interval"
        return figures.shares(names, series, xlabel=label, title="Sobol' indices")


class _Inputs(NamedTuple):
    """The independent inputs: the name and the shape of each array of them, and each normal's input."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    owner: Int[np.ndarray, " dimension"]


def sobol_indices(
    f: Model,
    x: RandomVector,
    *,
    key: Array,
    samples: int = 2**16,
    batch_size: int | None = None,
    throw: bool = True,
) -> SobolIndices:
    """Sobol's first-order and total indices: the shares of a model's variance that come from each input.

    The indices are defined for independent inputs. So variables that depend on each other count as one input,
    under their names joined by " + ". For what matters to a rare failure, see `failure_importance`.

    Args:
        f: A function from one sample's values, by name, to a number.
        x: The random variables; at most 10,000.
        key: From `jax.random.key(seed)`.
        samples: It is rounded up to a power of two. Each costs an evaluation for each input, and two more.
            That doubles if the first pass shows much of the variance to lie in the far tails.
        batch_size: The most samples that the model gets at once; by default as many as fit in memory.
        throw: Whether to raise `ReliabilityError` when no answer is reached, or to return the status.

    Returns:
        The indices with their 95 % intervals.

    Raises:
        InputError: If the model varies by no more than its rounding.
        ReliabilityError: If the model gave NaN or infinity, and `throw` is set.

    Examples:
        >>> x = rel.RandomVector({"r": rel.Normal(mean=7, std=0.8), "s": rel.Normal(mean=3, std=0.6)})
        >>> indices = rel.sobol_indices(lambda v: v["r"] - v["s"], x, key=jax.random.key(0))
        >>> print(f"{indices.first['r']:.2f}")
        0.64
    """
    problem = Problem(f, x, "model", batch_size=batch_size)
    samples = require_count("samples", samples, 4 * _SHIFTS, 2**28)
    require(x.dimension <= MAX_NORMALS, f"sobol_indices takes {MAX_NORMALS:,} variables, not {x.dimension:,}")
    points = 1 << (-(-samples // _SHIFTS) - 1).bit_length()
    problem.require_room(3 * points)
    inputs = _independent_inputs(x)
    categories = with_common_categories(x)
    words = sobol_words(2 * x.dimension, points)

    def one_pass(shares: np.ndarray) -> tuple[SobolIndices, Array]:
        return _indices(problem, categories, key, words, shares, inputs.owner, inputs.shapes)

    rough = _rough_normals(x)
    many = min(_MANY_IN_TAILS, _ALL_IN_TAILS / max(rough.sum(), 1))
    shares = np.where(rough, many, min(_FEW_IN_TAILS, _ALL_IN_TAILS / x.dimension))
    result, in_tails = one_pass(shares)
    if result.status is Status.OK and not is_traced(result):
        _require_variance(problem, key, result, int(np.clip(points, *_NUDGED)))
        result = _with_tails_settled(result, np.asarray(in_tails), shares, rough, one_pass)
        if (widest := _widest(result)) > _WIDE:
            warnings.warn(
                f"some Sobol' indices are known only to {widest:.2g}: use more samples; or, if the "
                "model has a heavy tail, its logarithm",
                AccuracyWarning,
                stacklevel=2,
            )
    return result.checked(throw)


def _rough_normals(x: RandomVector) -> np.ndarray:
    rough = np.zeros(x.dimension, bool)
    for name, part in x.layout.items():
        rough[part] = is_rough(x.marginals[name])
    return rough


def _with_tails_settled(
    first: SobolIndices,
    in_tails: np.ndarray,
    shares: np.ndarray,
    rough: np.ndarray,
    one_pass: Callable[[np.ndarray], tuple[SobolIndices, Array]],
) -> SobolIndices:
    """Another pass, with more points in the tails that hold the variance, if the `first` had too few."""
    needed = _ALL_IN_TAILS * in_tails / max(in_tails.sum(), 1)
    helps = (in_tails > _NOTABLE_TAILS) & (needed > 2 * shares)
    if not helps.any() or _widest(first) <= _NOTABLE_TAILS:
        return first
    result, _ = one_pass(np.where(helps, needed, shares))
    passes = 2
    if _widest(result) > _UNSETTLED and (helps & ~rough).any() and first.batch_size >= _TELLS_A_POLE:
        warnings.warn(
            "sobol_indices: the variance does not settle in the far tails, as when the model divides by a "
            "variable that can be zero. It may be infinite, and the indices are those of the bulk alone: "
            "make that variable Lognormal or Truncated",
            AssumptionWarning,
            stacklevel=3,
        )
        result, _ = one_pass(np.where(helps & ~rough, 0, shares))
        passes = 3
    return replace(result if result.status is Status.OK else first, batches=passes * first.batches)


def _require_variance(problem: Problem, key: Array, result: SobolIndices, count: int) -> None:
    require(result.std > 0, "the model gave one value for all samples, so there is no variance to share out")
    kind = result.std.dtype
    is_resolved = result.std > _LEAST_STEPS * np.finfo(kind).eps * abs(result.mean)
    require(
        is_resolved and not _nudged(problem, key, count) > _MOST_NOISE * result.std,
        "the model gave one value for all samples, but for rounding or noise, so there is no variance to "
        "share out" + ". If it should vary, compute in float64 with jax_enable_x64" * (kind == np.float32),
    )


@Kernel
def _nudged(problem: Problem, key: Array, count: int) -> Array:
    """The change of the model that a tenth of so many tiny steps exceed."""
    u, step = jax.random.normal(key, (2, count, problem.dimension))
    before, after = problem.values(jnp.vstack([u, u + _NUDGE * step]).T).reshape(2, -1)
    return jnp.quantile(jnp.abs(after - before), 0.9)


def _widest(result: SobolIndices) -> float:
    """Half the width of the widest interval."""
    intervals = jax.tree.leaves((result.first_interval, result.total_interval))
    return max(float(np.diff(interval).max()) for interval in intervals) / 2


def _sets_within(paired: Paired, x: RandomVector) -> list[list[str]]:
    """The sets of its variables that are independent of each other."""
    if not isinstance(paired.copula, NormalCopula) or is_traced(paired.copula):
        return [list(paired.names)]
    from scipy.sparse.csgraph import connected_components

    owners = np.repeat(paired.names, [math.prod(x.marginals[name].shape) for name in paired.names])
    labels = connected_components((np.asarray(paired.copula.factor) != 0) | (owners == owners[:, None]))[1]
    return [list(dict.fromkeys(owners[labels == label].tolist())) for label in np.unique(labels)]


def _independent_inputs(x: RandomVector) -> _Inputs:
    sets = [[name] for name in x.factors]
    sets += [names for paired in (x.paired.sets if x.paired else ()) for names in _sets_within(paired, x)]
    together = {name: " + ".join(sorted(names, key=x.names.index)) for names in sets for name in names}
    conditional = [repr(name) for name, marginal in x.marginals.items() if isinstance(marginal, Conditional)]
    doubts = [
        "each set of dependent variables counts as one input: "
        f"{first_few(sorted(map(repr, set(together.values()))))}" * bool(together),
        f"the index of {first_few(conditional)} is that of its own scatter, given the earlier variables"
        * bool(conditional),
    ]
    for doubt in filter(None, doubts):
        warnings.warn(f"sobol_indices: {doubt}", AssumptionWarning, stacklevel=3)
    together |= {name: name for name, marginal in x.marginals.items() if isinstance(marginal, Draws)}
    shapes = {
        together.get(name, name): () if name in together else x.marginals[name].shape for name in x.layout
    }
    sizes = [math.prod(shape) for shape in shapes.values()]
    starts = dict(zip(shapes, np.cumsum(sizes) - sizes, strict=True))
    owner = np.zeros(x.dimension, "int32")
    for name, part in (*x.layout.items(), *x.shared_layout.items()):
        owner[part] = starts[together.get(name, name)] + (
            0 if name in together else np.arange(part.stop - part.start)
        )
    return _Inputs(tuple(shapes.items()), owner)


class _Averages(NamedTuple):
    """For one shift: a and b are the centred model at the two sets, and d is its change from a."""

    value: Array
    square: Array
    change: Float[Array, " inputs"]
    product: Float[Array, " inputs"]  # of b and d
    squared_change: Float[Array, " inputs"]

    def indices(self) -> Float[Array, "2 inputs"]:
        variance = self.square - self.value**2
        return jnp.stack([self.product - self.value * self.change, self.squared_change / 2]) / variance


def _with_tails(words: Array, share: Array) -> tuple[Array, Array]:
    """Standard normals at these quantiles, of which the outer `share` goes to `_TAILS`; and ln of weights."""
    upper = words >> 31 == 1
    outer = (jnp.where(upper, ~words, words).astype(float) + 0.5) * 2.0**-31  # the chance of both tails
    near, far = _TAILS
    plain = -ndtri(((outer - share) / (1 - share)).clip(2.0**-32, 1) / 2)
    size = jnp.where(outer < share, near + (far - near) * outer / share.clip(2.0**-32), plain)
    added = jnp.where(size >= near, share / (2 * (far - near)) * jnp.exp(-log_normal_density(size)), 0)
    return jnp.where(upper, size, -size), -jnp.log1p(added - share)


@Kernel
def _indices(
    problem: Problem,
    categories: CommonCategories,
    key: Array,
    words: Array,
    tail_shares: Array,
    owner: Array,
    shapes: tuple[tuple[str, tuple[int, ...]], ...],
) -> tuple[SobolIndices, Float[Array, " dimension"]]:
    """Also the share of the variance that comes from the far tails of each normal."""
    sizes = [math.prod(shape) for _, shape in shapes]
    count = sum(sizes)
    problem = eqx.tree_at(lambda problem: problem.variables, problem, categories.drawn)

    def one_set(shift: Array) -> tuple[_Averages, Array, Array, Array]:
        # The pairs are neighbours among Sobol's axes, so that the first inputs get the most even ones.
        pairs = (words ^ shift[:, None]).reshape(problem.dimension, 2, -1)
        u, log_weights = _with_tails(pairs, as_float(tail_shares)[:, None, None])
        log_weights = log_weights.sum(0) + jax.vmap(jax.vmap(categories.log_weight_at, 1), 1)(u)
        weight = jax.nn.softmax(log_weights.sum(0))

        def model(number: Array) -> Array:
            """With this input from the second set; past the inputs, with none and then with all."""
            taken = (owner == number) | (number > count)
            return problem.values(jnp.where(taken[:, None], u[:, 1], u[:, 0]))

        values = jax.lax.map(model, jnp.arange(count + 2))
        # Far in the tails a model may leave its domain, as a root of a normal variable does.
        undefined = ~jnp.isfinite(values)
        left_out = undefined.any(0)
        chance_left_out = jnp.sum(weight * left_out)
        weight = jnp.where(left_out, 0, weight)
        values = jnp.where(left_out, 0, values)
        # Squares are taken about this set's own mean and in its own unit, so that they fit in any float.
        reference = values[count, weight.argmax()]  # a constant model then has exactly that mean
        centre = reference + jnp.sum(weight * (values[count:] - reference).mean(0))
        root = jnp.sqrt(weight)
        deviations = root * (values - centre)
        unit = jax.lax.stop_gradient(jnp.abs(deviations).max())
        scaled = deviations / jnp.where(unit > 0, unit, 1)
        change = scaled[:count] - scaled[count]
        both = scaled[count:]
        averages = _Averages(
            value=jnp.sum(root * both) / 2,
            square=jnp.sum(both**2) / 2,
            change=jnp.sum(root * change, 1),
            product=jnp.sum(change * both[1], 1),
            squared_change=jnp.sum(change**2, 1),
        )
        in_tails = jnp.sum((jnp.abs(u) > _TAILS[0] + 1) * both**2, (1, 2)) / 2
        return averages, jnp.stack([centre, unit, chance_left_out]), in_tails, undefined.sum(dtype="int32")

    shifts = jax.random.bits(key, (_SHIFTS, len(words)), "uint32")
    own, numbers, in_tails, undefined = jax.lax.map(one_set, shifts)
    centres, units, chances_left_out = numbers.T
    sets, centre, unit = _in_one_frame(own, centres, units)
    pooled = jax.tree.map(lambda leaf: leaf.mean(0), sets)
    without_each = jax.vmap(_Averages.indices)(
        jax.tree.map(lambda leaf: (leaf.sum(0) - leaf) / (_SHIFTS - 1), sets)
    )
    half = student_95(_SHIFTS - 1) * math.sqrt(_SHIFTS - 1) * jax.lax.stop_gradient(without_each).std(0)
    indices = pooled.indices()
    intervals = jnp.stack([indices - half, indices + half], axis=-1)

    def by_name(rows: Array) -> Values:
        parts = jnp.split(rows, np.cumsum(sizes)[:-1])
        return {
            name: part.reshape(shape + rows.shape[1:])
            for (name, shape), part in zip(shapes, parts, strict=True)
        }

    result = SobolIndices(
        code=jnp.where(chances_left_out.mean() > _NEGLIGIBLE, Status.UNDEFINED, Status.OK),
        undefined=undefined.sum(),
        batches=jnp.asarray(count + 2),
        batch_size=_SHIFTS * words.shape[1],
        first=by_name(indices[0]),
        total=by_name(indices[1]),
        first_interval=by_name(intervals[0]),
        total_interval=by_name(intervals[1]),
        mean=centre + unit * pooled.value,
        std=unit * jnp.sqrt(pooled.square - pooled.value**2),
    )
    return result, jnp.mean(in_tails * (units[:, None] / result.std) ** 2, 0)


def _in_one_frame(own: _Averages, centres: Array, units: Array) -> tuple[_Averages, Array, Array]:
    """Each set's averages about a common centre and in a common unit; and those two."""
    centre = centres[0]
    unit = jax.lax.stop_gradient(jnp.maximum(units, jnp.abs(centres - centre)).max())
    divisor = jnp.where(unit > 0, unit, 1)
    ratio = units / divisor
    offset = (centres - centre) / divisor
    change = ratio[:, None] * own.change
    common = _Averages(
        value=ratio * own.value + offset,
        square=ratio**2 * own.square + 2 * ratio * offset * own.value + offset**2,
        change=change,
        product=ratio[:, None] ** 2 * own.product + offset[:, None] * change,
        squared_change=ratio[:, None] ** 2 * own.squared_change,
    )
    return common, centre, unit
