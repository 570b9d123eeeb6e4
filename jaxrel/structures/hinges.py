"""The collapse load of a continuous beam, from the plastic moments of its sections.

With hogging hinges over the piers, each span's mechanism has a closed form, and the least is an upper
bound. Pier moments small enough for every point to bear under the dead load give a lower bound by the
same formula. Mostly the two meet. Where they do not, a weak section has drawn a hinge away from a pier,
and the mechanism may run over several spans: hinges are then exchanged one at a time (the dual simplex
method) until no point is overloaded.

A mechanism's spans go down and up in turn, so loading every other span covers all span-wise load cases.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jaxtyping import Float

# states at a time, which then stay in the cache
_BOUNDED = 128
_EXCHANGED = 32


class _Beam(NamedTuple):
    """The points between the two ends, one step apart."""

    free: np.ndarray  # the sagging moment of a unit load on a simply supported span
    weights: np.ndarray  # by pier: the hogging moment that a unit one over that pier causes
    piers: np.ndarray  # their points
    span: np.ndarray


def _beam(steps: tuple[int, ...]) -> _Beam:
    """The beam whose spans are so many steps long."""
    supports = np.cumsum([0, *steps])
    x = np.arange(1, supports[-1])
    span = np.searchsorted(supports, x) - 1
    weights = np.array([np.interp(x, supports, unit) for unit in np.eye(len(supports))])[1:-1]
    return _Beam((x - supports[span]) * (supports[span + 1] - x) / 2, weights, supports[1:-1] - 1, span)


class Strength(NamedTuple):
    """With the step as the unit of length."""

    sagging: Float[Array, "*states sections"]
    hogging: Float[Array, "*states sections"]
    dead_load: Float[Array, "*states 1"]
    exact: Float[Array, "*states 1"]  # 0 where the upper bound will do, and otherwise 1


def _rooms(beam: _Beam, strength: Strength) -> tuple[Array, Array]:
    """The further sagging and hogging moment that each point can take, in its weaker section."""

    def at_points(moments: Array) -> Array:
        moments = jnp.repeat(moments, (len(beam.free) + 1) // moments.shape[-1], axis=-1)
        return jnp.minimum(moments[..., :-1], moments[..., 1:])

    dead = strength.dead_load * beam.free
    return at_points(strength.sagging) - dead, at_points(strength.hogging) + dead


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def collapse_load(steps: tuple[int, ...], strength: Strength) -> Array:
    """The largest load that any choice of spans can take besides the dead load."""
    return _for_batches(steps)(jax.tree.map(lambda leaf: leaf[None], strength))[0]


@collapse_load.defjvp
def _collapse_load_jvp(steps: tuple[int, ...], primals: Any, tangents: Any) -> tuple[Array, Array]:
    beam = _beam(steps)
    room, change = jax.jvp(lambda strength: jnp.concatenate(_rooms(beam, strength)), primals, tangents)
    load, hinges, rotations = _exchange(beam, jax.lax.stop_gradient(room))
    return load, jnp.sum(rotations * change[hinges])


@functools.cache
def _for_batches(steps: tuple[int, ...]) -> Callable[[Strength], Array]:
    """A function of many states, to which `vmap` adds more: only so can it pick out the few hard ones."""

    @custom_vmap
    def loads(strength: Strength) -> Array:
        return _loads(_beam(steps), strength)

    @loads.def_vmap
    def merge(size: int, batched: Any, strength: Strength) -> tuple[Array, bool]:
        def flat(leaf: Array) -> Array:
            return jnp.broadcast_to(leaf, (size, *leaf.shape[-2:])).reshape(-1, leaf.shape[-1])

        return loads(jax.tree.map(flat, strength)).reshape(size, -1), True

    return loads


def _loads(beam: _Beam, strength: Strength) -> Float[Array, " states"]:
    count = len(strength.sagging)
    size = min(_BOUNDED, count)
    few = min(_EXCHANGED, count)

    def bound_some(number: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        # The last slice may overlap the one before it.
        some = jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, number * size, size), strength)

        def put(whole: Array, part: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(whole, part, number * size, 0)

        loads, hard = _closed_form(beam, *_rooms(beam, some))
        undefined = jnp.isnan(some.sagging.sum(1))  # a vectorised minimum may pass over NaN
        hard &= ~undefined & (some.exact[:, 0] > 0)
        return jax.tree.map(put, found, (jnp.where(undefined, jnp.nan, loads), hard))

    nothing = jnp.zeros(count, strength.sagging.dtype), jnp.zeros(count, bool)
    loads, hard = jax.lax.fori_loop(0, -(-count // size), bound_some, nothing)
    queue = jnp.nonzero(hard, size=count + few, fill_value=jnp.argmax(hard))[0]

    def exchange_some(number: Array, loads: Array) -> Array:
        some = jax.lax.dynamic_slice_in_dim(queue, number * few, few)
        room = jnp.concatenate(_rooms(beam, jax.tree.map(lambda leaf: leaf[some], strength)), axis=1)
        return loads.at[some].set(jax.vmap(lambda room: _exchange(beam, room)[0])(room))

    return jax.lax.fori_loop(0, (hard.sum() + few - 1) // few, exchange_some, loads)


def _closed_form(beam: _Beam, sagging: Float[Array, "states points"], hogging: Array) -> tuple[Array, Array]:
    """The load with the hogging hinges over the piers, and whether another mechanism may be weaker."""

    def along(over_piers: Array) -> Array:
        return jnp.matmul(over_piers, beam.weights, precision="highest")

    per_moment = 1 / np.where(beam.free > 0, beam.free, 1)
    aside = np.where(beam.free > 0, 0, np.inf)

    def weakest(line: Array | int) -> Array:
        return ((sagging + line) * per_moment + aside).min(1)

    if not len(beam.piers):
        return weakest(0).clip(0), jnp.zeros(len(sagging), bool)
    over_piers = hogging[:, beam.piers]
    line = along(over_piers)
    # Each point that would hog too much asks its nearest pier to give way.
    asked = (line - hogging) * (1 / beam.weights.max(0))
    edges = np.searchsorted(beam.weights.argmax(0), np.arange(len(beam.piers) + 1))
    eased = over_piers - jnp.stack([asked[:, a:b].max(1) for a, b in itertools.pairwise(edges)], 1).clip(0)
    upper = weakest(line)
    lower = weakest(along(eased))
    apart = lower < upper * (1 - 16 * jnp.finfo(upper.dtype).eps)
    return upper.clip(0), (upper > 0) & (apart | (eased + sagging[:, beam.piers] < 0).any(1))


def _least(values: Array) -> tuple[Array, Array]:
    """The least value and its place. On a CPU this is several times faster than `argmin`."""
    least = values.min()
    return least, jnp.where(values == least, np.arange(len(values), dtype="float32"), 0).max().astype("int32")


class _Basis(NamedTuple):
    hinges: Array  # the limits that are reached
    inverse: Array  # of their rows
    rotations: Array  # the dual variables
    unknowns: Array  # the load, then the hogging moment over each pier
    worst: Array  # the limit that is passed most
    excess: Array
    exchanges: Array


def _exchange(beam: _Beam, room: Float[Array, " limits"]) -> tuple[Array, Array, Array]:
    """The collapse load, its hinges among the sagging and then the hogging limits, and their rotations."""
    unit = beam.free.max()
    piers = len(beam.piers)
    eps = jnp.finfo(room.dtype).eps
    cases = [beam.free / unit * (beam.span % 2 == odd) for odd in range(2 if piers else 1)]
    sags = np.array([np.vstack([case, -beam.weights]) for case in cases])
    tolerance = 64 * eps * jnp.maximum(room.max(), -room.min())
    most = 50 * (piers + 1)
    times = functools.partial(jnp.matmul, precision="highest")

    def solve(rows: Float[Array, "unknowns limits"]) -> tuple[Array, Array, Array]:
        def checked(hinges: Array, inverse: Array, rotations: Array, unknowns: Array, count: Array) -> _Basis:
            slack, worst = _least(room - times(unknowns, rows))
            return _Basis(hinges, inverse, rotations, unknowns, worst, -slack, count)

        def exchange(old: _Basis) -> _Basis:
            mix = jnp.sum(rows.T[old.worst][:, None] * old.inverse, 0)
            able = mix > 1e3 * eps * jnp.abs(mix).max().clip(1)
            ratios = jnp.where(able, old.rotations / jnp.where(able, mix, 1), jnp.inf)
            leaving = jnp.arange(piers + 1) == jnp.argmin(ratios)
            step = ratios.min()
            column = jnp.sum(jnp.where(leaving, old.inverse / mix, 0), 1)
            return checked(
                jnp.where(leaving, old.worst, old.hinges),
                old.inverse - column[:, None] * (mix - leaving),
                jnp.where(leaving, step, old.rotations - step * mix).clip(0),
                jnp.where(able.any(), old.unknowns - old.excess * column, -1),  # else nothing can be borne
                old.exchanges + 1,
            )

        hogs = len(beam.free) + beam.piers
        loaded = rows[0] > 0
        loads = (room - times(room[hogs], rows[1:])) / jnp.where(loaded, rows[0], 1)
        least, first = _least(jnp.where(loaded, loads, jnp.inf))
        row = rows.T[first]
        inverse = jnp.eye(piers + 1).at[0].set(jnp.append(1, -row[1:]) / row[0])
        # A slight and uneven wish for large pier moments breaks the ties in which exchanges could circle.
        wish = 8 * eps * np.sqrt(np.arange(piers + 1))
        unknowns = jnp.append(least, room[hogs])
        start = checked(jnp.append(first, hogs), inverse, inverse[0] + wish, unknowns, jnp.asarray(0))

        def unsolved(basis: Any) -> Array:
            return (basis.excess > tolerance) & (basis.unknowns[0] > 0)

        end = jax.lax.while_loop(lambda basis: unsolved(basis) & (basis.exchanges < most), exchange, start)
        load = jnp.where(unsolved(end) | jnp.isnan(room.sum()), jnp.nan, end.unknowns[0].clip(0))
        return load / unit, end.hinges, jnp.where(load > 0, end.inverse[0] / unit, 0)

    found = jax.vmap(solve)(jnp.asarray(np.concatenate([sags, -sags], axis=2), room.dtype))
    return jax.tree.map(lambda by_case: by_case[jnp.argmin(found[0])], found)
