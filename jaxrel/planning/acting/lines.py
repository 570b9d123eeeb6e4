"""The lines on which the components' lives are summed, and how each future reads them.

A *line* holds fixed whatever a repair keeps. Along it move the variables that the repair draws afresh, in the
direction in which the life shortens fastest. So on one line the lives are independent, and a renewal equation
joins them. The kept variables are summed over several lines, along their own fastest, or *outer*, direction.

Where the common factors only move a component along that direction, all futures *share* one even grid of
lines, and each weights it with its own normal density. Any other component has lines of its *own* in each
future. They pass through its drawn residuals, which makes their sum a Gibbs step under the record.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrel.core.arrays import library, on_host, share, special
from jaxrel.lifetime import Components
from jaxrel.observations import Detection, Indicator, Method, Sizing
from jaxrel.planning.acting.uniforms import uniforms
from jaxrel.planning.model.ageing import Ageing, drawn_lives
from jaxrel.planning.model.futures import Futures, FutureStates
from jaxrel.planning.model.inspector import Inspector
from jaxrel.planning.model.survey import direction

STANDARD_POINTS = 2**16  # lines times years, of either kind in one run
_POINTS_BESIDE_YEARS = 9
FEWEST_SHARED = 16  # lines of a component
_FEWEST_FUTURES = 8
_OUTER_POINTS = 5  # lines of a component's own, in one future
_BELOW, _ABOVE = 4.5, 6.5  # standard deviations by which a shared grid passes the futures' centres
_OUTER_CENTRE, _OUTER_SCALE = 1.0, 1.1  # of the logistic distribution that spaces a component's own lines
_OUTER_REACH = 9.0
_EDGE = 1e-7  # uniforms keep so far from 0 and 1
_EVEN_WITHIN = 12  # successive multiples of a `_spreading` number are spread evenly from so few on


class Arrangement(NamedTuple):
    """Which components share their lines, and how many lines there are in a run."""

    shared: tuple[int, ...]
    own: tuple[int, ...]
    grid: int  # lines of a shared component
    outer: int  # lines of another, in each future
    futures: int

    @property
    def lines(self) -> int:
        return len(self.shared) * self.grid + len(self.own) * self.outer * self.futures


def arrange(futures: Futures, ageing: Ageing, methods: Sequence[Method], points: float) -> Arrangement:
    """For a plan by these `methods`, with about so many `points` of each kind in a run."""
    layout = ageing.layout
    components = futures.model.system.components
    may_share = all(allows_sharing(method, components) for method in methods)
    shared = tuple(np.flatnonzero(np.array(layout.aligned) & may_share & ~ageing.keeps_wall).tolist())
    own = tuple(sorted(set(range(ageing.count)) - set(shared)))
    lines = points / (len(ageing.years) + _POINTS_BESIDE_YEARS)
    most = layout.most_lines * max(points / STANDARD_POINTS, 1)
    grid = int(np.clip(lines / max(len(shared), 1), FEWEST_SHARED, most))
    outer = _OUTER_POINTS if any(layout.has_outer[i] for i in own) else 1
    states = futures.states.weight.shape[-1]
    affordable = 2 ** round(math.log2(max(lines / (len(own) * outer), _FEWEST_FUTURES))) if own else states
    return Arrangement(shared, own, grid, outer, min(states, affordable))


def arranged(futures: Futures, inspector: Inspector, seeds: Any) -> tuple[Futures, Arrangement]:
    """The arrangement for a cost, and as many of the futures as its lines allow."""
    arrangement = arrange(futures, inspector, inspector.methods, STANDARD_POINTS * futures.effort)
    if futures.states.sets is None:
        return futures, arrangement
    return futures.part((seeds[0, 0] >> 1).astype("int32"), arrangement.futures), arrangement


def allows_sharing(method: Method, components: Components) -> bool:
    """Whether what the method reports on a line is the same in every future."""
    if method.campaign_variables is not None:
        return False
    return not components.shared_count or _sees_only_damage(method, components.law.derived)


def _sees_only_damage(method: object, derived: tuple[str, ...]) -> bool:
    """Whether the method is known to read none of a component's random variables."""
    if type(method) is Sizing:
        return method.detection is None or _sees_only_damage(method.detection, derived)
    return type(method) is Indicator or (type(method) is Detection and method.variable in (None, *derived))


class LifeLines(NamedTuple):
    """Those of one run: first the shared ones by component, then the others by component and future."""

    component: Int[np.ndarray, " lines"]
    future: Int[np.ndarray, " lines"]  # 0 for a shared line
    normals: Float[Any, "lives random lines"]  # at the middle of the line; the life in place comes first
    step: Float[Any, "2 random lines"]  # of the normals along it: for the life in place, and for later ones
    offset: Float[Any, "lives 2 lines"]  # uniforms that place the probes and the points
    start: Float[Any, " lines"]  # of the life in place
    of_grid: Float[Any, "shared grid futures"]  # the weight that each future gives a line
    of_own: Float[Any, "own outer futures"]

    def only(self, numbers: np.ndarray) -> "LifeLines":
        """Those lines, which can be followed but not read."""
        return self._replace(**{name: getattr(self, name)[..., numbers] for name in self._fields[:-2]})


def lines_of(
    futures: Futures, ageing: Ageing, arrangement: Arrangement, run: FutureStates, lives: int, seed: Any
) -> LifeLines:
    """For one `run`, and so many `lives` of each component."""
    xp = library()
    shared, own = (np.array(part, int) for part in arrangement[:2])
    grid, outer, count = arrangement[2:]
    layout, survey = on_host((ageing.layout, futures.survey))
    centre, residuals = run.centre.transpose(1, 2, 0), run.residuals.transpose(1, 2, 0)
    own_share = survey.own_share[..., None]
    random = len(own_share)
    slopes = survey.secants[0][..., None] * own_share
    # A life that has ended in a drawn past stays as it was drawn.
    free = survey.free[..., None] & (True if run.ended is None else ~run.ended.T)
    drawn = None
    if ageing.has_walls or ageing.record_sees_reserves:
        drawn = on_host(drawn_lives(ageing.model, run.sample, futures.now))
        free = free & ~(drawn.through & ageing.record_sees_reserves)
    first = xp.broadcast_to(direction(slopes, layout.first[..., None] & free), centre.shape)
    outward = xp.broadcast_to(direction(slopes, ~layout.first[..., None] & free), centre.shape)

    component = np.concatenate([shared.repeat(grid), own.repeat(outer * count)])
    future = np.concatenate([np.zeros(len(shared) * grid, int), np.tile(np.arange(count), len(own) * outer)])
    place = np.concatenate(
        [np.tile(np.arange(grid), len(shared)), np.tile(np.arange(outer * count), len(own))]
    )
    shifts = uniforms(seed, 0, lives, 3 + random, ageing.count)
    spread = _spread_uniforms(shifts[:, 1:, component], place)
    noise = special().ndtri(spread[:, 2:])

    on_grid, of_grid = _shared_grid(
        (outward[:, shared] * share(centre[:, shared], own_share[:, shared])).sum(0),
        outward[:, shared, :1].any(0),
        grid,
        shifts[0, 0, shared, None],
    )
    of_own_lines, of_own = _own_lines((outward * residuals)[:, own].sum(0), outward[:, own].any(0), outer)
    along = xp.concatenate([on_grid.ravel(), of_own_lines.ravel()])

    def by_line(values: Any) -> Any:
        return values[:, component, future if values.shape[-1] > 1 else 0]

    is_own = np.isin(component, own)
    own_share, first, outward = map(by_line, (own_share, first, outward))
    later = by_line(direction(slopes, layout.later[..., None]))
    centre = xp.where(is_own, by_line(centre), 0)
    across = _without(_without(xp.where(is_own, by_line(residuals), noise[0]), first), outward)
    in_place = centre + own_share * (across + outward * along)
    renewed = xp.where(layout.fresh[:, component], centre + own_share * _without(noise[1:], later), in_place)
    normals, step = xp.concatenate([in_place[None], renewed]), own_share * xp.stack([first, later])
    if drawn is not None and ageing.has_walls:
        # For a later life this only guides the search: a cost follows the wall from repair to repair.
        by_now = drawn.lost_by_now * ageing.keeps_wall[:, None]
        lost = xp.stack([drawn.lost_before, *[by_now] * (lives - 1)])[:, None, component, future]
        normals, step = xp.concatenate([normals, lost], 1), xp.pad(step, ((0, 0), (0, 1), (0, 0)))
    return LifeLines(
        component=component,
        future=future,
        normals=normals,
        step=step,
        offset=spread[:, :2],
        start=survey.start[component],
        of_grid=of_grid,
        of_own=of_own,
    )


def _without(normals: Float[Any, "*lives random lines"], way: Float[Any, "random lines"]) -> Any:
    """The `normals` less their part along `way`."""
    return normals - way * (way * normals).sum(-2, keepdims=True)


def _shared_grid(
    centre: Float[Any, "shared futures"], moves: Any, count: int, offset: Any
) -> tuple[Float[Any, "shared grid"], Float[Any, "shared grid futures"]]:
    """Even lines around the futures' centres, at a random offset, and their weights in each future."""
    xp = library()
    low = centre.min(1, keepdims=True) - _BELOW
    high = centre.max(1, keepdims=True) + _ABOVE
    along = low + (high - low) * (np.arange(count) + offset) / count
    return along, xp.exp(-0.5 * moves[..., None] * (along[..., None] - centre[:, None]) ** 2)


def _own_lines(drawn: Float[Any, "own futures"], moves: Any, count: int) -> tuple[Any, Any]:
    """`count` lines, even in a logistic distribution, with the `drawn` one among them; and their weights."""
    xp = library()
    if count == 1:
        return drawn[:, None], xp.ones_like(drawn[:, None])
    quantile = (
        special().expit((drawn[:, None] - _OUTER_CENTRE) / _OUTER_SCALE) + np.arange(count)[:, None] / count
    )
    quantile = (quantile % 1).clip(_EDGE, 1 - _EDGE)
    along = (_OUTER_CENTRE + _OUTER_SCALE * special().logit(quantile)).clip(-_OUTER_REACH, _OUTER_REACH)
    return along, xp.where(moves[:, None], xp.exp(-0.5 * along**2) / (quantile * (1 - quantile)), 1)


def _spread_uniforms(
    shift: Float[Any, "lives size lines"], place: np.ndarray
) -> Float[Any, "lives size lines"]:
    """A Kronecker sequence in each line's `place` in its component, shifted, and folded at the middle."""
    xp = library()
    lives, size, _ = shift.shape
    unshifted = np.reshape(_spreading(lives * size), (lives, size, 1)) * place % 1
    shifted = (shift + unshifted) % 1
    return (1 - xp.abs(2 * shifted - 1)).clip(_EDGE, 1 - _EDGE)


@functools.cache
def _spreading(count: int) -> tuple[float, ...]:
    """The fractions of so many square roots of primes, none of them close to a simple fraction."""

    def candidates() -> Iterator[float]:
        multiples = np.arange(1, _EVEN_WITHIN + 1)
        for number in itertools.count(2):
            if all(number % divisor for divisor in range(2, math.isqrt(number) + 1)):
                fraction = math.sqrt(number) % 1
                if np.min(multiples * np.abs(multiples * fraction - np.round(multiples * fraction))) > 0.2:
                    yield fraction

    return tuple(itertools.islice(candidates(), count))


def line_shares(lines: LifeLines, evidence: Float[Any, " lines"]) -> tuple[Any, Any]:
    """`of_grid` and `of_own`, scaled so that in each future the lines' `evidence` adds up to 1."""
    weights = lines.of_grid, lines.of_own
    parts = zip(weights, in_batches(lines, evidence), strict=True)
    of_grid, of_own = (share(weight, (weight * part).sum(1, keepdims=True)) for weight, part in parts)
    return of_grid, of_own


def in_batches(lines: LifeLines, values: Any) -> tuple[Any, Any]:
    """`values` along a last axis of lines, with the axes of `of_grid` and of `of_own` in its place."""
    shared, grid, _ = lines.of_grid.shape
    return (
        values[..., : shared * grid].reshape(*values.shape[:-1], shared, grid, 1),
        values[..., shared * grid :].reshape(*values.shape[:-1], *lines.of_own.shape),
    )


def in_order(arrangement: Arrangement, of_shared: Any, of_own: Any, axis: int) -> Any:
    """The two batches as one, with the components in their order along an `axis`."""
    xp = library()
    if not arrangement.shared or not arrangement.own:
        return of_shared if arrangement.shared else of_own
    order = np.argsort([*arrangement.shared, *arrangement.own])
    return xp.concatenate([of_shared, of_own], axis).take(order, axis)


def read(
    lines: LifeLines,
    arrangement: Arrangement,
    evidence: Float[Any, " lines"],
    table: Float[Any, "rows lines"],
) -> Float[Any, "rows components futures"]:
    """The posterior mean of a `table` over each component's lines."""
    of_grid, of_own = line_shares(lines, evidence)
    on_grid, on_own = in_batches(lines, table)
    of_shared = (on_grid[..., 0].swapaxes(0, 1) @ of_grid).swapaxes(0, 1)
    return in_order(arrangement, of_shared, (on_own * of_own).sum(2), 1)
