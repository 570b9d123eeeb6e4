"""Array code that is written once, and runs on the host or as a kernel.

Outside any trace its library is NumPy, which compiles nothing and takes any shape. Under `jit`, `vmap` or
`grad` it is JAX. The helpers here are the few operations that the two spell differently.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxrel.core.kernel import Kernel, is_eager
from jaxrel.core.trees import frozen

T = TypeVar("T")
_LEAST_UNIFORM = np.float32(2.0**-25)  # half a step of float32's uniforms, so that none is zero


def library() -> Any:
    """NumPy on the host, and `jax.numpy` under a trace."""
    return np if is_eager() else jnp


def special() -> Any:
    """SciPy's special functions on the host, and JAX's under a trace."""
    import scipy.special  # slow to import

    return scipy.special if is_eager() else jax.scipy.special


def on_host(tree: Any) -> Any:
    """`tree` with NumPy's arrays, unless a trace encloses the call."""
    if not is_eager():
        return tree
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, Array) else leaf, tree)


def on_device(tree: Any) -> Any:
    """`tree` with JAX's arrays, and floats of the default type. NumPy converts, which compiles nothing."""

    def moved(leaf: Any) -> Any:
        kind = jnp.result_type(float) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf.dtype
        return jax.device_put(leaf.astype(kind))

    return jax.tree.map(moved, tree)


def constant(tree: T) -> T:
    """`tree` with no gradient."""
    return tree if is_eager() else frozen(tree)


@Kernel
def compiled(function: Callable[..., T], *arguments: Any) -> T:
    """`function` as one kernel, with all the digits of its matrix products."""
    with jax.default_matmul_precision("highest"):
        return function(*arguments)


def run(function: Callable[..., T], *arguments: Any) -> T:
    """`function` on the host; or, under a trace, as one kernel."""
    if not is_eager():
        return compiled(function, *arguments)
    with np.errstate(all="ignore"):  # as in JAX, a NaN is a value, and the caller reports it
        return function(*arguments)


class Uniforms:
    """A stream of float32 uniforms within (0, 1). Each `number` gives an independent one from a `key`."""

    def __init__(self, key: Array, number: Any) -> None:
        if is_eager():
            seed = [*np.asarray(jax.random.key_data(key)).tolist(), int(number)]
            self._generator = np.random.Generator(np.random.SFC64(seed))
        else:
            self._key = jax.random.fold_in(key, number)

    def __call__(self, *shape: int) -> Any:
        if is_eager():
            uniforms = self._generator.random(shape, np.float32)
            return np.maximum(uniforms, _LEAST_UNIFORM, out=uniforms)
        self._key, key = jax.random.split(self._key)
        return jnp.maximum(jax.random.uniform(key, shape, "float32"), _LEAST_UNIFORM)

    def in_loop(self) -> Callable[[Any], "Uniforms"]:
        """The stream for each numbered step of a `scan`, which cannot advance this one."""
        if is_eager():
            return lambda _: self
        self._key, key = jax.random.split(self._key)
        return partial(Uniforms, key)


def log(values: Any) -> Any:
    """ln, and -inf with gradient zero where a value is not above zero. NaN stays NaN."""
    xp = library()
    empty = values <= 0
    return xp.where(empty, -np.inf, xp.log(xp.where(empty, 1, values)))


def normalised(log_weights: Any, axis: int = -1) -> tuple[Any, Any]:
    """The weights as shares along an `axis`, and ln of their sum. Where all are zero, so are the shares."""
    xp = library()
    largest = constant(log_weights.max(axis, keepdims=True))
    largest = xp.where(largest == -np.inf, 0, largest)
    weights = xp.exp(log_weights - largest)
    total = weights.sum(axis, keepdims=True)
    return share(weights, total), (largest + log(total)).squeeze(axis)


def share(part: Any, whole: Any) -> Any:
    """`part / whole`, and zero where there is no whole."""
    xp = library()
    # A quotient's derivative divides by the square, which must not underflow.
    scale = constant(xp.where(whole > 0, whole, np.inf))
    return part / scale if is_eager() else (part / scale) / xp.where(whole > 0, whole / scale, 1)


def scan(step: Callable[[T, Any], tuple[T, Any]], state: T, items: Any, *, reverse: bool = False) -> Any:
    """`lax.scan` over a tuple of arrays. On the host its outputs come as a list, which saves a copy."""
    if not is_eager():
        return jax.lax.scan(step, state, items, reverse=reverse)
    order = range(len(items[0]))
    outputs = [None] * len(order)
    for number in reversed(order) if reverse else order:
        state, outputs[number] = step(state, tuple(item[number] for item in items))
    return state, outputs


def fold(step: Callable[[T, Any], tuple[T, Any]], state: T, items: Any) -> tuple[T, Any]:
    """`scan`, with its outputs stacked on the host too."""
    state, outputs = scan(step, state, items)
    return state, jax.tree.map(lambda *leaves: np.stack(leaves), *outputs) if is_eager() else outputs


def each(function: Callable[..., Any], *items: Any) -> Any:
    """`function` of the entries of these arrays, one after another, stacked."""
    return fold(lambda _, item: (None, function(*item)), None, items)[1]


def branch(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`."""
    if is_eager():
        return if_true() if condition else if_false()
    return jax.lax.cond(condition, if_true, if_false)


class Marked:
    """The marked entries of an array. The host visits them alone, and a kernel visits all.

    Attributes:
        indices: Of the entries that are visited, along each axis.
    """

    def __init__(self, marked: Any) -> None:
        self._marked = marked
        if not is_eager():
            self.indices = tuple(jnp.indices(marked.shape))
            return
        self._places = rest = np.flatnonzero(marked)
        self.indices = ()
        for length in reversed(marked.shape):
            quotient = rest // length
            self.indices = (rest - quotient * length, *self.indices)
            rest = quotient

    def placed(self, values: Any, otherwise: Any) -> Any:
        """The `values` at the marked entries of an array. `otherwise`, a NumPy scalar, sets the type."""
        if not is_eager():
            return jnp.where(self._marked, values.astype(otherwise.dtype), otherwise)
        array = np.full(self._marked.shape, otherwise)
        array.ravel()[self._places] = values
        return array

    def summed(self, values: Any) -> Any:
        """The sums of the marked entries' `values` over the first axis."""
        if not is_eager():
            return jnp.where(self._marked, values, 0).sum(0)
        count = self._marked[0].size
        return np.bincount(self._places - self.indices[0] * count, values, count).reshape(
            self._marked.shape[1:]
        )


def histogram(weights: Any, bins: Any, count: int) -> Any:
    """The sum of the `weights` in each of `count` bins."""
    if is_eager():
        return np.bincount(bins.ravel(), weights.ravel(), count)
    return jax.ops.segment_sum(weights.ravel(), bins.ravel(), count)


def scattered(rows: Float[Any, "rows columns"], row: Any, factor: Any, into: Any, count: int) -> Any:
    """`count` sums: each entry of `into` adds its `factor` times its `row`. The three broadcast together."""
    row, factor, into = (part.ravel() for part in library().broadcast_arrays(row, factor, into))
    if not is_eager():
        # A gradient gathers the rows again, and does not keep them.
        return jax.checkpoint(lambda f, r: jax.ops.segment_sum(f[:, None] * r[row], into, count))(
            factor, rows
        )
    from scipy import sparse  # slow to import

    return sparse.coo_array((factor, (into, row)), (count, len(rows))) @ rows


def count_below(rising: Any, start: Any, length: int, value: Any, last: Any = None) -> Any:
    """How many of the `length` entries of `rising` from `start` on lie below `value`, by bisection.

    The count is at most `last`, and by default at most the number of the last entry.
    """
    xp = library()
    last = length - 1 if last is None else last
    count = xp.zeros_like(start)
    for power in reversed(range((length - 1).bit_length())):
        further = xp.minimum(count + 2**power, last)
        count = xp.where(rising[start + further - 1] < value, further, count)
    return count


class Sums(NamedTuple):
    """`count` sums of a table's rows. Term k adds `times[k]` of row `row[k]` to the sum `into[k]`."""

    into: Int[Any, " terms"]
    row: Int[Any, " terms"]
    times: Float[Any, " terms"]
    count: int  # type: ignore[assignment]

    def add(self, table: Any) -> Any:
        """The sums."""
        if not is_eager():
            times = self.times.reshape(-1, *[1] * (table.ndim - 1))
            return jax.ops.segment_sum(times * table[self.row], self.into, self.count)
        sums = np.zeros((self.count, *table.shape[1:]), table.dtype)
        for into, row, times in self._terms():
            sums[into] += table[row] if times == 1 else times * table[row]
        return sums

    def unite(self, chances: Any) -> Any:
        """Where the rows are the chances of independent events: that of any event in each sum."""
        xp = library()
        if not is_eager():
            return -xp.expm1(self.add(log_complement(chances)))
        united = np.zeros((self.count, *chances.shape[1:]), chances.dtype)
        previous = None
        for into, row, times in self._terms():  # NumPy's `log1p` is slow, and seldom needed here
            chance = chances[row] if times == 1 else -np.expm1(times * log_complement(chances[row]))
            united[into] = united[into] + (1 - united[into]) * chance if into == previous else chance
            previous = into
        return united

    def _terms(self) -> Any:
        return zip(self.into.tolist(), self.row.tolist(), self.times.tolist(), strict=True)


def log_complement(chance: Any) -> Any:
    """ln(1 - chance). For a certain event it is finite, but its exponential is zero in float32."""
    xp = library()
    certain = chance >= 1
    return xp.where(certain, -200, xp.log1p(-xp.where(certain, 0, chance)))
