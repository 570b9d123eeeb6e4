"""Weighted histories of losses, drawn by a damage score.

Given the factors, units are lost independently. Each has a whole-number score, and h(s) > 0 says how much a
total score s matters. A backward pass gives the exact mean of h over all later units, for each score so far:

    m_u(s) = (1 - F_u) m_u+1(s) + F_u m_u+1(s + c_u)        and at a group, the mean over its inner factor

A forward pass then draws the node, each inner factor and each loss in proportion to posterior times h. That
is Doob's transform, and each history's weight is E[h] / h(s). It is unbiased for any scores and any h.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrel.core.arrays import Marked, Uniforms, branch, constant, count_below, library, log, scan, share
from jaxrel.core.kernel import is_eager
from jaxrel.lifetime.engines.stages.posterior import CellPosterior
from jaxrel.lifetime.engines.stages.source import ChainTable
from jaxrel.lifetime.engines.stages.units import Units

_TINY = np.float32(1e-37)


class TargetYears(NamedTuple):
    """What batches of histories are drawn for: the score in `year`, under the posterior of `window`."""

    window: Int[Any, " targets"]
    year: Int[Any, " targets"]
    first: Int[Any, " targets"]  # it answers for a first failure from this year to `year`
    horizon: Int[Any, " targets"]  # the last year for which a history is needed

    def chosen(self, numbers: Any) -> "TargetYears":
        """Those with these `numbers`."""
        return TargetYears(*(field[numbers] for field in self))


class Histories(NamedTuple):
    """So many `paths` for each of some targets."""

    loss: Int[Any, "columns targets paths"]  # the year; one past the last if there is none by the horizon
    cell: Int[Any, "groups targets paths"]  # node * points + point
    score: Int[Any, "targets paths"]
    weight: Float[Any, "targets paths"]  # of which units are lost in the target's year
    timing: Float[Any, "targets paths"]  # the weight of when they were; it averages 1 for any of those
    mean_h: Float[Any, " targets"]


def backward(
    units: Units, score: Any, posterior: CellPosterior, targets: TargetYears, h: Float[Any, "targets scores"]
) -> tuple[Float[Any, "scores targets nodes"], Any]:
    """The mean of h from each first score, and for each step the table that the forward pass reads.

    A unit's table is its tilted chance of loss. A group's holds the tilted weights of its points.
    """
    xp = library()
    inner = posterior.inner[targets.window].swapaxes(0, 1).astype("float32")
    lost = posterior.lost[units.table[targets.window].T, :, :, targets.year - 1]
    chances = xp.concatenate([inner, lost])[units.step]
    scores = xp.concatenate([xp.zeros(len(inner), score.dtype), score])[units.step]
    bins = h.shape[1]

    def step(mean: Any, of_step: tuple[Any, ...]) -> tuple[Any, Any]:
        is_group, chance, score = of_step

        def sum_over_points() -> tuple[Any, Any]:
            weighted = chance * mean
            total = (weighted @ xp.ones((weighted.shape[-1], 1), "float32")).clip(_TINY)
            return xp.broadcast_to(total, mean.shape), weighted

        def lose_or_not() -> tuple[Any, Any]:
            if_lost = chance * mean[xp.minimum(np.arange(bins) + score, bins - 1)]
            total = (1 - chance) * mean + if_lost
            return total, if_lost / total

        return branch(is_group, sum_over_points, lose_or_not)

    last = xp.broadcast_to(h.T.astype("float32").clip(_TINY)[:, :, None, None], (bins, *chances.shape[1:]))
    mean, tables = scan(step, last, (units.is_group, chances, scores), reverse=True)
    return mean[..., 0], tables


def draw(
    units: Units,
    score: Int[Any, " units"],
    posterior: CellPosterior,
    targets: TargetYears,
    h: Float[Any, "targets scores"],
    paths: int,
    uniforms: Uniforms,
    *,
    recent: float,
    looks_on: bool,
    differentiable: bool,
) -> Histories:
    """The histories. Unless it `looks_on`, every horizon must be its target's year."""
    xp = library()
    fixed = constant(posterior)
    _, groups, nodes, points = fixed.inner.shape
    count, bins = h.shape
    mean, tables = backward(units, score, fixed, targets, h)
    by_node = (fixed.node[targets.window] * mean[0]).cumsum(-1)
    mean_h = by_node[:, -1]
    first_of_target = np.arange(count)[:, None] * nodes + np.zeros(paths, int)
    node = count_below(by_node.ravel(), first_of_target, nodes, uniforms(count, paths) * mean_h[:, None])

    # A path's place in a table is score * stride + (target * nodes + node) * points + point.
    stride = count * nodes * points
    corner = (first_of_target + node) * points

    def step(state: tuple[Any, Any], of_step: tuple[Any, ...]) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
        place, top = state  # the latter is the place at the highest score
        is_group, table, score, uniform = of_step

        def choose_point() -> tuple[tuple[Any, Any], tuple[Any, Any]]:
            row = place // points
            rising = table.reshape(-1, points)[row] @ np.triu(np.ones((points, points), "float32"))
            point = (rising >= uniform[..., None] * rising[..., -1:]).argmax(-1)
            after = row * points + point, (bins - 1) * stride + corner + point
            return after, (xp.zeros(place.shape, bool), point)

        def choose_loss() -> tuple[tuple[Any, Any], tuple[Any, Any]]:
            lost = uniform < table.ravel().take(place)
            return (xp.minimum(place + lost * (score * stride), top), top), (lost, top)

        return branch(is_group, choose_point, choose_loss)

    scores = xp.concatenate([xp.zeros(groups, score.dtype), score])[units.step].astype(corner.dtype)
    items = units.is_group, tables, scores, uniforms(len(scores), count, paths)
    (place, _), outputs = scan(step, (corner, corner), items)
    lost, point = _picked(outputs, 0, units.step_of[groups:]), _picked(outputs, 1, units.step_of[:groups])
    cell = node * points + point
    total = place // stride
    weight = mean_h[:, None] / xp.take_along_axis(h, total, 1)

    timing = _Timing(units, posterior, targets, cell, lost, uniforms)
    loss, of_timing = timing.until_now(recent)
    if looks_on or units.any_repaired:
        loss = xp.minimum(loss, timing.at_other_times())
    of_chains, log_factor = timing.of_chains(differentiable)
    if differentiable:  # the score function: a history's weight follows its probability
        window = targets.window[:, None]
        inner = posterior.inner.reshape(-1, groups, nodes * points)[
            window, np.arange(groups)[:, None, None], cell
        ]
        log_factor += (
            timing.log_factor(loss) + _log_factor(inner).sum(0) + _log_factor(posterior.node[window, node])
        )
        weight = weight * xp.exp(log_factor)
    return Histories(
        xp.concatenate([loss, *of_chains]) if of_chains else loss, cell, total, weight, of_timing, mean_h
    )


def _picked(outputs: Any, field: int, steps: Any) -> Any:
    """One output of these steps of a scan."""
    return (
        np.stack([outputs[step][field] for step in steps])
        if isinstance(outputs, list)
        else outputs[field][steps]
    )


def _log_factor(chance: Any) -> Any:
    """Zero, with the gradient of ln `chance`."""
    log_chance = log(chance).clip(-200)
    return log_chance - constant(log_chance)


class _Timing:
    """Draws when each unit was lost, given whether it is `lost` in the target's year."""

    def __init__(
        self,
        units: Units,
        posterior: CellPosterior,
        targets: TargetYears,
        cell: Any,
        lost: Any,
        uniforms: Uniforms,
    ) -> None:
        self.units, self.posterior, self.targets = units, posterior, targets
        self.cell, self.lost, self.uniforms = cell, lost, uniforms
        *_, self.years = posterior.lost.shape
        self.never = np.int16(self.years + 1)
        self.table = units.table[targets.window].T
        self.plain = self.table < units.rows.count
        self.horizon = library().minimum(targets.horizon, units.table_end[self.table])
        self.chances = constant(posterior.lost).ravel()

    def _row(self, unit: Any, target: Any, path: Any) -> Any:
        """Where the unit's chances by year begin, in its cell."""
        _, nodes, points, years = self.posterior.lost.shape
        return (
            self.table[unit, target] * (nodes * points) + self.cell[self.units.group[unit], target, path]
        ) * years

    def until_now(self, recent: float) -> tuple[Any, Any]:
        """The years of the units that are lost, and the weight of that timing.

        A first failure needs a loss in the target's own years, so a path gets so many more `recent` ones.
        """
        xp = library()
        marked = Marked(self.lost & self.plain[..., None])
        _, target, path = marked.indices
        start = self._row(*marked.indices)
        first, last = self.targets.first[target], self.targets.year[target] - 1
        by_now = self.chances[start + last]
        before = self.chances[start + (first - 2).clip(0)] * (first > 1)
        is_old = share(before, by_now).clip(max=1)
        boost = (recent / self.lost.sum(0, dtype="int16").clip(1)).astype("float32")[target, path] * (
            is_old < 1
        )
        drawn_old = is_old * (1 - boost)
        uniform = self.uniforms(*start.shape)
        old = uniform <= drawn_old
        low, high = xp.where(old, 0, drawn_old), xp.where(old, drawn_old, 1)
        place = (uniform - low) / (high - low)
        value = xp.where(old, place * before, before + place * (by_now - before))
        year = 1 + count_below(self.chances, start, self.years, value, last)
        log_weight = xp.log(xp.where(old, is_old, 1 - is_old) / (high - low))
        return marked.placed(year, self.never), xp.exp(marked.summed(log_weight))

    def at_other_times(self) -> Any:
        """The years of the others: a loss after the target's year, or one that a repair had undone."""
        undecided = self.plain & (self.horizon != self.targets.year) & (self.horizon > 0)
        marked = Marked(~self.lost & undecided[..., None])
        unit, target, _ = marked.indices
        start = self._row(*marked.indices)
        last = self.horizon[unit, target] - 1
        by_now = self.chances[start + self.targets.year[target] - 1]
        value = by_now + self.uniforms(*start.shape) * (1 - by_now)
        (which,) = (
            losses := Marked(((value > by_now) & (value <= self.chances[start + last])).ravel())
        ).indices
        year = 1 + count_below(
            self.chances, start.ravel()[which], self.years, value.ravel()[which], last.ravel()[which]
        )
        return marked.placed(losses.placed(year, self.never).reshape(start.shape), self.never)

    def log_factor(self, loss: Any) -> Any:
        """Zero, with the gradient of ln of the chance of these years of `loss`."""
        xp = library()
        start = self._row(*xp.indices(loss.shape))

        def by(year: Any) -> Any:
            return xp.where(year > 0, self.posterior.lost.ravel()[start + year.clip(1, self.years) - 1], 0)

        chance = xp.where(loss == self.never, 1 - by(self.horizon[..., None]), by(loss) - by(loss - 1))
        return (_log_factor(chance) * self.plain[..., None]).sum(0)

    def of_chains(self, differentiable: bool) -> tuple[list[Any], Any]:
        """The columns of the chains' lives, and their `log_factor`."""
        xp = library()
        units = self.units
        columns = {
            unit: xp.full((lives, *self.lost.shape[1:]), self.never) for unit, lives in units.chain_lives
        }
        log_factor = 0
        for number, ((unit, _), chain) in enumerate(zip(units.chains, self.posterior.chains, strict=True)):
            reads = self.table[unit] == units.rows.count + number
            if is_eager() and not reads.any():
                continue
            cell = self.cell[units.group[unit]]
            outcome = _outcomes(
                constant(chain), self.targets.year, cell, self.lost[unit], self.uniforms(*cell.shape)
            )
            padding = np.full((len(chain.loss), len(columns[unit]) - len(chain.end)), self.never)
            drawn = xp.concatenate([chain.loss.astype("int16"), padding], 1).T[:, outcome]
            columns[unit] = xp.where(reads[:, None], drawn, columns[unit])
            if differentiable:
                log_factor += reads[:, None] * _log_factor(
                    chain.chance.reshape(-1, len(chain.loss))[cell, outcome]
                )
        return list(columns.values()), log_factor


def _outcomes(chain: ChainTable, year: Any, cell: Any, lost: Any, uniform: Any) -> Int[Any, "targets paths"]:
    """The chain's outcome on each path, given whether its life in place is `lost` in the target's `year`."""
    xp = library()
    outcomes = len(chain.loss)
    life = (year[:, None] > chain.end[:-1]).sum(1, keepdims=True)
    # Sorted by the loss of the life in place, the outcomes in which it is lost come first.
    order = xp.argsort(chain.loss.T, axis=1)
    first_ones = ((chain.loss.T[life[:, 0]] <= year[:, None]) & (year[:, None] <= chain.end[life])).sum(
        1, keepdims=True
    )
    rising = chain.chance.reshape(-1, outcomes)[:, order].cumsum(-1).ravel()
    start = (cell * len(order) + life) * outcomes
    chance = rising[start + (first_ones - 1).clip(0)] * (first_ones > 0)
    value = xp.where(lost, uniform * chance, chance + uniform * (rising[start + outcomes - 1] - chance))
    return order[life, count_below(rising, start, outcomes, value)]
