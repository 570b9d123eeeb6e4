"""What is known about a node, and how it enters a table."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxrel.core.errors import InputError, is_traced, require, unknown
from jaxrel.networks.discrete.contraction import Factor, library, log_of, log_sum
from jaxrel.networks.discrete.discretisation import POSITIONS, Grid
from jaxrel.networks.discrete.graph import Node

Evidence = Mapping[str, Any] | None


class Interval(eqx.Module):
    """Evidence that a continuous node lies above `low` and at or below `high`.

    Args:
        low: In the node's unit; by default no limit.
        high: Likewise.
    """

    low: Any
    high: Any

    def __init__(self, low: Any = None, high: Any = None) -> None:
        require(low is not None or high is not None, "Interval: give low, high or both")
        self.low = _numbers("Interval: low", -np.inf if low is None else low)
        self.high = _numbers("Interval: high", np.inf if high is None else high)
        require(self.low.ndim == self.high.ndim == 0, "Interval: low and high must be single numbers")
        require(self.low < self.high, "Interval: low must be below high")


class Blend(NamedTuple):
    """A weighted sum over a few states."""

    index: Any
    log_weight: Any


class Point(NamedTuple):
    """A known state or value. It removes the node's axis from its own table and from its children's."""

    own: Blend
    as_parent: Blend


class StateLikelihood(NamedTuple):
    """How likely the evidence is in each state."""

    log: Any


Finding = Point | StateLikelihood


def finding(node: Node, grid: Grid | None, given: Any) -> Finding:
    """One node's evidence, in any of the forms that users may give."""
    where = f"evidence on {node.name!r}"
    if isinstance(given, str):
        require(grid is None or given in node.states, f"{where}: give a number or an Interval, not {given!r}")
        blend = Blend(np.array([_index(node, given)]), np.zeros(1))
        return Point(blend, blend)
    if isinstance(given, Interval):
        if grid is None:
            raise InputError(f"{where}: an Interval needs a continuous node; list the possible states")
        return StateLikelihood(log_of(_share_within(grid, given)))
    if isinstance(given, list | tuple | set | frozenset) and all(isinstance(state, str) for state in given):
        possible = [_index(node, state) for state in given]
        given = np.isin(np.arange(len(node.states)), possible).astype(float)
    elif isinstance(given, Mapping):
        for state in given:
            _index(node, state)
        for state in node.states:
            require(state in given, f"{where}: the likelihood of state {state!r} is missing")
        given = [given[state] for state in node.states]
    numbers = _numbers(where, given)
    if numbers.ndim == 0:
        return _numbered_state(node, numbers) if grid is None else _value(where, grid, numbers)
    require(
        numbers.shape == (len(node.states),),
        f"{where}: give a likelihood for each of its {len(node.states)} states, not shape {numbers.shape}. "
        "A bound is an Interval, and a batch of queries goes through jax.vmap",
    )
    require((numbers >= 0) & (numbers < np.inf), f"{where}: a likelihood must be finite and not negative")
    return StateLikelihood(log_of(library(numbers).where(numbers < 0, np.nan, numbers * 1.0)))


def observed(factor: Factor, owner: str | None, findings: Mapping[str, Finding]) -> Factor:
    """The table of `owner` with the findings entered."""
    axes = list(factor.axes)
    log = factor.log
    for name in factor.axes:
        found = findings.get(str(name))
        if isinstance(found, Point):
            index, log_weight = found.own if name == owner else found.as_parent
            xp = library(log, found)
            taken = xp.moveaxis(xp.take(log, index, axis=axes.index(name)), axes.index(name), -1) + log_weight
            log = taken[..., 0] if len(index) == 1 else log_sum(taken, -1)
            axes.remove(name)
        elif isinstance(found, StateLikelihood) and name == owner:
            log = log + found.log
    return Factor(tuple(axes), log)


def spread(point: Point, count: int) -> Any:
    """The logarithms of the posterior of a node that is itself known."""
    index, log_weight = point.as_parent
    return log_sum(library(point).where(np.arange(count)[:, None] == index, log_weight, -np.inf), 1)


def _numbers(where: str, given: Any) -> Any:
    """What the user gave, as an array of numbers. `where` names it in a refusal."""
    numbers = jnp.asarray(given) if is_traced(given) else np.asarray(given, dtype=object)
    if not is_traced(given):
        try:
            numbers = np.array(numbers.tolist())
        except ValueError:
            numbers = np.array(None)
    require(numbers.dtype.kind in "iuf", f"{where}: cannot read {given!r} as a state or as numbers")
    require(numbers == numbers, f"{where} is NaN")
    return numbers


def _index(node: Node, state: Any) -> int:
    """The number of the state of this name."""
    if state not in node.states:
        raise InputError(f"evidence on {node.name!r}: {unknown('state', state, node.states)}")
    return node.states.index(state)


def _numbered_state(node: Node, number: Any) -> Point:
    """Evidence by a state's index. An index that is also another state's name is refused."""
    where = f"evidence on {node.name!r}"
    count = len(node.states)
    require(number.dtype.kind in "iu", f"{where}: it is discrete, so give a state's name or its index")
    if not is_traced(number):
        require(
            str(number) not in node.states or node.states.index(str(number)) == number,
            f"{where}: {number} could be an index or the state '{number}': give the name as a string",
        )
        require(0 <= number < count, f"{where}: there is no state of index {number} among its {count}")
    return _state(number, count)


def _state(index: Any, count: int) -> Point:
    """The finding that a node is in one state. A traced index out of range gives NaN."""
    xp = library(index)
    log_weight = xp.where((index >= 0) & (index < count), 0.0, np.nan)
    blend = Blend(xp.clip(index, 0, count - 1)[None], log_weight[None])
    return Point(blend, blend)


def _value(where: str, grid: Grid, value: Any) -> Point:
    """The finding that a continuous node has this value.

    Every table is interpolated at the value, so the error is of second order in the bins' width.
    """
    xp = library(value, grid)
    edges = xp.asarray(grid.edges)
    require(len(edges) > 1, f"{where}: a value needs a bin with two edges; give an Interval")
    covered = (value > edges[0]) & (value <= edges[-1])
    if not is_traced(covered) and not covered:
        raise InputError(
            f"{where}: {value:g} is not within its bins, which run from above {edges[0]:.6g} to "
            f"{edges[-1]:.6g}. Check the unit; then give an Interval, or compile with wider edges"
        )

    def between(centres: Any) -> Blend:
        first = xp.clip(xp.searchsorted(centres, value) - 1, 0, max(len(centres) - 2, 0))
        index = xp.stack([first, xp.minimum(first + 1, len(centres) - 1)])
        left, right = centres[index]
        share = xp.clip((value - left) / xp.where(right > left, right - left, 1), 0, 1)
        return Blend(index, log_of(xp.stack([1 - share, share])) + xp.where(covered, 0, np.nan))

    index, log_weight = between((edges[1:] + edges[:-1]) / 2)
    density = Blend(index + 1, log_weight - xp.log(xp.diff(edges))[index])
    return Point(density, between(xp.asarray(grid.means)))


def _share_within(grid: Grid, interval: Interval) -> Any:
    """The part of each bin's probability that lies within the interval."""
    xp = library(interval, grid)
    bounds = xp.concatenate([xp.asarray([-np.inf]), grid.edges, xp.asarray([np.inf])])
    left = grid.inside[:, :-1]
    rise = xp.diff(grid.inside, axis=1)
    mass = np.abs(np.diff(special.ndtr(-np.abs(POSITIONS))))

    def passed(x: Any) -> Any:
        part = xp.where(rise > 0, xp.clip(x - left, 0, rise) / xp.where(rise > 0, rise, 1), x >= left)
        return xp.where((x >= bounds[1:])[:, None], 1, xp.where((x <= bounds[:-1])[:, None], 0, part))

    share = (passed(interval.high) - passed(interval.low)) @ mass / mass.sum()
    return xp.where(interval.low < interval.high, share, np.nan)
