"""Each component's lines, pooled over the futures, with what every method would report in every year.

The search works on these tables. They hold two lives on each line: the one in place, and a new one, which
stands for every life that a repair begins.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxrel.core.arrays import on_host, share, special
from jaxrel.observations import Condition
from jaxrel.planning.acting.lines import FEWEST_SHARED, Arrangement, LifeLines, arrange, line_shares, lines_of
from jaxrel.planning.acting.points import PAST, given_the_record, points_of, times_of
from jaxrel.planning.acting.uniforms import seeds_of, uniforms
from jaxrel.planning.model.costs import Costs
from jaxrel.planning.model.futures import Futures, FutureStates
from jaxrel.planning.model.inspector import Inspector

_POINTS = 2**15  # lines times years
_POINTS_OF_A_COMPONENT = 2**13
_KEPT_TABLES = 16  # of reports, for reuse
_WORST_SHARE = 0.99  # where the structure reads the damage, this quantile of the last counts as a whole loss
_WEAR_POWER = 2  # and a part of that damage as this power of the part


class LifeTables(NamedTuple):
    """For one threshold of each method, and one kind of repair. The lines are sorted by component.

    Point p fails in year p of the remaining years, or of a new life. The points after those last.
    """

    component: Int[np.ndarray, " lines"]
    first_line: Int[np.ndarray, " components"]
    past: Float[np.ndarray, "now lines"]  # the chance of a loss in each year up to now
    mass: Float[np.ndarray, "2 points lines"]  # that of the life in place holds the line's weight
    repairs: Sequence[Float[np.ndarray, "2 years points lines"]]  # by method, the chance of a repair
    of_lost: Float[np.ndarray, "methods components"]  # the same, for a life that has failed

    def by_component(self, values: Float[np.ndarray, "*some lines"]) -> Float[np.ndarray, "*some components"]:
        return np.add.reduceat(values, self.first_line, -1)


class TableMaker:
    """Makes `LifeTables` as they are asked for."""

    def __init__(self, futures: Futures, costs: Costs, key: Array) -> None:
        # As one run, still from the most severe down.
        states = on_host(futures.states._replace(sets=None))
        self.states = jax.tree.map(
            lambda leaf: leaf.swapaxes(0, 1).reshape(1, states.weight.size, *leaf.shape[2:]), states
        )
        self.futures, self.costs, self.key = futures, costs, key
        self._at_threshold = functools.lru_cache(_KEPT_TABLES)(self._tabulate)

    def __call__(self, thresholds: Sequence[float], repair: str | None) -> LifeTables:
        each = [self._at_threshold(threshold, repair) for threshold in thresholds]
        return each[0]._replace(
            repairs=[tables.repairs[method] for method, tables in enumerate(each)],
            of_lost=np.array([tables.of_lost[method] for method, tables in enumerate(each)]),
        )

    def arranged(
        self, inspector: Inspector, of_a_component: int = _POINTS_OF_A_COMPONENT
    ) -> tuple[Arrangement, FutureStates]:
        """The lines for one kind of repair, and the futures that they are for."""
        points = min(_POINTS, of_a_component * inspector.count)
        arrangement = arrange(replace(self.futures, states=self.states), inspector, inspector.methods, points)
        grid = points // (len(inspector.years) * max(len(arrangement.shared), 1))
        arrangement = arrangement._replace(grid=max(grid // 2, FEWEST_SHARED))
        stride = self.states.weight.size // arrangement.futures
        run = jax.tree.map(lambda leaf: leaf[0, stride // 2 :: stride], self.states)
        return arrangement, run

    def _tabulate(self, threshold: float, repair: str | None) -> LifeTables:
        inspector = Inspector(self.futures, self.costs, repair)
        arrangement, run = self.arranged(inspector)
        futures = self.futures
        with np.errstate(all="ignore"):
            component, *found = _tables(
                futures, inspector, arrangement, run, threshold, seeds_of(self.key, 1)[0]
            )
        order = np.argsort(component, kind="stable")
        past, mass, repairs, damage = (np.nan_to_num(part[..., order].astype("float32")) for part in found)
        first_line = np.searchsorted(component[order], np.arange(inspector.count))
        of_lost = repairs[:, 0, -1, PAST - 1, first_line]
        if futures.model.system.structure.continuous:
            mass[0, PAST] += mass[0, :PAST].sum(0)
            past, mass, repairs = (
                0 * past,
                *_by_wear(mass[:, PAST:], repairs[..., PAST:, :], damage[:, :, PAST:]),
            )
        else:
            mass, repairs = mass[:, PAST:], repairs[..., PAST:, :]
        return LifeTables(
            component[order], first_line, past, mass, list(np.ascontiguousarray(repairs)), of_lost
        )


def _tables(
    futures: Futures,
    inspector: Inspector,
    arrangement: Arrangement,
    run: FutureStates,
    threshold: float,
    seed: Any,
) -> tuple[Any, ...]:
    """The lines' components, and `past`, `mass` and `repairs` with the points of the past; and the damage."""
    lines = lines_of(futures, inspector, arrangement, run, 2, seed)
    years = inspector.years[:, None, None]
    of_methods = special().ndtri(uniforms(seed, 1, inspector.campaign_dimension, len(lines.component)))
    times = times_of(futures, lines, inspector.years)
    both = [
        points_of(inspector, lines, life, start, times)
        for life, start in enumerate([lines.start, futures.now])
    ]
    in_place, past = given_the_record(futures, inspector, run, lines, both[0])
    weight = pooled(lines, arrangement, in_place.sum(0), future_weights(inspector, run))
    failed = np.arange(len(in_place))[:, None] < PAST + years - futures.now

    def seen(sees: Callable[..., Array]) -> np.ndarray:
        thresholds = np.full(len(inspector.methods), threshold)
        return np.stack(
            [inspector.look(sees, thresholds, one.lives, years, failed, of_methods) for one in both], -4
        )

    damage = seen(_damage) if futures.model.system.structure.continuous else in_place[:0]
    return (
        lines.component,
        past * weight,
        np.stack([in_place * weight, both[1].mass]),
        seen(Inspector.repairs),
        damage,
    )


def future_weights(inspector: Inspector, run: FutureStates) -> Float[np.ndarray, "components futures"]:
    """They add up to 1 for each component."""
    weight = run.weight[None] if run.of_assets is None else run.of_assets.T[inspector.asset_of]
    return np.broadcast_to(share(weight, weight.sum(1, keepdims=True)), (inspector.count, len(run.weight)))


def pooled(
    lines: LifeLines,
    arrangement: Arrangement,
    evidence: Float[np.ndarray, " lines"],
    weight: Float[np.ndarray, "components futures"],
) -> Float[np.ndarray, " lines"]:
    """The weight of each line, summed over the futures."""
    batches = zip(line_shares(lines, evidence), arrangement[:2], strict=True)
    of_grid, of_own = (part * weight[list(batch), None] for part, batch in batches)
    return np.concatenate([of_grid.sum(-1).ravel(), of_own.ravel()])


def _damage(
    inspector: Inspector, thresholds: Array, condition: Condition, component: Array, campaign: Array
) -> Array:
    return condition.damage


def _by_wear(
    mass: Float[np.ndarray, "2 points lines"],
    repairs: Float[np.ndarray, "methods 2 years points lines"],
    damage: Float[np.ndarray, "2 years points lines"],
) -> tuple[np.ndarray, np.ndarray]:
    """For a structure that reads the damage: tables in which a life is lost by degrees, as it wears."""
    whole = np.quantile(damage[0, -1], _WORST_SHARE, weights=mass[0], method="inverted_cdf")
    worn = share(damage, whole).clip(0, 1) ** _WEAR_POWER
    by_year = np.diff(worn, axis=1, prepend=np.float32(0), append=np.float32(1)).clip(0) * mass[:, None]
    of_points = np.einsum("mkapl,kypl->mkayl", repairs, by_year, optimize=True)
    return by_year.sum(2), share(of_points, by_year.sum(2)[:, None])
