"""Sums of products of tables, in log space: variable elimination as pairwise tensor contractions.

NumPy arrays are contracted by NumPy, with nothing to compile; JAX arrays by JAX, so that a contraction
can be jitted, vmapped and differentiated. Neither loses a term to underflow.
"""

import functools
import math
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from opt_einsum.paths import ssa_greedy_optimize

from jaxrel.core.errors import InputError
from jaxrel.core.special import safe_log

Axes = tuple[Hashable, ...]
MAX_ENTRIES = 2**26  # in one table: 0.5 GB in float64
_CHEAP = 10**5  # multiplications, below which a better order is not worth seeking
_FEW_TERMS = 4  # up to which a sum is taken term by term
_REDONE_AT_ONCE = 2**22  # terms of the sums that underflowed
_MULTIPLICATIONS_PER_ENTRY = 16  # that cost as much as the logarithm and the exponential of one entry


class Factor(NamedTuple):
    """The logarithms of a table, with a name for each axis."""

    axes: Axes
    log: Any


class _ContractionOrder(NamedTuple):
    """The steps of a contraction, the entries of its largest table, and its cost."""

    steps: tuple[tuple[int, int, frozenset[Hashable]], ...]  # two operands, and the axes that remain
    largest: int
    work: int


def library(*trees: Any) -> Any:
    """`jax.numpy` if any array is JAX's, and otherwise `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def log_of(table: Any) -> Any:
    """Logarithms, with -inf for zero. A zero is structural: nothing is differentiated through it."""
    if library(table) is jnp:
        return safe_log(table)
    with np.errstate(divide="ignore"):
        return np.log(table)


def _peak(log: Any, axis: Any) -> Any:
    """The largest entries along `axis`, to scale by; 0 where all are -inf."""
    xp = library(log)
    top = xp.max(jax.lax.stop_gradient(log) if xp is jnp else log, axis=axis, keepdims=True)
    return xp.where(top == -np.inf, 0, top)


def log_sum(log: Any, axis: int | tuple[int, ...] | None = None) -> Any:
    """ln of the sum of exp(log). An empty sum is -inf, with gradient zero."""
    xp = library(log)
    top = _peak(log, axis)
    return log_of(xp.exp(log - top).sum(axis)) + top.squeeze(axis)


def log_matmul(a: Float[Any, "batch i k"], b: Float[Any, "batch k j"]) -> Float[Any, "batch i j"]:
    """ln(exp(a) @ exp(b)): one scaled product, redone in logarithms only where that underflowed."""
    if a.shape[2] == 1:
        return a + b
    if library(a, b) is jnp:
        return _jax_log_matmul(jnp.asarray(a), jnp.asarray(b))
    result, lost = _scaled_matmul(a, b)
    places = np.argwhere(lost)
    for part in (
        np.array_split(places, 1 + len(places) * a.shape[2] // _REDONE_AT_ONCE) if len(places) else ()
    ):
        n, i, j = part.T
        result[n, i, j] = log_sum(a[n, i] + b[n, :, j], 1)
    return result


def _scaled_matmul(a: Any, b: Any) -> tuple[Any, Any]:
    """The product, and where it is too small to be trusted though not truly zero."""
    xp = library(a)
    top_a = _peak(a, 2)
    top_b = _peak(b, 1)
    matmul = functools.partial(jnp.matmul, precision="highest") if xp is jnp else np.matmul
    product = matmul(xp.exp(a - top_a), xp.exp(b - top_b))
    limits = np.finfo(product.dtype)
    lost = product < limits.tiny / limits.eps * a.shape[2]
    if xp is jnp or lost.any():
        lost &= matmul((a > -np.inf).astype("float32"), (b > -np.inf).astype("float32")) > 0
    return log_of(product) + top_a + top_b, lost


@jax.custom_jvp
def _jax_log_matmul(a: Array, b: Array) -> Array:
    """`log_matmul` in JAX. Sums that underflowed are redone term by term."""

    def term(k: Array | int) -> Array:
        return a[:, :, k, None] + b[:, None, k]

    if a.shape[2] <= _FEW_TERMS:
        terms = [term(k) for k in range(a.shape[2])]
        top = functools.reduce(jnp.maximum, terms)
        top = jnp.where(top == -jnp.inf, 0, top)
        return jnp.log(sum(jnp.exp(each - top) for each in terms)) + top
    result, lost = _scaled_matmul(a, b)
    # A loop of no turns, because under vmap a cond would always pay for both branches.
    turns = jnp.where(lost.any(), a.shape[2], 0)

    def add(k: Array, total: Array) -> Array:
        return jnp.logaddexp(total, term(k))

    return jnp.where(lost, jax.lax.fori_loop(0, turns, add, jnp.full_like(result, -jnp.inf)), result)


@_jax_log_matmul.defjvp
def _log_matmul_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Each term's change counts by its share of the sum."""
    (a, b) = primals
    (da, db) = tangents
    result = _jax_log_matmul(a, b)
    share = jnp.exp(a[..., None] + b[:, None] - jnp.where(result == -jnp.inf, 0, result)[:, :, None])
    return result, jnp.sum(share * (da[..., None] + db[:, None]), axis=2)


def contract(factors: Sequence[Factor], keep: Axes) -> Any:
    """ln of the product of `factors`, summed over every axis but those in `keep`, which come in that order.

    Refuses, before it allocates anything, a contraction that needs a table past `MAX_ENTRIES`.
    """
    sizes = {axis: n for factor in factors for axis, n in zip(factor.axes, factor.log.shape, strict=True)}
    constant = sum(factor.log for factor in factors if not factor.axes)
    pool = dict(enumerate(factor for factor in factors if factor.axes))
    if not pool:
        return library(factors).asarray(constant, dtype=float)
    plan = _plan(tuple(factor.axes for factor in pool.values()), keep, tuple(sizes.items()))
    if plan.largest > MAX_ENTRIES:
        raise InputError(
            f"exact inference needs a table of 10^{math.log10(plan.largest):.1f} entries, past the limit of "
            f"{MAX_ENTRIES:,}: ask for fewer nodes at once, or use likelihood_weighting"
        )
    for number, (first, second, remaining) in enumerate(plan.steps, len(pool)):
        pool[number] = _pair(pool.pop(first), pool.pop(second), remaining, sizes)
    (last,) = pool.values()
    return _arranged(last, keep) + constant


def _arranged(factor: Factor, axes: Axes) -> Any:
    """The factor over exactly `axes`, the others summed out."""
    others = tuple(n for n, axis in enumerate(factor.axes) if axis not in axes)
    log = log_sum(factor.log, others) if others else factor.log
    left = [axis for axis in factor.axes if axis in axes]
    return log.transpose([left.index(axis) for axis in axes])


def _pair(a: Factor, b: Factor, remaining: frozenset[Hashable], sizes: dict[Hashable, int]) -> Factor:
    """The product of two factors, summed over all but the `remaining` axes, as one batched matrix product."""
    batch = tuple(x for x in a.axes if x in b.axes and x in remaining)
    inner = tuple(x for x in a.axes if x in b.axes and x not in remaining)
    rows = tuple(x for x in a.axes if x not in b.axes and x in remaining)
    columns = tuple(x for x in b.axes if x not in a.axes and x in remaining)

    def folded(factor: Factor, *groups: Axes) -> Any:
        shape = [math.prod(sizes[axis] for axis in group) for group in groups]
        return _arranged(factor, sum(groups, ())).reshape(shape)

    product = log_matmul(folded(a, batch, rows, inner), folded(b, batch, inner, columns))
    axes = batch + rows + columns
    return Factor(axes, product.reshape([sizes[axis] for axis in axes]))


@functools.lru_cache(maxsize=512)
def _plan(
    inputs: tuple[Axes, ...], keep: Axes, lengths: tuple[tuple[Hashable, int], ...]
) -> _ContractionOrder:
    """opt_einsum's greedy order, or that of the smallest elimination first where it does better."""
    sizes = dict(lengths)
    # Numbers in place of names, whose hashes, and with them the ties, change from run to run.
    number = {axis: n for n, axis in enumerate(sizes)}
    sets: list[Any] = [frozenset(number[axis] for axis in axes) for axes in inputs]
    kept: Any = frozenset(number[axis] for axis in keep)
    by_number: Any = dict(enumerate(sizes.values()))
    greedy = ssa_greedy_optimize(sets, kept, by_number) if len(inputs) > 1 else []
    plans = [_costed(greedy, inputs, keep, sizes)]
    if plans[0].work > _CHEAP:
        plans.append(_costed(list(_smallest_first(sets, kept, by_number)), inputs, keep, sizes))
    return min(plans, key=lambda plan: (plan.largest > MAX_ENTRIES, plan.work))


def _costed(
    path: Sequence[Any], inputs: tuple[Axes, ...], keep: Axes, sizes: dict[Hashable, int]
) -> _ContractionOrder:
    """The steps of this `path` of pairs, with the axes that each must keep, and what they cost."""

    def size(axes: Iterable[Hashable]) -> int:
        return math.prod(sizes[axis] for axis in axes)

    pool = [frozenset(axes) for axes in inputs]
    uses = Counter(axis for axes in (*inputs, keep) for axis in axes)
    steps = []
    largest = size(keep)
    work = 0
    for first, second in path:
        uses.subtract([*pool[first], *pool[second]])
        both = pool[first] | pool[second]
        remaining = frozenset(axis for axis in both if uses[axis] > 0)
        uses.update(remaining)
        pool.append(remaining)
        steps.append((first, second, remaining))
        largest = max(largest, size(remaining))
        work = work + size(both) // _MULTIPLICATIONS_PER_ENTRY + size(remaining)
    return _ContractionOrder(tuple(steps), largest, work)


def _smallest_first(
    inputs: list[frozenset[int]], keep: frozenset[int], sizes: dict[int, int]
) -> Iterator[tuple[int, int]]:
    """The pairs that eliminate, each time, the axis that leaves the smallest table."""

    def size(axes: Iterable[int]) -> int:
        return math.prod(sizes[axis] for axis in axes)

    pool = dict(enumerate(inputs))
    count = len(inputs)
    near: dict[int, frozenset[int]] = {}
    for axes in inputs:
        near.update({axis: near.get(axis, axes) | axes for axis in axes - keep})
    cost = {axis: size(others - {axis}) for axis, others in near.items()}
    while len(pool) > 1:
        axis = min(cost, key=cost.__getitem__, default=-1)
        group = sorted((n for n in pool if axis in pool[n] or axis < 0), key=lambda n: size(pool[n]))
        merged = group[0]
        axes = pool.pop(group[0])
        for other in group[1:]:
            yield merged, other
            merged = count
            axes = axes | pool.pop(other)
            count = count + 1
        pool[merged] = axes - {axis}
        cost.pop(axis, None)
        for other in pool[merged] - keep:
            near[other] = (near[other] | axes) - {axis}
            cost[other] = size(near[other] - {other})
